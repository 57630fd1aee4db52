/* Summarizing along a row: power sums, and the search for new extremes. */
#include "vector.h"

INLINE vec_sums merge_sums(vec_sums a, vec_sums b) {
    return (vec_sums){a.s1 + b.s1, a.s2 + b.s2, a.s3 + b.s3};
}

static sm_power_sums power_sums(const double *values, size_t count, double pivot, double *spread) {
    vec_sums sums[2] = {0};
    vec reach = {0};
    size_t i = 0;
    for (; i + 2 * LANES <= count; i += 2 * LANES) {
        vec a = vec_load(values + i) - pivot, b = vec_load(values + i + LANES) - pivot;
        add_powers(&sums[0], a);
        add_powers(&sums[1], b);
        reach = vec_max(reach, vec_max(vec_abs(a), vec_abs(b)));
    }
    sm_power_sums total = total_sums(merge_sums(sums[0], sums[1]));
    *spread = lane_max(reach);
    for (; i < count; i++)
        sm_add_powers(&total, values[i] - pivot, spread);
    return total;
}

INLINE sm_range extent_typed(sm_run run, bool single) {
    const size_t per_pack = pack_parts(single) * LANES;
    vec least[2], greatest[2];
    least[0] = least[1] = pack_splat(INFINITY, single);
    greatest[0] = greatest[1] = pack_splat(-INFINITY, single);
    for (size_t i = 0; i + 2 * per_pack <= run.count; i += 2 * per_pack) {
        for (int j = 0; j < 2; j++) {
            vec x = vec_load(run.start + i * sm_item_size(single) + j * sizeof x);
            least[j] = pack_min(x, least[j], single);
            greatest[j] = pack_max(x, greatest[j], single);
        }
    }
    return (sm_range){-lane_max(-pack_least(least, single)),
                      lane_max(pack_greatest(greatest, single))};
}

static sm_range extent(sm_run run) {
    return run.single ? extent_typed(run, true) : extent_typed(run, false);
}

/* What one compiled copy of the scan does for each value, beside adding its powers. */
typedef struct {
    bool single, subtracts, watches_low, watches_high;
} scan_variant;

typedef struct {
    vec_sums sums;
    vec largest_squares; /* of the accumulators, which each took a few of the values */
    vec least, greatest; /* on the sides that are watched; else the pivot */
} block_scan;

INLINE block_scan scan_block(sm_braid block, double pivot, scan_variant variant) {
    const bool single = variant.single;
    const size_t item = sm_item_size(single);
    /* As many separate accumulators as the registers allow. */
    const int watched = variant.watches_low + variant.watches_high;
    const int chains = watched == 2 ? 2 : SM_STRANDS, s1_chains = watched ? 2 : SM_STRANDS;
    vec_sums sums[SM_STRANDS] = {0};
    vec least[2], greatest[2];
    least[0] = least[1] = pack_splat(INFINITY, single);
    greatest[0] = greatest[1] = pack_splat(-INFINITY, single);
#pragma GCC unroll 2
    for (const char *at = block.start; at < block.start + SM_STRETCH * item; at += sizeof(vec)) {
#pragma GCC unroll 4
        for (int strand = 0; strand < SM_STRANDS; strand++) {
            vec pack = vec_load(at + strand * block.gap);
            if (watched)
                pack = in_register(pack);
            if (variant.watches_low)
                least[strand % 2] = pack_min(least[strand % 2], pack, single);
            if (variant.watches_high)
                greatest[strand % 2] = pack_max(greatest[strand % 2], pack, single);
            for (int part = 0; part < pack_parts(single); part++) {
                vec x = single ? load_items(at + strand * block.gap, part * LANES, true) : pack;
                vec d = variant.subtracts ? x - pivot : x;
                int chain = strand * pack_parts(single) + part;
                sums[chain % s1_chains].s1 += d;
                add_higher_powers(&sums[chain % chains], d);
            }
        }
    }
    block_scan result = {
        .sums = sums[0],
        .largest_squares = sums[0].s2,
        .least = variant.watches_low ? pack_least(least, single) : splat(pivot),
        .greatest = variant.watches_high ? pack_greatest(greatest, single) : splat(pivot),
    };
    for (int j = 1; j < chains; j++) {
        result.sums = merge_sums(result.sums, sums[j]);
        result.largest_squares = vec_max(result.largest_squares, sums[j].s2);
    }
    return result;
}

