/* The estimates of a batch of consecutive windows, by the vector kernels. */
#ifndef SM_BUNDLES_H
#define SM_BUNDLES_H

#include "passes/tiles.h"

typedef struct {
    sm_bundles bundles;
    /* The windows that are wanted. The bundles go on to a multiple of the kernels' lanes, and their
     * values must be readable. */
    size_t windows;
    size_t min_count;
    sm_tuning tuning;
    size_t per_side; /* enough for a window with no NaN, and at most SM_FEW_EXTREMES */
    /* A summary for each bundle that has a wanted window; or NULL, if the overlaps are short. */
    const double *overlaps;
} sm_batch;

/* The bytes of scratch for batches up to this size, aligned to a cache line. */
static inline size_t sm_batch_scratch_size(const sm_batch *batch) {
    return sm_tile_scratch_size(batch->per_side) + batch->bundles.count * sizeof(sm_overlap);
}

/* Writes an estimate for each window, and returns whether that is all. If not, it has left NaN for
 * some that have enough values: those with an overlap too sparse for a pivot, too many infinities,
 * or magnitudes that need a unit. */
bool sm_fit_batch(const sm_batch *batch, void *scratch, double *estimates);

#endif
