/* Summarizing rolling windows, one bundle to a lane.
 *
 * A backward scan summarizes what each window has of the leaving values. A forward scan adds the
 * entering values to the overlap, and merges the two. Nothing is ever taken out of a sum.
 *
 * The overlap's pivot lies within the bulk of every window of its bundle. So a copy of it changes
 * neither a window's extremes nor its sums, and can stand in for any value that is missing. */
#include "simd/networks.h"

/* A double from each of LANES places that lie `stride` bytes apart. */
INLINE vec load_strided(const double *first, size_t stride) {
    vec x = {0};
#pragma GCC unroll 8
    for (int lane = 0; lane < LANES; lane++)
        x[lane] = *(const double *)((const char *)first + lane * stride);
    return x;
}

INLINE void admit(vec *held, size_t per_side, vec_bulk *bulk, vec x, vec pivot) {
    spill(bulk, exchange(held, per_side, vec_select(is_nan(x), pivot, x), false), pivot);
}

INLINE void store_summaries(const vec *held, size_t per_side, vec_bulk bulk,
                            sm_column_summaries *all, size_t column) {
    for (size_t i = 0; i < 2 * per_side; i++)
        vec_store(all->extremes[i] + column, held[i]);
    store_bulk(all, column, bulk);
}

/* Batcher's bitonic merge, for both ends. `held` rises and then falls in its lower half, and falls
 * and then rises in its upper half. Seen from the middle, each half goes on as if without end. */
INLINE void sort_bitonic(vec *held, size_t per_side) {
#pragma GCC unroll 4
    for (size_t gap = SM_FEW_EXTREMES / 2; gap > 0; gap /= 2) {
        for (size_t i = 0; i + gap < per_side; i++) {
            if (i & gap)
                continue;
            order(&held[per_side - 1 - i - gap], &held[per_side - 1 - i], false);
            order(&held[per_side + i], &held[per_side + i + gap], false);
        }
    }
}

/* Merges these summaries into the ones that the columns hold. */
INLINE void merge_summaries(const vec *held, size_t per_side, vec_bulk bulk, vec pivot,
                            sm_column_summaries *all, size_t column) {
    const vec_bulk earlier = load_bulk(all, column);
    bulk = (vec_bulk){merge_sums(bulk.sums, earlier.sums), bulk.varies | earlier.varies};
    /* With one sorted list against the other reversed, each pair has exactly one extreme. */
    vec merged[2 * SM_FEW_EXTREMES];
    for (size_t i = 0; i < per_side; i++) {
        vec low = vec_load(all->extremes[per_side - 1 - i] + column);
        vec high = vec_load(all->extremes[2 * per_side - 1 - i] + column);
        merged[i] = vec_min(held[i], low);
        merged[per_side + i] = vec_max(held[per_side + i], high);
        spill(&bulk, vec_max(held[i], low), pivot);
        spill(&bulk, vec_min(held[per_side + i], high), pivot);
    }
    sort_bitonic(merged, per_side);
    store_summaries(merged, per_side, bulk, all, column);
    vec_store(all->pivot + column, pivot);
}

/* Of the numbers that have more than `per_side` values on either side, the nearest to 0; or NaN. */
INLINE vec find_pivots(const double *values, size_t count, size_t stride, size_t per_side) {
    vec lows[SM_FEW_EXTREMES + 1], highs[SM_FEW_EXTREMES + 1];
    for (size_t i = 0; i <= per_side; i++) {
        lows[i] = splat(INFINITY);
        highs[i] = splat(-INFINITY);
    }
    for (size_t j = 0; j < count; j++) {
        vec x = load_strided(values + j, stride);
        vec low = vec_min(x, splat(INFINITY)), high = vec_max(x, splat(-INFINITY));
        for (size_t i = 0; i <= per_side; i++) {
            order(&lows[i], &low, false);
            order(&high, &highs[i], false);
        }
    }
    vec low = lows[per_side], high = highs[per_side];
    return vec_select(at_most(low, high), vec_min(vec_max(low, splat(0)), high), splat(NAN));
}

INLINE vec_bulk start_empty(vec *held, size_t per_side, vec pivot) {
    for (size_t i = 0; i < 2 * per_side; i++)
        held[i] = pivot;
    return (vec_bulk){{splat(0), splat(0), splat(0)}, {0}};
}

INLINE vec_bulk start_from(vec *held, size_t per_side, const sm_overlap *given) {
    const size_t stride = sizeof *given;
    for (size_t i = 0; i < 2 * per_side; i++)
        held[i] = load_strided(&given->extremes[i], stride);
    return (vec_bulk){{load_strided(&given->sums.s1, stride), load_strided(&given->sums.s2, stride),
                       load_strided(&given->sums.s3, stride)},
                      (vec_bits)load_strided(&given->varies, stride)};
}

INLINE void summarize_bundles(sm_bundles bundles, const sm_overlap *given, size_t per_side,
                              sm_column_summaries *all) {
    const size_t stride = bundles.size * sizeof(double), last = bundles.size - 1;
    for (size_t first = 0; first < bundles.count; first += LANES) {
        const double *leaving = bundles.values + first * bundles.size;
        const double *overlap = leaving + last, *entering = leaving + bundles.window;
        const vec pivot = given ? load_strided(&given[first].pivot, sizeof *given)
                                : find_pivots(overlap, entering - overlap, stride, per_side);

        vec held[2 * SM_FEW_EXTREMES];
        vec_bulk bulk = start_empty(held, per_side, pivot);
        for (size_t j = last;; j--) {
            store_summaries(held, per_side, bulk, all, j * bundles.count + first);
            if (j == 0)
                break;
            admit(held, per_side, &bulk, load_strided(leaving + j - 1, stride), pivot);
        }

        bulk =
            given ? start_from(held, per_side, given + first) : start_empty(held, per_side, pivot);
        for (const double *at = overlap; !given && at < entering; at++)
            admit(held, per_side, &bulk, load_strided(at, stride), pivot);
        for (size_t j = 0;; j++) {
            merge_summaries(held, per_side, bulk, pivot, all, j * bundles.count + first);
            if (j == last)
                break;
            admit(held, per_side, &bulk, load_strided(entering + j, stride), pivot);
        }
    }
}

/* A constant `per_side` lets the lists live in registers. */
static void summarize_windows(sm_bundles bundles, const sm_overlap *overlaps, size_t per_side,
                              sm_column_summaries *all) {
    if (per_side == 1)
        summarize_bundles(bundles, overlaps, 1, all);
    else if (per_side == 2)
        summarize_bundles(bundles, overlaps, 2, all);
    else
        summarize_bundles(bundles, overlaps, per_side, all);
}

#define ROLLING_KERNELS {.lanes = LANES, .summarize_windows = summarize_windows}
