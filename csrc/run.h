/* Stretches of adjacent values, as the kernels take them. */
#ifndef SM_RUN_H
#define SM_RUN_H

#include <stdbool.h>
#include <stddef.h>
#include <string.h>

static inline size_t sm_least(size_t a, size_t b) { return a < b ? a : b; }

/* Adjacent floats or doubles in native byte order, not necessarily aligned. */
typedef struct {
    const char *start;
    size_t count;
    bool single;
} sm_run;

static inline size_t sm_item_size(bool single) { return single ? sizeof(float) : sizeof(double); }

static inline sm_run sm_doubles(const double *values, size_t count) {
    return (sm_run){(const char *)values, count, false};
}

/* At most `count` values, from `first` on. */
static inline sm_run sm_run_part(sm_run run, size_t first, size_t count) {
    return (sm_run){run.start + first * sm_item_size(run.single),
                    sm_least(count, run.count - first), run.single};
}

static inline double sm_item(const char *start, size_t index, bool single) {
    float narrow;
    double wide;
    if (single)
        memcpy(&narrow, start + index * sizeof narrow, sizeof narrow);
    else
        memcpy(&wide, start + index * sizeof wide, sizeof wide);
    return single ? narrow : wide;
}

/* One core reads main memory about half again as fast from four places as from one. So a long run
 * is read as four strands side by side, and a block is a short stretch of each. */
enum { SM_STRANDS = 4, SM_STRETCH = 64, SM_BLOCK = SM_STRANDS * SM_STRETCH };

typedef struct {
    const char *start;
    size_t gap; /* between strands, in bytes */
    size_t blocks;
    bool single;
} sm_braid;

/* Takes the run's whole blocks, and leaves the rest in it. */
static inline sm_braid sm_braid_from(sm_run *run) {
    size_t blocks = run->count / SM_BLOCK;
    sm_braid braid = {run->start, blocks * SM_STRETCH * sm_item_size(run->single), blocks,
                      run->single};
    *run = sm_run_part(*run, blocks * SM_BLOCK, SM_BLOCK);
    return braid;
}

/* At most `blocks` blocks, from `first` on. */
static inline sm_braid sm_braid_part(sm_braid braid, size_t first, size_t blocks) {
    return (sm_braid){braid.start + first * SM_STRETCH * sm_item_size(braid.single), braid.gap,
                      sm_least(blocks, braid.blocks - first), braid.single};
}

static inline sm_run sm_strand(sm_braid braid, size_t index) {
    return (sm_run){braid.start + index * braid.gap, braid.blocks * SM_STRETCH, braid.single};
}

/* Copies one block into `room` for SM_BLOCK doubles. */
static inline sm_run sm_gather_block(sm_braid braid, size_t block, double *room) {
    const size_t bytes = SM_STRETCH * sm_item_size(braid.single);
    for (size_t i = 0; i < SM_STRANDS; i++)
        memcpy((char *)room + i * bytes, braid.start + block * bytes + i * braid.gap, bytes);
    return (sm_run){(const char *)room, SM_BLOCK, braid.single};
}

#endif
