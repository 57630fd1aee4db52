#include "math/tails.h"

#include <float.h>
#include <math.h>

/* Four such errors, magnified by powers of the largest spread, stay within the curves' own. */
#define TOLERANCE 4e-14
#define LARGEST_SPREAD 1.5

typedef struct {
    const sm_law *law;
    double size; /* of the law, which scales the tolerances */
} excess;

static double second_moment(const void *context, double t) {
    const excess *self = context;
    return self->law->excess_moment(self->law, t, 2);
}

static double tolerance(const void *context, double t) {
    (void)t;
    return TOLERANCE * ((const excess *)context)->size;
}

/* Fits the second moment and integrates it. The slope of a fit to the third would lose digits. */
static bool fit_third_moment(sm_target target, sm_domain where, int count, double *terms) {
    const excess *self = target.context;
    if (!sm_fit_polynomial(target, where, count - 1, terms + 1))
        return false;
    /* 0 itself belongs to the positive side. */
    const double left = where.sign * fmax(where.origin, DBL_MIN);
    terms[0] = self->law->excess_moment(self->law, left, 3);
    double at_right = 0;
    for (int power = count - 1; power >= 0; power--) {
        terms[power] *= power > 0 ? -3.0 / power : 1;
        at_right = at_right * where.last + terms[power];
    }
    const double exact =
        self->law->excess_moment(self->law, where.sign * (where.origin + where.last), 3);
    return fabs(at_right - exact) <= TOLERANCE * self->size * self->size;
}

bool sm_tails_fit(sm_tails *tails, const sm_law *law) {
    /* At the top, even the heaviest law's moments are below the tolerance. */
    const sm_table_plan plan = {1, 0x1p24, true, 5, 6, 0, fit_third_moment};
    const excess self = {law, fmax(cbrt(law->excess_moment(law, 0, 3)), 1)};
    tails->third = sm_fit_pieces((sm_target){&self, second_moment, tolerance}, plan);
    tails->largest_spread = LARGEST_SPREAD / self.size;
    return tails->third.terms;
}
