/* Kernels for weighted means. Each tests its arguments' flags outside its loop, so that the
 * compiler makes a copy of the loop for each combination. */
#include "simd/vector.h"

INLINE double term_at(sm_term term, size_t index) {
    return sm_item(term.start, term.varies ? index : 0, term.float32);
}

INLINE vec terms_from(sm_term term, size_t index, vec shared) {
    return term.varies ? load_items(term.start, index, term.float32) : shared;
}

INLINE void weigh_loop(sm_run values, sm_term centers, sm_term factors, double *out) {
    const vec center = splat(term_at(centers, 0)), factor = splat(term_at(factors, 0));
    size_t i = 0;
#pragma GCC unroll 4
    for (; i + LANES <= values.count; i += LANES) {
        prefetch(values.start + i * sm_item_size(values.float32), ROW_LOOKAHEAD, 1);
        vec x = load_items(values.start, i, values.float32);
        vec_store(out + i, (x - terms_from(centers, i, center)) * terms_from(factors, i, factor));
    }
    for (; i < values.count; i++)
        out[i] =
            (sm_item(values.start, i, values.float32) - term_at(centers, i)) * term_at(factors, i);
}

INLINE void weigh_by(sm_run values, sm_term centers, sm_term factors, double *out) {
    if (!factors.varies)
        weigh_loop(values, centers, (sm_term){factors.start, factors.float32, false}, out);
    else if (factors.float32)
        weigh_loop(values, centers, (sm_term){factors.start, true, true}, out);
    else
        weigh_loop(values, centers, (sm_term){factors.start, false, true}, out);
}

INLINE void weigh_about(sm_run values, sm_term centers, sm_term factors, double *out) {
    if (centers.varies)
        weigh_by(values, (sm_term){centers.start, false, true}, factors, out);
    else
        weigh_by(values, (sm_term){centers.start, false, false}, factors, out);
}

static void weigh(sm_run values, sm_term centers, sm_term factors, double *out) {
    if (values.float32)
        weigh_about((sm_run){values.start, values.count, true}, centers, factors, out);
    else
        weigh_about((sm_run){values.start, values.count, false}, centers, factors, out);
}

static void count_gently(sm_run values, sm_term centers, sm_term reaches, double *out) {
    const vec center = splat(term_at(centers, 0)), shared_reach = splat(term_at(reaches, 0));
    size_t i = 0;
    for (; i + LANES <= values.count; i += LANES) {
        prefetch(values.start + i * sm_item_size(values.float32), ROW_LOOKAHEAD, 1);
        vec d = load_items(values.start, i, values.float32) - terms_from(centers, i, center);
        const vec reach = terms_from(reaches, i, shared_reach);
        const vec_bits fades = less(reach, vec_abs(d));
        if (any(fades))
            d = vec_select(fades, reach * (reach / d), d);
        vec_store(out + i, d);
    }
    for (; i < values.count; i++)
        out[i] = sm_counted(sm_item(values.start, i, values.float32) - term_at(centers, i),
                            term_at(reaches, i));
}

INLINE bool has_zero_typed(sm_run run, bool float32) {
    const size_t item = sm_item_size(float32), per_pack = sizeof(vec) / item;
    vec_bits found = {0};
    size_t i = 0;
#pragma GCC unroll 4
    for (; i + per_pack <= run.count; i += per_pack) {
        prefetch(run.start + i * item, ROW_LOOKAHEAD, 1);
        vec pack = vec_load(run.start + i * item);
        found |= float32 ? (vec_bits)((vec_floats)pack == 0) : equal(pack, splat(0));
    }
    for (; i < run.count; i++)
        found[0] |= sm_item(run.start, i, float32) == 0;
    return any(found != 0);
}

static bool has_zero(sm_run run) {
    return run.float32 ? has_zero_typed(run, true) : has_zero_typed(run, false);
}

static size_t drop_weightless(sm_run values, sm_run weights, double *kept_values,
                              double *kept_weights) {
    size_t kept = 0, i = 0;
    for (; i + LANES <= values.count; i += LANES) {
        prefetch(values.start + i * sm_item_size(values.float32), ROW_LOOKAHEAD, 1);
        vec x = load_items(values.start, i, values.float32);
        vec w = load_items(weights.start, i, weights.float32);
        vec_bits counts = ~equal(w, splat(0));
        store_where(kept_values + kept, counts, x);
        kept += store_where(kept_weights + kept, counts, w);
    }
    for (; i < values.count; i++) {
        kept_values[kept] = sm_item(values.start, i, values.float32);
        kept_weights[kept] = sm_item(weights.start, i, weights.float32);
        kept += kept_weights[kept] != 0;
    }
    return kept;
}

#define WEIGHTED_KERNELS                                                                           \
    {.weigh = weigh,                                                                               \
     .count_gently = count_gently,                                                                 \
     .has_zero = has_zero,                                                                         \
     .drop_weightless = drop_weightless}
