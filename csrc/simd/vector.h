/* Vector helpers that read the same on every instruction set.
 *
 * `float32` is always a compile-time constant here, so each kernel is compiled once for float32
 * and once for float64. Arithmetic is in double either way. Comparisons are exact in either type,
 * so they work on a "pack": one register of the input's own type. */
#ifndef SM_VECTOR_H
#define SM_VECTOR_H

#include "simd/instructions.h"

/* Four vectors in flight hide the latency of the arithmetic. */
enum { UNROLL = 4, STEP = UNROLL * LANES, CACHE_LINE = 64 };

/* Subtracting zero is the one way to broadcast that the compiler may drop, as it keeps -0. */
INLINE vec splat(double x) { return x - (vec){0}; }

INLINE vec vec_load(const void *at) {
    vec x;
    memcpy(&x, at, sizeof x);
    return x;
}

INLINE void vec_store(void *at, vec x) { memcpy(at, &x, sizeof x); }

/* Writes the chosen lanes side by side, and returns their number. It overwrites a whole vector. */
INLINE size_t store_where(double *out, vec_bits chosen, vec x) {
    vec_store(out, chosen_first(chosen, x, false));
    return count_chosen(chosen);
}

/* LANES items from `index` on, as doubles. */
INLINE vec load_items(const char *start, size_t index, bool float32) {
    if (!float32)
        return vec_load(start + index * sizeof(double));
    half_floats narrow;
    memcpy(&narrow, start + index * sizeof(float), sizeof narrow);
    return widen(narrow);
}

INLINE vec vec_abs(vec x) { return (vec)((vec_bits)x & INT64_MAX); }
INLINE vec_bits is_nan(vec x) { return (vec_bits)(x != x); }
INLINE vec_bits at_most(vec a, vec b) { return (vec_bits)(a <= b); }
INLINE vec_bits less(vec a, vec b) { return (vec_bits)(a < b); }
INLINE vec_bits equal(vec a, vec b) { return (vec_bits)(a == b); }
INLINE vec keep_where(vec_bits mask, vec x) { return (vec)(mask & (vec_bits)x); }

INLINE vec_bits within(vec x, double low, double high) {
    return at_most(splat(low), x) & at_most(x, splat(high));
}

/* A mask of a register's first `bytes`, which may be negative or more than it has. */
INLINE vec_bits first_bytes(ptrdiff_t bytes) {
    static const int64_t halves[32] = {-1, -1, -1, -1, -1, -1, -1, -1,
                                       -1, -1, -1, -1, -1, -1, -1, -1};
    return (vec_bits)vec_load((const char *)(halves + 16) - bytes);
}

/* NaN passes through. */
INLINE vec vec_clamp(vec x, vec limit) { return vec_min(limit, vec_max(-limit, x)); }

INLINE double lane_sum(vec x) {
    double sum = x[0];
    for (int lane = 1; lane < LANES; lane++)
        sum += x[lane];
    return sum;
}

INLINE double lane_max(vec x) {
    double greatest = x[0];
    for (int lane = 1; lane < LANES; lane++)
        greatest = sm_larger(greatest, x[lane]);
    return greatest;
}

/* How many vectors of doubles a pack holds. */
INLINE int pack_parts(bool float32) { return float32 ? 2 : 1; }

INLINE vec pack_splat(double x, bool float32) {
    return float32 ? (vec)((float)x - (vec_floats){0}) : splat(x);
}

INLINE vec pack_min(vec a, vec b, bool float32) {
    return float32 ? (vec)floats_min((vec_floats)a, (vec_floats)b) : vec_min(a, b);
}

INLINE vec pack_max(vec a, vec b, bool float32) {
    return float32 ? (vec)floats_max((vec_floats)a, (vec_floats)b) : vec_max(a, b);
}

INLINE vec_bits pack_is_nan(vec a, bool float32) {
    return float32 ? (vec_bits)((vec_floats)a != (vec_floats)a) : is_nan(a);
}

INLINE vec pack_add(vec a, vec b, bool float32) {
    return float32 ? (vec)((vec_floats)a + (vec_floats)b) : a + b;
}

/* A product of floats that overflows becomes NaN, and is then taken again in double. */
INLINE vec pack_multiply(vec a, vec b, bool float32) {
    if (!float32)
        return a * b;
    vec_floats product = (vec_floats)a * (vec_floats)b;
    return (vec)(product * 0 + product);
}

INLINE vec pack_part(vec pack, int part, bool float32) {
    union {
        vec whole;
        half_floats halves[2];
    } view = {pack};
    return float32 ? widen(view.halves[part]) : pack;
}

/* Lane by lane, the least or the greatest of all the parts of two packs. */
INLINE vec pack_least(const vec *packs, bool float32) {
    vec pack = pack_min(packs[0], packs[1], float32);
    return float32 ? vec_min(pack_part(pack, 0, true), pack_part(pack, 1, true)) : pack;
}

INLINE vec pack_greatest(const vec *packs, bool float32) {
    vec pack = pack_max(packs[0], packs[1], float32);
    return float32 ? vec_max(pack_part(pack, 0, true), pack_part(pack, 1, true)) : pack;
}

typedef struct {
    vec s1, s2, s3;
} vec_sums;

