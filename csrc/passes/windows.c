/* The general route for rolling windows. It fits those that the vector kernels have left as NaN.
 *
 * Fitting a window from its own summary reads all its values, so that is done only for the first
 * window of a bundle. The windows that follow share most of those values (the overlap), and each is
 * pieced together from two kinds of value:
 *
 * - The bulk lies between the overlap's extremes, and so is trimmed or clipped in none of the
 *   bundle's windows. Running sums describe it.
 * - The candidates are all the others. They are kept in order, in a tree of partial sums.
 *
 * All these sums measure distances from one pivot in one unit, which suit the first window. A later
 * window can be so unlike it that its sums lose their digits, as when a marker for no data enters
 * and the knee grows by 1e300. Such a window is skipped, and the bundle goes on. The first one that
 * was skipped then starts a bundle of its own, which serves all that are like it. So data that
 * swings between two magnitudes is read twice, however often it swings. */
#include "passes/windows.h"

#include <stdlib.h>

#include "math/ordered_sums.h"
#include "math/ranks.h"

enum {
    /* A window with fewer values is fitted from its summary sooner than from a tree. */
    FEWEST_FOR_A_TREE = 12,
    /* A bundle ends when this fraction of its first window has entered or left. A longer bundle
     * has a shorter overlap, which sends more of the values to the tree. */
    VALUES_PER_CHANGE = 2,
    /* Newton's method needs one or two from the last window's knee, and a handful from afar. */
    MOST_STEPS = 32,
    /* A window of a bundle takes about as long as this many values of a summary. */
    WORK_PER_WINDOW = 16,
};

/* What all the bundles of one call share. */
typedef struct {
    sm_windows windows;
    double *estimates;
    sm_worker *worker;
    double *present;        /* the values that are not NaN */
    double *listed;         /* room for the candidates of a bundle */
    sm_terms *leaving_bulk; /* entry i sums a bundle's bulk from its leaving value i on */
} walk;

/* ---- Moving from window to window ---- */

typedef struct {
    size_t index;       /* of the window, and of its first value */
    size_t first, stop; /* its range among the values that are not NaN */
    size_t plus_infinities, minus_infinities;
} cursor;

static size_t count_at(cursor at) { return at.stop - at.first; }

static void take_in(cursor *at, double x) {
    at->stop += !isnan(x);
    at->plus_infinities += x == INFINITY;
    at->minus_infinities += x == -INFINITY;
}

static void advance(cursor *at, sm_windows windows) {
    const double leaving = windows.values[at->index];
    at->first += !isnan(leaving);
    at->plus_infinities -= leaving == INFINITY;
    at->minus_infinities -= leaving == -INFINITY;
    take_in(at, windows.values[at->index + windows.window]);
    at->index++;
}

static bool lacks_an_estimate(const walk *self, cursor at) {
    return isnan(self->estimates[at.index]) && count_at(at) >= self->windows.min_count;
}

/* Whether the window has more infinities than the estimator withstands. */
static bool is_defeated(cursor at, sm_tuning tuning) {
    const size_t infinities = at.plus_infinities + at.minus_infinities;
    return infinities > 0 && infinities > sm_trimmed(tuning, count_at(at));
}

static bool needs_a_fit(const walk *self, cursor at) {
    return lacks_an_estimate(self, at) && !is_defeated(at, self->windows.tuning);
}

/* ---- Fitting one window of a bundle ---- */

/* The candidates, and what the last window found among them. The next most often finds the same. */
typedef struct {
    sm_ordered_sums set;
    bool has_changed;   /* whether a candidate has entered or left since */
    size_t k;           /* how many values that window trimmed from each side */
    double trimmed;     /* the sum of the candidates' distances, without k a side */
    size_t first, stop; /* the leaves within the knee */
    sm_terms inside;    /* their sums */
    double below;       /* how many values lie before those leaves */
} candidates;

static void look_between(candidates *known, size_t first, size_t stop) {
    known->first = first;
    known->stop = stop;
    known->inside = sm_ordered_between(&known->set, first, stop);
    known->below = sm_ordered_between(&known->set, 0, first).count;
}

