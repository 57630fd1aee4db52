/* Summarizing a row that fits in cache, with no branch that depends on its values.
 *
 * One read finds each lane's extremes and sums the powers of all the values. Taking the extremes'
 * powers out again costs few digits if they are not much larger than the bulk's spread. If they
 * are, a second read sums what lies between them. */
#include "simd/vector.h"

/* The bulk's centered squares must be this share of all the squares, or too much has cancelled. */
#define LEAST_SHARE_AFTER_SUBTRACTING 0x1p-7
/* Sums restart this often, which bounds the growth of their rounding error. */
enum { PACKS_PER_SUM = 256 };

INLINE double tree_sum(vec x) {
#pragma GCC unroll 3
    for (int distance = LANES / 2; distance > 0; distance /= 2)
        x += swap_lanes(x, distance);
    return x[0];
}

INLINE double count_lanes(vec_bits counts) {
    int64_t total = 0;
    for (int lane = 0; lane < LANES; lane++)
        total += counts[lane];
    return total;
}

typedef struct {
    vec_sums sums;
    vec_bits below, above, varies;
} inner_lanes;

INLINE void add_inner(inner_lanes *lanes, vec d, sm_range range) {
    vec_bits below = at_most(d, splat(range.low)), above = at_most(splat(range.high), d);
    d = keep_where(less(splat(range.low), d) & ~above, d);
    add_powers(&lanes->sums, d);
    lanes->below -= below;
    lanes->above -= above;
    lanes->varies |= (vec_bits)d;
}

INLINE sm_inner_sums inner_sums_typed(sm_run run, double pivot, sm_range range, bool float32) {
    inner_lanes lanes = {0};
    vec_sums total = {0};
    const size_t whole = (run.count - 1) / LANES * LANES, last = run.count - LANES;
    for (size_t i = 0; i < whole; lanes.sums = (vec_sums){0}) {
        for (size_t stop = sm_least(i + PACKS_PER_SUM * LANES, whole); i < stop; i += LANES)
            add_inner(&lanes, load_items(run.start, i, float32) - pivot, range);
        total = merge_sums(total, lanes.sums);
    }
    /* The last vector overlaps the one before, and those lanes become NaN. */
    vec_bits seen = first_bytes((whole - last) * sizeof(double));
    add_inner(&lanes, (vec)(seen | (vec_bits)(load_items(run.start, last, float32) - pivot)),
              range);
    return (sm_inner_sums){total_sums(merge_sums(total, lanes.sums)), count_lanes(lanes.below),
                           count_lanes(lanes.above), any(~equal((vec)lanes.varies, splat(0)))};
}

static sm_inner_sums inner_sums(sm_run run, double pivot, sm_range range) {
    return run.float32 ? inner_sums_typed(run, pivot, range, true)
                       : inner_sums_typed(run, pivot, range, false);
}

/* What one compiled copy of the kernel does. `depth` is the length of its lists. */
typedef struct {
    bool float32, omits_nan;
    int depth;
} row_variant;

/* Each lane's extremes, outermost first. */
typedef struct {
    vec low[SM_ROW_EXTREMES], high[SM_ROW_EXTREMES];
} lane_lists;

/* NaN changes nothing. */
INLINE void offer(lane_lists *lists, vec pack, row_variant variant) {
    const bool float32 = variant.float32;
#pragma GCC unroll 4
    for (int i = variant.depth - 1; i >= 0; i--) {
        vec low = i > 0 ? pack_max(lists->low[i - 1], pack, float32) : pack;
        vec high = i > 0 ? pack_min(lists->high[i - 1], pack, float32) : pack;
        lists->low[i] = in_register(pack_min(low, lists->low[i], float32));
        lists->high[i] = in_register(pack_max(high, lists->high[i], float32));
    }
}

/* Merges the lists of lanes that are this far apart. */
INLINE void merge_lanes(lane_lists *lists, int distance, int depth, bool float32) {
    const lane_lists own = *lists;
#pragma GCC unroll 4
    for (int i = 0; i < depth; i++) {
        vec low = pack_min(own.low[i], swap_lanes(own.low[i], distance), float32);
        vec high = pack_max(own.high[i], swap_lanes(own.high[i], distance), float32);
#pragma GCC unroll 3
        for (int j = 0; j < i; j++) {
            vec other_low = swap_lanes(own.low[i - 1 - j], distance);
            vec other_high = swap_lanes(own.high[i - 1 - j], distance);
            low = pack_min(low, pack_max(own.low[j], other_low, float32), float32);
            high = pack_max(high, pack_min(own.high[j], other_high, float32), float32);
        }
        lists->low[i] = low;
        lists->high[i] = high;
    }
}

