/* Stretches of adjacent values, as the kernels take them. */
#ifndef SM_RUN_H
#define SM_RUN_H

#include <stdbool.h>
#include <stddef.h>
#include <string.h>

static inline size_t sm_least(size_t a, size_t b) { return a < b ? a : b; }
static inline size_t sm_greatest(size_t a, size_t b) { return a > b ? a : b; }
static inline size_t sm_divide_up(size_t a, size_t b) { return (a + b - 1) / b; }

/* Adjacent floats or doubles in native byte order, not necessarily aligned. */
typedef struct {
    const char *start;
    size_t count;
    bool float32;
} sm_run;

static inline size_t sm_item_size(bool float32) { return float32 ? sizeof(float) : sizeof(double); }

static inline sm_run sm_doubles(const double *values, size_t count) {
    return (sm_run){(const char *)values, count, false};
}

/* At most `count` values, from `first` on. */
static inline sm_run sm_run_part(sm_run run, size_t first, size_t count) {
    return (sm_run){run.start + first * sm_item_size(run.float32),
                    sm_least(count, run.count - first), run.float32};
}

static inline double sm_item(const char *start, size_t index, bool float32) {
    float narrow;
    double wide;
    if (float32)
        memcpy(&narrow, start + index * sizeof narrow, sizeof narrow);
    else
        memcpy(&wide, start + index * sizeof wide, sizeof wide);
    return float32 ? narrow : wide;
}

/* One core reads main memory about half again as fast from four places as from one. So a long run
 * is read as its four quarters side by side, and a block is a short stretch of each. */
enum { SM_QUARTERS = 4, SM_STRETCH = 64, SM_BLOCK = SM_QUARTERS * SM_STRETCH };

typedef struct {
    const char *start;
    size_t gap; /* between quarters, in bytes */
    size_t blocks;
    bool float32;
} sm_quarters;

/* Takes the run's whole blocks, and leaves the rest in it. */
static inline sm_quarters sm_quarters_from(sm_run *run) {
    size_t blocks = run->count / SM_BLOCK;
    sm_quarters quarters = {run->start, blocks * SM_STRETCH * sm_item_size(run->float32), blocks,
                            run->float32};
    *run = sm_run_part(*run, blocks * SM_BLOCK, SM_BLOCK);
    return quarters;
}

/* At most `blocks` blocks, from `first` on. */
static inline sm_quarters sm_quarters_part(sm_quarters quarters, size_t first, size_t blocks) {
    return (sm_quarters){quarters.start + first * SM_STRETCH * sm_item_size(quarters.float32),
                         quarters.gap, sm_least(blocks, quarters.blocks - first), quarters.float32};
}

static inline sm_run sm_quarter(sm_quarters quarters, size_t index) {
    return (sm_run){quarters.start + index * quarters.gap, quarters.blocks * SM_STRETCH,
                    quarters.float32};
}

/* Copies one block into `room` for SM_BLOCK doubles. */
static inline sm_run sm_gather_block(sm_quarters quarters, size_t block, double *room) {
    const size_t bytes = SM_STRETCH * sm_item_size(quarters.float32);
    for (size_t i = 0; i < SM_QUARTERS; i++)
        memcpy((char *)room + i * bytes, quarters.start + block * bytes + i * quarters.gap, bytes);
    return (sm_run){(const char *)room, SM_BLOCK, quarters.float32};
}

#endif
