/* What the vector kernels take and give. */
#ifndef SM_OPERANDS_H
#define SM_OPERANDS_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

#include "math/curve.h"
#include "math/gentle.h"
#include "math/summary.h"

enum {
    SM_TILE = 4096, /* columns whose sums stay in cache; narrower rows defeat the prefetcher */
    /* Column kernels walk down this many rows with their sums in registers, then move right. More
     * would evict each other when the row stride is a multiple of 4096 bytes. */
    SM_BAND = 8,
    /* Up to this many extremes a side are exchanged in registers. With more, rows pile up in memory
     * and are sorted there; see piles.h. */
    SM_UNPILED_EXTREMES = 8,
    /* With more extremes than this, selecting in each column is quicker than sorting in lanes. */
    SM_EXTREMES_IN_LANES = 1024,
    /* The widest tile with more than SM_FEW_EXTREMES a side, whose pile then stays in cache. */
    SM_PILED_TILE = 128,
};

/* Rows of adjacent floats or doubles. The width is a multiple of the kernels' `step`. */
typedef struct {
    const char *start;
    ptrdiff_t row_stride;
    size_t rows, width;
    bool float32;
    const char *factors; /* a factor for each row, of the values' type; or NULL */
} sm_panel;

/* The padding keeps one column's entries out of each other's cache sets. */
typedef double sm_tile_row[SM_TILE + 8];

/* The summaries of a tile's columns, laid out for vectors. */
typedef struct {
    size_t rows_seen;
    size_t piled;      /* rows of `extremes` in use, if rows pile up there */
    bool float32;      /* the type of the extremes, which is that of the panels */
    bool given_pivots; /* else each column takes a value near its bulk */
    bool omits_nan;    /* each NaN is then counted, and replaced by the pivot */
    bool uneven;       /* each column then has its own entry in `counts` and in `budgets` */
    _Alignas(64) sm_tile_row pivot;
    sm_tile_row s1, s2, s3;
    sm_tile_row varies;  /* not 0 if some value in the bulk differs from the pivot */
    sm_tile_row fillers; /* with omits_nan, the pivots as floats */
    sm_tile_row gaps;    /* with omits_nan, how many NaN there were, in the panels' type */
    sm_tile_row counts, budgets;
    sm_tile_row extremes[2 * SM_FEW_EXTREMES]; /* ascending; with more, see sm_extremes */
} sm_column_summaries;

static inline void sm_start_columns(sm_column_summaries *all, bool given_pivots, bool omits_nan) {
    all->rows_seen = all->piled = 0;
    all->float32 = all->uneven = false;
    all->given_pivots = given_pivots;
    all->omits_nan = omits_nan;
}

static inline size_t sm_row_bytes(size_t per_side) {
    return per_side <= SM_FEW_EXTREMES ? sizeof(sm_tile_row) : (SM_PILED_TILE + 8) * sizeof(double);
}

/* The row of the extremes of this rank. The pile's rows follow those of the extremes. */
static inline char *sm_extremes(sm_column_summaries *all, size_t per_side, size_t rank) {
    return (char *)all + offsetof(sm_column_summaries, extremes) + rank * sm_row_bytes(per_side);
}

/* The bytes that summaries need, with up to `per_side` extremes a side. */
static inline size_t sm_columns_size(size_t per_side) {
    const size_t few = sm_least(per_side, SM_FEW_EXTREMES);
    const size_t wide = (few <= SM_UNPILED_EXTREMES ? 2 * few : 4 * few + SM_BAND);
    const size_t narrow = (4 * per_side + SM_BAND) * sm_row_bytes(SM_EXTREMES_IN_LANES);
    return offsetof(sm_column_summaries, extremes) +
           sm_greatest(wide * sizeof(sm_tile_row), per_side > few ? narrow : 0);
}

/* How to fit a tile's columns. */
typedef struct {
    sm_tuning tuning;
    double budget;    /* unless the columns are uneven, and have their own */
    bool wants_reach; /* else a gentle fit may leave its center, knee and reach unwritten */
} sm_column_tuning;

/* A value is NaN where the column needs the scalar path. */
typedef struct {
    sm_tile_row value, center, knee;
    sm_tile_row reach; /* only the gentle fit fills it, as the default's is the knee */
} sm_column_fits;

typedef struct {
    sm_tile_row center, scale, inverse_scale, intercept, total;
    sm_tile_row spread; /* of each column's noise, if the curve has tails */
    /* For the rough curve, whose variable is v = (x - center)·slope + intercept. */
    struct {
        float center[SM_TILE + 16], slope[SM_TILE + 16], intercept[SM_TILE + 16];
    } rough;
} sm_column_totals;

/* Within this range u is (x - center)·(1/scale), with no overflow on the way that matters. */
#define SM_LEAST_PLAIN_SCALE 1e-290
#define SM_GREATEST_PLAIN_SCALE 1e290

/* How values lie about a center: beyond the knee on either side, or inside it. */
typedef struct {
    double count, below, above;
    double s1, s2, s3; /* powers of u, over the values inside */
    /* The neighbours of each knee: they give the ends of a flat root. */
    double greatest_below, least_not_below, greatest_not_above, least_above;
} sm_tally;

typedef enum {
    SM_FLOAT64,
    SM_FLOAT32,
    SM_FLOAT16,
    SM_LONG_DOUBLE,
    SM_BOOL,
    SM_INT8,
    SM_INT16,
    SM_INT32,
    SM_INT64,
    SM_UINT8,
    SM_UINT16,
    SM_UINT32,
    SM_UINT64,
    SM_TIMEDELTA,
    SM_FOREIGN, /* read by a callback, not by a kernel */
} sm_kind;

#endif
