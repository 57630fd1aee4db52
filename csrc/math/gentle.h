/* The rule of the gentle mean: a value counts in full within a reach of the center, and fades
 * beyond it. The center and the knee are the default's. docs/reference/mathematics.md has the
 * formulas, and the constants were chosen on the tuning half of bench/accuracy/survey.py. */
#ifndef SM_GENTLE_H
#define SM_GENTLE_H

#include <math.h>

#include "math/moments.h"
#include "math/tuning.h"

/* The usual reach, in knees. */
#define SM_REACH_IN_KNEES 3.0
/* One value among ties says little about the scale, as a day of drizzle does of the next storm. So
 * the reach is then this many times its distance. With 30, weekly windows lost an eighth of a dry
 * city's rain. With 90, a thousandfold error began to get through. */
#define SM_REACH_OF_A_LONE_VALUE 60.0
/* With no spread to judge by, the reach is this many times the center. It spans ratings from 1 to
 * 10. */
#define SM_REACH_IN_CENTERS 10.0

/* How the bulk lies about the nearer of the two innermost extremes: the sum of its distances from
 * that edge, and the sum of their squares. */
typedef struct {
    double total, squares;
} sm_gaps;

/* From the bulk's count and centered squares, and the distance from its mean to that edge. */
static inline sm_gaps sm_gaps_of(double count, double centered_squares, double distance) {
    return (sm_gaps){count * distance, centered_squares + count * distance * distance};
}

/* The reach that the spread gives, in the unit of the knee and the gaps. k values a side were
 * trimmed. */
static inline double sm_reach(double knee, sm_gaps gaps, size_t k) {
    const double usual = SM_REACH_IN_KNEES * knee;
    if (k == 0 || !(gaps.squares > 0))
        return usual;
    /* How many values the scale rests on: 1 if all the others tie with the edge, and about half of
     * the bulk or more in continuous data. Only rounding could take it below 1. */
    const double witnesses = sm_larger(gaps.total * gaps.total / gaps.squares, 1);
    return sm_larger(SM_REACH_OF_A_LONE_VALUE * sqrt(gaps.squares) / (k * witnesses * witnesses),
                     usual);
}

/* The relative spread that rounding alone may cause: 4 machine epsilons in float32, and 64 in
 * float64, where long computations are more usual and real data has no such small spread. */
static inline double sm_rounding(sm_tuning tuning) { return tuning.float32 ? 0x1p-21 : 0x1p-46; }

/* Whether the knee is 0, but for rounding. It grows as the root of the count. */
static inline bool sm_is_flat(sm_tuning tuning, double center, double knee, double count) {
    return knee <= sm_rounding(tuning) * sqrt(count) * fabs(center);
}

/* The least reach of a flat sample. Among zeros there is nothing to judge by. */
static inline double sm_flat_reach(double center) {
    return center == 0 ? INFINITY : SM_REACH_IN_CENTERS * fabs(center);
}

/* What a distance from the center counts as. */
static inline double sm_counted(double distance, double reach) {
    return fabs(distance) > reach ? reach * (reach / distance) : distance;
}

/* In a flat sample, a value within so many knees or rounding errors of the center is only part of
 * the noise. That is far more than the few by which the extremes of noise exceed its knee. */
#define SM_KNEES_OF_NOISE 32.0

static inline double sm_noise_of_flat(sm_tuning tuning, double center, double knee) {
    return SM_KNEES_OF_NOISE * sm_larger(knee, sm_rounding(tuning) * fabs(center));
}

/* Whether the default has erased x from a flat sample, where the gentle mean would have kept it. */
static inline bool sm_is_erased(sm_tuning tuning, double center, double knee, double x) {
    const double noise = sm_noise_of_flat(tuning, center, knee);
    return noise < fabs(x - center) && fabs(x - center) <= sm_flat_reach(center);
}

/* The mean of booleans is a whole number over the count, and here it loses the last rounding errors
 * of its sums, which are far below 2^-44. Other values stay as they are. */
static inline double sm_exact_share(double mean, double count) {
    const double exact = rint(mean * count) / count;
    return fabs(exact - mean) < 0x1p-44 ? exact : mean;
}

#endif
