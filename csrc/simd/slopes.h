/* The derivatives of the default estimate; see passes/slopes.c. */
#include "simd/vector.h"

/* A value that is at the knee, to rounding, counts as within it. */
#define REACH (1 + 0x1p-46)

static void observe(const double *values, size_t width, sm_slope_lanes *all) {
    for (size_t i = 0; i < width; i += LANES) {
        const vec x = vec_load(values + i), one = splat(1);
        const vec u = (x - vec_load(all->center + i)) * vec_load(all->per_knee + i);
        const vec low = vec_load(all->last_low + i), high = vec_load(all->first_high + i);
        const vec clipped = keep_where(~is_nan(u), vec_clamp(u, one));
        const vec_bits beyond = less(splat(REACH), vec_abs(u));
        const vec terms[SM_SLOPE_SUMS] = {
            [SM_INSIDE] = keep_where(~beyond, clipped),
            [SM_CUBES] = clipped * clipped * clipped,
            [SM_CLIPPED] = keep_where(beyond, one),
            [SM_BELOW] = keep_where(less(x, low), one),
            [SM_AT_LOW] = keep_where(equal(x, low), one),
            [SM_ABOVE] = keep_where(less(high, x), one),
            [SM_AT_HIGH] = keep_where(equal(x, high), one),
        };
        for (int sum = 0; sum < SM_SLOPE_SUMS; sum++)
            vec_store(all->sums[sum] + i, vec_load(all->sums[sum] + i) + terms[sum]);
    }
}

static void differentiate(double *values, size_t width, const sm_slope_lanes *all) {
    for (size_t i = 0; i < width; i += LANES) {
        const vec x = vec_load(values + i);
        const vec u = (x - vec_load(all->center + i)) * vec_load(all->per_knee + i);
        const vec low = vec_load(all->last_low + i), high = vec_load(all->first_high + i);
        vec slope = keep_where(~less(x, low) & ~less(high, x), vec_load(all->if_bulk + i));
        slope = vec_select(equal(x, high), vec_load(all->if_high + i), slope);
        slope = vec_select(equal(x, low), vec_load(all->if_low + i), slope);
        const vec inner =
            vec_load(all->flat + i) * (1 - u * u) + vec_load(all->through_knee + i) * u;
        vec_store(values + i, slope + keep_where(at_most(vec_abs(u), splat(REACH)), inner));
    }
}

#define SLOPE_KERNELS {.observe = observe, .differentiate = differentiate}
