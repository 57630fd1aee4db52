#include "math/summary.h"

#include <string.h>

#include "math/ranks.h"

enum {
    /* Sums are taken about a pivot near the bulk's mean, and then centered. A run this many times
     * as long as the bulk so far loses about as many ulps that way. */
    RUN_PER_BULK = 64,
    /* The first values are sieved together, as new extremes are dense among them. */
    OPENING = 2048,
    /* Room for the candidates that a guess lets through beyond the extremes themselves. */
    MOST_SLACK = 1 << 15,
    AMPLE_SAMPLE = 4096,
    /* Sums of squares tell nothing of an end that is fewer standard deviations away than this. */
    FAR_DEVIATIONS = 8,
};

static size_t capacity(size_t per_side) {
    if (per_side <= SM_FEW_EXTREMES)
        return 2 * per_side;
    return 2 * per_side + per_side / 2 + sm_least(8 * per_side, MOST_SLACK) + OPENING;
}

size_t sm_summary_size(size_t per_side) { return SM_SUMMARY_HEADER + capacity(per_side); }

void sm_summary_spill(sm_summary *summary, double *values, size_t count) {
    size_t finite = 0;
    for (size_t i = 0; i < count; i++) {
        if (isfinite(values[i]))
            values[finite++] = values[i];
        else
            summary->non_finite += values[i];
    }
    sm_moments_add(&summary->bulk, values, finite);
}

void sm_summary_settle(sm_summary *summary, size_t per_side) {
    size_t count = summary->held_count;
    if (per_side <= SM_FEW_EXTREMES || count < 2 * per_side)
        return;
    double *held = summary->held;
    size_t surplus = count - 2 * per_side;
    sm_select(held, count, per_side - 1);
    sm_select(held + per_side, count - per_side, surplus);
    /* What lies between finite extremes is finite. */
    if (isfinite(held[per_side - 1]) && isfinite(held[per_side + surplus]))
        sm_moments_add(&summary->bulk, held + per_side, surplus);
    else
        sm_summary_spill(summary, held + per_side, surplus);
    memmove(held + per_side, held + per_side + surplus, per_side * sizeof *held);
    summary->held_count = 2 * per_side;
}

/* Both ways to hold candidates leave the values that they turn away at the front of the list,
 * and return how many those are. */
static size_t hold_few(sm_summary *summary, size_t per_side, double *candidates, size_t count) {
    size_t held = summary->held_count, refused = 0;
    for (size_t i = 0; i < count; i++) {
        double x = candidates[i];
        if (held < 2 * per_side && !isnan(x)) {
            sm_insert(summary->held, held++, x);
            continue;
        }
        x = sm_exchange(summary->held, per_side, x);
        if (isfinite(x))
            candidates[refused++] = x;
        else
            summary->non_finite += x;
    }
    summary->held_count = held;
    return refused;
}

static double *top_of_pile(sm_summary *summary) {
    return summary->held + (size_t)summary->held_count;
}

/* Keeps the candidates that were written on top of the pile. */
static void pile_up(sm_summary *summary, size_t count) {
    size_t kept = sm_run_kernels_in_use->drop_nan(top_of_pile(summary), count);
    summary->held_count += kept;
    if (kept < count)
        summary->non_finite = NAN;
}

static size_t hold_many(sm_summary *summary, size_t per_side, double *candidates, size_t count) {
    if (summary->held_count + count > capacity(per_side))
        sm_summary_settle(summary, per_side);
    memcpy(top_of_pile(summary), candidates, count * sizeof *candidates);
    pile_up(summary, count);
    return 0;
}

static sm_range just_inside(sm_range range) {
    /* Not nextafter: another library may have made denormals compare equal to zero. */
    return (sm_range){range.low + (fabs(range.low) * DBL_EPSILON + DBL_MIN),
                      range.high - (fabs(range.high) * DBL_EPSILON + DBL_MIN)};
}

/* Before any extremes are known: each of `per_side` parts has a value at or beyond both ends of
 * this range, so what lies strictly inside it is bulk. */
static sm_range opening_range(sm_run run, size_t per_side) {
    sm_range range = {-DBL_MAX, DBL_MAX};
    for (size_t part = 0, length = run.count / per_side; part < per_side; part++) {
        sm_range extent = sm_run_kernels_in_use->extent(sm_run_part(run, part * length, length));
        range.low = extent.low > range.low ? extent.low : range.low;
        range.high = extent.high < range.high ? extent.high : range.high;
    }
    return just_inside(range);
}

/* The path for any values: new extremes, NaN, and magnitudes that need a unit. */
static void add_sieved(sm_summary *summary, size_t per_side, sm_run run) {
    double inside[OPENING], outside[OPENING];
    bool few = per_side <= SM_FEW_EXTREMES;
    sm_range range = sm_summary_bulk_range(summary, per_side);
    if (few && per_side > 0 && summary->bulk.count < SM_BLOCK && run.count >= 32 * per_side) {
        sm_range opening = opening_range(run, per_side);
        if (summary->held_count < 2 * per_side)
            range = opening;
        else if (opening.low <= opening.high)
            range = (sm_range){fmin(range.low, opening.low), fmax(range.high, opening.high)};
    }
    size_t candidates = sm_run_kernels_in_use->sieve(run, range, inside, outside);
    size_t bulk = run.count - candidates;
    size_t refused = (few ? hold_few : hold_many)(summary, per_side, outside, candidates);
    memcpy(inside + bulk, outside, refused * sizeof *outside);
    sm_moments_add(&summary->bulk, inside, bulk + refused);
}

