/* The gentle mean of columns of floats in which nothing stands out, one column to a lane.
 *
 * There it is the plain mean. A column's least and greatest values, its sum and its squares are
 * most often enough to prove that, and they cost much less than its summary. The sum is in double,
 * as it gives the result. The squares only decide, and so may be in float. */
#include "simd/vector.h"

/* A pack of columns. The squares are of the distances from the first row. */
typedef struct {
    vec_floats least, greatest, squares;
    vec sums[2];
} screened_pack;

/* What the proof needs, beside a pack. */
typedef struct {
    double count, per_value, per_inner_value;
    bool trims_one;
    double needed;     /* the squares about the center, in squares of the farthest distance */
    double sure_share; /* of the squares, after the rounding errors of their sum */
} screen_plan;

/* With k values trimmed a side, the k farthest each lie within a distance D of the center. If the
 * other squares sum to (z - k)·D^2/9 or more, the knee is at least D/3, and all are within reach.
 */
INLINE screen_plan plan_screen(size_t rows, double budget) {
    const size_t k = sm_trimmed_at(budget);
    /* With k = 2 the center is not known, but it is within D/(n - 4) of the mean of the values
     * between the least and the greatest. */
    const double slack = k == 1 ? 1 : 1 + 1.0 / (rows - 4);
    return (screen_plan){
        .count = rows,
        .per_value = 1.0 / rows,
        .per_inner_value = 1.0 / (rows - 2),
        .trims_one = k == 1,
        .needed = (k + (budget - k) / (SM_REACH_IN_KNEES * SM_REACH_IN_KNEES)) * slack * slack,
        .sure_share = 1 - (rows + 4) * FLT_EPSILON,
    };
}

/* The means of one half of the pack, with NaN where the proof fails. */
INLINE vec screened_means(screened_pack pack, vec_floats first_row, int half, screen_plan plan) {
    const vec pivot = pack_part((vec)first_row, half, true);
    const vec low = pack_part((vec)pack.least, half, true) - pivot;
    const vec high = pack_part((vec)pack.greatest, half, true) - pivot;
    const vec sum = vec_fnma(splat(plan.count), pivot, pack.sums[half]);
    const vec mean = sum * plan.per_value, inner = (sum - low - high) * plan.per_inner_value;
    const vec farthest = vec_max(high - inner, inner - low);

    /* About an unknown center, the squares are at least those about the mean. */
    const vec center = plan.trims_one ? inner : mean;
    const vec raw = pack_part((vec)pack.squares, half, true);
    /* A subnormal square can be rounded up by any share, but by less than the least float. */
    const vec sure = vec_max(raw * plan.sure_share - plan.count * 0x1p-149, splat(0));
    const vec squares = sure + center * (plan.count * center - 2 * sum);
    const vec_bits is_proven =
        at_most(plan.needed * farthest * farthest, squares) & less(raw, splat(INFINITY));
    return (vec)((vec_bits)(pivot + mean) | ~is_proven);
}

/* Adds some rows to all the columns. Between bands, their packs wait in the tile's rows. */
INLINE void screen_band(sm_panel panel, size_t first, size_t rows, bool is_first, bool is_last,
                        screen_plan plan, sm_column_summaries *all, double *means) {
    enum { PER_PACK = 2 * LANES, PACKS_PER_LINE = CACHE_LINE / sizeof(vec) };
    const ptrdiff_t stride = panel.row_stride;
    float *const least = (float *)all->extremes[0], *const greatest = (float *)all->extremes[1];
    float *const squares = (float *)all->s2, *const pivots = (float *)all->pivot;
    for (size_t column = 0; column < panel.width; column += PER_PACK) {
        const char *at = panel.start + (ptrdiff_t)first * stride + column * sizeof(float);
        const vec_floats pivot = (vec_floats)vec_load(is_first ? at : (char *)(pivots + column));
        screened_pack pack = {.least = pivot, .greatest = pivot};
        if (!is_first)
            pack =
                (screened_pack){(vec_floats)vec_load(least + column),
                                (vec_floats)vec_load(greatest + column),
                                (vec_floats)vec_load(squares + column),
                                {vec_load(all->s1 + column), vec_load(all->s1 + column + LANES)}};

        /* The packs of a cache line share the prefetching of its rows. */
        const size_t own_rows = SM_BAND / PACKS_PER_LINE;
        const ptrdiff_t ahead = lookahead(panel, first, rows, column) +
                                (ptrdiff_t)(column / PER_PACK % PACKS_PER_LINE * own_rows) * stride;
#pragma GCC unroll 8
        for (size_t row = 0; row < rows; row++, at += stride) {
            if (row < own_rows)
                prefetch(at, ahead, 1);
            const vec_floats x = (vec_floats)in_register(vec_load(at));
            pack.least = floats_min(pack.least, x);
            pack.greatest = floats_max(pack.greatest, x);
            pack.squares += (x - pivot) * (x - pivot);
            /* Fused with a product, these sums leave the adders to the comparisons. */
            pack.sums[0] = vec_fma(load_items(at, 0, true), opaque_one(), pack.sums[0]);
            pack.sums[1] = vec_fma(load_items(at, LANES, true), opaque_one(), pack.sums[1]);
        }

        if (is_last) {
            vec_store(means + column, screened_means(pack, pivot, 0, plan));
            vec_store(means + column + LANES, screened_means(pack, pivot, 1, plan));
            continue;
        }
        if (is_first)
            vec_store(pivots + column, (vec)pivot);
        vec_store(least + column, (vec)pack.least);
        vec_store(greatest + column, (vec)pack.greatest);
        vec_store(squares + column, (vec)pack.squares);
        vec_store(all->s1 + column, pack.sums[0]);
        vec_store(all->s1 + column + LANES, pack.sums[1]);
    }
}

static size_t screen_columns(sm_panel panel, double budget, sm_column_summaries *room,
                             double *means, uint16_t *failed) {
    const screen_plan plan = plan_screen(panel.rows, budget);
    panel.float32 = true;
    for (size_t first = 0; first < panel.rows; first += SM_BAND) {
        const size_t rows = sm_least(SM_BAND, panel.rows - first);
        const bool is_first = first == 0, is_last = first + rows == panel.rows;
        /* A whole band gets its own copy, whose loop over the rows is unrolled. */
        if (rows == SM_BAND)
            screen_band(panel, first, SM_BAND, is_first, is_last, plan, room, means);
        else
            screen_band(panel, first, rows, is_first, true, plan, room, means);
    }
    size_t count = 0;
    for (size_t first = 0; first < panel.width; first += LANES) {
        if (!any(is_nan(vec_load(means + first))))
            continue;
        /* Each column is written to the list, but stays there only if it has failed. */
        for (size_t column = first; column < first + LANES; column++) {
            failed[count] = column;
            count += isnan(means[column]) != 0;
        }
    }
    return count;
}
