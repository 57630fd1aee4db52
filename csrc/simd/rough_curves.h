/* Sums of a multiplicative curve down columns of floats, in float arithmetic.
 *
 * A register holds twice as many floats as doubles, and the rough curve of math/curve.h needs no
 * table. Only the values of one band are summed as floats; the totals are doubles. */
#include "simd/vector.h"

enum { FLOAT_LANES = 2 * LANES };

/* Within this range of scales the slope is a normal float, and a distance that overflows belongs
 * where the curve is level. */
#define LEAST_ROUGH_SCALE 1e-37
#define GREATEST_ROUGH_SCALE 1e33
/* From here on w rounds to 1. Stopping v here keeps its square finite. */
#define GREATEST_ROUGH_V 0x1p16

INLINE vec_floats floats_splat(double x) { return (vec_floats)pack_splat(x, true); }

/* A column with any other scale gets a total of NaN, so that it is redone in double. */
static void start_rough_totals(sm_column_totals *all, size_t width) {
    for (size_t column = 0; column < width; column += LANES) {
        const vec scale = vec_load(all->scale + column), center = vec_load(all->center + column);
        const vec_bits fits = within(scale, LEAST_ROUGH_SCALE, GREATEST_ROUGH_SCALE);
        const vec slope =
            keep_where(fits, vec_load(all->inverse_scale + column) * SM_ROUGH_STRETCH);
        /* The intercept makes up for the rounding of the center. */
        const half_floats rounded = __builtin_convertvector(center, half_floats);
        const half_floats intercept =
            __builtin_convertvector((widen(rounded) - center) * slope, half_floats);
        const half_floats narrow_slope = __builtin_convertvector(slope, half_floats);
        memcpy(all->rough.center + column, &rounded, sizeof rounded);
        memcpy(all->rough.slope + column, &narrow_slope, sizeof narrow_slope);
        memcpy(all->rough.intercept + column, &intercept, sizeof intercept);
        vec_store(all->total + column, keep_where(~(fits | equal(scale, splat(0))), splat(NAN)));
    }
}

/* Writes the curve's variable w for one register of columns, in each row of a band. NaN passes
 * through. Rows that the band lacks get 0, which adds nothing. */
INLINE void squash_band(sm_panel panel, size_t first, size_t rows, size_t column,
                        const sm_column_totals *all, vec_floats *w) {
    const vec_floats center = (vec_floats)vec_load(all->rough.center + column);
    const vec_floats slope = (vec_floats)vec_load(all->rough.slope + column);
    const vec_floats intercept = (vec_floats)vec_load(all->rough.intercept + column);
    const vec_floats limit = floats_splat(GREATEST_ROUGH_V);
    const ptrdiff_t ahead = lookahead(panel, first, SM_BAND, column);
    const char *at = panel_part(panel, first, rows, column, FLOAT_LANES, true).start;
#pragma GCC unroll 8
    for (size_t row = 0; row < SM_BAND; row++) {
        if (row >= rows) {
            w[row] = floats_splat(0);
            continue;
        }
        const char *values = at + (ptrdiff_t)row * panel.row_stride;
        prefetch(values, ahead, 1);
        vec_floats v = floats_fma((vec_floats)vec_load(values) - center, slope, intercept);
        v = floats_min(limit, floats_max(-limit, v));
        w[row] = v / floats_sqrt(floats_fma(v, v, floats_splat(1)));
    }
}

/* Adds w·P(w^2 - 1/2) over a band's rows to the totals of one register of columns. Horner's rule
 * runs on all the rows side by side, which hides the latency of each step. */
INLINE void add_rough_band(const vec_floats *w, const sm_rough_curve *curve, double *totals) {
    vec_floats t[SM_BAND], p[SM_BAND];
#pragma GCC unroll 8
    for (int row = 0; row < SM_BAND; row++) {
        t[row] = floats_fma(w[row], w[row], floats_splat(-0.5));
        p[row] = floats_splat(curve->terms[curve->count - 1]);
    }
    for (int power = curve->count - 2; power >= 0; power--) {
        const vec_floats term = floats_splat(curve->terms[power]);
#pragma GCC unroll 8
        for (int row = 0; row < SM_BAND; row++)
            p[row] = floats_fma(p[row], t[row], term);
    }
    vec_floats sums[2] = {w[0] * p[0], w[1] * p[1]};
#pragma GCC unroll 6
    for (int row = 2; row < SM_BAND; row++)
        sums[row % 2] = floats_fma(w[row], p[row], sums[row % 2]);
    const vec sum = (vec)(sums[0] + sums[1]);
    for (int part = 0; part < pack_parts(true); part++, totals += LANES)
        vec_store(totals, vec_load(totals) + pack_part(sum, part, true));
}

INLINE void sum_rough_band(sm_panel panel, size_t first, size_t rows, const sm_rough_curve *curve,
                           sm_column_totals *all) {
    /* The roots and quotients of the next columns are started first. The processor's divider then
     * works on those while its multipliers work on the polynomials of these. */
    vec_floats w[2][SM_BAND];
    squash_band(panel, first, rows, 0, all, w[0]);
    for (size_t column = 0, turn = 0; column < panel.width; column += FLOAT_LANES, turn ^= 1) {
        if (column + FLOAT_LANES < panel.width)
            squash_band(panel, first, rows, column + FLOAT_LANES, all, w[turn ^ 1]);
        add_rough_band(w[turn], curve, all->total + column);
    }
}

static void sum_rough_columns(sm_panel panel, const sm_rough_curve *curve, sm_column_totals *all) {
    panel.float32 = true; /* as it is, but the compiler can now count on that */
    size_t first = 0;
    /* Whole bands get a copy of the loop with no test of the row. */
    for (; first + SM_BAND <= panel.rows; first += SM_BAND)
        sum_rough_band(panel, first, SM_BAND, curve, all);
    if (first < panel.rows)
        sum_rough_band(panel, first, panel.rows - first, curve, all);
}
