/* Sums of an estimator's curve over values whose center and scale are known. */
#include "../psi.h"
#include "vector.h"

INLINE vec core_polynomial(const sm_curve *curve, vec u) {
    vec t = (vec)((vec_bits)u & (curve->additive ? -1 : INT64_MAX));
    vec p = splat(curve->core.terms[SM_TERMS - 1]);
    for (int power = SM_TERMS - 2; power >= 0; power--)
        p = vec_fma(p, t, splat(curve->core.terms[power]));
    return p;
}

/* Writes where each lane's terms are, and returns its variable. NaN gets the last piece. */
INLINE vec find_pieces(const sm_pieces *pieces, vec u, int64_t *at) {
    typedef uint64_t vec_unsigned __attribute__((vector_size(sizeof(vec))));
    vec v = vec_min(vec_abs(u) + pieces->bias, splat(pieces->top));
    vec_bits left = (vec_bits)v & -((int64_t)1 << pieces->dropped_bits);
    vec_unsigned past_first = (vec_unsigned)(left - (vec_bits)splat(pieces->bias));
    vec_bits offsets = (vec_bits)(past_first >> (pieces->dropped_bits - __builtin_ctz(SM_TERMS)));
    if (pieces->negative_side)
        offsets += less(u, splat(0)) & pieces->negative_side;
    memcpy(at, &offsets, sizeof offsets);
    return v - (vec)left;
}

INLINE vec piece_polynomial(const sm_pieces *pieces, const int64_t *at, vec t) {
    vec pairs[SM_TERMS / 2];
    for (int i = 0; i < SM_TERMS / 2; i++) {
        vec even, odd;
        load_pairs(pieces->terms + 2 * i, at, &even, &odd);
        pairs[i] = vec_fma(odd, t, even);
    }
    vec t2 = t * t;
    return vec_fma(vec_fma(vec_fma(pairs[3], t2, pairs[2]), t2, pairs[1]), t2, pairs[0]);
}

static __attribute__((noinline, cold)) void fill_from_exact_loop(const sm_curve *curve,
                                                                 const double *u, double *rise) {
    for (int i = 0; i < STEP; i++)
        if (isnan(rise[i]))
            rise[i] = u[i] == 0 ? 0 : sm_curve_rise(curve, u[i]);
}

INLINE vec_bits in_core(const sm_curve *curve, vec u) {
    return at_most(vec_abs(u), splat(curve->core.radius));
}

/* Adds f(u) - f(0), by the cheapest form that holds for all of these STEP values. */
INLINE void add_noisy(const sm_curve *curve, const vec *u, vec *totals) {
    if (!any(~(in_core(curve, u[0]) & in_core(curve, u[1]) & in_core(curve, u[2]) &
               in_core(curve, u[3])))) {
        for (int j = 0; j < UNROLL; j++)
            totals[j] = vec_fma(u[j], core_polynomial(curve, u[j]), totals[j]);
        return;
    }
    vec rise[UNROLL];
    if (curve->pieces.terms) {
        int64_t at[STEP];
        for (int j = 0; j < UNROLL; j++)
            rise[j] = find_pieces(&curve->pieces, u[j], at + j * LANES);
        /* Reading the offsets back from memory is cheaper than extracting them from registers. */
        __asm__("" : "+m"(at));
        for (int j = 0; j < UNROLL; j++)
            rise[j] = u[j] * piece_polynomial(&curve->pieces, at + j * LANES, rise[j]);
    } else {
        for (int j = 0; j < UNROLL; j++)
            rise[j] =
                vec_select(in_core(curve, u[j]), u[j] * core_polynomial(curve, u[j]), splat(NAN));
    }
    if (any(is_nan(rise[0] + rise[1] + (rise[2] + rise[3])))) {
        double arguments[STEP], results[STEP];
        for (int j = 0; j < UNROLL; j++) {
            vec_store(arguments + j * LANES, u[j]);
            vec_store(results + j * LANES, rise[j]);
        }
        fill_from_exact_loop(curve, arguments, results);
        for (int j = 0; j < UNROLL; j++)
            rise[j] = vec_load(results + j * LANES);
    }
    for (int j = 0; j < UNROLL; j++)
        totals[j] += rise[j];
}

INLINE void add_curve(const sm_curve *curve, const vec *u, vec *totals, bool noisy) {
    if (noisy) {
        add_noisy(curve, u, totals);
        return;
    }
    for (int j = 0; j < UNROLL; j++) {
        vec clipped = vec_clamp(u[j], splat(SM_KNEE));
        vec factor = vec_fma(clipped * clipped, splat(-1.0 / 6), splat(1));
        totals[j] = vec_fma(clipped, factor, totals[j]);
    }
}

