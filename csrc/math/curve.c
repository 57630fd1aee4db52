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
/* Of the rough curve, as a share of min(|u|, sqrt(2)) times f's slope at 0. A self-tuned estimate
 * then errs by this share of the mean clipped distance, which is at most 0.71 of the knee. That
 * leaves over half of the promised 1e-6 of the knee for the rounding of floats. */
#define ROUGH_TOLERANCE 6e-7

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

/* The w of sm_rough_curve at t = w^2 - 1/2. It stays just above 0, where f/w has only a limit. */
static double rough_w(double t) { return sqrt(fmax(t + 0.5, DBL_EPSILON)); }

/* The u that gives this w. It is infinite for w = 1. */
static double rough_u(double w) { return w / sqrt(1 - w * w) / SM_ROUGH_STRETCH; }

static double rough_quotient(const void *curve, double t) {
    const double w = rough_w(t);
    return exact(curve, rough_u(w)) / w;
}

/* The slope of a multiplicative f at 0, which is the noise's mean, without its sign. */
static double steepness(const sm_curve *curve) {
    return fabs(curve->shift + curve->spread * curve->law->mean);
}

static double rough_tolerance(const void *curve, double t) {
    const double w = rough_w(t);
    return ROUGH_TOLERANCE * steepness(curve) * fmin(rough_u(w), SM_KNEE) / w;
}

/* Terms that cancel magnify the rounding of floats. Those of the named noises add up to 1.3 times
 * the steepness, and twice the steepness still keeps that rounding within its allowance. */
static bool suit_floats(const sm_curve *curve, const double *terms, int count) {
    double sizes = 0;
    for (int power = 0; power < count; power++)
        sizes += ldexp(fabs(terms[power]), -power); /* as |t| is at most 1/2 */
    return sizes <= 2 * steepness(curve);
}

void sm_curve_fit_rough(sm_curve *curve) {
    /* Student's noise needs this many, and the other named noises up to 14. */
    enum { FEWEST_TERMS = 10 };
    const sm_target target = {curve, rough_quotient, rough_tolerance};
    const sm_domain every_u = {1, 0, -0.5, 0.5};
    double terms[SM_MOST_TERMS];
    for (int count = FEWEST_TERMS; count <= SM_MOST_TERMS; count++) {
        if (sm_fit_polynomial(target, every_u, count, terms) && suit_floats(curve, terms, count)) {
            curve->rough.count = count;
            for (int power = 0; power < count; power++)
                curve->rough.terms[power] = terms[power];
            return;
        }
    }
}
