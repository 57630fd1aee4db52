/* The loops over a run that summaries and moments need. simd/ supplies them, so that this layer
 * need not know of instruction sets. */
#ifndef SM_RUN_KERNELS_H
#define SM_RUN_KERNELS_H

#include "base/run.h"
#include "math/moments.h"

/* Vector sums are neither rescaled nor checked as they are taken. They stand if the second one
 * lies in this range (or the bulk is constant), and keeps this share of its size when centered. */
#define SM_LEAST_SQUARES 0x1p-380
#define SM_GREATEST_SQUARES 0x1p380
#define SM_LEAST_CENTERED_SHARE 0x1p-8

static inline bool sm_are_plain_squares(double squares) {
    return (squares >= SM_LEAST_SQUARES) & (squares <= SM_GREATEST_SQUARES);
}

/* Both conditions, for the sums of `count` values. */
static inline bool sm_are_sound_sums(sm_power_sums sums, double count) {
    return sm_are_plain_squares(sums.s2) &&
           sums.s2 - sums.s1 * sums.s1 / count >= sums.s2 * SM_LEAST_CENTERED_SHARE;
}

typedef struct {
    double low, high;
} sm_range;

/* Any plan gives right results; a good one gives them sooner. A pivot of 0 saves a subtraction.
 * A side that is watched costs a comparison for each value. One that is not is judged from the
 * sums of squares, which works if that end of the range is many deviations away. */
typedef struct {
    sm_range range;
    double pivot;
    bool watch_low, watch_high;
} sm_scan_plan;

typedef struct {
    size_t blocks;
    sm_power_sums sums;
    double spread; /* about the largest distance; it can underflow unless both sides are watched */
} sm_scan_result;

/* The sums of the distances that lie strictly inside a range, and how many lie at or beyond each
 * end. NaN is in none of the three. */
typedef struct {
    sm_power_sums sums;
    double below, above;
    bool varies; /* whether some distance inside is not 0, which squares that underflow hide */
} sm_inner_sums;

/* What `summarize` takes: a run that fills a register and stays in cache, and extremes that fit
 * in registers. */
enum { SM_SHORTEST_ROW = 16, SM_LONGEST_ROW = 1 << 15, SM_ROW_EXTREMES = 4 };

typedef struct {
    double count, pivot; /* of the bulk */
    sm_power_sums sums;
    double extremes[2 * SM_ROW_EXTREMES]; /* the first 2·per_side, ascending */
} sm_row_summary;

typedef struct {
    /* Returns false if the run needs the careful path: for NaN, or for extreme magnitudes. */
    bool (*summarize)(sm_run run, size_t per_side, sm_row_summary *summary);
    /* `range` is of distances from the pivot. Needs at least SM_SHORTEST_ROW values. */
    sm_inner_sums (*inner_sums)(sm_run run, double pivot, sm_range range);
    /* `spread` is the largest distance from the pivot. */
    sm_power_sums (*power_sums)(const double *values, size_t count, double pivot, double *spread);
    /* The least and greatest value, NaN aside. It may overlook the last count % 32 values. */
    sm_range (*extent)(sm_run run);
    /* Sums the leading blocks that lie in the range. */
    sm_scan_result (*scan)(sm_quarters quarters, sm_scan_plan plan);
    /* Parts values by the range, NaN being outside. Returns how many are outside. */
    size_t (*sieve)(sm_run run, sm_range range, double *inside, double *outside);
    /* The same, but only sums the distances inside. */
    size_t (*skim)(sm_run run, sm_range range, double pivot, sm_power_sums *inside,
                   double *outside);
    /* Moves the values below `limit` to the front, and returns their number. */
    size_t (*partition)(double *values, size_t count, double limit, bool with_ties);
    /* Closes the gaps, and returns how many values remain. */
    size_t (*drop_nan)(double *values, size_t count);
} sm_run_kernels;

extern const sm_run_kernels *sm_run_kernels_in_use;

#endif
