/* Evaluating a fitted curve, f(u) - f(0). */
#ifndef SM_POLYNOMIALS_H
#define SM_POLYNOMIALS_H

#include "simd/vector.h"

INLINE vec_bits in_core(const sm_curve *curve, vec u) {
    return at_most(vec_abs(u), splat(curve->core.radius));
}

INLINE vec core_polynomial(const sm_curve *curve, vec u) {
    vec t = (vec)((vec_bits)u & (curve->additive ? -1 : INT64_MAX));
    vec p = splat(curve->core.terms[SM_TERMS - 1]);
    for (int power = SM_TERMS - 2; power >= 0; power--)
        p = vec_fma(p, t, splat(curve->core.terms[power]));
    return p;
}

/* Writes where each lane's terms are, and returns its variable. NaN gets the last piece. */
INLINE vec find_pieces(sm_pieces pieces, vec u, int64_t *at) {
    typedef uint64_t vec_unsigned __attribute__((vector_size(sizeof(vec))));
    vec v = vec_min(vec_abs(u) + pieces.bias, splat(pieces.top));
    vec_bits left = (vec_bits)v & -((int64_t)1 << pieces.dropped_bits);
    vec_unsigned past_first = (vec_unsigned)(left - (vec_bits)splat(pieces.bias));
    vec_bits offsets = (vec_bits)(past_first >> (pieces.dropped_bits - __builtin_ctz(SM_TERMS)));
    if (pieces.negative_side)
        offsets += less(u, splat(0)) & pieces.negative_side;
    memcpy(at, &offsets, sizeof offsets);
    return v - (vec)left;
}

/* A polynomial is E(t^2) + t·O(t^2), and its terms lie in memory as pairs (E, O). Evaluating
 * both halves side by side, for half of the lanes, spares most of the shuffling. Horner's rule also
 * gives the `slope` in t, which costs nothing where it is not used. */
INLINE vec piece_with_slope(const double *terms, const int64_t *at, vec t, vec *slope) {
    const vec squares = t * t;
    vec halves[2], slopes[2], pairs[SM_TERMS / 2];
#pragma GCC unroll 2
    for (int j = 0; j < 2; j++) {
        const vec y = j == 0 ? firsts(squares, squares) : seconds(squares, squares);
        load_lines(terms, at + j, pairs);
        const vec inner = vec_fma(pairs[3], y, pairs[2]), middle = vec_fma(inner, y, pairs[1]);
        halves[j] = vec_fma(middle, y, pairs[0]);
        slopes[j] = vec_fma(vec_fma(pairs[3], y, inner), y, middle);
    }
    const vec odd = seconds(halves[0], halves[1]);
    const vec in_squares = vec_fma(seconds(slopes[0], slopes[1]), t, firsts(slopes[0], slopes[1]));
    *slope = vec_fma(in_squares, t + t, odd);
    return vec_fma(odd, t, firsts(halves[0], halves[1]));
}

INLINE vec piece_polynomial(const double *terms, const int64_t *at, vec t) {
    vec slope;
    return piece_with_slope(terms, at, t, &slope);
}

/* The way for any u: the exact loop answers wherever the polynomials give NaN. */
static __attribute__((noinline)) vec rise_anywhere(const sm_curve *curve, const double *arguments) {
    vec u = vec_load(arguments), rise;
    if (curve->pieces.terms) {
        int64_t at[LANES];
        vec t = find_pieces(curve->pieces, u, at);
        rise = u * piece_polynomial(curve->pieces.terms, at, t);
    } else {
        rise = vec_select(in_core(curve, u), u * core_polynomial(curve, u), splat(NAN));
    }
    for (int lane = 0; lane < LANES; lane++)
        if (isnan(rise[lane]))
            rise[lane] = u[lane] == 0 ? 0 : sm_curve_rise(curve, u[lane]);
    return rise;
}

#endif
