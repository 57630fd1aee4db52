/* Sums of an estimator's curve over values whose center and scale are known.
 *
 * The input is taken in strips of STEP values by up to SM_BAND rows: real rows across columns, and
 * consecutive steps along a row. Each of a strip's STEP lanes has its own total. */
#include "math/psi.h"
#include "simd/tail_sums.h"

typedef struct {
    const char *start;
    ptrdiff_t row_stride, ahead;
    size_t rows;
    /* u = x·inverse_scale + intercept. The intercept's rounding moves the center by under an ulp.
     */
    vec inverse_scale[UNROLL], intercept[UNROLL];
    vec spread[UNROLL]; /* of the noise, if the curve has tails */
} strip;

INLINE vec argument(const strip *from, size_t row, int j, bool float32) {
    const char *at = from->start + (ptrdiff_t)row * from->row_stride;
    if (j == 0)
        prefetch(at, from->ahead, STEP * sm_item_size(float32));
    return vec_fma(load_items(at, j * LANES, float32), from->inverse_scale[j], from->intercept[j]);
}

INLINE void load_arguments(const strip *from, size_t row, vec *u, bool float32) {
    for (int j = 0; j < UNROLL; j++)
        u[j] = argument(from, row, j, float32);
}

/* Two vectors at a time, so that sixteen registers hold everything. */
INLINE void add_psi(const strip *from, vec *totals, bool float32) {
#pragma GCC unroll 2
    for (int pair = 0; pair < UNROLL; pair += 2) {
        vec sixfold[2] = {0};
        for (size_t row = 0; row < from->rows; row++) {
            for (int j = 0; j < 2; j++) {
                vec u = vec_clamp(argument(from, row, pair + j, float32), splat(SM_KNEE));
                sixfold[j] = in_register(vec_fma(u, vec_fnma(u, u, splat(6)), sixfold[j]));
            }
        }
        for (int j = 0; j < 2; j++)
            totals[pair + j] = vec_fma(sixfold[j], splat(1.0 / 6), totals[pair + j]);
    }
}

/* Two short loops run faster here than one, whose chain of latencies would be too long. */
INLINE void add_from_table(const strip *from, size_t first, const sm_curve *curve, vec *totals,
                           bool float32) {
    const sm_pieces pieces = curve->pieces;
    vec u[SM_BAND][UNROLL], t[SM_BAND][UNROLL], sums[UNROLL];
    _Alignas(CACHE_LINE) int64_t at[SM_BAND][UNROLL][LANES];
    for (size_t row = first; row < from->rows; row++) {
        load_arguments(from, row, u[row], float32);
        for (int j = 0; j < UNROLL && pieces.terms; j++)
            t[row][j] = find_pieces(pieces, u[row][j], at[row][j]);
    }
    for (int j = 0; j < UNROLL; j++)
        sums[j] = splat(pieces.terms ? 0 : NAN);
    for (size_t row = first; row < from->rows && pieces.terms; row++) {
#pragma GCC unroll 4
        for (int j = 0; j < UNROLL; j++) {
            vec p = piece_polynomial(pieces.terms, at[row][j], t[row][j]);
            sums[j] = in_register(vec_fma(u[row][j], p, sums[j]));
        }
    }
    /* NaN marks a value beyond the table, a piece that failed its check, or no table at all. */
#pragma GCC unroll 4
    for (int j = 0; j < UNROLL; j++) {
        if (any(is_nan(sums[j]))) {
            sums[j] = splat(0);
            for (size_t row = first; row < from->rows; row++)
                sums[j] += rise_anywhere(curve, (const double *)&u[row][j]);
        }
        totals[j] += sums[j];
    }
}

/* Rows take the core polynomial until one leaves the core; that and the rest take the table. */
INLINE void add_noisy(const strip *from, const sm_curve *curve, vec *totals, bool float32) {
    for (size_t row = 0; row < from->rows; row++) {
        vec u[UNROLL];
        load_arguments(from, row, u, float32);
        if (any(~(in_core(curve, u[0]) & in_core(curve, u[1]) & in_core(curve, u[2]) &
                  in_core(curve, u[3])))) {
            add_from_table(from, row, curve, totals, float32);
            return;
        }
        for (int j = 0; j < UNROLL; j++)
            totals[j] = vec_fma(u[j], core_polynomial(curve, u[j]), totals[j]);
    }
}

INLINE void add_by_tails(const strip *from, const sm_curve *curve, vec *totals, bool float32) {
    for (int j = 0; j < UNROLL; j++) {
        vec u[SM_BAND];
        for (size_t row = 0; row < from->rows; row++)
            u[row] = argument(from, row, j, float32);
        totals[j] += sum_by_tails(u, from->rows, from->spread[j], curve);
    }
}

/* The curve is NULL for psi itself. */
INLINE void add_strip(const strip *from, const sm_curve *curve, vec *totals, bool float32) {
    if (curve && curve->tails)
        add_by_tails(from, curve, totals, float32);
    else if (curve)
        add_noisy(from, curve, totals, float32);
    else
        add_psi(from, totals, float32);
}

/* Sums restart this often, which bounds the growth of their rounding error. */
enum { CURVE_BLOCK = 16 * SM_BAND * STEP };