/* Leaves the whole row's extremes in lane 0, as doubles. */
INLINE void merge_all_lanes(lane_lists *lists, row_variant variant) {
#pragma GCC unroll 3
    for (int distance = LANES / 2; distance > 0; distance /= 2)
        merge_lanes(lists, distance, variant.depth, variant.float32);
    if (!variant.float32)
        return;
#pragma GCC unroll 4
    for (int i = 0; i < variant.depth; i++) {
        lists->low[i] = pack_part(lists->low[i], 0, true);
        lists->high[i] = pack_part(lists->high[i], 0, true);
    }
    merge_lanes(lists, 1, variant.depth, false);
}

typedef struct {
    lane_lists lists;
    vec_sums sums[2];
    vec_bits absent;
    vec one, minus_pivot;
} row_lanes;

/* The pack's first `seen` values have been added before. */
INLINE void add_pack(row_lanes *lanes, const char *at, int chain, ptrdiff_t seen, bool overlaps,
                     row_variant variant) {
    const bool float32 = variant.float32;
    vec pack = in_register(vec_load(at));
    vec_bits repeated = overlaps ? first_bytes(seen * sm_item_size(float32)) : (vec_bits){0};
    offer(&lanes->lists, (vec)((vec_bits)pack | repeated), variant);
#pragma GCC unroll 2
    for (int part = 0; part < pack_parts(float32); part++) {
        vec_sums *sums = &lanes->sums[float32 ? part : chain];
        vec x = float32 ? load_items(at, part * LANES, true) : pack;
        vec d = part > 0 ? x + lanes->minus_pivot : vec_fma(x, lanes->one, lanes->minus_pivot);
        vec_bits absent = {0};
        if (overlaps)
            absent = first_bytes((seen - part * LANES) * (ptrdiff_t)sizeof(double));
        if (variant.omits_nan) {
            absent |= is_nan(x);
            lanes->absent -= absent;
        }
        d = keep_where(~absent, d);
        sums->s1 = vec_fma(d, lanes->one, sums->s1);
        add_higher_powers(sums, d);
        *sums = sums_in_registers(*sums);
    }
}

/* A value that is unlikely to be an outlier: the median of three, NaN aside. */
INLINE double pivot_of(sm_run run, row_variant variant) {
    vec a = splat(sm_item(run.start, 0, variant.float32));
    vec b = splat(sm_item(run.start, 5, variant.float32));
    vec c = splat(sm_item(run.start, 10, variant.float32));
    if (variant.omits_nan) {
        a = vec_select(is_nan(a), b, a);
        a = vec_select(is_nan(a), c, a);
        for (size_t i = 1; isnan(a[0]) && i < run.count; i++)
            a = splat(sm_item(run.start, i, variant.float32));
    }
    return vec_max(vec_min(c, vec_max(b, a)), vec_min(b, a))[0];
}

INLINE bool keeps_digits(const sm_row_summary *row, double share_of_squares) {
    const sm_power_sums sums = row->sums;
    return (row->count * (sums.s2 - share_of_squares) >= sums.s1 * sums.s1) &
           sm_are_plain_squares(sums.s2);
}

static __attribute__((noinline)) bool sum_between_extremes(sm_run run, size_t per_side,
                                                           sm_row_summary *row) {
    const double low = per_side > 0 ? row->extremes[per_side - 1] : -INFINITY;
    const double high = per_side > 0 ? row->extremes[per_side] : INFINITY;
    row->pivot = row->pivot < low ? low : row->pivot > high ? high : row->pivot;
    row->sums = (sm_power_sums){0, 0, 0};
    if (low == high)
        return isfinite(low);
    const sm_range range = {low - row->pivot, high - row->pivot};
    sm_inner_sums inner = inner_sums(run, row->pivot, range);
    /* Values that tie with the innermost extremes belong to the bulk. */
    const double ties[] = {inner.below - per_side, inner.above - per_side};
    for (int side = 0; side < 2; side++) {
        double d = ties[side] != 0 ? (side ? range.high : range.low) : 0;
        inner.sums.s1 += ties[side] * d;
        inner.sums.s2 += ties[side] * d * d;
        inner.sums.s3 += ties[side] * d * d * d;
        inner.varies |= d != 0;
    }
    row->sums = inner.sums;
    return isfinite(row->pivot) &&
           (!inner.varies || keeps_digits(row, inner.sums.s2 * SM_LEAST_CENTERED_SHARE));
}

