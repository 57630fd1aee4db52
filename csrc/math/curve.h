/* An estimator's contribution per sample, as a function f of u = (x - center) / scale, and
 * polynomials that stand in for it: f(u) = f(0) + u·P. Each polynomial is fitted to the exact
 * loop and checked against it; wherever none passes, the exact loop is used. */
#ifndef SM_CURVE_H
#define SM_CURVE_H

#include <float.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "math/tails.h"

enum { SM_CUBIC_TERMS = 3 };

/* P for |u| <= radius. */
typedef struct {
    double radius; /* negative if there is no such polynomial */
    double terms[SM_TERMS];
} sm_core;

/* A multiplicative f to the precision of a float, for every u and with no table to look up.
 *
 * Such an f is odd, and levels off as 1/u^2. So does w = v / sqrt(1 + v^2), which leaves a smooth
 * quotient: f(u) = w·P(w^2 - 1/2), with v = SM_ROUGH_STRETCH·u. */
typedef struct {
    int count; /* of terms; 0 if there is no such polynomial */
    float terms[SM_MOST_TERMS];
} sm_rough_curve;

/* The named noises need the fewest terms with a stretch between 1.5 and 1.8. */
#define SM_ROUGH_STRETCH 1.6

typedef struct {
    const sm_law *law; /* NULL: f is psi itself */
    /* f(u) is E psi(u + noise) if additive, else E psi(u·noise); noise = shift + spread·W. */
    bool additive;
    double shift, spread;
    double at_zero;
    sm_core cubic;    /* in u, so that power sums of the data give its total */
    sm_core core;     /* in u for additive noise, and in |u| for multiplicative noise */
    sm_pieces pieces; /* their last is NaN */
    sm_rough_curve rough;
    /* If not NULL, these give an additive f in place of the polynomials above, and `at_zero` is
     * left at 0. The curve does not own them. */
    const sm_tails *tails;
} sm_curve;

/* A curve without polynomials. */
sm_curve sm_curve_new(const sm_law *law, bool additive, double shift, double spread);

/* Multiplies the shift and the spread of an additive curve by `size`. */
static inline void sm_curve_resize(sm_curve *curve, double size) {
    curve->shift *= size;
    curve->spread *= size;
    curve->at_zero = 0;
    if (!curve->tails ||
        !(curve->spread >= DBL_MIN && curve->spread <= curve->tails->largest_spread))
        *curve = sm_curve_new(curve->law, true, curve->shift, curve->spread);
}

/* f(u) - f(0), from the exact loop. */
double sm_curve_rise(const sm_curve *curve, double u);

/* Costs about a hundred exact evaluations. */
void sm_curve_fit_cores(sm_curve *curve);

/* Costs a few thousand. Returns false if memory runs out. */
bool sm_curve_fit_pieces(sm_curve *curve);

/* Costs up to five hundred. Only for multiplicative noise. */
void sm_curve_fit_rough(sm_curve *curve);

#endif
