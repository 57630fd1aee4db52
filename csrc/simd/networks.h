/* Ordering packs lane by lane, with no branch. */
#ifndef SM_NETWORKS_H
#define SM_NETWORKS_H

#include "simd/vector.h"

/* Swaps where out of order. With NaN it always swaps, so a NaN is held or summed, never lost. */
INLINE void order(vec *low, vec *high, bool float32) {
    vec a = *low, b = *high;
    *low = pack_min(a, b, float32);
    *high = pack_max(b, a, float32);
}

/* `held` is ascending. Returns what is not among the extremes afterwards. */
INLINE vec exchange(vec *held, size_t per_side, vec x, bool float32) {
    for (size_t i = 0; i < per_side; i++)
        order(&x, &held[2 * per_side - 1 - i], float32);
    for (size_t i = 0; i < per_side; i++)
        order(&held[i], &x, float32);
    return x;
}

/* The greatest power of two below `count`, or 0. */
INLINE size_t widest_gap(size_t count) {
    return count < 2 ? 0 : (size_t)1 << (63 - __builtin_clzll(count - 1));
}

/* Sorts a list that falls and then rises, as if infinities padded its end. If its length is a power
 * of two, it may also rise and then fall. */
INLINE void sort_bent_list(vec *x, size_t length, bool float32) {
#pragma GCC unroll 3
    for (size_t gap = widest_gap(length); gap > 0; gap /= 2) {
#pragma GCC unroll 8
        for (size_t i = 0; i + gap < length; i++)
            if (!(i & gap))
                order(&x[i], &x[i + gap], float32);
    }
}

INLINE void sort_four(vec *x, bool float32) {
    order(&x[0], &x[1], float32);
    order(&x[2], &x[3], float32);
    order(&x[0], &x[2], float32);
    order(&x[1], &x[3], float32);
    order(&x[1], &x[2], float32);
}

/* Four packs, or eight by Batcher's odd-even merge. */
INLINE void sort_group(vec *x, int rows, bool float32) {
    static const int merge[][2] = {{0, 4}, {1, 5}, {2, 6}, {3, 7}, {2, 4},
                                   {3, 5}, {1, 2}, {3, 4}, {5, 6}};
    sort_four(x, float32);
    if (rows == 4)
        return;
    sort_four(x + 4, float32);
#pragma GCC unroll 9
    for (size_t i = 0; i < sizeof merge / sizeof *merge; i++)
        order(&x[merge[i][0]], &x[merge[i][1]], float32);
}

/* Like `exchange` for each of four or eight packs, in about half the comparisons. `depth`,
 * the extremes a side, is a power of two. */
INLINE void exchange_group(vec *held, int depth, vec *x, int rows, bool float32) {
    sort_group(x, rows, float32);
    const int candidates = depth < rows ? depth : rows;
#pragma GCC unroll 8
    for (int i = 0; i < candidates; i++)
        order(&held[depth - 1 - i], &x[i], float32);
    sort_bent_list(held, depth, float32);
    if (2 * candidates > rows)
        sort_bent_list(x, rows, float32);
#pragma GCC unroll 8
    for (int i = 0; i < candidates; i++)
        order(&x[rows - 1 - i], &held[depth + i], float32);
    sort_bent_list(held + depth, depth, float32);
}

#endif
