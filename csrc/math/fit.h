/* From a summary to the self-tuned center, knee and estimate. */
#ifndef SM_FIT_H
#define SM_FIT_H

#include "math/summary.h"

typedef struct {
    double half_log; /* L/2 */
    double outliers; /* a count, or below 1 a share */
} sm_tuning;

/* z: the knee is where the sum of min((x - c)^2 / knee^2, 1) equals this. */
static inline double sm_budget(sm_tuning tuning, double count) {
    double base = tuning.half_log < count / 4 ? tuning.half_log : count / 4;
    double share = tuning.outliers * (1 + 0x1p-50); /* or 0.29·100 would fall short of 29 */
    double outliers = tuning.outliers < 1 ? (size_t)(share * count) : tuning.outliers;
    return base + outliers < count / 2 ? base + outliers : count / 2;
}

/* k: how many values are trimmed from each side. */
static inline size_t sm_trimmed_at(double budget) {
    size_t whole = budget;
    return whole > 0 && whole == budget ? whole - 1 : whole;
}

/* It never falls as the count grows. */
static inline size_t sm_trimmed(sm_tuning tuning, double count) {
    return sm_trimmed_at(sm_budget(tuning, count));
}

/* The fields after `count` are the details, which are filled only on demand. */
typedef struct {
    double value, center, knee;
    double count, clipped;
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
