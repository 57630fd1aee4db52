/* The default estimator for many columns at once, one column to a lane. */
#include "vector.h"

/* One pack of columns, while it is in registers. Both lists run from the outermost value in. */
typedef struct {
    vec lows[SM_FEW_EXTREMES], highs[SM_FEW_EXTREMES];
    vec pivot[2];
    vec_sums sums[2];
    vec_bits varies;
} column_pack;

/* The insertion network: x sinks through a list, and what comes out is not extreme on that side.
 * By the order of the arguments, NaN comes out and is never kept. */
INLINE vec pass_highs(column_pack *pack, size_t keep, vec x, bool single) {
    for (size_t i = 0; i < keep; i++) {
        vec held = pack->highs[i];
        pack->highs[i] = pack_max(x, held, single);
        x = pack_min(held, x, single);
    }
    return x;
}

INLINE vec pass_lows(column_pack *pack, size_t keep, vec x, bool single) {
    for (size_t i = 0; i < keep; i++) {
        vec held = pack->lows[i];
        pack->lows[i] = pack_min(x, held, single);
        x = pack_max(held, x, single);
    }
    return x;
}

INLINE void add_to_bulk(column_pack *pack, vec x, bool single) {
    for (int part = 0; part < pack_parts(single); part++) {
        vec d = pack_part(x, part, single) - pack->pivot[part];
        add_powers(&pack->sums[part], d);
        /* Tells constant data from squares that underflow. Those of floats cannot. */
        if (!single)
            pack->varies |= (vec_bits)d;
    }
}

INLINE void add_row(column_pack *pack, size_t keep, vec x, bool sets_pivot, bool single) {
    x = pass_lows(pack, keep, pass_highs(pack, keep, x, single), single);
    for (int part = 0; sets_pivot && part < pack_parts(single); part++)
        pack->pivot[part] = pack_part(x, part, single);
    add_to_bulk(pack, x, single);
}

/* Swaps where out of order. With NaN it always swaps, so no value is ever lost. */
INLINE void order(vec *low, vec *high, bool single) {
    vec a = *low, b = *high;
    *low = pack_min(a, b, single);
    *high = pack_max(b, a, single);
}

INLINE void sort_four(vec *x, const char *at, ptrdiff_t stride, ptrdiff_t ahead, bool single) {
    for (int row = 0; row < 4; row++) {
        prefetch(at + row * stride, ahead, 1);
        x[row] = vec_load(at + row * stride);
    }
    order(&x[0], &x[1], single);
    order(&x[2], &x[3], single);
    order(&x[0], &x[2], single);
    order(&x[1], &x[3], single);
    order(&x[1], &x[2], single);
}

/* For keep = 2, merging four sorted rows takes 11 comparisons where inserting them takes 16. */
INLINE void add_four_rows(column_pack *pack, vec *x, bool sets_pivot, bool single) {
    order(&pack->lows[0], &x[1], single);
    order(&pack->lows[1], &x[0], single);
    order(&pack->lows[0], &pack->lows[1], single);
    order(&x[2], &pack->highs[0], single);
    order(&x[3], &pack->highs[1], single);
    order(&pack->highs[1], &pack->highs[0], single);
    for (int part = 0; sets_pivot && part < pack_parts(single); part++)
        pack->pivot[part] = pack_part(x[0], part, single);
    for (int row = 0; row < 4; row++)
        add_to_bulk(pack, x[row], single);
}

/* The first 2·keep rows push only the infinite placeholders out of the lists. */
INLINE void add_early_row(column_pack *pack, size_t keep, vec x, size_t row, bool single) {
    x = pass_highs(pack, keep, x, single);
    if (row >= keep)
        x = pass_lows(pack, keep, x, single);
    for (int part = 0; part < pack_parts(single); part++) {
        vec wide = pack_part(x, part, single);
        pack->sums[part].s2 += keep_where(is_nan(wide), wide);
    }
}

