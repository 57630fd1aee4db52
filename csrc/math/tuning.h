/* What the caller chooses for a self-tuned fit, and the budget that follows from it. */
#ifndef SM_TUNING_H
#define SM_TUNING_H

#include <stdbool.h>
#include <stddef.h>

/* With only the first two fields set, it asks for the default estimator. */
typedef struct {
    double half_log; /* L/2 */
    double outliers; /* a count, or below 1 a share */
    bool gentle;     /* see math/gentle.h */
    bool booleans;   /* the values are 0 or 1. None is an outlier, so the fit is the plain mean */
    bool float32;    /* the values were once rounded to float32, or to a narrower type */
    /* If not NULL, the default sets this when it erases variation that the gentle mean would have
     * kept. Threads share it, and so go through the two functions below. */
    bool *erased;
} sm_tuning;

static inline bool sm_is_default(sm_tuning tuning) { return !tuning.gentle && !tuning.booleans; }

/* Whether it is still worth looking for an erasure. One is enough for a warning. */
static inline bool sm_watches_erasure(sm_tuning tuning) {
    return tuning.erased && sm_is_default(tuning) &&
           !__atomic_load_n(tuning.erased, __ATOMIC_RELAXED);
}

static inline void sm_report_erasure(sm_tuning tuning) {
    __atomic_store_n(tuning.erased, true, __ATOMIC_RELAXED);
}

/* A budget over 1 trims a value on each side, so that a gentle mean of three or four values
 * withstands one. The nearer it is to 1, the farther out that value must stand. */
#define SM_LEAST_GENTLE_BUDGET 1.02

/* z: the knee is where the sum of min((x - c)^2 / knee^2, 1) equals this. */
static inline double sm_budget(sm_tuning tuning, double count) {
    if (tuning.booleans)
        return 1; /* which trims nothing */
    double of_sample = count / 4;
    if (tuning.gentle && of_sample < SM_LEAST_GENTLE_BUDGET)
        of_sample = SM_LEAST_GENTLE_BUDGET;
    double base = tuning.half_log < of_sample ? tuning.half_log : of_sample;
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

#endif
