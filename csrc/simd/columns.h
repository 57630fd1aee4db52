/* Summarizing many columns at once, one column to a lane.
 *
 * A patch of rows and columns goes through two steps, each of which fits in the registers:
 * comparisons take out the extremes, then what is left is widened and summed. */
#include "simd/gaps.h"
#include "simd/piles.h"

enum { ALIASING_STRIDE = 2048 }; /* bytes */

/* Lists have a constant `depth`, so that they can live in registers. Infinities pad their outer
 * ends where `per_side` is less. */
typedef struct {
    size_t per_side;
    int depth;
    bool float32;
} list_shape;

/* `at` is the byte in each row of the tile's extremes, of which `known` are filled. */
INLINE void load_lists(vec *held, list_shape shape, const sm_column_summaries *all, size_t at,
                       size_t known) {
    const size_t padding = shape.depth - shape.per_side;
#pragma GCC unroll 32
    for (size_t i = 0; i < 2 * (size_t)shape.depth; i++)
        held[i] = i - padding < known
                      ? vec_load((const char *)all->extremes[i - padding] + at)
                      : pack_splat(i < padding ? -INFINITY : INFINITY, shape.float32);
}

INLINE void store_lists(vec *held, list_shape shape, sm_column_summaries *all, size_t at) {
    const size_t padding = shape.depth - shape.per_side;
    /* A NaN that has moved into the padding must not be lost. */
#pragma GCC unroll 8
    for (size_t i = 0; i < (size_t)shape.depth / 2; i++)
        if (i < padding)
            held[shape.depth - 1] =
                (vec)((vec_bits)held[shape.depth - 1] | pack_is_nan(held[i], shape.float32) |
                      pack_is_nan(held[2 * shape.depth - 1 - i], shape.float32));
#pragma GCC unroll 32
    for (size_t i = 0; i < 2 * (size_t)shape.depth; i++)
        if (i - padding < 2 * shape.per_side)
            vec_store((char *)all->extremes[i - padding] + at, held[i]);
}

/* Whole groups of rows. They may be the `first` if one group just fills the lists. */
INLINE void take_from_band(sm_panel part, size_t column, list_shape shape, bool first,
                           sm_column_summaries *all, patch *bulk) {
    const size_t item = sm_item_size(shape.float32);
    const int group = shape.depth == 2 ? 4 : 8;
    for (size_t byte = 0; byte < part.width * item; byte += sizeof(vec)) {
        vec held[2 * SM_UNPILED_EXTREMES], x[SM_BAND];
        if (!first)
            load_lists(held, shape, all, column * item + byte, 2 * shape.per_side);
#pragma GCC unroll 2
        for (int top = 0; top < SM_BAND; top += group) {
            if (top > 0 && part.rows < SM_BAND)
                break;
            vec *rows = first && top == 0 ? held : x;
#pragma GCC unroll 8
            for (int i = 0; i < group; i++)
                rows[i] = in_register(vec_load(part.start + (top + i) * part.row_stride + byte));
            if (first && top == 0) {
                sort_group(held, group, shape.float32);
                continue;
            }
            exchange_group(held, shape.depth, x, group, shape.float32);
#pragma GCC unroll 8
            for (int i = 0; i < group; i++)
                vec_store(bulk->rows[top + i] + byte, x[i]);
        }
        store_lists(held, shape, all, column * item + byte);
    }
}

/* Any rows, one at a time. The lists have `known` entries so far, and the first rows fill them.
 * Each of the others leaves a bulk value. */