/* Sums restart this often, which bounds the growth of their rounding error. */
enum { CURVE_BLOCK = 64 * STEP };

INLINE double sum_curve_typed(sm_run run, double center, double inverse_scale,
                              const sm_curve *curve, bool noisy, bool single) {
    const size_t item = sm_item_size(single), whole = run.count / STEP * STEP;
    vec total = {0}, u[UNROLL];
    for (size_t i = 0; i < whole;) {
        vec totals[UNROLL] = {0};
        for (size_t stop = sm_least(i + CURVE_BLOCK, whole); i < stop; i += STEP) {
            prefetch(run.start + i * item, ROW_LOOKAHEAD, STEP * item);
            for (int j = 0; j < UNROLL; j++)
                u[j] = (load_items(run.start, i + j * LANES, single) - center) * inverse_scale;
            add_curve(curve, u, totals, noisy);
        }
        total += totals[0] + totals[1] + (totals[2] + totals[3]);
    }
    if (whole < run.count) {
        double rest[STEP] = {0};
        for (size_t i = whole; i < run.count; i++)
            rest[i - whole] = (sm_item(run.start, i, single) - center) * inverse_scale;
        vec totals[UNROLL] = {0};
        for (int j = 0; j < UNROLL; j++)
            u[j] = vec_load(rest + j * LANES);
        add_curve(curve, u, totals, noisy);
        total += totals[0] + totals[1] + (totals[2] + totals[3]);
    }
    return lane_sum(total);
}

static double sum_curve(sm_run run, double center, double inverse_scale, const sm_curve *curve) {
    if (curve->law)
        return run.single ? sum_curve_typed(run, center, inverse_scale, curve, true, true)
                          : sum_curve_typed(run, center, inverse_scale, curve, true, false);
    return run.single ? sum_curve_typed(run, center, inverse_scale, curve, false, true)
                      : sum_curve_typed(run, center, inverse_scale, curve, false, false);
}

/* A scale of zero gets u = 0. Any other that is not plain makes its total NaN. */
static void open_totals(sm_column_totals *all, size_t width, double factor, bool squared) {
    for (size_t column = 0; column < width; column += LANES) {
        vec scale = vec_load(all->scale + column);
        scale = factor * (squared ? vec_sqrt(scale) : scale);
        vec_bits plain = within(scale, SM_LEAST_PLAIN_SCALE, SM_GREATEST_PLAIN_SCALE);
        vec_store(all->scale + column, scale);
        vec_store(all->inverse_scale + column, keep_where(plain, 1 / scale));
        vec_store(all->total + column, keep_where(~(plain | equal(scale, splat(0))), splat(NAN)));
    }
}

INLINE void sum_columns_typed(sm_panel panel, const sm_curve *curve, sm_column_totals *all,
                              bool noisy, bool single) {
    const size_t item = sm_item_size(single);
    for (size_t first = 0; first < panel.rows; first += BAND) {
        const size_t stop = sm_least(first + BAND, panel.rows);
        const ptrdiff_t ahead = next_band(panel, first);
        for (size_t column = 0; column < panel.width; column += STEP) {
            vec totals[UNROLL] = {0}, u[UNROLL];
            for (size_t row = first; row < stop; row++) {
                const char *at = panel.start + (ptrdiff_t)row * panel.row_stride + column * item;
                prefetch(at, ahead, STEP * item);
                for (int j = 0; j < UNROLL; j++) {
                    vec d = load_items(at, j * LANES, single) -
                            vec_load(all->center + column + j * LANES);
                    u[j] = d * vec_load(all->inverse_scale + column + j * LANES);
                }
                add_curve(curve, u, totals, noisy);
            }
            for (int j = 0; j < UNROLL; j++) {
                double *total = all->total + column + j * LANES;
                vec_store(total, vec_load(total) + totals[j]);
            }
        }
    }
}

static void sum_curve_columns(sm_panel panel, const sm_curve *curve, sm_column_totals *all) {
    if (curve->law && panel.single)
        sum_columns_typed(panel, curve, all, true, true);
    else if (curve->law)
        sum_columns_typed(panel, curve, all, true, false);
    else if (panel.single)
        sum_columns_typed(panel, curve, all, false, true);
    else
        sum_columns_typed(panel, curve, all, false, false);
}

static void close_totals(sm_column_totals *all, size_t width, double weight, double bias) {
    for (size_t column = 0; column < width; column += LANES) {
        vec steps = vec_load(all->total + column) * weight + bias;
        vec_store(all->total + column,
                  vec_load(all->center + column) + vec_load(all->scale + column) * steps);
    }
}
