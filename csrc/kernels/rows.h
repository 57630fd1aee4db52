/* Summarizing along a row: power sums, and the search for new extremes. */
#include "vector.h"

static sm_power_sums power_sums(const double *values, size_t count, double pivot, double *spread) {
    vec_sums sums = {0};
    vec reach = {0};
    size_t i = 0;
    for (; i + LANES <= count; i += LANES) {
        vec d = vec_load(values + i) - pivot;
        add_powers(&sums, d);
        reach = vec_max(reach, vec_abs(d));
    }
    sm_power_sums total = total_sums(sums);
    *spread = lane_max(reach);
    for (; i < count; i++) {
        double d = values[i] - pivot;
        total.s1 += d;
        total.s2 += d * d;
        total.s3 += d * d * d;
        *spread = sm_larger(*spread, fabs(d));
    }
    return total;
}

/* Takes each block's sums along with its least and greatest value, and drops the sums if those
 * show that the block is not all bulk. */
INLINE size_t scan_typed(sm_run run, sm_range range, double pivot, sm_power_sums *out,
                         double *spread, bool single) {
    const size_t item = sm_item_size(single);
    vec_sums total = {0};
    vec reach = {0};
    size_t taken = 0;
    for (; taken + SM_BLOCK <= run.count; taken += SM_BLOCK) {
        vec_sums sums[2] = {0};
        vec least = pack_splat(INFINITY, single), greatest = pack_splat(-INFINITY, single);
        for (size_t i = 0; i < SM_BLOCK; i += STEP) {
            const char *at = run.start + (taken + i) * item;
            prefetch(at, ROW_LOOKAHEAD, STEP * item);
            for (size_t byte = 0; byte < STEP * item; byte += 2 * sizeof(vec)) {
                vec a = vec_load(at + byte), b = vec_load(at + byte + sizeof(vec));
                least = pack_min(least, pack_min(a, b, single), single);
                greatest = pack_max(greatest, pack_max(a, b, single), single);
            }
            for (int j = 0; j < UNROLL; j++)
                add_powers(&sums[j % 2], load_items(at, j * LANES, single) - pivot);
        }
        vec low = vec_min(pack_part(least, 0, single), pack_part(least, 1, single));
        vec high = vec_max(pack_part(greatest, 0, single), pack_part(greatest, 1, single));
        vec squares = sums[0].s2 + sums[1].s2;
        if (any(less(low, splat(range.low)) | less(splat(range.high), high) | is_nan(squares)))
            break;
        reach = vec_max(reach, vec_max(pivot - low, high - pivot));
        total.s1 += sums[0].s1 + sums[1].s1;
        total.s2 += squares;
        total.s3 += sums[0].s3 + sums[1].s3;
    }
    *out = total_sums(total);
    *spread = lane_max(reach);
    return taken;
}

static size_t scan(sm_run run, sm_range range, double pivot, sm_power_sums *sums, double *spread) {
    return run.single ? scan_typed(run, range, pivot, sums, spread, true)
                      : scan_typed(run, range, pivot, sums, spread, false);
}

INLINE size_t sieve_typed(sm_run run, sm_range range, double *inside, double *outside,
                          bool single) {
    if (range.low > range.high) {
        for (size_t i = 0; i < run.count; i++)
            outside[i] = sm_item(run.start, i, single);
        return run.count;
    }
    size_t refused = 0;
    for (size_t i = 0; i < run.count;) {
        if (i + LANES <= run.count) {
            vec x = load_items(run.start, i, single);
            if (!any(~within(x, range.low, range.high))) {
                vec_store(inside + i - refused, x);
                i += LANES;
                continue;
            }
        }
        for (size_t stop = sm_least(i + LANES, run.count); i < stop; i++) {
            double x = sm_item(run.start, i, single);
            inside[i - refused] = outside[refused] = x;
            refused += !((x >= range.low) & (x <= range.high));
        }
    }
    return refused;
}

static size_t sieve(sm_run run, sm_range range, double *inside, double *outside) {
    return run.single ? sieve_typed(run, range, inside, outside, true)
                      : sieve_typed(run, range, inside, outside, false);
}