INLINE bool summarize_row(sm_run run, size_t per_side, sm_row_summary *row, row_variant variant) {
    const bool float32 = variant.float32;
    const size_t item = sm_item_size(float32), bytes = run.count * item;
    const size_t whole = (bytes - 1) / sizeof(vec) * sizeof(vec);
    const size_t paired = whole / (2 * sizeof(vec)) * (2 * sizeof(vec));
    const double pivot = pivot_of(run, variant);
    row_lanes lanes = {.one = opaque_one(), .minus_pivot = splat(-pivot)};
#pragma GCC unroll 4
    for (int i = 0; i < variant.depth; i++) {
        lanes.lists.low[i] = pack_splat(INFINITY, float32);
        lanes.lists.high[i] = pack_splat(-INFINITY, float32);
    }
    vec_sums earlier = {0};
    for (size_t at = 0;;) {
        size_t stop = sm_least(at + PACKS_PER_SUM * sizeof(vec), paired);
        for (; at < stop; at += 2 * sizeof(vec)) {
            prefetch(run.start + at, ROW_LOOKAHEAD, 2 * sizeof(vec));
            add_pack(&lanes, run.start + at, 0, 0, false, variant);
            add_pack(&lanes, run.start + at + sizeof(vec), 1, 0, false, variant);
        }
        if (at == paired)
            break;
        earlier = merge_sums(earlier, merge_sums(lanes.sums[0], lanes.sums[1]));
        lanes.sums[0] = lanes.sums[1] = (vec_sums){0};
    }
    prefetch(run.start + paired, ROW_LOOKAHEAD, 2 * sizeof(vec));
    if (paired < whole)
        add_pack(&lanes, run.start + paired, 0, 0, false, variant);
    const size_t last = bytes - sizeof(vec), seen = (whole - last) / item;
    add_pack(&lanes, run.start + last, 1, seen, true, variant);
    merge_all_lanes(&lanes.lists, variant);

    const vec_sums all = merge_sums(merge_sums(lanes.sums[0], earlier), lanes.sums[1]);
    const double squares = tree_sum(all.s2);
    sm_power_sums sums = {tree_sum(all.s1), squares, tree_sum(all.s3)};
#pragma GCC unroll 4
    for (size_t i = 0; i < (size_t)variant.depth; i++) {
        if (i >= per_side)
            break;
        row->extremes[i] = lanes.lists.low[i][0];
        row->extremes[2 * per_side - 1 - i] = lanes.lists.high[i][0];
        double low = lanes.lists.low[i][0] - pivot, high = lanes.lists.high[i][0] - pivot;
        sums.s1 -= low + high;
        sums.s2 -= low * low + high * high;
        sums.s3 -= low * low * low + high * high * high;
    }
    row->count = (ptrdiff_t)(run.count - 2 * per_side);
    if (variant.omits_nan)
        row->count -= count_lanes(lanes.absent) - (ptrdiff_t)seen;
    row->pivot = pivot;
    row->sums = sums;
    if (row->count <= 0 || isnan(squares))
        return false;
    return __builtin_expect(keeps_digits(row, squares * LEAST_SHARE_AFTER_SUBTRACTING), true) ||
           sum_between_extremes(run, per_side, row);
}

INLINE void summarize_each(sm_panel rows, size_t per_side, sm_row_summary *out,
                           row_variant variant) {
    for (size_t i = 0; i < rows.rows; i++) {
        sm_run run = {rows.start + (ptrdiff_t)i * rows.row_stride, rows.width, variant.float32};
        if (!summarize_row(run, per_side, out + i, variant))
            out[i].count = NAN;
    }
}

INLINE void summarize_rows_typed(sm_panel rows, size_t per_side, bool omit_nan, sm_row_summary *out,
                                 bool float32) {
    if (per_side > 2 && omit_nan)
        summarize_each(rows, per_side, out, (row_variant){float32, true, SM_ROW_EXTREMES});
    else if (per_side > 2)
        summarize_each(rows, per_side, out, (row_variant){float32, false, SM_ROW_EXTREMES});
    else if (omit_nan)
        summarize_each(rows, per_side, out, (row_variant){float32, true, 2});
    else
        summarize_each(rows, per_side, out, (row_variant){float32, false, 2});
}

static void summarize_rows(sm_panel rows, size_t per_side, bool omit_nan, sm_row_summary *out) {
    if (rows.float32)
        summarize_rows_typed(rows, per_side, omit_nan, out, true);
    else
        summarize_rows_typed(rows, per_side, omit_nan, out, false);
}

static bool summarize_run(sm_run run, size_t per_side, sm_row_summary *out) {
    summarize_rows((sm_panel){run.start, 0, 1, run.count, run.float32, NULL}, per_side, false, out);
    return out->count > 0;
}