INLINE void take_from_rows(sm_panel part, size_t column, size_t per_side, size_t known,
                           sm_column_summaries *all, patch *bulk, bool float32) {
    const size_t item = sm_item_size(float32);
    for (size_t byte = 0; byte < part.width * item; byte += sizeof(vec)) {
        const char *from = part.start + byte;
        vec held[2 * SM_UNPILED_EXTREMES];
        size_t row = 0;
        for (size_t i = 0; i < 2 * per_side; i++) {
            held[i] = splat(0);
            if (i < known) {
                held[i] = vec_load((char *)all->extremes[i] + column * item + byte);
            } else if (row < part.rows) {
                held[i] = vec_load(from + (ptrdiff_t)row++ * part.row_stride);
                for (size_t j = i; j > 0; j--)
                    order(&held[j - 1], &held[j], float32);
            }
        }
        for (; row < part.rows; row++) {
            const vec x = in_register(vec_load(from + (ptrdiff_t)row * part.row_stride));
            vec_store(bulk->rows[row] + byte, exchange(held, per_side, x, float32));
        }
        for (size_t i = 0; i < 2 * per_side; i++)
            vec_store((char *)all->extremes[i] + column * item + byte, held[i]);
    }
}

/* `part` is a patch's worth of the panel, at this column of the tile, after `seen` rows.
 *
 * take_from_rows can do every case. take_from_band needs half the comparisons, but only takes whole
 * groups of rows, and lists that are either full or empty. Each call below passes constants, and so
 * is compiled to a copy of its own, whose lists stay in registers. */
INLINE void take_extremes(sm_panel part, size_t column, size_t per_side, size_t seen,
                          sm_column_summaries *all, patch *bulk, bool float32) {
    const size_t known = sm_least(seen, 2 * per_side);
    const bool are_full = known == 2 * per_side, is_whole_band = part.rows == SM_BAND;
    /* Lists of two take rows four at a time, so half a band will do for them. */
    const bool has_whole_groups = is_whole_band || (per_side == 2 && part.rows == SM_BAND / 2);

    if (are_full && has_whole_groups && per_side > 0) {
        /* The networks sort lists of 2, 4 or 8. Other lengths are padded to the next of these. */
        if (per_side == 2) /* the default */
            take_from_band(part, column, (list_shape){2, 2, float32}, false, all, bulk);
        else if (per_side == 1)
            take_from_band(part, column, (list_shape){1, 2, float32}, false, all, bulk);
        else if (per_side <= 4)
            take_from_band(part, column, (list_shape){per_side, 4, float32}, false, all, bulk);
        else
            take_from_band(part, column, (list_shape){per_side, 8, float32}, false, all, bulk);
    } else if (seen == 0 && is_whole_band && (per_side == 2 || per_side == 4)) {
        /* The first group of rows, once sorted, is just the two lists. */
        if (per_side == 2)
            take_from_band(part, column, (list_shape){2, 2, float32}, true, all, bulk);
        else
            take_from_band(part, column, (list_shape){4, 4, float32}, true, all, bulk);
    } else {
        /* The first or last rows. Short columns have no others, so their lengths get copies too. */
        if (per_side == 1)
            take_from_rows(part, column, 1, known, all, bulk, float32);
        else if (per_side == 2)
            take_from_rows(part, column, 2, known, all, bulk, float32);
        else
            take_from_rows(part, column, per_side, known, all, bulk, float32);
    }
}

/* Sums the bulk's rows from `first` on, and meanwhile prefetches the part that lies `ahead`.
 * The `opening` rows of a tile start the sums and set the pivots. */