INLINE void load_pack(column_pack *pack, const sm_column_summaries *all, size_t column, size_t keep,
                      bool fresh, bool single) {
    size_t byte = column * sm_item_size(single);
    for (size_t i = 0; i < keep; i++) {
        const char *low = (const char *)all->extremes[i] + byte;
        const char *high = (const char *)all->extremes[2 * keep - 1 - i] + byte;
        pack->lows[i] = fresh ? pack_splat(INFINITY, single) : vec_load(low);
        pack->highs[i] = fresh ? pack_splat(-INFINITY, single) : vec_load(high);
    }
    for (int part = 0; part < pack_parts(single); part++) {
        size_t j = column + part * LANES;
        pack->pivot[part] = fresh && !all->given_pivots ? splat(0) : vec_load(all->pivot + j);
        pack->sums[part].s1 = fresh ? splat(0) : vec_load(all->s1 + j);
        pack->sums[part].s2 = fresh ? splat(0) : vec_load(all->s2 + j);
        pack->sums[part].s3 = fresh ? splat(0) : vec_load(all->s3 + j);
    }
    pack->varies = (vec_bits)(fresh || single ? splat(0) : vec_load(all->varies + column));
}

INLINE void store_pack(const column_pack *pack, sm_column_summaries *all, size_t column,
                       size_t keep, bool early, bool single) {
    size_t byte = column * sm_item_size(single);
    for (size_t i = 0; i < keep; i++) {
        vec_store((char *)all->extremes[i] + byte, pack->lows[i]);
        vec_store((char *)all->extremes[2 * keep - 1 - i] + byte, pack->highs[i]);
    }
    for (int part = 0; part < pack_parts(single); part++) {
        size_t j = column + part * LANES;
        if (early)
            vec_store(all->pivot + j, pack->pivot[part]);
        vec_store(all->s1 + j, pack->sums[part].s1);
        vec_store(all->s2 + j, pack->sums[part].s2);
        vec_store(all->s3 + j, pack->sums[part].s3);
    }
    if (!single)
        vec_store(all->varies + column, (vec)pack->varies);
}

/* `early` bands hold rows up to the one that sets the pivots. */
INLINE void add_band(sm_panel panel, size_t first, size_t rows, size_t keep,
                     sm_column_summaries *all, bool early, bool single) {
    const size_t seen = all->rows_seen;
    const ptrdiff_t ahead = next_band(panel, first);
    const char *band = panel.start + (ptrdiff_t)first * panel.row_stride;
    for (size_t column = 0; column < panel.width; column += pack_parts(single) * LANES) {
        column_pack pack;
        load_pack(&pack, all, column, keep, early && seen == 0, single);
        const char *at = band + column * sm_item_size(single);
        const ptrdiff_t stride = panel.row_stride;
        if (keep == 2 && rows == BAND && (!early || seen == 0)) {
            vec x[4];
            sort_four(x, at, stride, ahead, single);
            if (early) {
                pack.lows[0] = x[0], pack.lows[1] = x[1];
                pack.highs[1] = x[2], pack.highs[0] = x[3];
            } else {
                add_four_rows(&pack, x, false, single);
            }
            sort_four(x, at + 4 * stride, stride, ahead, single);
            add_four_rows(&pack, x, early && !all->given_pivots, single);
        } else {
            for (size_t row = 0; row < rows; row++, at += stride) {
                prefetch(at, ahead, 1);
                if (early && seen + row < 2 * keep)
                    add_early_row(&pack, keep, vec_load(at), seen + row, single);
                else
                    add_row(&pack, keep, vec_load(at),
                            early && seen + row == 2 * keep && !all->given_pivots, single);
            }
        }
        store_pack(&pack, all, column, keep, early, single);
    }
    all->rows_seen += rows;
}

INLINE void summarize_typed(sm_panel panel, size_t keep, sm_column_summaries *all, bool single) {
    for (size_t first = 0; first < panel.rows; first += BAND) {
        size_t rows = sm_least(BAND, panel.rows - first);
        if (all->rows_seen <= 2 * keep)
            add_band(panel, first, rows, keep, all, true, single);
        else
            add_band(panel, first, rows, keep, all, false, single);
    }
}

INLINE void summarize_keeping(sm_panel panel, size_t keep, sm_column_summaries *all) {
    if (panel.single)
        summarize_typed(panel, keep, all, true);
    else
        summarize_typed(panel, keep, all, false);
}

