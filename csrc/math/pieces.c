#include "math/pieces.h"

#include <math.h>

#include "base/system.h"

#define PI 3.14159265358979323846
enum { MANTISSA_BITS = 52 };

static double chebyshev_point(sm_domain where, double angle) {
    double t = where.first + (where.last - where.first) * (1 - cos(angle)) / 2;
    /* A target may be a quotient by u, so step aside from zero. */
    double margin = (where.last - where.first) / 1024;
    return fabs(where.origin + t) < margin ? margin : t;
}

/* Interpolates at Chebyshev nodes, and checks where the error of doing so peaks. */
bool sm_fit_polynomial(sm_target target, sm_domain where, int count, double *terms) {
    double nodes[SM_MOST_TERMS];
    for (int i = 0; i < count; i++) {
        nodes[i] = chebyshev_point(where, PI * (i + 0.5) / count);
        terms[i] = target.value(target.context, where.sign * (where.origin + nodes[i]));
    }
    /* Björck and Pereyra: divided differences, then from Newton's form to powers of t. */
    for (int order = 1; order < count; order++)
        for (int i = count - 1; i >= order; i--)
            terms[i] = (terms[i] - terms[i - 1]) / (nodes[i] - nodes[i - order]);
    for (int order = count - 2; order >= 0; order--)
        for (int i = order; i < count - 1; i++)
            terms[i] -= nodes[order] * terms[i + 1];

    for (int i = count; i >= 0; i--) {
        double t = chebyshev_point(where, PI * i / count), p = 0;
        double u = where.sign * (where.origin + t);
        for (int power = count - 1; power >= 0; power--)
            p = p * t + terms[power];
        if (!(fabs(p - target.value(target.context, u)) <= target.tolerance(target.context, u)))
            return false;
    }
    return true;
}

static void fill(double *terms, double value) {
    for (int i = 0; i < SM_TERMS; i++)
        terms[i] = value;
}

/* Fills the pieces for one sign of u. Gives up at the first failure, unless none can be finer. */
static bool fit_side(sm_target target, sm_table_plan plan, double sign, int bits, double *terms) {
    for (double octave = plan.bias; octave < plan.top; octave *= 2) {
        double width = ldexp(octave, -bits);
        for (double left = octave; left < 2 * octave; left += width, terms += SM_TERMS) {
            sm_domain where = {sign, left - plan.bias, 0, width};
            if (plan.fit(target, where, SM_TERMS, terms))
                continue;
            if (bits < plan.most_bits)
                return false;
            fill(terms, NAN);
        }
    }
    fill(terms, plan.beyond_top);
    return true;
}

sm_pieces sm_fit_pieces(sm_target target, sm_table_plan plan) {
    size_t octaves = ilogb(plan.top / plan.bias);
    for (int bits = plan.least_bits;; bits++) {
        size_t side = ((octaves << bits) + 1) * SM_TERMS;
        sm_pieces pieces = {NULL, plan.bias, plan.top, MANTISSA_BITS - bits,
                            plan.two_sided ? side : 0};
        /* One cache line a piece. */
        pieces.terms = sm_allocate_lines((side + pieces.negative_side) * sizeof(double));
        if (!pieces.terms ||
            (fit_side(target, plan, 1, bits, pieces.terms) &&
             (!plan.two_sided || fit_side(target, plan, -1, bits, pieces.terms + side))))
            return pieces;
        sm_pieces_release(&pieces);
    }
}

void sm_pieces_release(sm_pieces *pieces) {
    sm_free_lines(pieces->terms);
    pieces->terms = NULL;
}
