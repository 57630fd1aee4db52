#include "math/curve.h"

#include <math.h>

#include "math/psi.h"

/* A quarter of the promised 1e-12·min(1, |a| + |b|): the rest is for the exact loop's own error
 * and for the stretches between the points that are checked. */
#define TOLERANCE 2.5e-13
/* Nearer to zero than this, polynomials would serve too few samples to pay for their fit. */
#define LEAST_RADIUS 0x1p-12
#define GREATEST_RADIUS 1.0
#define TABLE_TOP 64.0

/* An octave has 2^bits pieces. */
enum { COARSEST_BITS = 3, FINEST_BITS = 6 };

static double exact(const sm_curve *curve, double u) {
    if (!curve->law)
        return sm_psi(u);
    if (curve->additive)
        return curve->law->expected_psi(curve->law, u + curve->shift, curve->spread);
    u = sm_clamp(u, 1e300); /* infinity is the limit of a large value */
    return curve->law->expected_psi(curve->law, u * curve->shift, u * curve->spread);
}

double sm_curve_rise(const sm_curve *curve, double u) { return exact(curve, u) - curve->at_zero; }

sm_curve sm_curve_new(const sm_law *law, bool additive, double shift, double spread) {
    sm_curve curve = {.law = law, .additive = additive, .shift = shift, .spread = spread};
    curve.cubic.radius = curve.core.radius = -1;
    if (!law)
        curve.cubic = (sm_core){SM_KNEE, {1, 0, -1.0 / 6}};
    curve.at_zero = additive ? exact(&curve, 0) : 0;
    return curve;
}

static double quotient(const void *curve, double u) { return sm_curve_rise(curve, u) / u; }

static double tolerance(const void *context, double u) {
    const sm_curve *curve = context;
    double size = curve->additive ? fabs(u + curve->shift) + curve->spread
                                  : fabs(u) * (fabs(curve->shift) + curve->spread);
    return TOLERANCE * fmin(size, 1) / fabs(u);
}

static void fit_core(const sm_curve *curve, int count, bool two_sided, double greatest,
                     sm_core *core) {
    for (core->radius = greatest; core->radius >= LEAST_RADIUS; core->radius /= 2) {
        sm_domain where = {1, 0, two_sided ? -core->radius : 0, core->radius};
        if (sm_fit_polynomial((sm_target){curve, quotient, tolerance}, where, count, core->terms))
            return;
    }
    core->radius = -1;
}

void sm_curve_fit_cores(sm_curve *curve) {
    if (!curve->law)
        return;
    fit_core(curve, SM_TERMS, curve->additive, GREATEST_RADIUS, &curve->core);
    fit_core(curve, SM_CUBIC_TERMS, true, curve->core.radius, &curve->cubic);
}

bool sm_curve_fit_pieces(sm_curve *curve) {
    /* With multiplicative noise f is odd, and one side serves both signs. */
    sm_table_plan plan = {fmax(curve->core.radius, LEAST_RADIUS),
                          TABLE_TOP,
                          curve->additive,
                          COARSEST_BITS,
                          FINEST_BITS,
                          NAN,
                          sm_fit_polynomial};
    curve->pieces = sm_fit_pieces((sm_target){curve, quotient, tolerance}, plan);
    return curve->pieces.terms;
}