/* Adds the extremes of a part, which it overwrites, and the bulk that they enclose. */
static void add_few(sm_summary *summary, size_t per_side, double *extremes, size_t count,
                    sm_moments bulk) {
    size_t refused = hold_few(summary, per_side, extremes, count);
    /* Where it is safe, those that lose join their own bulk's sums, which saves a merge. */
    sm_power_sums sums =
        sm_move_sums((sm_power_sums){0, bulk.m2, bulk.m3}, bulk.count, bulk.offset);
    double spread = 0;
    for (size_t i = 0; i < refused; i++)
        sm_add_powers(&sums, extremes[i] - bulk.pivot, &spread);
    if (refused > 0 && bulk.unit == 1 && sm_are_plain_squares(sums.s2))
        bulk = sm_moments_from_sums(bulk.count + refused, bulk.pivot, 1, sums);
    else
        sm_moments_add(&bulk, extremes, refused);
    sm_moments_merge(&summary->bulk, bulk);
}

/* The path for values among which new extremes are likely. */
static void add_unscanned(sm_summary *summary, size_t per_side, sm_run run) {
    sm_row_summary row;
    if (per_side <= SM_ROW_EXTREMES && run.count >= SM_SHORTEST_ROW &&
        sm_run_kernels_in_use->summarize(run, per_side, &row)) {
        add_few(summary, per_side, row.extremes, 2 * per_side,
                sm_moments_from_sums(row.count, row.pivot, 1, row.sums));
        return;
    }
    for (size_t done = 0; done < run.count; done += OPENING)
        add_sieved(summary, per_side, sm_run_part(run, done, OPENING));
}

static sm_scan_plan plan_scan(const sm_summary *summary, size_t per_side) {
    const sm_moments *bulk = &summary->bulk;
    sm_scan_plan plan = {sm_summary_bulk_range(summary, per_side), bulk->pivot, true, true};
    /* Beside a bulk with this much spread, squares that underflow do not matter. */
    if (bulk->unit == 1 && bulk->m2 >= SM_LEAST_SQUARES) {
        double deviation = sqrt(bulk->m2 / bulk->count);
        if (fabs(plan.pivot) <= 2 * deviation)
            plan.pivot = 0;
        plan.watch_low = plan.pivot - plan.range.low < FAR_DEVIATIONS * deviation;
        plan.watch_high = plan.range.high - plan.pivot < FAR_DEVIATIONS * deviation;
    }
    return plan;
}

static void add_block(sm_summary *summary, size_t per_side, sm_quarters quarters, size_t block) {
    double room[SM_BLOCK];
    add_unscanned(summary, per_side, sm_gather_block(quarters, block, room));
}

/* The fast path. Returns how many leading blocks it took. */
static size_t add_scanned(sm_summary *summary, size_t per_side, sm_quarters quarters) {
    sm_scan_plan plan = plan_scan(summary, per_side);
    sm_scan_result scan = sm_run_kernels_in_use->scan(quarters, plan);
    if (scan.blocks > 0 && (scan.spread == 0 || sm_unit_for(scan.spread) == 1))
        sm_moments_merge(&summary->bulk,
                         sm_moments_from_sums(scan.blocks * SM_BLOCK, plan.pivot, 1, scan.sums));
    else
        for (size_t block = 0; block < scan.blocks; block++)
            add_block(summary, per_side, quarters, block);
    return scan.blocks;
}

void sm_summary_add(sm_summary *summary, size_t per_side, sm_run run) {
    summary->count += run.count;
    const bool branchless = per_side <= SM_ROW_EXTREMES;
    while (summary->bulk.count < (branchless ? SM_LONGEST_ROW / 2 : SM_BLOCK) && run.count > 0) {
        sm_run opening = sm_run_part(run, 0, branchless ? SM_LONGEST_ROW : OPENING);
        add_unscanned(summary, per_side, opening);
        run = sm_run_part(run, opening.count, run.count);
    }
    sm_quarters quarters = sm_quarters_from(&run);
    for (size_t done = 0; done < quarters.blocks;) {
        size_t allowed = (size_t)summary->bulk.count / SM_BLOCK * RUN_PER_BULK;
        sm_quarters part = sm_quarters_part(quarters, done, allowed);
        size_t taken = add_scanned(summary, per_side, part);
        done += taken;
        if (taken < part.blocks)
            add_block(summary, per_side, quarters, done++);
    }
    if (run.count > 0)
        add_unscanned(summary, per_side, run);
}

