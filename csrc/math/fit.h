/* From a summary to the self-tuned center, knee and estimate. */
#ifndef SM_FIT_H
#define SM_FIT_H

#include "math/gentle.h"
#include "math/summary.h"

/* The fields after `reach` are the details, which are filled only on demand. */
typedef struct {
    double value, center, knee;
    double count;
    double reach;   /* values farther from the center do not count in full: the default's knee */
    double clipped; /* how many those are */
    /* Of all the values, none clipped. The deviation has ddof = 1, and the skewness ddof = 0. */
    double mean, deviation, skewness;
    /* The outermost values that are trimmed, and the innermost. NaN if none is. */
    double least, greatest, last_low, first_high;
} sm_fit;

/* Fills the mean, the deviation and the skewness. */
static inline void sm_describe(sm_moments all, sm_fit *fit) {
    fit->mean = all.pivot;
    fit->deviation = sqrt(all.m2 / (all.count - 1)) * all.unit;
    fit->skewness = all.m2 > 0 ? all.m3 / all.m2 * sqrt(all.count / all.m2) : 0;
}

/* Uses the summary up. `center` is NULL for the trimmed mean. `per_side` may be below sm_trimmed if
 * all but `per_side` values are equal: trimming more of those changes nothing, and as they
 * outnumber the budget, they cannot lie beyond the knee. */
sm_fit sm_fit_summary(sm_summary *summary, size_t per_side, sm_tuning tuning, const double *center,
                      bool with_details);

/* The value about a given center at a given knee, beyond which only held values may lie. */
double sm_value_at(const sm_summary *summary, double center, double knee);

/* The value of one short run, with no allocation. The run must not need more than SM_FEW_EXTREMES a
 * side. */
double sm_mean_of_run(sm_run run, sm_tuning tuning, const double *center);

#endif
