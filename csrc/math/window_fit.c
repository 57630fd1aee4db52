/* Except where a comment says otherwise, numbers here are distances from the set's pivot, in the
 * set's unit. */
#include "math/window_fit.h"

/* Newton's method needs one or two from the last window's knee, and a handful from afar. */
enum { MOST_STEPS = 32 };

static void look_between(sm_leaves *leaves, const sm_ordered_sums *set, size_t first, size_t stop) {
    *leaves = (sm_leaves){.first = first,
                          .stop = stop,
                          .inside = sm_ordered_between(set, first, stop),
                          .below = sm_ordered_between(set, 0, first).count};
}

/* How many leaves lie nearer the start than this distance. That is most often the `guess`. */
static size_t leaves_below(const sm_ordered_sums *set, double distance, size_t guess) {
    const bool is_right = (guess == 0 || set->distances[guess - 1] < distance) &&
                          (guess == set->size || set->distances[guess] >= distance);
    return is_right ? guess : sm_count_below(set->distances, set->size, distance);
}

/* Makes `leaves` those within the radius of the center. Returns whether they were others. */
static bool look_within(sm_leaves *leaves, const sm_ordered_sums *set, double center,
                        double radius) {
    const size_t first = leaves_below(set, center - radius, leaves->first);
    const size_t stop = leaves_below(set, center + radius, leaves->stop);
    if (first == leaves->first && stop == leaves->stop)
        return false;
    look_between(leaves, set, first, stop);
    return true;
}

void sm_candidates_start(sm_candidates *known, sm_fit fit) {
    const sm_ordered_sums *set = &known->set;
    const double center = sm_distance(fit.center, set->pivot, set->unit);
    look_within(&known->within_knee, set, center, fit.knee / set->unit);
    known->has_changed = true;
}

void sm_candidates_change(sm_candidates *known, double x, double change) {
    const size_t leaf = sm_ordered_change(&known->set, x, change);
    sm_fading_change(&known->fading, &known->set, leaf, change);
    known->has_changed = true;
}

/* Brings what the last window found up to date, for one that trims k values a side. */
static void catch_up(sm_candidates *known, size_t k, bool is_gentle) {
    const sm_ordered_sums *set = &known->set;
    if (!known->has_changed && k == known->k)
        return;
    known->has_changed = false;
    known->k = k;
    known->trimmed = sm_ordered_trimmed(set, k);
    look_between(&known->within_knee, set, known->within_knee.first, known->within_knee.stop);
    if (!is_gentle)
        return;
    look_between(&known->within_reach, set, known->within_reach.first, known->within_reach.stop);
    if (k > 0) {
        known->last_low = set->distances[sm_ordered_leaf_of(set, k - 1)];
        known->first_high = set->distances[sm_ordered_leaf_of(set, sm_ordered_count(set) - k)];
    }
}

/* ---- The center and the knee ---- */

typedef struct {
    double count, center, knee, knee_squared;
    double clipped;     /* how many values lie beyond the knee */
    sm_power_sums sums; /* of the others, about the center */
} window_scale;

/* Newton's method must start with at most k values beyond the knee. The range grows only as far as
 * that takes, because on a steep series each step would shed only a few of any surplus leaves. */
static void widen_knee(sm_candidates *known) {
    const sm_ordered_sums *set = &known->set;
    sm_leaves *within = &known->within_knee;
    for (size_t more = 1; sm_ordered_count(set) - within->inside.count > known->k; more *= 2)
        look_between(within, set, within->first - sm_least(more, within->first),
                     sm_least(within->stop + more, set->size));
}

/* As in find_knee of fit.c: given which values lie beyond the knee, its square is the others'
 * squares over what is left of the budget. That is repeated until the two agree. Returns false if
 * the sums have lost their digits. */
static bool find_knee(sm_candidates *known, sm_terms bulk, double budget, window_scale *scale) {
    widen_knee(known);
    for (int step = 0; step < MOST_STEPS; step++) {
        const sm_terms raw = sm_add_terms(bulk, known->within_knee.inside);
        scale->sums = sm_terms_about(raw, scale->center);
        scale->clipped = scale->count - raw.count;
        if (scale->clipped > known->k || scale->sums.s2 < 0)
            return false; /* exact sums could give neither */
        scale->knee_squared = scale->sums.s2 / (budget - scale->clipped);
        scale->knee = sqrt(scale->knee_squared);

        /* A value that is at the knee, to some tens of roundings, counts as within it. */
        const double radius = scale->knee * (1 + 0x1p-46) + DBL_MIN;
        if (look_within(&known->within_knee, &known->set, scale->center, radius))
            continue;

        /* A knee of 0 is sure only if every value within it is the pivot itself. */
        if (raw.s2 == 0 && scale->center == 0)
            return true;
        return sm_are_plain_squares(scale->sums.s2) &&
               scale->sums.s2 >= raw.s2 * SM_LEAST_CENTERED_SHARE;
    }
    return false;
}