size_t sm_summary_sample_size(size_t per_side, size_t count) {
    if (per_side <= SM_FEW_EXTREMES || count < 2 * capacity(per_side))
        return 0;
    size_t wanted = count / 128 > AMPLE_SAMPLE ? count / 128 : AMPLE_SAMPLE;
    size_t size = sm_least(sm_least(count / 16, wanted), capacity(per_side));
    double most_taken = sm_rank_with_margin(sm_rank_with_margin((double)size * per_side / count));
    return 2 * most_taken * count / size <= capacity(per_side) - OPENING ? size : 0;
}

sm_range sm_guess_bulk_range(double *sample, size_t size, double share) {
    const sm_range none = {INFINITY, -INFINITY};
    size_t rank = sm_rank_with_margin(share * size);
    if (2 * rank + 2 > size || sm_run_kernels_in_use->drop_nan(sample, size) < size)
        return none;
    sm_select(sample, size, rank);
    sm_select(sample + rank + 1, size - rank - 1, size - 2 * rank - 2);
    double low = sample[rank], high = sample[size - 1 - rank];
    /* Ties with the ends become candidates, and too many would not fit. */
    size_t ties = 0;
    for (size_t i = rank + 1; i < size - 1 - rank; i++)
        ties += (sample[i] == low) | (sample[i] == high);
    return ties > rank / 4 ? none : just_inside((sm_range){low, high});
}

bool sm_summary_add_guessing(sm_summary *summary, size_t per_side, sm_run run, sm_range guess) {
    double inside[OPENING], outside[OPENING];
    summary->count += run.count;
    for (size_t done = 0; done < run.count; done += OPENING) {
        sm_run part = sm_run_part(run, done, OPENING);
        sm_moments *bulk = &summary->bulk;
        sm_power_sums sums;
        if (summary->held_count + part.count > capacity(per_side))
            return false;
        size_t candidates =
            sm_run_kernels_in_use->skim(part, guess, bulk->pivot, &sums, top_of_pile(summary));
        pile_up(summary, candidates);
        size_t taken = part.count - candidates;
        if (taken <= bulk->count * RUN_PER_BULK && sm_are_plain_squares(sums.s2)) {
            sm_moments_merge(bulk, sm_moments_from_sums(taken, bulk->pivot, 1, sums));
        } else if (taken > 0) {
            sm_run_kernels_in_use->sieve(part, guess, inside, outside);
            sm_moments_add(bulk, inside, taken);
        }
    }
    return true;
}

bool sm_summary_confirm_guess(sm_summary *summary, size_t per_side, sm_range guess) {
    sm_summary_settle(summary, per_side);
    return summary->held_count == 2 * per_side && summary->held[per_side - 1] <= guess.low &&
           summary->held[per_side] >= guess.high;
}

/* The caller has just added values that enclose this bulk. */
static void add_enclosed(sm_summary *summary, size_t per_side, sm_moments bulk) {
    if (bulk.count == 0)
        return;
    /* A bulk that is not empty tells sm_summary_bulk_range that the extremes are settled. */
    if (summary->bulk.count == 0)
        sm_summary_settle(summary, per_side);
    summary->count += bulk.count;
    sm_moments_merge(&summary->bulk, bulk);
}

void sm_summary_add_zeros(sm_summary *summary, size_t per_side, size_t count) {
    static const double zeros[SM_BLOCK];
    size_t candidates = sm_least(count, 2 * per_side);
    for (size_t done = 0; done < candidates; done += SM_BLOCK)
        sm_summary_add(summary, per_side, sm_doubles(zeros, sm_least(SM_BLOCK, candidates - done)));
    add_enclosed(summary, per_side, sm_moments_of_constant(count - candidates, 0));
}

void sm_summary_add_part(sm_summary *summary, size_t per_side, const double *extremes, size_t count,
                         sm_moments bulk) {
    if (summary->count == 0 && per_side <= SM_FEW_EXTREMES && count <= 2 * per_side) {
        memcpy(summary->held, extremes, count * sizeof *extremes);
        summary->held_count = count;
        summary->count = count + bulk.count;
        summary->bulk = bulk;
        return;
    }
    if (per_side <= SM_FEW_EXTREMES && count <= 2 * SM_FEW_EXTREMES) {
        double own[2 * SM_FEW_EXTREMES];
        for (size_t i = 0; i < count; i++)
            own[i] = extremes[i];
        summary->count += count + bulk.count;
        add_few(summary, per_side, own, count, bulk);
        return;
    }
    sm_summary_add(summary, per_side, sm_doubles(extremes, count));
    add_enclosed(summary, per_side, bulk);
}

void sm_summary_merge(sm_summary *summary, size_t per_side, const sm_summary *other) {
    sm_summary_add_part(summary, per_side, other->held, other->held_count, other->bulk);
    summary->count += other->count - other->held_count - other->bulk.count;
    summary->non_finite += other->non_finite;
}

void sm_summary_sort(sm_summary *summary, size_t per_side) {
    if (per_side <= SM_FEW_EXTREMES)
        return;
    sm_summary_settle(summary, per_side);
    sm_sort(summary->held, summary->held_count);
}