static __attribute__((noinline, cold)) bool lies_in(sm_braid block, sm_range range) {
    for (size_t strand = 0; strand < SM_STRANDS; strand++) {
        sm_range actual = extent(sm_strand(block, strand));
        if (actual.low < range.low || actual.high > range.high)
            return false;
    }
    return true;
}

/* Takes a block's sums first, and drops them if the block turns out not to lie in the range. */
INLINE sm_scan_result scan_blocks(sm_braid braid, sm_scan_plan plan, scan_variant variant) {
    const sm_range range = plan.range;
    /* No value can be this far from the pivot if a sum of squares that includes it is smaller. */
    const double low_gap = variant.watches_low ? INFINITY : plan.pivot - range.low;
    const double high_gap = variant.watches_high ? INFINITY : range.high - plan.pivot;
    const double gap = sm_larger(-sm_larger(-low_gap, -high_gap), 0);

    braid.single = variant.single;
    vec_sums total = {0};
    vec reach = {0};
    size_t taken = 0;
    for (; taken < braid.blocks; taken++) {
        sm_braid block = sm_braid_part(braid, taken, 1);
        block_scan found = scan_block(block, plan.pivot, variant);
        vec_bits doubt = at_most(splat(gap * gap), found.largest_squares) | is_nan(found.sums.s2);
        if (variant.watches_low)
            doubt |= less(found.least, splat(range.low));
        if (variant.watches_high)
            doubt |= less(splat(range.high), found.greatest);
        if (__builtin_expect(any(doubt), 0) &&
            (any(is_nan(found.sums.s2)) || !lies_in(block, range)))
            break;
        if (variant.watches_low && variant.watches_high)
            reach = vec_max(reach, vec_max(plan.pivot - found.least, found.greatest - plan.pivot));
        total = merge_sums(total, found.sums);
    }
    sm_power_sums sums = total_sums(total);
    return (sm_scan_result){taken, sums, sm_larger(lane_max(reach), sqrt(sums.s2))};
}

INLINE sm_scan_result scan_watching(sm_braid braid, sm_scan_plan plan, bool single,
                                    bool subtracts) {
    if (plan.watch_low && plan.watch_high)
        return scan_blocks(braid, plan, (scan_variant){single, subtracts, true, true});
    if (plan.watch_low)
        return scan_blocks(braid, plan, (scan_variant){single, subtracts, true, false});
    if (plan.watch_high)
        return scan_blocks(braid, plan, (scan_variant){single, subtracts, false, true});
    return scan_blocks(braid, plan, (scan_variant){single, subtracts, false, false});
}

static sm_scan_result scan(sm_braid braid, sm_scan_plan plan) {
    if (plan.pivot == 0)
        return braid.single ? scan_watching(braid, plan, true, false)
                            : scan_watching(braid, plan, false, false);
    return braid.single ? scan_watching(braid, plan, true, true)
                        : scan_watching(braid, plan, false, true);
}

INLINE size_t sieve_typed(sm_run run, sm_range range, double *inside, double *outside,
                          bool single) {
    size_t refused = 0, i = 0;
    for (; i + LANES <= run.count; i += LANES) {
        vec x = load_items(run.start, i, single);
        vec_bits in_range = within(x, range.low, range.high);
        if (!any(~in_range)) {
            vec_store(inside + i - refused, x);
            continue;
        }
        store_where(inside + i - refused, in_range, x);
        refused += store_where(outside + refused, ~in_range, x);
    }
    for (; i < run.count; i++) {
        double x = sm_item(run.start, i, single);
        inside[i - refused] = outside[refused] = x;
        refused += !((x >= range.low) & (x <= range.high));
    }
    return refused;
}

static size_t sieve(sm_run run, sm_range range, double *inside, double *outside) {
    return run.single ? sieve_typed(run, range, inside, outside, true)
                      : sieve_typed(run, range, inside, outside, false);
}
