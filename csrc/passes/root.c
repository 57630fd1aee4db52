#include "passes/root.h"

#include <math.h>

#include "math/psi.h"

/* After so many steps, every other one halves the number of floats in the bracket. There are fewer
 * than 2^64 of those, so the search ends even where Newton's method crawls. */
enum { FREE_NEWTON_STEPS = 8 };
/* The error that the last step may leave, in units of the scale: under one rounding. */
#define TOLERANCE 1e-16

sm_root_search sm_start_root(double start, double scale) {
    const double theta = !isfinite(scale) ? NAN : isfinite(start) ? start : 0;
    return (sm_root_search){scale, theta, -INFINITY, INFINITY, NAN, 0};
}

static void end_at(sm_root_search *search, double root) {
    search->root = root;
    search->theta = NAN;
}

/* Turns a float's bits into its rank among all floats, and a rank back into bits. */
static int64_t reflect(int64_t bits) { return bits < 0 ? INT64_MIN - bits : bits; }

/* The float that has as many floats between it and `low` as between it and `high`. */
static double middle_float(double low, double high) {
    union {
        double value;
        int64_t bits;
    } a = {low}, b = {high}, middle;
    const int64_t first = reflect(a.bits), last = reflect(b.bits);
    /* This is (first + last)/2, rounded down, without the sum that could overflow. */
    middle.bits = reflect((first >> 1) + (last >> 1) + (first & last & 1));
    return middle.value;
}

/* If half of the values lie beyond one knee, and the gap to the other half has room for both knees,
 * the sum is 0 on a whole stretch. The root is then the middle of the gap. */
static bool find_flat_root(const sm_tally *tally, double scale, double *middle) {
    const bool half_above = 2 * tally->above == tally->count;
    if (!half_above && 2 * tally->below != tally->count)
        return false;
    const double left = half_above ? tally->greatest_not_above : tally->greatest_below;
    const double right = half_above ? tally->least_above : tally->least_not_below;
    /* Halves keep the difference and the sum of huge values finite. */
    *middle = left / 2 + right / 2;
    return right / 2 - left / 2 >= SM_KNEE * scale;
}

/* Whether Newton's step, which is in units of the scale, ends as near the root as a float can. */
static bool is_last_step(const sm_root_search *search, double step, double slope, double count) {
    if (!(slope > 0))
        return false;
    /* |psi''| is at most sqrt(2), which bounds the error that the step leaves. */
    if (step * step * count <= TOLERANCE * slope)
        return true;
    /* Far from 0, floats are too sparse for that. If the slope can change but little over the step,
     * the root is under two steps away. So a step too short to move theta ends the search too. */
    return 4 * fabs(step) * count <= slope && search->theta + search->scale * step == search->theta;
}

void sm_step_root(sm_root_search *search, const sm_tally *tally) {
    const double theta = search->theta, inside = tally->count - tally->below - tally->above;
    /* The sum of psi, and the sum of its derivative 1 - u^2/2. */
    const double at_knee = 2 * SM_KNEE / 3;
    const double total = (tally->above - tally->below) * at_knee + (tally->s1 - tally->s3 / 6);
    const double slope = inside - tally->s2 / 2;
    const double step = total / slope, newton = theta + search->scale * step;
    const bool newton_has_turn = search->steps < FREE_NEWTON_STEPS || search->steps % 2 == 1;
    search->steps++;
    if (total > 0)
        search->low = theta;
    else
        search->high = theta;

    double middle;
    if (isnan(total) || tally->count == 0) {
        end_at(search, NAN);
    } else if (find_flat_root(tally, search->scale, &middle)) {
        end_at(search, middle);
    } else if (total == 0) {
        end_at(search, theta);
    } else if (is_last_step(search, step, slope, tally->count)) {
        end_at(search, newton);
    } else if (newton_has_turn && search->low < newton && newton < search->high) {
        search->theta = newton;
    } else if (search->low == DBL_MAX) {
        end_at(search, INFINITY); /* most of the values are infinite */
    } else if (search->high == -DBL_MAX) {
        end_at(search, -INFINITY);
    } else if (nextafter(search->low, search->high) == search->high) {
        /* A scale below the spacing of floats can leave the root between two of them. It is then
         * at the one on which the middle values lie. */
        const bool at_middle = 2 * fmax(tally->below, tally->above) <= tally->count;
        const double other_end = total > 0 ? search->high : search->low;
        end_at(search, at_middle ? theta : other_end);
    } else {
        search->theta = middle_float(search->low, search->high);
    }
}
