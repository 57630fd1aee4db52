#include "math/fit.h"

#include <string.h>

#include "math/psi.h"
#include "math/ranks.h"

/* The center is origin + offset·unit, and distances from it are measured in that unit. */
typedef struct {
    double origin, offset, unit;
} frame;

static double from_center(frame at, double x) {
    return sm_distance(x, at.origin, at.unit) - at.offset;
}

/* Of the sorted values that are held, leaves exactly k a side. */
static void trim(sm_summary *summary, size_t k) {
    size_t held = summary->held_count;
    if (held <= 2 * k)
        return;
    sm_summary_spill(summary, summary->held + k, held - 2 * k);
    memmove(summary->held + k, summary->held + held - k, k * sizeof(double));
    summary->held_count = 2 * k;
}

/* What the plain mean gives if NaN or more than k infinities defeat the estimator; else 0. */
static double breakdown(const sm_summary *summary, size_t k, const double *center) {
    double non_finite = summary->non_finite + (center && !isfinite(*center) ? *center : 0);
    double infinite_sum = 0;
    size_t infinite = 0;
    for (size_t i = 0; i < summary->held_count; i++) {
        if (isinf(summary->held[i])) {
            infinite++;
            infinite_sum += summary->held[i];
        }
    }
    return non_finite != 0 || infinite > k ? non_finite + infinite_sum : 0;
}

/* Of 2k sorted extremes, the k nearest to the center are adjacent. Returns where they start. */
static size_t nearest_start(const double *extremes, size_t k, double center) {
    size_t start = 0;
    while (start < k && center - extremes[start] > extremes[start + k] - center)
        start++;
    return start;
}

/* The least, over j = k down to 0, of the sum of all but the j largest squares over z - j.
 * A far extreme's square may overflow; the minimum then ignores it, as it should. */
static double knee_squared(const double *extremes, size_t k, size_t start, frame at, double squares,
                           double budget) {
    size_t stop = start + k;
    for (size_t i = start; i < stop; i++)
        squares += from_center(at, extremes[i]) * from_center(at, extremes[i]);
    double least = squares / (budget - k);
    for (size_t j = k; j-- > 0;) {
        double below = start > 0 ? -from_center(at, extremes[start - 1]) : INFINITY;
        double above = stop < 2 * k ? from_center(at, extremes[stop]) : INFINITY;
        double next = below < above ? below : above;
        if (isinf(next))
            break;
        if (below < above)
            start--;
        else
            stop++;
        squares += next * next;
        if (squares / (budget - j) < least)
            least = squares / (budget - j);
    }
    return least;
}

static void describe(const sm_summary *summary, sm_fit *fit) {
    size_t held = summary->held_count;
    double low = 0, high = 0;
    if (held > 0) {
        fit->least = low = summary->held[0];
        fit->greatest = high = summary->held[held - 1];
    }
    if (isinf(low) || isinf(high)) {
        fit->mean = low + high;
        fit->deviation = INFINITY;
        return;
    }
    sm_moments all = summary->bulk;
    sm_moments_add(&all, summary->held, held);
    sm_describe(all, fit);
}

/* The sums of the bulk's distances from the center. Its unit must be the frame's. */
static sm_power_sums bulk_sums(sm_moments bulk, frame at) {
    double shift = from_center(at, bulk.pivot) + bulk.offset;
    return sm_move_sums((sm_power_sums){0, bulk.m2, bulk.m3}, bulk.count, shift);
}

/* The estimate, from the sums of all the clipped distances and the knee's square. */
static double value_from(frame at, sm_power_sums clipped, double squared, double count) {
    /* s·psi(d/s) = d - d^3 / (3·knee^2), as s = knee/sqrt(2). */
    double correction = squared > 0 ? (clipped.s1 - clipped.s3 / (3 * squared)) / count : 0;
    return sm_displace(at.origin, at.offset + correction, at.unit);
}

/* The same from the bulk's sums. */
static double value_at(const sm_summary *summary, frame at, sm_power_sums sums, double squared) {
    double knee = sqrt(squared);
    for (size_t i = 0; i < summary->held_count; i++) {
        double d = sm_clamp(from_center(at, summary->held[i]), knee);
        sums.s1 += d;
        sums.s3 += d * d * d;
    }
    return value_from(at, sums, squared, summary->count);
}

/* The gaps between the bulk and the nearer innermost extreme, in the frame's unit, which must be
 * the bulk's. */
static sm_gaps gaps_of(sm_moments bulk, double last_low, double first_high) {
    const frame about_bulk = {bulk.pivot, bulk.offset, bulk.unit};
    const double nearer =
        fmin(-from_center(about_bulk, last_low), from_center(about_bulk, first_high));
    return sm_gaps_of(bulk.count, bulk.m2, nearer);
}

/* Fills the gentle mean's value, reach and `clipped`, given its center and knee. `bulk_sum` and
 * `reach` are in the frame's unit. The k extremes a side need not be sorted. */
