/* The mergeable summary: the `keep` smallest and `keep` largest values, and the moments of the
 * rest (the bulk). A value enters the bulk only once it can no longer be an extreme, so nothing
 * is ever subtracted from a sum. */
#ifndef SM_SUMMARY_H
#define SM_SUMMARY_H

#include <float.h>

#include "kernels.h"
#include "moments.h"
#include "order.h"

/* All fields are doubles, so that an array of summaries is an ordinary NumPy array.
 * All zeros is the empty summary. */
typedef struct {
    double count;  /* of all values */
    double strays; /* the sum of NaNs, and of infinities that were not held; else 0 */
    sm_moments bulk;
    double held_count;
    /* Up to SM_FEW_EXTREMES a side, always sorted. With more, candidates pile up behind the
     * extremes until a selection settles them, which keeps the cost per value constant. */
    double held[];
} sm_summary;

enum { SM_SUMMARY_HEADER = sizeof(sm_summary) / sizeof(double) };

/* In doubles, the header included: while values are being added, and once sorted. */
size_t sm_summary_size(size_t keep);
static inline size_t sm_sorted_size(size_t keep) { return SM_SUMMARY_HEADER + 2 * keep; }

/* The finite values that can go straight to the bulk. Empty until the extremes are known. */
static inline sm_range sm_summary_bulk_range(const sm_summary *summary, size_t keep) {
    if (keep == 0)
        return (sm_range){-DBL_MAX, DBL_MAX};
    bool known =
        keep <= SM_FEW_EXTREMES ? summary->held_count == 2 * keep : summary->bulk.count > 0;
    if (!known)
        return (sm_range){INFINITY, -INFINITY};
    double low = summary->held[keep - 1], high = summary->held[keep];
    return (sm_range){low < -DBL_MAX ? -DBL_MAX : low, high > DBL_MAX ? DBL_MAX : high};
}

/* Offers x to 2·keep sorted extremes, and returns the value that is not among them afterwards. */
static inline double sm_exchange(double *held, size_t keep, double x) {
    if (keep > 0 && x < held[keep - 1]) {
        double evicted = held[keep - 1];
        sm_insert(held, keep - 1, x);
        return evicted;
    }
    if (keep > 0 && x > held[keep]) {
        double evicted = held[keep];
        size_t i = keep;
        for (; i + 1 < 2 * keep && held[i + 1] < x; i++)
            held[i] = held[i + 1];
        held[i] = x;
        return evicted;
    }
    return x;
}

void sm_summary_add(sm_summary *summary, size_t keep, sm_run run);

void sm_summary_add_zeros(sm_summary *summary, size_t keep, size_t count);

/* Adds a part of the data, given as its own extremes (at least `keep` a side, unless the bulk is
 * empty) and the moments of its bulk. If few are kept, the extremes must be sorted. */
void sm_summary_add_part(sm_summary *summary, size_t keep, const double *extremes, size_t count,
                         sm_moments bulk);

void sm_summary_merge(sm_summary *summary, size_t keep, const sm_summary *other);

/* Leaves at most 2·keep values held, in ascending order. */
void sm_summary_sort(sm_summary *summary, size_t keep);

/* Adds to the bulk values that are already counted and are not extremes. Overwrites them. */
void sm_summary_spill(sm_summary *summary, double *values, size_t count);

#endif