/* ---- The default ---- */

/* The sum of what the distances from the center count as. Each is cut at the knee, and then counts
 * as d - d^3 / (3·knee^2). */
static double default_total(const sm_candidates *known, window_scale scale) {
    if (scale.knee == 0)
        return 0;
    const double below = known->within_knee.below, above = scale.clipped - below;
    const double at_knee = (above - below) * scale.knee;
    const double cubes = scale.sums.s3 + at_knee * scale.knee_squared;
    return scale.sums.s1 + at_knee - cubes / (3 * scale.knee_squared);
}

/* Only the nearest value beyond the noise, on either side, needs a look. Distances could be out of
 * range here, so this works on the values themselves. */
static void look_for_erasure(const sm_ordered_sums *set, window_scale scale, sm_tuning tuning) {
    const double center = sm_displace(set->pivot, scale.center, set->unit);
    const double knee = scale.knee * set->unit;
    if (!sm_is_flat(tuning, center, knee, scale.count))
        return;
    const double noise = sm_noise_of_flat(tuning, center, knee);
    const double lowest_noise = center - noise, past_noise = nextafter(center + noise, INFINITY);
    const double ranks[2] = {sm_ordered_count_below(set, lowest_noise) - 1,
                             sm_ordered_count_below(set, past_noise)};
    for (int side = 0; side < 2; side++)
        if (ranks[side] >= 0 && ranks[side] < sm_ordered_count(set) &&
            sm_is_erased(tuning, center, knee, set->values[sm_ordered_leaf_of(set, ranks[side])]))
            sm_report_erasure(tuning);
}

/* ---- The gentle mean ---- */

static double gentle_reach(const sm_candidates *known, sm_terms bulk, window_scale scale,
                           sm_tuning tuning) {
    /* The center is the mean of the values that are not trimmed. */
    const sm_terms kept = sm_add_terms(bulk, known->trimmed);
    const double squares = sm_larger(sm_terms_about(kept, scale.center).s2, 0);
    const double nearer = fmin(scale.center - known->last_low, known->first_high - scale.center);
    const double reach = sm_reach(scale.knee, sm_gaps_of(kept.count, squares, nearer), known->k);

    const double from_zero = known->set.pivot / known->set.unit + scale.center;
    const bool is_flat = sm_is_flat(tuning, from_zero, scale.knee, scale.count);
    return is_flat ? sm_larger(reach, sm_flat_reach(from_zero)) : reach;
}

/* Like default_total. It is NaN if the reach is out of the unit's range. */
static double gentle_total(sm_candidates *known, sm_terms bulk, window_scale scale,
                           sm_tuning tuning) {
    const double reach = gentle_reach(known, bulk, scale, tuning);
    if (!sm_are_plain_squares(reach * reach))
        return NAN;
    sm_leaves *within = &known->within_reach;
    look_within(within, &known->set, scale.center, reach);
    const sm_terms in_full = sm_add_terms(bulk, within->inside);
    const double total = sm_terms_about(in_full, scale.center).s1;
    if (in_full.count == scale.count)
        return total;
    return total + sm_fading_total(&known->fading, &known->set, within->first, within->stop,
                                   scale.center, reach);
}

/* ---- The estimate ---- */

double sm_fit_window(sm_candidates *known, sm_terms bulk, sm_tuning tuning) {
    const sm_ordered_sums *set = &known->set;
    const double count = bulk.count + sm_ordered_count(set), budget = sm_budget(tuning, count);
    const size_t k = sm_trimmed_at(budget);
    catch_up(known, k, tuning.gentle);

    window_scale scale = {.count = count,
                          .center = (bulk.s1 + known->trimmed.s1) / (count - 2 * k)};
    if (!find_knee(known, bulk, budget, &scale))
        return NAN;
    if (scale.clipped > 0 && sm_watches_erasure(tuning))
        look_for_erasure(set, scale, tuning);

    const double total =
        tuning.gentle ? gentle_total(known, bulk, scale, tuning) : default_total(known, scale);
    return sm_displace(set->pivot, scale.center + total / count, set->unit);
}

double sm_plain_mean_of_window(const sm_candidates *known, sm_terms bulk) {
    const sm_ordered_sums *set = &known->set;
    const sm_terms all = sm_add_terms(bulk, sm_ordered_all(set));
    /* About 0 the sum is that of the values themselves, so that whole numbers stay exact. */
    const bool suits = set->pivot == 0 && (all.s2 == 0 || sm_are_plain_squares(all.s2));
    return suits ? all.s1 / all.count * set->unit : NAN;
}
