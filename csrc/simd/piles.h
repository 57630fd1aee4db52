/* Summarizing columns that have too many extremes for the registers, one column to a lane.
 *
 * Rows pile up in memory behind the sorted extremes. Once there are as many of them as extremes, a
 * sorting network orders them, their outermost values compete with the extremes, and the losers are
 * added to the sums. A value thus costs about as many comparisons as in one sort of the extremes.
 */
#ifndef SM_PILES_H
#define SM_PILES_H

#include "simd/networks.h"

/* Rows of two packs, which is the least width that a panel can have. */
typedef struct {
    char *first;
    ptrdiff_t stride;
    bool float32;
} pile;

INLINE pile pile_from(pile rows, size_t row) {
    return (pile){rows.first + (ptrdiff_t)row * rows.stride, rows.stride, rows.float32};
}

INLINE void order_rows(pile rows, size_t low, size_t high) {
    char *a = pile_from(rows, low).first, *b = pile_from(rows, high).first;
    vec x[2] = {vec_load(a), vec_load(a + sizeof(vec))};
    vec y[2] = {vec_load(b), vec_load(b + sizeof(vec))};
    for (int j = 0; j < 2; j++) {
        order(&x[j], &y[j], rows.float32);
        vec_store(a + j * sizeof(vec), x[j]);
        vec_store(b + j * sizeof(vec), y[j]);
    }
}

/* Batcher's merge exchange, in the letters of Knuth's algorithm 5.2.2M. */
INLINE void sort_rows(pile rows, size_t count) {
    const size_t top = widest_gap(count);
    for (size_t p = top; p > 0; p /= 2)
        for (size_t q = top, r = 0, d = p; q >= p; d = q - p, q /= 2, r = p)
            for (size_t i = r; i + d < count; i++, i += (i & p) ^ r)
                order_rows(rows, i, i + d);
}

/* The `per_side` low extremes and as many high ones are sorted, and so are the `count` rows behind
 * them. Afterwards the extremes are those of all the rows, and are sorted again. */
INLINE void exchange_rows(pile rows, size_t per_side, size_t count) {
    const size_t held = 2 * per_side, candidates = sm_least(per_side, count);
    for (size_t i = 0; i < candidates; i++)
        order_rows(rows, per_side - 1 - i, held + i);
    if (2 * candidates > count) /* some of the losers are candidates for the other side */
        sort_rows(pile_from(rows, held), count);
    for (size_t i = 0; i < candidates; i++)
        order_rows(rows, held + count - 1 - i, per_side + i);
    /* Seen from the middle, each side now moves inward and then outward. */
    for (size_t gap = widest_gap(per_side); gap > 0; gap /= 2) {
        for (size_t i = 0; i + gap < per_side; i++, i += i & gap) {
            order_rows(rows, per_side - 1 - i - gap, per_side - 1 - i);
            order_rows(rows, per_side + i, per_side + i + gap);
        }
    }
}

INLINE void settle_typed(sm_column_summaries *all, size_t width, size_t per_side, bool float32) {
    const size_t held = 2 * per_side, count = all->piled - held, item = sm_item_size(float32);
    const bool opening = all->piled == all->rows_seen;
    for (size_t column = 0; column < width; column += 2 * sizeof(vec) / item) {
        const pile rows = {sm_extremes(all, per_side, 0) + column * item, sm_row_bytes(per_side),
                           float32};
        if (opening)
            sort_rows(rows, held);
        sort_rows(pile_from(rows, held), count);
        for (size_t at = 0; at < 2 * sizeof(vec) / item; at += LANES)
            if (opening && !all->given_pivots && !all->omits_nan)
                vec_store(all->pivot + column + at,
                          load_items(pile_from(rows, per_side).first, at, float32));
        exchange_rows(rows, per_side, count);

        for (size_t at = 0; at < 2 * sizeof(vec) / item; at += LANES) {
            const vec pivot = vec_load(all->pivot + column + at);
            vec_bulk bulk = opening ? (vec_bulk){0} : load_bulk(all, column + at);
            for (size_t row = held; row < held + count; row++)
                spill(&bulk, load_items(pile_from(rows, row).first, at, float32), pivot);
            store_bulk(all, column + at, bulk);
        }
    }
    all->piled = held;
}

static void settle_columns(sm_column_summaries *all, size_t width, size_t per_side) {
    const bool is_settled = all->piled == 2 * per_side && all->piled < all->rows_seen;
    if (per_side <= SM_UNPILED_EXTREMES || is_settled)
        return;
    if (all->float32)
        settle_typed(all, width, per_side, true);
    else
        settle_typed(all, width, per_side, false);
}

/* `part` is a patch's worth of a panel, at this column of the tile. */
INLINE void pile_up(sm_panel part, size_t column, size_t per_side, sm_column_summaries *all) {
    const size_t item = sm_item_size(part.float32);
    for (size_t row = 0; row < part.rows; row++) {
        const char *from = part.start + (ptrdiff_t)row * part.row_stride;
        char *to = sm_extremes(all, per_side, all->piled + row) + column * item;
        for (size_t byte = 0; byte < part.width * item; byte += sizeof(vec))
            vec_store(to + byte, in_register(vec_load(from + byte)));
    }
}

#endif
