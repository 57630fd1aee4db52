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
 * math/window_fit.c fits a window from those two.
 *
 * All these sums measure distances from one pivot in one unit, which suit the first window. A later
 * window can be so unlike it that its sums lose their digits, as when a marker for no data enters
 * and the knee grows by 1e300. Such a window is skipped, and the bundle goes on. The first one that
 * was skipped then starts a bundle of its own, which serves all that are like it. So data that
 * swings between two magnitudes is read twice, however often it swings. */
#include "passes/windows.h"

#include <stdlib.h>

#include "math/ranks.h"
#include "math/window_fit.h"

enum {
    /* A window with fewer values is fitted from its summary sooner than from a tree. */
    FEWEST_FOR_A_TREE = 12,
    /* A bundle ends when this fraction of its first window has entered or left. A longer bundle
     * has a shorter overlap, which sends more of the values to the tree. */
    VALUES_PER_CHANGE = 2,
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
    size_t zeros, plus_infinities, minus_infinities;
} cursor;

static size_t count_at(cursor at) { return at.stop - at.first; }

static void take_in(cursor *at, double x) {
    at->stop += !isnan(x);
    at->zeros += x == 0;
    at->plus_infinities += x == INFINITY;
    at->minus_infinities += x == -INFINITY;
}

static void advance(cursor *at, sm_windows windows) {
    const double leaving = windows.values[at->index];
    at->first += !isnan(leaving);
    at->zeros -= leaving == 0;
    at->plus_infinities -= leaving == INFINITY;
    at->minus_infinities -= leaving == -INFINITY;
    take_in(at, windows.values[at->index + windows.window]);
    at->index++;
}

static bool lacks_an_estimate(const walk *self, cursor at) {
    return isnan(self->estimates[at.index]) && count_at(at) >= self->windows.min_count;
}

/* Whether every value counts in full. For the gentle mean, that is so if all the values that are
 * not trimmed or clipped are 0, as there is then no scale to judge the others by. */
static bool is_plain_mean(cursor at, sm_tuning tuning) {
    const size_t not_zero = count_at(at) - at.zeros;
    return tuning.booleans || (tuning.gentle && not_zero <= sm_trimmed(tuning, count_at(at)));
}

/* Whether the window has more infinities than the estimator withstands. */
static bool is_defeated(cursor at, sm_tuning tuning) {
    const size_t infinities = at.plus_infinities + at.minus_infinities;
    return infinities > 0 &&
           (infinities > sm_trimmed(tuning, count_at(at)) || is_plain_mean(at, tuning));
}

static bool needs_a_fit(const walk *self, cursor at) {
    return lacks_an_estimate(self, at) && !is_defeated(at, self->windows.tuning);
}

/* ---- Bundles ---- */

typedef struct {
    cursor start, last; /* the window that was fitted from its summary, and the last */
    size_t most_values; /* in any window after the start */
    sm_range bulk_range;
    sm_terms later_bulk; /* the sums of the overlap's bulk, and of what has entered it so far */
    sm_candidates known;
} bundle;

static bool is_bulk(const bundle *own, double x) {
    return x >= own->bulk_range.low && x <= own->bulk_range.high;
}

static bool is_candidate(const bundle *own, double x) { return !isnan(x) && !is_bulk(own, x); }

/* Finds where the bundle ends. Returns whether any of its windows needs a fit. */
static bool find_last_window(const walk *self, bundle *own) {
    const cursor start = own->start;
    cursor at = start;
    bool is_needed = false;
    while (at.index + 1 < self->windows.count) {
        const size_t changes = (at.first - start.first) + (at.stop - start.stop);
        if (changes * VALUES_PER_CHANGE >= count_at(start))
            break;
        advance(&at, self->windows);
        own->most_values = sm_greatest(own->most_values, count_at(at));
        is_needed = is_needed || needs_a_fit(self, at);
    }
    own->last = at;
    return is_needed;
}

