/* The estimates of consecutive windows, for any values and any number of extremes. Memory is in
 * proportion to the window, and the time for each to its logarithm. */
#ifndef SM_WINDOWS_H
#define SM_WINDOWS_H

#include "array/job.h"
#include "math/fit.h"

typedef struct {
    const double *values; /* from the start of the first window, to one past the end of the last */
    size_t window, count; /* the length of a window, and how many there are */
    size_t min_count;     /* of values that are not NaN */
    sm_tuning tuning;
} sm_windows;

/* Fills the estimates that are NaN, unless their windows have too few values. */
void sm_fit_windows(sm_windows windows, double *estimates, sm_worker *worker);

#endif