INLINE void add_bulk(const patch *bulk, sm_panel part, size_t column, size_t first, bool opening,
                     ptrdiff_t ahead, sm_column_summaries *all, bool float32) {
    enum { PAIR = 2 };
    for (size_t offset = 0; offset < part.width; offset += PAIR * LANES) {
        vec pivot[PAIR];
        vec_sums sums[PAIR];
        vec_bits varies[PAIR];
#pragma GCC unroll 2
        for (int j = 0; j < PAIR; j++) {
            size_t at = column + offset + j * LANES;
            if (opening && !all->given_pivots && !all->omits_nan)
                vec_store(all->pivot + at,
                          load_items(bulk->rows[first], offset + j * LANES, float32));
            pivot[j] = vec_load(all->pivot + at);
            sums[j].s1 = opening ? splat(0) : vec_load(all->s1 + at);
            sums[j].s2 = opening ? splat(0) : vec_load(all->s2 + at);
            sums[j].s3 = opening ? splat(0) : vec_load(all->s3 + at);
            varies[j] = (vec_bits)(opening || float32 ? splat(0) : vec_load(all->varies + at));
        }
#pragma GCC unroll 8
        for (size_t row = 0; row < part.rows; row++) {
            prefetch(part.start + (ptrdiff_t)row * part.row_stride + offset * sm_item_size(float32),
                     ahead, PAIR * LANES * sm_item_size(float32));
            if (row < first)
                continue;
#pragma GCC unroll 2
            for (int j = 0; j < PAIR; j++) {
                vec d = load_items(bulk->rows[row], offset + j * LANES, float32) - pivot[j];
                add_powers(&sums[j], d);
                /* Tells constant data from squares that underflow. Those of floats cannot. */
                if (!float32)
                    varies[j] = (vec_bits)in_register((vec)(varies[j] | (vec_bits)d));
                sums[j] = sums_in_registers(sums[j]);
            }
        }
#pragma GCC unroll 2
        for (int j = 0; j < PAIR; j++) {
            size_t at = column + offset + j * LANES;
            vec_store(all->s1 + at, sums[j].s1);
            vec_store(all->s2 + at, sums[j].s2);
            vec_store(all->s3 + at, sums[j].s3);
            if (!float32)
                vec_store(all->varies + at, (vec)varies[j]);
        }
    }
}

/* Both steps at once, for one vector of columns. */
INLINE void add_fused(const char *at, ptrdiff_t stride, const char *factors, size_t rows,
                      size_t column, ptrdiff_t ahead, bool watches_constants,
                      sm_column_summaries *all) {
    const list_shape shape = {2, 2, false};
    const vec pivot = vec_load(all->pivot + column), one = opaque_one();
    vec_sums sums = {vec_load(all->s1 + column), vec_load(all->s2 + column),
                     vec_load(all->s3 + column)};
    vec_bits varies = {0};
    vec held[4], x[4];
    load_lists(held, shape, all, column * sizeof(double), 4);
    for (size_t top = 0; top < rows; top += 4, at += 4 * stride) {
#pragma GCC unroll 4
        for (int i = 0; i < 4; i++) {
            x[i] = in_register(vec_load(at + i * stride));
            if (factors)
                x[i] *= sm_item(factors, top + i, false);
            if (i < 4 * (int)sizeof(vec) / CACHE_LINE)
                prefetch(at + i * stride, ahead, 1);
        }
        exchange_group(held, shape.depth, x, 4, false);
#pragma GCC unroll 4
        for (int i = 0; i < 4; i++) {
            vec d = vec_fnma(pivot, one, x[i]);
            sums.s1 = vec_fma(d, one, sums.s1);
            add_higher_powers(&sums, d);
            sums = sums_in_registers(sums);
            varies |= (vec_bits)d;
        }
    }
    store_lists(held, shape, all, column * sizeof(double));
    vec_store(all->s1 + column, sums.s1);
    vec_store(all->s2 + column, sums.s2);
    vec_store(all->s3 + column, sums.s3);
    if (watches_constants)
        vec_store(all->varies + column, (vec)(varies | (vec_bits)vec_load(all->varies + column)));
}

