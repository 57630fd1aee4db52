/* An additive curve by the formula of math/tails.h, with a size of noise for each lane. */
#include "math/psi.h"
#include "simd/polynomials.h"

/* Where a vector's values lie in the table, for one knee. */
typedef struct {
    _Alignas(sizeof(vec)) int64_t at[LANES];
    vec offset, per_slope;
} knee_place;

/* The table has the third moment of the excess. Its slope, away from 0, is -3 times the second. */
INLINE void find_knee(sm_pieces pieces, vec t, vec per_slope, knee_place *place) {
    place->offset = find_pieces(pieces, t, place->at);
    place->per_slope = vec_select(less(t, splat(0)), -per_slope, per_slope);
}

/* The sum of f over at most SM_BAND vectors `u`, where the noise has the spreads `b`. */
static vec sum_by_tails(const vec *u, size_t count, vec b, const sm_curve *curve) {
    const sm_law law = *curve->law;
    const sm_pieces pieces = curve->tails->third;
    const vec per_spread = 1 / b, shift = b * (curve->shift / curve->spread);
    const vec per_slope = b * b * (-1 / (3 * SM_KNEE)), per_third = b * b * b * (1.0 / 6);
    vec f[SM_BAND], total = {0};
    knee_place places[2][SM_BAND];
    /* Short loops keep the chains of latencies short, so that the processor can overlap them. */
    for (size_t v = 0; v < count; v++) {
        const vec upper = (SM_KNEE - shift - u[v]) * per_spread;
        const vec lower = (-SM_KNEE - shift - u[v]) * per_spread;
        find_knee(pieces, upper, per_slope, &places[0][v]);
        find_knee(pieces, lower, per_slope, &places[1][v]);
        const vec mean = u[v] + (shift + b * law.mean);
        const vec linear = vec_fnma(mean * (1.0 / 6), mean, 1 - b * b * (law.variance / 2));
        f[v] = vec_fma(mean, linear, -per_third * law.third_cumulant);
        f[v] = vec_select(less(upper, splat(0)), splat(sm_psi(SM_KNEE)), f[v]);
        f[v] = vec_select(at_most(splat(0), lower), splat(-sm_psi(SM_KNEE)), f[v]);
    }
#pragma GCC unroll 1
    for (int side = 0; side < 2; side++) {
        const vec signed_third = side == 0 ? per_third : -per_third;
#pragma GCC unroll 1
        for (size_t v = 0; v < count; v++) {
            const knee_place *place = &places[side][v];
            vec slope, third = piece_with_slope(pieces.terms, place->at, place->offset, &slope);
            f[v] = vec_fma(slope, place->per_slope, vec_fma(third, signed_third, f[v]));
        }
    }
    for (size_t v = 0; v < count; v++)
        total += f[v];
    /* NaN marks a piece that failed its check. */
    if (!any(is_nan(total)))
        return total;
    total = splat(0);
    for (size_t v = 0; v < count; v++)
        for (int lane = 0; lane < LANES; lane++)
            total[lane] += isnan(f[v][lane])
                               ? law.expected_psi(curve->law, u[v][lane] + shift[lane], b[lane])
                               : f[v][lane];
    return total;
}