/* How many leaves lie nearer the start than this distance. That is most often the `guess`. */
static size_t leaves_below(const sm_ordered_sums *set, double distance, size_t guess) {
    const bool is_right = (guess == 0 || set->distances[guess - 1] < distance) &&
                          (guess == set->size || set->distances[guess] >= distance);
    return is_right ? guess : sm_count_below(set->distances, set->size, distance);
}

/* Brings what the last window found up to date, as a start for one that trims k values a side. */
static void catch_up(candidates *known, size_t k) {
    const sm_ordered_sums *set = &known->set;
    if (known->has_changed || k != known->k) {
        known->has_changed = false;
        known->k = k;
        known->trimmed = sm_ordered_trimmed(set, k);
        look_between(known, known->first, known->stop);
    }
    /* Newton's method must start with at most k values beyond the knee. The range grows only as far
     * as that takes, because on a steep series each step sheds only a few of the surplus leaves. */
    for (size_t more = 1; sm_ordered_count(set) - known->inside.count > k; more *= 2)
        look_between(known, known->first - sm_least(more, known->first),
                     sm_least(known->stop + more, set->size));
}

/* The estimate of the candidates and the bulk together, or NaN if their sums lose digits.
 *
 * The knee is found as in find_knee of math/fit.c. Given which values lie beyond it, its square is
 * the others' squares over what is left of the budget. That is repeated until the two agree. */
static double fit_window(candidates *known, sm_terms bulk, sm_tuning tuning) {
    const sm_ordered_sums *set = &known->set;
    const double count = bulk.count + sm_ordered_count(set), budget = sm_budget(tuning, count);
    const size_t k = sm_trimmed_at(budget);
    catch_up(known, k);
    const double center = (bulk.s1 + known->trimmed) / (count - 2 * k);

    for (int step = 0; step < MOST_STEPS; step++) {
        /* The values within the knee: their sums about the pivot, and then about the center. */
        const sm_terms raw = sm_add_terms(bulk, known->inside);
        const sm_power_sums sums =
            sm_move_sums((sm_power_sums){raw.s1, raw.s2, raw.s3}, raw.count, -center);
        const double clipped = count - raw.count;
        if (clipped > k || sums.s2 < 0)
            return NAN; /* exact sums could give neither */

        const double squared = sums.s2 / (budget - clipped), knee = sqrt(squared);
        /* A value that is at the knee, to some tens of roundings, counts as within it. */
        const double edge = knee * (1 + 0x1p-46) + DBL_MIN;
        const size_t first = leaves_below(set, center - edge, known->first);
        const size_t stop = leaves_below(set, center + edge, known->stop);
        if (first != known->first || stop != known->stop) {
            look_between(known, first, stop);
            continue;
        }

        if (raw.s2 == 0 && center == 0)
            return set->pivot; /* every value that counts is the pivot itself */
        const bool is_in_range = sm_are_plain_squares(sums.s2);
        const bool keeps_digits = sums.s2 >= raw.s2 * SM_LEAST_CENTERED_SHARE;
        if (!is_in_range || !keeps_digits)
            return NAN;

        /* Each distance d counts as d - d^3 / (3·knee^2), with those beyond the knee put at it. */
        const double above = clipped - known->below;
        const double at_knee = (above - known->below) * knee;
        const double total = sums.s1 + at_knee - (sums.s3 + at_knee * squared) / (3 * squared);
        return sm_displace(set->pivot, center + total / count, set->unit);
    }
    return NAN;
}

/* ---- Bundles ---- */

typedef struct {
    cursor start, last; /* the window that was fitted from its summary, and the last to be fitted */
    size_t most_values; /* in any window after the start */
    sm_range bulk_range;
    sm_terms later_bulk; /* the sums of the overlap's bulk, and of what has entered it so far */
    candidates known;
} bundle;

static bool is_bulk(const bundle *own, double x) {
    return x >= own->bulk_range.low && x <= own->bulk_range.high;
}

static bool is_candidate(const bundle *own, double x) { return !isnan(x) && !is_bulk(own, x); }