/* A power of two near this size. Distances may then grow or shrink by 2^150 or more before their
 * squares leave the plain range. */
static double unit_near(double size) {
    if (size > 0x1p-32 && size < 0x1p32)
        return 1; /* which spares ordinary data a division for each distance */
    /* The least unit is still a normal number, and in it any two different values lie a normal
     * distance apart. The greatest does not make ordinary values subnormal, which would be slow. */
    return ldexp(1, ilogb(fmin(fmax(size, 0x1p-1000), 0x1p900)));
}

/* Chooses the pivot and the unit from the first window's fit, to suit as many others as can be. */
static void choose_pivot_and_unit(const walk *self, bundle *own, sm_fit fit) {
    const sm_tuning tuning = self->windows.tuning;
    sm_ordered_sums *set = &own->known.set;
    const double *values = self->present + own->start.first;
    const size_t count = count_at(own->start);
    if (is_plain_mean(own->start, tuning)) {
        double largest = 0;
        for (size_t i = 0; i < count; i++)
            largest = sm_larger(largest, fabs(values[i]));
        set->pivot = 0;
        set->unit = unit_near(largest);
        return;
    }

    /* The gentle mean's reach is some knees, or in a flat window some times the center. */
    const bool goes_by_center =
        tuning.gentle && sm_is_flat(tuning, fit.center, fit.knee, fit.count);
    set->unit = unit_near(goes_by_center ? fabs(fit.center) : fit.knee);

    /* Sums about the center lose their digits once the values shrink toward 0, as a decaying series
     * does. So 0 is the pivot if the center is within four deviations of it. That uses up half of
     * the eight bits that SM_LEAST_CENTERED_SHARE lets the sums lose. */
    size_t beyond_knee = 0;
    for (size_t i = 0; i < count; i++)
        beyond_knee += fabs(values[i] - fit.center) > fit.knee;
    const double budget_left = sm_larger(sm_budget(tuning, fit.count) - beyond_knee, 0);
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
    sm_terms sums = {0};
    for (size_t i = per_side; i < first_high; i++)
        sums = sm_add_terms(sums, sm_terms_of(&own->known.set, values[i], 1));
    own->later_bulk = sums;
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
    sm_candidates *known = &own->known;
    if (is_candidate(own, leaving))
        sm_candidates_change(known, leaving, -1);
    if (is_candidate(own, entering))
        sm_candidates_change(known, entering, 1);
    if (is_bulk(own, entering))
        own->later_bulk = sm_add_terms(own->later_bulk, sm_terms_of(&known->set, entering, 1));
    advance(at, windows);
}

/* Fits what it can of the windows that follow the one at `start`, which has this fit. */
static void fit_bundle(const walk *self, cursor start, sm_fit fit) {
    const sm_tuning tuning = self->windows.tuning;
    bundle own = {.start = start};
    if (!find_last_window(self, &own))
        return;

    choose_pivot_and_unit(self, &own, fit);
    if (!part_values(self, &own)) {
        sm_ordered_release(&own.known.set);
        sm_fail(self->worker, SM_NO_MEMORY);
        return;
    }
    sm_candidates_start(&own.known, fit);

    cursor at = start;
    while (at.index < own.last.index && sm_carry_on(self->worker, WORK_PER_WINDOW)) {
        slide(&own, &at, self->windows);
        if (!needs_a_fit(self, at))
            continue;
        const sm_terms earlier_bulk = self->leaving_bulk[at.first - start.first];
        const sm_terms bulk = sm_add_terms(own.later_bulk, earlier_bulk);
        self->estimates[at.index] = is_plain_mean(at, tuning)
                                        ? sm_plain_mean_of_window(&own.known, bulk)
                                        : sm_fit_window(&own.known, bulk, tuning);
    }
    sm_ordered_release(&own.known.set);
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
        if (sm_carry_on(self->worker, count_at(at)) && count_at(at) >= FEWEST_FOR_A_TREE)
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