static void fit_gently(const sm_summary *summary, frame at, double bulk_sum, double reach,
                       sm_tuning tuning, sm_fit *fit) {
    const size_t held = summary->held_count;
    const bool is_flat = sm_is_flat(tuning, fit->center, fit->knee, fit->count);
    const double least_reach = is_flat ? sm_flat_reach(fit->center) : 0;
    fit->reach = tuning.booleans ? INFINITY : sm_larger(reach * at.unit, least_reach);

    /* The frame's unit suits the bulk's squares, and a far value that counts could overflow in it.
     * Nothing is squared here, so a unit is needed only near the top of the range. */
    double farthest = 0;
    for (size_t i = 0; i < held && fit->reach > 0x1p900; i++)
        farthest = sm_larger(farthest, fabs(summary->held[i] - fit->center));
    const bool is_huge = at.unit > 1 || fabs(fit->center) > 0x1p900 || farthest > 0x1p900;
    const double unit = is_huge ? 0x1p100 : 1, rescaled = at.unit / unit;
    const frame wide = {at.origin, at.offset * rescaled, unit};
    /* The reach itself may be beyond the range of double, and still finite in this unit. */
    const double wide_reach =
        is_huge ? sm_larger(reach * rescaled, is_flat ? sm_flat_reach(fit->center / unit) : 0)
                : fit->reach;

    double total = bulk_sum * rescaled;
    size_t first_unseen = 0;
    if (held > 2 * SM_FEW_EXTREMES && !is_huge) {
        /* The vector kernel soon shows whether many extremes all count in full. */
        const sm_range within = {wide.offset - wide_reach, wide.offset + wide_reach};
        const sm_inner_sums inner =
            sm_run_kernels_in_use->inner_sums(sm_doubles(summary->held, held), wide.origin, within);
        if (inner.below + inner.above == 0) {
            total += inner.sums.s1 - held * wide.offset;
            first_unseen = held;
        }
    }
    fit->clipped = 0;
    for (size_t i = first_unseen; i < held; i++) {
        const double distance = from_center(wide, summary->held[i]);
        total += sm_counted(distance, wide_reach);
        fit->clipped += fabs(distance) > wide_reach;
    }
    fit->value = sm_displace(wide.origin, wide.offset + total / fit->count, unit);
    if (tuning.booleans)
        fit->value = sm_exact_share(fit->value, fit->count);
}

static void look_for_erasure(const sm_summary *summary, sm_tuning tuning, const sm_fit *fit) {
    if (!sm_watches_erasure(tuning) || !sm_is_flat(tuning, fit->center, fit->knee, fit->count))
        return;
    for (size_t i = 0; i < summary->held_count; i++)
        if (sm_is_erased(tuning, fit->center, fit->knee, summary->held[i]))
            sm_report_erasure(tuning);
}

typedef struct {
    double knee, squared;
    sm_inner_sums inner; /* of the extremes within the knee, about the center */
} knee_search;

/* Given which values lie beyond the knee, its square is the others' squares over what is left of
 * the budget. Any guess gives a knee that is too large, so that repeating this (which is Newton's
 * method) falls to the true one, and ends when no more values pass beyond it. */
static bool find_knee(knee_search *search, sm_run extremes, frame at, double bulk_squares,
                      double budget) {
    /* Newton's method needs a handful. If it has not ended by then, the sorted fit takes over. */
    enum { MOST_STEPS = 24 };
    double beyond = -1;
    for (int step = 0; step < MOST_STEPS; step++) {
        const double knee = search->knee;
        if (!sm_are_plain_squares(knee * knee))
            return false;
        sm_range within = {nextafter(at.offset - knee, -INFINITY),
                           nextafter(at.offset + knee, INFINITY)};
        sm_inner_sums inner = sm_run_kernels_in_use->inner_sums(extremes, at.origin, within);
        const double clipped = inner.below + inner.above;
        inner.sums = sm_move_sums(inner.sums, extremes.count - clipped, -at.offset);
        search->inner = inner;
        if (clipped == beyond)
            return true;
        beyond = clipped < budget ? clipped : -1;
        search->squared = clipped < budget ? (bulk_squares + inner.sums.s2) / (budget - clipped)
                                           : 4 * knee * knee;
        search->knee = sqrt(search->squared);
    }
    return false;
}