/* A constant `keep` lets the lists live in registers. These cover delta from 0.13 to 0.0004. */
static void summarize_columns(sm_panel panel, size_t keep, sm_column_summaries *all) {
    all->single = panel.single;
    if (keep == 1)
        summarize_keeping(panel, 1, all);
    else if (keep == 2)
        summarize_keeping(panel, 2, all);
    else if (keep == 3)
        summarize_keeping(panel, 3, all);
    else
        summarize_keeping(panel, keep, all);
}

/* `d` holds the distances of the 2·keep sorted extremes from the center. Of two extremes that are
 * `keep` places apart, exactly one is among the `keep` farthest. */
INLINE vec knees_squared(const vec *d, size_t keep, vec squares, const double *shares) {
    vec farthest[SM_FEW_EXTREMES]; /* squared, descending */
    for (size_t i = 0; i < keep; i++) {
        vec low = d[i] * d[i], high = d[keep + i] * d[keep + i];
        squares += vec_min(low, high);
        vec far = vec_max(low, high);
        for (size_t j = 0; j < i; j++) {
            vec held = farthest[j];
            farthest[j] = vec_max(held, far);
            far = vec_min(held, far);
        }
        farthest[i] = far;
    }
    vec least = squares * shares[keep];
    for (size_t j = keep; j-- > 0;) {
        squares += farthest[j];
        least = vec_min(squares * shares[j], least);
    }
    return least;
}

/* The same steps as sm_close, without its care for extreme magnitudes. */
INLINE void close_typed(const sm_column_summaries *all, size_t width, size_t keep, double budget,
                        sm_column_fits *fits, bool single) {
    double shares[SM_FEW_EXTREMES + 1];
    for (size_t j = 0; j <= keep; j++)
        shares[j] = 1 / (budget - j);
    const double per_value = 1.0 / all->rows_seen;
    const double recentering = all->given_pivots ? 0 : 1.0 / (all->rows_seen - 2 * keep);

    for (size_t column = 0; column < width; column += LANES) {
        vec pivot = vec_load(all->pivot + column), s1 = vec_load(all->s1 + column);
        vec s2 = vec_load(all->s2 + column), s3 = vec_load(all->s3 + column);
        vec shift = s1 * recentering;
        vec squares = s2 - s1 * shift;
        vec cubes = s3 - shift * (s2 + 2 * squares);
        vec sum = all->given_pivots ? s1 : splat(0);

        vec d[2 * SM_FEW_EXTREMES];
        for (size_t i = 0; i < 2 * keep; i++)
            d[i] = load_items((const char *)all->extremes[i], column, single) - pivot - shift;
        vec squared = knees_squared(d, keep, squares, shares), knee = vec_sqrt(squared);
        for (size_t i = 0; i < 2 * keep; i++) {
            vec clipped = vec_clamp(d[i], knee);
            sum += clipped;
            cubes = vec_fma(clipped * clipped, clipped, cubes);
        }
        vec_bits zero_knee = equal(squared, splat(0));
        vec correction = (sum - keep_where(~zero_knee, cubes / (3 * squared))) * per_value;

        vec_bits sound = at_most(s2 * SM_LEAST_CENTERED_SHARE, squares);
        if (!single || all->given_pivots) {
            /* A knee of zero must come from a constant bulk and ties, not from underflow. */
            vec_bits varies = (vec_bits)(single ? s1 : vec_load(all->varies + column));
            for (size_t i = 0; i < keep; i++)
                varies |= (vec_bits)vec_min(vec_abs(d[i]), vec_abs(d[keep + i]));
            sound &= within(squared, SM_LEAST_SQUARES, SM_GREATEST_SQUARES) |
                     (zero_knee & equal((vec)varies, splat(0)));
        }
        vec_store(fits->value + column,
                  vec_select(sound, pivot + (shift + correction), splat(NAN)));
        vec_store(fits->center + column, pivot + shift);
        vec_store(fits->knee + column, knee);
    }
}

static void close_columns(const sm_column_summaries *all, size_t width, size_t keep, double budget,
                          sm_column_fits *fits) {
    if (keep != 2)
        close_typed(all, width, keep, budget, fits, all->single);
    else if (all->single)
        close_typed(all, width, 2, budget, fits, true);
    else
        close_typed(all, width, 2, budget, fits, false);
}