INLINE void add_higher_powers(vec_sums *sums, vec d) {
    /* Fused, because on some processors the adders also do every min, max and conversion. */
    sums->s2 = vec_fma(d, d, sums->s2);
    sums->s3 = vec_fma(d * d, d, sums->s3);
}

INLINE void add_powers(vec_sums *sums, vec d) {
    sums->s1 += d;
    add_higher_powers(sums, d);
}

/* Fused with a product by this, a sum moves from the adders to the multipliers. */
INLINE vec opaque_one(void) { return LANES > 2 ? in_register(splat(1)) : splat(1); }

INLINE vec_sums sums_in_registers(vec_sums sums) {
    return (vec_sums){in_register(sums.s1), in_register(sums.s2), in_register(sums.s3)};
}

INLINE vec_sums merge_sums(vec_sums a, vec_sums b) {
    return (vec_sums){a.s1 + b.s1, a.s2 + b.s2, a.s3 + b.s3};
}

INLINE sm_power_sums total_sums(vec_sums sums) {
    return (sm_power_sums){lane_sum(sums.s1), lane_sum(sums.s2), lane_sum(sums.s3)};
}

/* The sums of a column summary; see sm_column_summaries. */
typedef struct {
    vec_sums sums;
    vec_bits varies;
} vec_bulk;

INLINE void spill(vec_bulk *bulk, vec x, vec pivot) {
    add_powers(&bulk->sums, x - pivot);
    bulk->varies |= (vec_bits)(x - pivot);
}

INLINE vec_bulk load_bulk(const sm_column_summaries *all, size_t at) {
    return (vec_bulk){{vec_load(all->s1 + at), vec_load(all->s2 + at), vec_load(all->s3 + at)},
                      (vec_bits)vec_load(all->varies + at)};
}

INLINE void store_bulk(sm_column_summaries *all, size_t at, vec_bulk bulk) {
    vec_store(all->s1 + at, bulk.sums.s1);
    vec_store(all->s2 + at, bulk.sums.s2);
    vec_store(all->s3 + at, bulk.sums.s3);
    vec_store(all->varies + at, (vec)bulk.varies);
}

/* A prefetch never faults, so the address may lie outside the array; hence no pointer sum. */
INLINE void prefetch(const char *at, ptrdiff_t ahead, size_t bytes) {
    for (size_t line = 0; line < bytes; line += CACHE_LINE)
        __builtin_prefetch((const void *)((uintptr_t)at + ahead + line));
}

/* How far ahead along a row to prefetch, in bytes. */
enum { ROW_LOOKAHEAD = 2048 };

enum { PATCH_WIDTH = 64 };

/* Room for a band of a few columns, in the input's type. */
typedef struct {
    _Alignas(CACHE_LINE) char rows[SM_BAND][PATCH_WIDTH * sizeof(double)];
} patch;

/* The part of a panel that starts at this row and column. */
INLINE sm_panel panel_part(sm_panel panel, size_t row, size_t rows, size_t column, size_t width,
                           bool float32) {
    const size_t item = sm_item_size(float32);
    return (sm_panel){panel.start + (ptrdiff_t)row * panel.row_stride + column * item,
                      panel.row_stride,
                      rows,
                      sm_least(width, panel.width - column),
                      float32,
                      panel.factors ? panel.factors + row * item : NULL};
}

INLINE sm_panel as_panel(const patch *room, sm_panel like) {
    return (sm_panel){room->rows[0], sizeof room->rows[0], like.rows,
                      like.width,    like.float32,         NULL};
}

/* Applies the factors of a patch's worth of a panel, if it has any, by way of `room`. */
INLINE sm_panel multiplied(sm_panel part, patch *room) {
    if (!part.factors)
        return part;
    for (size_t row = 0; row < part.rows; row++) {
        const char *values = part.start + (ptrdiff_t)row * part.row_stride;
        vec factor = pack_splat(sm_item(part.factors, row, part.float32), part.float32);
        for (size_t byte = 0; byte < part.width * sm_item_size(part.float32); byte += sizeof(vec))
            vec_store(room->rows[row] + byte,
                      pack_multiply(vec_load(values + byte), factor, part.float32));
    }
    return as_panel(room, part);
}

/* In bytes: eight cache lines, which is about what is read while one arrives from memory. */
enum { COLUMN_LOOKAHEAD = 512 };

/* What to prefetch at this column of a band: further along its rows, then the next band's start,
 * and after the last band the next tile's. Narrow rows are one stream, which is fetched two bands
 * ahead. */
INLINE ptrdiff_t lookahead(sm_panel panel, size_t first_row, size_t rows, size_t column) {
    const size_t item = sm_item_size(panel.float32);
    if (panel.row_stride > 0 && panel.row_stride <= ROW_LOOKAHEAD)
        return (ptrdiff_t)sm_greatest(2 * rows * panel.row_stride, ROW_LOOKAHEAD);
    if (column * item + COLUMN_LOOKAHEAD < panel.width * item)
        return COLUMN_LOOKAHEAD;
    if (first_row + rows < panel.rows)
        return COLUMN_LOOKAHEAD + (ptrdiff_t)rows * panel.row_stride -
               (ptrdiff_t)(panel.width * item);
    return COLUMN_LOOKAHEAD - (ptrdiff_t)first_row * panel.row_stride;
}

#endif