/* Fits many extremes of ordinary size without sorting them; else returns false. */
static bool fit_unsorted(const sm_summary *summary, sm_tuning tuning, const double *center,
                         sm_fit *fit) {
    const sm_moments bulk = summary->bulk;
    const double origin = center ? *center : bulk.pivot;
    if (summary->non_finite != 0 || bulk.unit > 1 ||
        !(fabs(bulk.pivot - origin) < SM_GREATEST_PLAIN_SPREAD))
        return false;
    sm_moments plain = bulk;
    sm_moments_rescale(&plain, 1);
    const frame at = {origin, center ? 0 : plain.offset, 1};
    const sm_power_sums of_bulk = bulk_sums(plain, at);
    const sm_run extremes = sm_doubles(summary->held, summary->held_count);
    /* Any start will do. The knee most often lies a little beyond the innermost extremes. */
    const double *innermost = summary->held + extremes.count / 2;
    knee_search found = {
        .knee = 1.5 * sm_larger(fabs(innermost[-1] - at.origin), fabs(innermost[0] - at.origin))};
    if (!find_knee(&found, extremes, at, of_bulk.s2, sm_budget(tuning, summary->count)))
        return false;
    const sm_inner_sums inner = found.inner;
    fit->center = at.origin;
    fit->knee = fit->reach = found.knee;
    fit->last_low = innermost[-1];
    fit->first_high = innermost[0];
    if (!sm_is_default(tuning)) {
        const sm_gaps gaps = gaps_of(plain, fit->last_low, fit->first_high);
        fit_gently(summary, at, of_bulk.s1, sm_reach(found.knee, gaps, extremes.count / 2), tuning,
                   fit);
        return true;
    }
    const double net = (inner.above - inner.below) * found.knee;
    const sm_power_sums clipped = {of_bulk.s1 + inner.sums.s1 + net, 0,
                                   of_bulk.s3 + inner.sums.s3 + net * found.squared};
    fit->value = value_from(at, clipped, found.squared, summary->count);
    fit->clipped = inner.below + inner.above;
    look_for_erasure(summary, tuning, fit);
    return true;
}

double sm_value_at(const sm_summary *summary, double center, double knee) {
    sm_moments bulk = summary->bulk;
    sm_moments_rescale(&bulk, sm_larger(bulk.unit, sm_unit_for(knee)));
    frame at = {center, 0, bulk.unit};
    knee /= at.unit;
    return value_at(summary, at, bulk_sums(bulk, at), knee * knee);
}

static sm_fit blank_fit(double count) {
    sm_fit fit = {.count = count, .knee = NAN, .mean = NAN, .deviation = NAN, .skewness = NAN};
    fit.reach = fit.least = fit.greatest = fit.last_low = fit.first_high = NAN;
    return fit;
}

/* The held values must be in ascending order. It trims k a side. */
static sm_fit fit_sorted(sm_summary *summary, size_t k, sm_tuning tuning, const double *center,
                         bool with_details) {
    const double count = summary->count;
    sm_fit fit = blank_fit(count);
    trim(summary, k);
    fit.value = fit.center = count == 0 ? NAN : breakdown(summary, k, center);
    if (fit.value != 0)
        return fit;

    /* The knee is about as large as the spread of all but the k farthest values. */
    const double *extremes = summary->held;
    sm_moments bulk = summary->bulk;
    fit.center = center ? *center : bulk.pivot;
    size_t start = nearest_start(extremes, k, fit.center);
    double spread = fabs(bulk.pivot - fit.center);
    if (k > 0)
        spread = sm_larger(spread, sm_larger(fabs(extremes[start] - fit.center),
                                             fabs(extremes[start + k - 1] - fit.center)));
    sm_moments_rescale(&bulk, sm_larger(bulk.unit, sm_unit_for(spread)));
    frame at = {fit.center, center ? 0 : bulk.offset, bulk.unit};

    sm_power_sums sums = bulk_sums(bulk, at);
    double squared = knee_squared(extremes, k, start, at, sums.s2, sm_budget(tuning, count));
    double knee = sqrt(squared);
    fit.knee = fit.reach = knee * at.unit;
    if (k > 0) {
        fit.last_low = extremes[k - 1];
        fit.first_high = extremes[k];
    }
    if (sm_is_default(tuning)) {
        for (size_t i = 0; i < 2 * k; i++)
            fit.clipped += fabs(from_center(at, extremes[i])) > knee;
        fit.value = value_at(summary, at, sums, squared);
        look_for_erasure(summary, tuning, &fit);
    } else {
        const sm_gaps gaps = k > 0 ? gaps_of(bulk, fit.last_low, fit.first_high) : (sm_gaps){0, 0};
        fit_gently(summary, at, sums.s1, sm_reach(knee, gaps, k), tuning, &fit);
    }
    if (with_details)
        describe(summary, &fit);
    return fit;
}

sm_fit sm_fit_summary(sm_summary *summary, size_t per_side, sm_tuning tuning, const double *center,
                      bool with_details) {
    const size_t k = sm_least(sm_trimmed(tuning, summary->count), per_side);
    if (k > SM_FEW_EXTREMES) {
        if (!sm_summary_is_settled(summary, k))
            sm_summary_settle(summary, k);
        sm_fit fit = blank_fit(summary->count);
        if (fit_unsorted(summary, tuning, center, &fit)) {
            if (with_details) {
                sm_select(summary->held, k, 0);
                sm_select(summary->held + k, k, k - 1);
                describe(summary, &fit);
            }
            return fit;
        }
    }
    sm_summary_sort(summary, per_side);
    return fit_sorted(summary, k, tuning, center, with_details);
}

double sm_mean_of_run(sm_run run, sm_tuning tuning, const double *center) {
    sm_small_summary local = {.room = {0}};
    size_t per_side = sm_trimmed(tuning, run.count);
    sm_summary_add(&local.summary, per_side, run);
    return sm_fit_summary(&local.summary, per_side, tuning, center, false).value;
}
