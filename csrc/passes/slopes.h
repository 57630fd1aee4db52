/* The derivatives of each slice's default or gentle mean in its values, in closed form. */
#ifndef SM_SLOPES_H
#define SM_SLOPES_H

#include "array/slices.h"
#include "math/fit.h"

typedef struct {
    /* A contiguous matrix, whose rows are the slices, or whose columns are. */
    sm_run values;
    size_t count, length;
    bool are_columns;
    sm_tuning tuning;
    double budget; /* sm_budget of the tuning and the length */
    /* Each slice's fit. A knee that is not 0 or NaN must be a plain scale. With a knee
     * of 0, the center of a gentle mean must not be greater than one of those. */
    const double *center, *knee, *reach, *last_low, *first_high;
    sm_parameter factor; /* multiplies all the derivatives of its slice */
    sm_output slopes;    /* laid out as the values are */
} sm_slopes;

/* A slice that has no finite estimate gets the derivatives of the plain mean. */
sm_status sm_write_slopes(const sm_slopes *slopes, sm_job job);

#endif
