/* The derivatives of the default and the gentle mean; see passes/slopes.c. */
#include "simd/vector.h"

/* A value that is at the knee, to rounding, counts as within it. Ties often lie exactly there. */
#define AT_THE_KNEE (1 + 0x1p-46)

INLINE vec from_the_center(vec x, const sm_slope_lanes *all, size_t lane) {
    return (x - vec_load(all->center + lane)) - vec_load(all->center_rest + lane);
}

INLINE void add_to_lanes(sm_slope_lanes *all, int sum, size_t lane, vec terms) {
    vec_store(all->sums[sum] + lane, vec_load(all->sums[sum] + lane) + terms);
}

static void observe(const double *values, size_t width, bool gentle, sm_slope_lanes *all) {
    for (size_t i = 0; i < width; i += LANES) {
        const vec x = vec_load(values + i), one = splat(1);
        const vec d = from_the_center(x, all, i), u = d * vec_load(all->per_knee + i);
        const vec clipped = keep_where(~is_nan(u), vec_clamp(u, one));
        const vec_bits beyond = less(splat(AT_THE_KNEE), vec_abs(u));
        add_to_lanes(all, SM_INSIDE, i, keep_where(~beyond, clipped));
        add_to_lanes(all, SM_CLIPPED, i, keep_where(beyond, one));

        /* If nothing is trimmed, these two are NaN, and every value counts as between them. */
        const vec low = vec_load(all->last_low + i), high = vec_load(all->first_high + i);
        const vec between = keep_where(~at_most(x, low) & ~at_most(high, x), clipped);
        add_to_lanes(all, SM_BELOW, i, keep_where(less(x, low), one));
        add_to_lanes(all, SM_AT_LOW, i, keep_where(equal(x, low), one));
        add_to_lanes(all, SM_ABOVE, i, keep_where(less(high, x), one));
        add_to_lanes(all, SM_AT_HIGH, i, keep_where(equal(x, high), one));
        add_to_lanes(all, SM_BETWEEN, i, between);

        if (gentle) {
            const vec reach = vec_load(all->reach + i), ratio = reach / d;
            const vec_bits is_far = less(reach, vec_abs(d));
            add_to_lanes(all, SM_BETWEEN_SQUARES, i, between * between);
            add_to_lanes(all, SM_FADED, i, keep_where(is_far, ratio));
            add_to_lanes(all, SM_FADED_LOSS, i, keep_where(is_far, 1 + ratio * ratio));
        } else {
            add_to_lanes(all, SM_CUBES, i, clipped * clipped * clipped);
        }
    }
}

static void differentiate(double *values, size_t width, bool gentle, const sm_slope_lanes *all) {
    for (size_t i = 0; i < width; i += LANES) {
        const vec x = vec_load(values + i);
        const vec d = from_the_center(x, all, i), u = d * vec_load(all->per_knee + i);
        const vec_bits inside = at_most(vec_abs(u), splat(AT_THE_KNEE));
        const vec inner_u = keep_where(inside, u);

        vec direct = keep_where(inside, 1 - u * u), as_bulk = vec_load(all->if_bulk + i);
        if (gentle) {
            const vec reach = vec_load(all->reach + i), ratio = reach / d;
            direct = vec_select(less(reach, vec_abs(d)), -(ratio * ratio), splat(1));
            as_bulk += vec_load(all->bulk_per_u + i) * inner_u;
        }
        const vec low = vec_load(all->last_low + i), high = vec_load(all->first_high + i);
        vec slope = keep_where(~less(x, low) & ~less(high, x), as_bulk);
        slope = vec_select(equal(x, high), vec_load(all->if_high + i), slope);
        slope = vec_select(equal(x, low), vec_load(all->if_low + i), slope);
        slope += vec_load(all->flat + i) * direct + vec_load(all->through_knee + i) * inner_u;
        vec_store(values + i, slope);
    }
}

#define SLOPE_KERNELS {.observe = observe, .differentiate = differentiate}