/* For the default on doubles, the lists and the sums fit in the registers together. */
INLINE void add_fused_band(sm_panel panel, size_t first, size_t rows, bool has_factors,
                           sm_column_summaries *all) {
    enum { PER_LINE = CACHE_LINE / sizeof(vec) };
    const ptrdiff_t stride = panel.row_stride;
    const char *start = panel.start + (ptrdiff_t)first * stride;
    const char *factors = has_factors ? panel.factors + first * sizeof(double) : NULL;
    panel.float32 = false;
    for (size_t column = 0; column < panel.width; column += LANES) {
        const char *at = start + column * sizeof(double);
        ptrdiff_t ahead = lookahead(panel, first, rows, column);
        /* The vectors of a cache line share the prefetching of its rows. */
        ahead += (ptrdiff_t)(column / LANES % PER_LINE * (4 / PER_LINE)) * stride;
        /* A column with a sum of squares is known to vary. */
        if (any(equal(vec_load(all->s2 + column), splat(0))))
            add_fused(at, stride, factors, rows, column, ahead, true, all);
        else
            add_fused(at, stride, factors, rows, column, ahead, false, all);
    }
    all->rows_seen += rows;
}

INLINE void add_band(sm_panel panel, size_t first, size_t per_side, sm_column_summaries *all,
                     bool float32) {
    const size_t seen = all->rows_seen, rows = sm_least(SM_BAND, panel.rows - first);
    const size_t filling = sm_least(2 * per_side - sm_least(seen, 2 * per_side), rows);
    const bool opening = seen <= 2 * per_side, piles = per_side > SM_UNPILED_EXTREMES;
    for (size_t column = 0; column < panel.width; column += PATCH_WIDTH) {
        sm_panel part = panel_part(panel, first, rows, column, PATCH_WIDTH, float32);
        patch bulk;
        sm_panel values = multiplied(part, &bulk);
        if (all->omits_nan)
            values = with_gaps_filled(values, column, all, &bulk);
        if (piles)
            pile_up(values, column, per_side, all);
        else
            take_extremes(values, column, per_side, seen, all, &bulk, float32);
        const ptrdiff_t ahead = lookahead(panel, first, SM_BAND, column);
        /* The common kinds of band get their own copies, with every count a constant. */
        sm_panel whole = panel_part(panel, first, SM_BAND, column, PATCH_WIDTH, float32);
        if (piles || filling == rows)
            for (ptrdiff_t row = 0; row < (ptrdiff_t)rows; row++)
                prefetch(part.start + row * part.row_stride, ahead,
                         part.width * sm_item_size(float32));
        else if (rows == SM_BAND && !opening)
            add_bulk(&bulk, whole, column, 0, false, ahead, all, float32);
        else if (rows == SM_BAND / 2 && !opening)
            add_bulk(&bulk, panel_part(panel, first, SM_BAND / 2, column, PATCH_WIDTH, float32),
                     column, 0, false, ahead, all, float32);
        else if (rows == SM_BAND && filling == 4)
            add_bulk(&bulk, whole, column, 4, true, ahead, all, float32);
        else
            add_bulk(&bulk, part, column, filling, opening, ahead, all, float32);
    }
    all->rows_seen += rows;
    all->piled += piles ? rows : 0;
    if (all->piled >= 4 * per_side)
        settle_columns(all, panel.width, per_side);
}

static void summarize_columns(sm_panel panel, size_t per_side, sm_column_summaries *all) {
    all->float32 = panel.float32;
    if (all->omits_nan && all->rows_seen == 0)
        choose_fillers(panel, per_side, all);
    const bool is_default = per_side == 2 && !all->omits_nan;
    /* Taller bands load the lists and sums less often, unless their rows share cache sets. */
    const bool may_be_tall = panel.row_stride % ALIASING_STRIDE != 0;
    for (size_t first = 0, height; first < panel.rows; first += height) {
        height = SM_BAND;
        if (panel.float32) {
            add_band(panel, first, per_side, all, true);
        } else if (is_default && all->rows_seen > 2 * per_side && first + SM_BAND <= panel.rows) {
            if (may_be_tall && first + 2 * SM_BAND <= panel.rows)
                height = 2 * SM_BAND;
            if (panel.factors)
                add_fused_band(panel, first, height, true, all);
            else
                add_fused_band(panel, first, height, false, all);
        } else {
            add_band(panel, first, per_side, all, false);
        }
    }
}