/* Ends the bundle at the last window in its reach that needs a fit; else at its start. */
static void find_last_window(const walk *self, bundle *own) {
    const cursor start = own->start;
    size_t most_values = 0;
    own->last = start;
    for (cursor at = start; at.index + 1 < self->windows.count;) {
        const size_t changes = (at.first - start.first) + (at.stop - start.stop);
        if (changes * VALUES_PER_CHANGE >= count_at(start))
            return;
        advance(&at, self->windows);
        most_values = sm_greatest(most_values, count_at(at));
        if (needs_a_fit(self, at)) {
            own->last = at;
            own->most_values = most_values;
        }
    }
}

/* Chooses the pivot and the unit from the first window's fit, to suit as many others as can be. */
static void choose_pivot_and_unit(sm_ordered_sums *set, sm_fit fit, sm_tuning tuning) {
    /* The unit is the power of two at the knee, which may then grow or shrink by about 2^190 before
     * its square leaves the plain range. The least unit is still a normal number, and the greatest
     * does not make ordinary values subnormal, which would be slow. A knee of 0 gets the least, in
     * which any two different values lie a normal distance apart. */
    set->unit = ldexp(1, ilogb(fmin(fmax(fit.knee, 0x1p-1000), 0x1p900)));

    /* Sums about the center lose their digits once the values shrink toward 0, as a decaying series
     * does. So 0 is the pivot if the center is within four deviations of it. That uses up half of
     * the eight bits that SM_LEAST_CENTERED_SHARE lets the sums lose. */
    const double budget_left = sm_budget(tuning, fit.count) - fit.clipped;
    const double deviation = fmin(fit.knee, DBL_MAX) * sqrt(budget_left / fit.count);
    set->pivot = fabs(fit.center) / 4 <= deviation ? 0 : fit.center;
}

/* Lists the overlap's extremes as candidates, and returns their number. The rest is bulk. */
static size_t part_overlap(const walk *self, bundle *own) {
    /* Even if nothing is trimmed, one extreme a side must mark the ends of the bulk. */
    const size_t per_side = sm_greatest(sm_trimmed(self->windows.tuning, own->most_values), 1);
    const size_t count = own->start.stop - own->last.first;
    double *values = memcpy(self->listed, self->present + own->last.first, count * sizeof *values);
    if (count <= 2 * per_side) {
        own->bulk_range = (sm_range){INFINITY, -INFINITY};
        return count;
    }
    /* Two selections leave the low extremes at the front, and the high ones at the back. */
    const size_t first_high = count - per_side;
    sm_select(values, count, per_side - 1);
    sm_select(values + per_side, count - per_side, first_high - per_side);
    own->bulk_range = (sm_range){values[per_side - 1], values[first_high]};
    for (size_t i = per_side; i < first_high; i++)
        own->later_bulk = sm_add_terms(own->later_bulk, sm_terms_of(&own->known.set, values[i], 1));
    memmove(values + per_side, values + first_high, per_side * sizeof *values);
    return 2 * per_side;
}

/* Parts all the bundle's values into bulk and candidates. Returns false if memory runs out. */
static bool part_values(const walk *self, bundle *own) {
    sm_ordered_sums *set = &own->known.set;
    size_t listed = part_overlap(self, own);

    /* The values that will leave are summed backward, so that none is ever subtracted. */
    const size_t leaving = own->last.first - own->start.first;
    sm_terms sums = {0};
    self->leaving_bulk[leaving] = sums;
    for (size_t i = leaving; i-- > 0;) {
        const double x = self->present[own->start.first + i];
        if (is_bulk(own, x))
            sums = sm_add_terms(sums, sm_terms_of(set, x, 1));
        else
            self->listed[listed++] = x;
        self->leaving_bulk[i] = sums;
    }

    /* The tree needs a leaf for each candidate that will enter, though those are not in it yet. */
    const size_t in_first_window = listed;
    for (size_t i = own->start.stop; i < own->last.stop; i++)
        if (!is_bulk(own, self->present[i]))
            self->listed[listed++] = self->present[i];
    return sm_ordered_start(set, self->listed, listed, in_first_window);
}

/* Moves the bundle's sums and its tree from the window `at` to the next. */
static void slide(bundle *own, cursor *at, sm_windows windows) {
    const double leaving = windows.values[at->index];
    const double entering = windows.values[at->index + windows.window];
    candidates *known = &own->known;
    if (is_candidate(own, leaving)) {
        sm_ordered_change(&known->set, leaving, -1);
        known->has_changed = true;
    }
    if (is_candidate(own, entering)) {
        sm_ordered_change(&known->set, entering, 1);
        known->has_changed = true;
    } else if (is_bulk(own, entering)) {
        own->later_bulk = sm_add_terms(own->later_bulk, sm_terms_of(&known->set, entering, 1));
    }
    advance(at, windows);
}

