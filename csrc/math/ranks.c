#include "math/ranks.h"

#include <stdint.h>

#include "math/run_kernels.h"

enum {
    /* The usual length below which insertion beats partitioning. */
    SHORT_LIST = 16,
    /* It lies on the stack, and a larger one would hardly improve the pivot. */
    LARGEST_SAMPLE = 255,
};

double sm_rank_with_margin(double expected) { return expected + 3.5 * sqrt(expected) + 2; }

/* As Floyd and Rivest do, it aims a little toward the middle, so that the rank falls on the short
 * side. Scattered picks defeat patterned input; a fixed seed keeps results reproducible. */
static double pivot_for(const double *values, size_t count, size_t rank, uint64_t *seed) {
    double sample[LARGEST_SAMPLE];
    const size_t picks = sm_least(count / 64 + 3, LARGEST_SAMPLE), stride = count / picks;
    for (size_t i = 0; i < picks; i++) {
        *seed = *seed * 6364136223846793005u + 1442695040888963407u; /* Knuth's MMIX generator */
        sample[i] = values[i * stride + (*seed >> 48) * stride / 0x10000];
    }
    const bool low = rank < count / 2;
    const double from_end = (double)(low ? rank : count - 1 - rank) / count * picks;
    size_t aim = sm_least(from_end + sqrt(from_end) + 0.5, picks / 2);
    aim = low ? aim : picks - 1 - aim;
    sm_select(sample, picks, aim);
    return sample[aim];
}

/* Parts the values near this rank, and returns the length of the lower part. Both parts are shorter
 * than the whole. `count` falls if the greatest values turn out to be in their places. */
static size_t part_near(double *values, size_t *count, size_t rank, uint64_t *seed) {
    const double pivot = pivot_for(values, *count, rank, seed);
    const size_t lower = sm_run_kernels_in_use->partition(values, *count, pivot, true);
    if (lower < *count)
        return lower;
    /* The pivot is the maximum. Setting its ties aside ensures progress. */
    return *count = sm_run_kernels_in_use->partition(values, *count, pivot, false);
}

static void insertion_sort(double *values, size_t count) {
    for (size_t i = 1; i < count; i++)
        sm_insert(values, i, values[i]);
}

void sm_select(double *values, size_t count, size_t rank) {
    for (uint64_t seed = count; count > SHORT_LIST && rank < count;) {
        const size_t lower = part_near(values, &count, rank, &seed);
        if (rank < lower) {
            count = lower;
        } else {
            values += lower;
            count -= lower;
            rank -= lower;
        }
    }
    if (rank < count)
        insertion_sort(values, count);
}

void sm_sort(double *values, size_t count) {
    for (uint64_t seed = count; count > SHORT_LIST;) {
        const size_t lower = part_near(values, &count, count / 2, &seed), upper = count - lower;
        /* Recursing on the shorter part bounds the depth. */
        sm_sort(lower < upper ? values : values + lower, sm_least(lower, upper));
        values += lower < upper ? lower : 0;
        count = sm_greatest(lower, upper);
    }
    insertion_sort(values, count);
}
