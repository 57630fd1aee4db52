/* The mergeable summary: the `per_side` smallest and `per_side` largest values, and the moments of
 * the rest (the bulk). A value enters the bulk only once it can no longer be an extreme, so a huge
 * one costs the bulk no digits. */
#ifndef SM_SUMMARY_H
#define SM_SUMMARY_H

#include <float.h>

#include "math/run_kernels.h"
#include "math/moments.h"
#include "math/ranks.h"

enum { SM_FEW_EXTREMES = 16 }; /* a side; up to here, insertion beats selection */

/* All fields are doubles, so that an array of summaries is an ordinary NumPy array.
 * All zeros is the empty summary. */
typedef struct {
    double count;      /* of all values */
    double non_finite; /* the sum of NaNs, and of infinities that were not held; else 0 */
    sm_moments bulk;
    double held_count;
    /* Up to SM_FEW_EXTREMES a side, always sorted. With more, candidates pile up behind the
     * extremes until a selection settles them, which keeps the cost per value constant. */
    double held[];
} sm_summary;

enum { SM_SUMMARY_HEADER = sizeof(sm_summary) / sizeof(double) };

/* A summary of up to SM_FEW_EXTREMES a side, which can live on the stack. */
typedef union {
    sm_summary summary;
    double room[SM_SUMMARY_HEADER + 2 * SM_FEW_EXTREMES];
} sm_small_summary;

/* In doubles, the header included: while values are being added, and once sorted. */
size_t sm_summary_size(size_t per_side);
static inline size_t sm_sorted_size(size_t per_side) { return SM_SUMMARY_HEADER + 2 * per_side; }

/* The finite values that can go straight to the bulk. Empty until the extremes are known. */
static inline sm_range sm_summary_bulk_range(const sm_summary *summary, size_t per_side) {
    if (per_side == 0)
        return (sm_range){-DBL_MAX, DBL_MAX};
    bool known =
        per_side <= SM_FEW_EXTREMES ? summary->held_count == 2 * per_side : summary->bulk.count > 0;
    if (!known)
        return (sm_range){INFINITY, -INFINITY};
    double low = summary->held[per_side - 1], high = summary->held[per_side];
    return (sm_range){low < -DBL_MAX ? -DBL_MAX : low, high > DBL_MAX ? DBL_MAX : high};
}

/* Offers x to 2·per_side sorted extremes, and returns the value that is not among them afterwards.
 */
static inline double sm_exchange(double *held, size_t per_side, double x) {
    if (per_side > 0 && x < held[per_side - 1]) {
        double evicted = held[per_side - 1];
        sm_insert(held, per_side - 1, x);
        return evicted;
    }
    if (per_side > 0 && x > held[per_side]) {
        double evicted = held[per_side];
        size_t i = per_side;
        for (; i + 1 < 2 * per_side && held[i + 1] < x; i++)
            held[i] = held[i + 1];
        held[i] = x;
        return evicted;
    }
    return x;
}

void sm_summary_add(sm_summary *summary, size_t per_side, sm_run run);

/* With many extremes, it is quickest to guess the bulk's range from a sample, and to select once
 * among what lies outside. The summary starts empty, and is spoiled if either of the last two
 * functions returns false. A size of 0, or an empty range, says not to try. */
size_t sm_summary_sample_size(size_t per_side, size_t count);
sm_range sm_guess_bulk_range(double *sample, size_t size, double share_per_side);
bool sm_summary_add_guessing(sm_summary *summary, size_t per_side, sm_run run, sm_range guess);
bool sm_summary_confirm_guess(sm_summary *summary, size_t per_side, sm_range guess);

void sm_summary_add_zeros(sm_summary *summary, size_t per_side, size_t count);

/* Adds a part of the data, given as its own extremes (at least `per_side` a side, unless the bulk
 * is empty) and the moments of its bulk. If few are kept, the extremes must be sorted. */
void sm_summary_add_part(sm_summary *summary, size_t per_side, const double *extremes, size_t count,
                         sm_moments bulk);

void sm_summary_merge(sm_summary *summary, size_t per_side, const sm_summary *other);

/* If more than SM_FEW_EXTREMES a side are kept, leaves only those among the piled-up candidates,
 * the innermost two at per_side - 1 and per_side. */
void sm_summary_settle(sm_summary *summary, size_t per_side);

static inline bool sm_summary_is_settled(const sm_summary *summary, size_t per_side) {
    return summary->held_count == 2 * per_side && summary->bulk.count > 0;
}

/* Leaves at most 2·per_side values held, in ascending order. */
void sm_summary_sort(sm_summary *summary, size_t per_side);

/* Adds to the bulk values that are already counted and are not extremes. Overwrites them. */
void sm_summary_spill(sm_summary *summary, double *values, size_t count);

#endif
