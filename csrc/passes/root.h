/* Catoni's estimator: the theta at which the sum of psi((x - theta) / scale) is 0.
 *
 * The sum is a cubic between breaks, so Newton's method ends in two or three steps if the given
 * variance is honest. A bracket makes it end for any data. Each step needs a pass that tallies the
 * data about theta. The caller makes those passes, since the data may lie on other machines. */
#ifndef SM_ROOT_H
#define SM_ROOT_H

#include "simd/operands.h"

typedef struct {
    double scale;
    double theta;     /* where to tally next; NaN once the search has ended */
    double low, high; /* the root lies between these */
    double root;      /* once the search has ended; NaN for a sample that has NaN or is empty */
    int steps;
} sm_root_search;

/* Any `start` will do. With a scale that is not finite, the search ends at once, with NaN. */
sm_root_search sm_start_root(double start, double scale);

/* Takes the tally about `theta`, and ends the search or moves theta. It ends within 140 steps. */
void sm_step_root(sm_root_search *search, const sm_tally *tally);

#endif
