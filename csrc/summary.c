#include "summary.h"

#include <string.h>

/* Sums are taken about the bulk's mean and then centered. A run of RUN values that follows
 * TRUSTED_BULK others loses at most RUN / TRUSTED_BULK ulps that way. */
enum { RUN = 8192, TRUSTED_BULK = 128 };

static size_t capacity(size_t keep) {
    return keep <= SM_FEW_EXTREMES ? 2 * keep : 2 * keep + keep / 2 + SM_BLOCK;
}

size_t sm_summary_size(size_t keep) { return SM_SUMMARY_HEADER + capacity(keep); }

void sm_summary_spill(sm_summary *summary, double *values, size_t count) {
    size_t finite = 0;
    for (size_t i = 0; i < count; i++) {
        if (isfinite(values[i]))
            values[finite++] = values[i];
        else
            summary->strays += values[i];
    }
    sm_moments_add(&summary->bulk, values, finite);
}

/* Keeps the extremes among the piled-up candidates, the innermost two at keep - 1 and keep. */
static void settle(sm_summary *summary, size_t keep) {
    size_t count = summary->held_count;
    if (keep <= SM_FEW_EXTREMES || count < 2 * keep)
        return;
    double *held = summary->held;
    size_t surplus = count - 2 * keep;
    sm_select(held, count, keep - 1);
    sm_select(held + keep, count - keep, surplus);
    sm_summary_spill(summary, held + keep, surplus);
    memmove(held + keep, held + keep + surplus, keep * sizeof *held);
    summary->held_count = 2 * keep;
}

/* Both ways to hold candidates leave the values that they turn away at the front of the list,
 * and return how many those are. */
static size_t hold_few(sm_summary *summary, size_t keep, double *candidates, size_t count) {
    size_t held = summary->held_count, refused = 0;
    for (size_t i = 0; i < count; i++) {
        double x = candidates[i];
        if (held < 2 * keep && !isnan(x)) {
            sm_insert(summary->held, held++, x);
            continue;
        }
        x = sm_exchange(summary->held, keep, x);
        if (isfinite(x))
            candidates[refused++] = x;
        else
            summary->strays += x;
    }
    summary->held_count = held;
    return refused;
}

static size_t hold_many(sm_summary *summary, size_t keep, double *candidates, size_t count) {
    if (summary->held_count + count > capacity(keep))
        settle(summary, keep);
    size_t held = summary->held_count;
    for (size_t i = 0; i < count; i++) {
        if (isnan(candidates[i]))
            summary->strays = NAN;
        else
            summary->held[held++] = candidates[i];
    }
    summary->held_count = held;
    return 0;
}

/* The path for any block: new extremes, NaN, and magnitudes that need a unit. */
static void add_block(sm_summary *summary, size_t keep, sm_run block) {
    double inside[SM_BLOCK], outside[SM_BLOCK];
    sm_range range = sm_summary_bulk_range(summary, keep);
    size_t candidates = sm_kernels_in_use->sieve(block, range, inside, outside);
    size_t bulk = block.count - candidates;
    size_t refused =
        (keep <= SM_FEW_EXTREMES ? hold_few : hold_many)(summary, keep, outside, candidates);
    memcpy(inside + bulk, outside, refused * sizeof *outside);
    sm_moments_add(&summary->bulk, inside, bulk + refused);
}

/* The fast path. Returns how many leading values it took. */
static size_t add_leading_bulk(sm_summary *summary, size_t keep, sm_run run) {
    sm_moments *bulk = &summary->bulk;
    if (bulk->count < TRUSTED_BULK || run.count < SM_BLOCK)
        return 0;
    sm_power_sums sums;
    double spread;
    size_t taken = sm_kernels_in_use->scan(run, sm_summary_bulk_range(summary, keep), bulk->pivot,
                                           &sums, &spread);
    if (taken > 0 && (spread == 0 || sm_unit_for(spread) == 1))
        sm_moments_merge(bulk, sm_moments_from_sums(taken, bulk->pivot, 1, sums));
    else
        for (size_t done = 0; done < taken; done += SM_BLOCK)
            add_block(summary, keep, sm_run_part(run, done, SM_BLOCK));
    return taken;
}

void sm_summary_add(sm_summary *summary, size_t keep, sm_run run) {
    summary->count += run.count;
    for (size_t done = 0; done < run.count;) {
        size_t taken = add_leading_bulk(summary, keep, sm_run_part(run, done, RUN));
        done += taken;
        if (taken < RUN && done < run.count) {
            add_block(summary, keep, sm_run_part(run, done, SM_BLOCK));
            done += SM_BLOCK;
        }
    }
}

/* The caller has just added values that enclose this bulk. */
static void add_enclosed(sm_summary *summary, size_t keep, sm_moments bulk) {
    if (bulk.count == 0)
        return;
    /* A bulk that is not empty tells sm_summary_bulk_range that the extremes are settled. */
    if (summary->bulk.count == 0)
        settle(summary, keep);
    summary->count += bulk.count;
    sm_moments_merge(&summary->bulk, bulk);
}

void sm_summary_add_zeros(sm_summary *summary, size_t keep, size_t count) {
    static const double zeros[SM_BLOCK];
    size_t candidates = sm_least(count, 2 * keep);
    for (size_t done = 0; done < candidates; done += SM_BLOCK)
        sm_summary_add(summary, keep, sm_doubles(zeros, sm_least(SM_BLOCK, candidates - done)));
    add_enclosed(summary, keep, sm_moments_of_constant(count - candidates, 0));
}

void sm_summary_add_part(sm_summary *summary, size_t keep, const double *extremes, size_t count,
                         sm_moments bulk) {
    sm_summary_add(summary, keep, sm_doubles(extremes, count));
    add_enclosed(summary, keep, bulk);
}

void sm_summary_merge(sm_summary *summary, size_t keep, const sm_summary *other) {
    sm_summary_add_part(summary, keep, other->held, other->held_count, other->bulk);
    summary->count += other->count - other->held_count - other->bulk.count;
    summary->strays += other->strays;
}

void sm_summary_sort(sm_summary *summary, size_t keep) {
    if (keep <= SM_FEW_EXTREMES)
        return;
    settle(summary, keep);
    sm_sort(summary->held, summary->held_count);
}