INLINE double sum_steps(sm_run run, double center, double inverse_scale, const sm_curve *curve,
                        bool float32) {
    const size_t item = sm_item_size(float32);
    strip from;
    from.row_stride = STEP * item;
    from.ahead = ROW_LOOKAHEAD;
    for (int j = 0; j < UNROLL; j++) {
        from.inverse_scale[j] = splat(inverse_scale);
        from.intercept[j] = splat(-center * inverse_scale);
        from.spread[j] = splat(curve ? curve->spread : 0);
    }
    vec total = {0};
    for (size_t i = 0; i < run.count;) {
        vec totals[UNROLL] = {0};
        for (size_t stop = sm_least(i + CURVE_BLOCK, run.count); i < stop; i += from.rows * STEP) {
            from.start = run.start + i * item;
            from.rows = sm_least(SM_BAND, (stop - i) / STEP);
            add_strip(&from, curve, totals, float32);
        }
        total += totals[0] + totals[1] + (totals[2] + totals[3]);
    }
    return lane_sum(total);
}

static double sum_curve(sm_run run, double center, double inverse_scale, const sm_curve *curve) {
    const sm_run steps = sm_run_part(run, 0, run.count / STEP * STEP);
    const sm_curve *noisy = curve->law ? curve : NULL;
    double sum = run.float32 ? sum_steps(steps, center, inverse_scale, noisy, true)
                             : sum_steps(steps, center, inverse_scale, noisy, false);
    if (steps.count == run.count)
        return sum;
    /* Padding with u = 0 adds nothing, except that the sums by tails include f(0). */
    if (curve->tails)
        sum -=
            (STEP - run.count % STEP) * sum_by_tails(&(vec){0}, 1, splat(curve->spread), curve)[0];
    double rest[STEP] = {0};
    for (size_t i = steps.count; i < run.count; i++)
        rest[i - steps.count] = (sm_item(run.start, i, run.float32) - center) * inverse_scale;
    return sum + sum_curve(sm_doubles(rest, STEP), 0, 1, curve);
}

/* A scale of zero gets u = 0. Any other that is not plain makes its total NaN, and so does a
 * spread for which the tails do not hold. */
static void start_totals(sm_column_totals *all, size_t width, double factor, bool squared,
                         const sm_curve *curve) {
    for (size_t column = 0; column < width; column += LANES) {
        vec scale = vec_load(all->scale + column);
        scale = factor * (squared ? vec_sqrt(scale) : scale);
        vec_bits plain = within(scale, SM_LEAST_PLAIN_SCALE, SM_GREATEST_PLAIN_SCALE);
        if (curve->tails) {
            const double largest = curve->tails->largest_spread;
            const vec spread = vec_load(all->spread + column) * curve->spread;
            plain &= within(spread, DBL_MIN, largest);
            vec_store(all->spread + column, vec_select(plain, spread, splat(largest)));
        }
        vec_store(all->scale + column, scale);
        vec inverse = keep_where(plain, 1 / scale);
        vec_store(all->inverse_scale + column, inverse);
        vec_store(all->intercept + column, -vec_load(all->center + column) * inverse);
        vec_store(all->total + column, keep_where(~(plain | equal(scale, splat(0))), splat(NAN)));
    }
}

INLINE void sum_band(sm_panel panel, size_t first, size_t rows, const sm_curve *curve,
                     sm_column_totals *all, bool float32) {
    for (size_t column = 0; column < panel.width; column += STEP) {
        const sm_panel part = panel_part(panel, first, rows, column, STEP, float32);
        patch room;
        const sm_panel values = multiplied(part, &room);
        strip from; /* an initializer would clear the vectors, which takes a while */
        from.start = values.start;
        from.row_stride = values.row_stride;
        from.ahead = lookahead(panel, first, SM_BAND, column);
        from.rows = rows;
        vec totals[UNROLL];
        for (int j = 0; j < UNROLL; j++) {
            size_t at = column + j * LANES;
            from.inverse_scale[j] = vec_load(all->inverse_scale + at);
            from.intercept[j] = vec_load(all->intercept + at);
            from.spread[j] = curve && curve->tails ? vec_load(all->spread + at) : splat(0);
            totals[j] = vec_load(all->total + at);
        }
        add_strip(&from, curve, totals, float32);
        for (int j = 0; j < UNROLL; j++)
            vec_store(all->total + column + j * LANES, totals[j]);
    }
}

INLINE void sum_columns_typed(sm_panel panel, const sm_curve *curve, sm_column_totals *all,
                              bool float32) {
    for (size_t first = 0; first < panel.rows; first += SM_BAND) {
        size_t rows = sm_least(SM_BAND, panel.rows - first);
        if (curve->law)
            sum_band(panel, first, rows, curve, all, float32);
        else if (rows == SM_BAND)
            sum_band(panel, first, SM_BAND, NULL, all, float32);
        else
            sum_band(panel, first, rows, NULL, all, float32);
    }
}

static void sum_curve_columns(sm_panel panel, const sm_curve *curve, sm_column_totals *all) {
    if (panel.float32)
        sum_columns_typed(panel, curve, all, true);
    else
        sum_columns_typed(panel, curve, all, false);
}

static void finish_totals(sm_column_totals *all, size_t width, double slope, double bias) {
    for (size_t column = 0; column < width; column += LANES) {
        vec steps = vec_load(all->total + column) * slope + bias;
        vec_store(all->total + column,
                  vec_load(all->center + column) + vec_load(all->scale + column) * steps);
    }
}