/* Fits what it can of the windows that follow the one at `start`, which has this fit. */
static void fit_bundle(const walk *self, cursor start, sm_fit fit) {
    const sm_tuning tuning = self->windows.tuning;
    bundle own = {.start = start, .known = {.has_changed = true}};
    find_last_window(self, &own);
    if (own.last.index == start.index)
        return;

    sm_ordered_sums *set = &own.known.set;
    choose_pivot_and_unit(set, fit, tuning);
    if (!part_values(self, &own)) {
        sm_ordered_release(set);
        sm_fail(self->worker, SM_NO_MEMORY);
        return;
    }
    /* The search for the next knee starts from the first window's. */
    const double center = sm_distance(fit.center, set->pivot, set->unit);
    own.known.first = leaves_below(set, center - fit.knee / set->unit, 0);
    own.known.stop = leaves_below(set, center + fit.knee / set->unit, set->size);

    cursor at = start;
    while (at.index < own.last.index && sm_carry_on(self->worker, WORK_PER_WINDOW)) {
        slide(&own, &at, self->windows);
        if (needs_a_fit(self, at)) {
            const sm_terms earlier_bulk = self->leaving_bulk[at.first - start.first];
            const sm_terms bulk = sm_add_terms(own.later_bulk, earlier_bulk);
            self->estimates[at.index] = fit_window(&own.known, bulk, tuning);
        }
    }
    sm_ordered_release(set);
}

/* ---- All the windows ---- */

static sm_fit fit_from_summary(const walk *self, cursor at, sm_summary *summary) {
    const size_t k = sm_trimmed(self->windows.tuning, count_at(at));
    memset(summary, 0, sizeof *summary);
    sm_summary_add(summary, k, sm_doubles(self->present + at.first, count_at(at)));
    return sm_fit_summary(summary, k, self->windows.tuning, NULL, false);
}

static void fit_each_window(const walk *self, sm_summary *summary) {
    const sm_windows windows = self->windows;
    cursor at = {0};
    for (size_t i = 0; i < windows.window; i++)
        take_in(&at, windows.values[i]);

    for (; at.index < windows.count && sm_carry_on(self->worker, 1); advance(&at, windows)) {
        if (!lacks_an_estimate(self, at))
            continue;
        if (is_defeated(at, windows.tuning)) {
            /* As in the plain mean, infinities of both signs give NaN. */
            self->estimates[at.index] =
                (at.plus_infinities ? INFINITY : 0) - (at.minus_infinities ? INFINITY : 0);
            continue;
        }
        const sm_fit fit = fit_from_summary(self, at, summary);
        self->estimates[at.index] = fit.value;
        if (sm_carry_on(self->worker, count_at(at)) && count_at(at) >= FEWEST_FOR_A_TREE &&
            sm_is_default(windows.tuning))
            fit_bundle(self, at, fit);
    }
}

void sm_fit_windows(sm_windows windows, double *estimates, sm_worker *worker) {
    const size_t length = windows.window + windows.count;
    const size_t most_leaving = sm_least(windows.window, windows.count);
    const size_t per_side = sm_trimmed(windows.tuning, windows.window);
    sm_summary *summary = malloc(sm_summary_size(per_side) * sizeof(double));
    const walk self = {.windows = windows,
                       .estimates = estimates,
                       .worker = worker,
                       .present = malloc(length * sizeof(double)),
                       .listed = malloc(length * sizeof(double)),
                       .leaving_bulk = malloc((most_leaving + 1) * sizeof(sm_terms))};
    if (summary && self.present && self.listed && self.leaving_bulk) {
        memcpy(self.present, windows.values, length * sizeof(double));
        sm_run_kernels_in_use->drop_nan(self.present, length);
        fit_each_window(&self, summary);
    } else {
        sm_fail(worker, SM_NO_MEMORY);
    }
    free(summary);
    free(self.present);
    free(self.listed);
    free(self.leaving_bulk);
}
