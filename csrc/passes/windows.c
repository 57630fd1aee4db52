/* One window is fitted from its summary, and gives a pivot and a unit to a bundle of the windows
 * that follow. The extremes of the bundle's overlap show which values are bulk in all of them.
 * Those need only running sums: backward over the leaving values, and forward over the entering
 * ones. The other values are kept in order, in a tree of partial sums.
 *
 * A window whose sums would lose digits ends the bundle, and starts the next. */
#include "passes/windows.h"

#include <stdlib.h>

#include "math/ordered_sums.h"
#include "math/ranks.h"

enum {
    /* A window with fewer values is fitted from its summary sooner than from a tree. */
    FEWEST_FOR_A_TREE = 48,
    /* A bundle ends when this fraction of its first window has entered or left. A longer bundle
     * has a shorter overlap, which sends more of the values to the tree. */
    VALUES_PER_CHANGE = 2,
    /* Newton's method needs one or two from the last window's knee, and a handful from afar. */
    MOST_STEPS = 32,
};

/* A window, as a range of the values that are not NaN. */
typedef struct {
    size_t index, first, stop;
    size_t rising, falling; /* its infinities of each sign */
} cursor;

static void advance(cursor *at, sm_windows windows) {
    const double leaving = windows.values[at->index];
    const double entering = windows.values[at->index++ + windows.window];
    at->first += !isnan(leaving);
    at->stop += !isnan(entering);
    at->rising += (entering == INFINITY) - (leaving == INFINITY);
    at->falling += (entering == -INFINITY) - (leaving == -INFINITY);
}

/* Whether the window still needs a fit. One that too many infinities defeat gets their sum here. */
static bool needs_a_fit(cursor at, sm_windows windows, double *estimates) {
    const size_t count = at.stop - at.first, infinite = at.rising + at.falling;
    if (!isnan(estimates[at.index]) || count < windows.min_count)
        return false;
    if (infinite == 0 || infinite <= sm_trimmed(windows.tuning, count))
        return true;
    estimates[at.index] = (at.rising ? INFINITY : 0) - (at.falling ? INFINITY : 0);
    return false;
}

/* The values that may be extremes, and what the last window found among them. */
typedef struct {
    sm_ordered_sums set;
    bool has_changed;
    size_t k;
    double trimmed;     /* the sum of their distances, without k a side */
    size_t first, stop; /* the leaves within the knee */
    sm_terms inside;
    double below; /* how many values lie before those leaves */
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

/* The estimate of the candidates and the bulk together, or NaN if their sums lose digits. The knee
 * is found as in find_knee of math/fit.c. */
static double fit_window(candidates *known, sm_terms bulk, sm_tuning tuning) {
    const sm_ordered_sums *set = &known->set;
    const double count = bulk.count + set->nodes[1].count, budget = sm_budget(tuning, count);
    const size_t k = sm_trimmed_at(budget);
    if (known->has_changed || k != known->k) {
        known->trimmed = sm_ordered_trimmed(set, known->k = k);
        look_between(known, known->first, known->stop);
        known->has_changed = false;
    }
    if (count - bulk.count - known->inside.count > k)
        look_between(known, 0, set->size);
    const double center = (bulk.s1 + known->trimmed) / (count - 2 * k);

    for (int step = 0; step < MOST_STEPS; step++) {
        const sm_terms raw = sm_add_terms(bulk, known->inside);
        const sm_power_sums sums =
            sm_move_sums((sm_power_sums){raw.s1, raw.s2, raw.s3}, raw.count, -center);
        const double clipped = count - raw.count;
        if (clipped > k || sums.s2 < 0)
            break;
        const double squared = sums.s2 / (budget - clipped), knee = sqrt(squared);
        /* A value that is at the knee, to rounding, counts as within it. */
        const double reach = knee * (1 + 0x1p-46) + DBL_MIN;
        const size_t first = leaves_below(set, center - reach, known->first);
        const size_t stop = leaves_below(set, center + reach, known->stop);
        if (first != known->first || stop != known->stop) {
            look_between(known, first, stop);
            continue;
        }
        if (raw.s2 == 0 && center == 0)
            return set->pivot;
        if (!sm_are_plain_squares(sums.s2) || sums.s2 < raw.s2 * SM_LEAST_CENTERED_SHARE)
            break;
        const double net = (clipped - 2 * known->below) * knee;
        const double total = sums.s1 + net - (sums.s3 + net * squared) / (3 * squared);
        return sm_displace(set->pivot, center + total / count, set->unit);
    }
    return NAN;
}

typedef struct {
    sm_windows windows;
    double *estimates;
    const double *present; /* the values that are not NaN */
    double *room;          /* for the values of a bundle */
    sm_terms *tails;       /* room for the sums of a bundle's bulk, from each leaving value on */
    sm_worker *worker;
} walk;

static bool is_in(sm_range range, double x) { return x >= range.low && x <= range.high; }

/* Fits windows after the one at `at`, which has this fit. Leaves `at` on the first that it has not
 * fitted. */
static void fit_bundle(const walk *self, cursor *at, sm_fit fit) {
    const sm_windows windows = self->windows;
    const cursor start = *at;
    cursor last = start;
    size_t most = 0;
    while (last.index + 1 < windows.count &&
           (last.first - start.first + last.stop - start.stop) * VALUES_PER_CHANGE < fit.count) {
        advance(&last, windows);
        most = sm_greatest(most, last.stop - last.first);
    }

    /* The candidates are the overlap's extremes, and the other values that lie beyond those. */
    candidates known = {
        .set = {.pivot = fit.center, .unit = fit.knee > 0 ? sm_unit_for(fit.knee) : 1},
        .has_changed = true};
    const size_t per_side = sm_greatest(sm_trimmed(windows.tuning, most), 1);
    size_t count = start.stop - last.first;
    double *list = memcpy(self->room, self->present + last.first, count * sizeof *list);
    sm_range bulk_range = {INFINITY, -INFINITY};
    sm_terms head = {0};
    if (count > 2 * per_side) {
        sm_select(list, count, per_side - 1);
        sm_select(list + per_side, count - per_side, count - 2 * per_side);
        bulk_range = (sm_range){list[per_side - 1], list[count - per_side]};
        for (size_t i = per_side; i < count - per_side; i++)
            head = sm_add_terms(head, sm_terms_of(&known.set, list[i], 1));
        memmove(list + per_side, list + count - per_side, per_side * sizeof *list);
        count = 2 * per_side;
    }
    sm_terms *tails = self->tails;
    tails[last.first - start.first] = (sm_terms){0};
    for (size_t i = last.first - start.first; i-- > 0;) {
        const double x = list[count] = self->present[start.first + i];
        tails[i] = sm_add_terms(tails[i + 1], sm_terms_of(&known.set, x, is_in(bulk_range, x)));
        count += !is_in(bulk_range, x);
    }
    const size_t present = count;
    for (size_t i = start.stop; i < last.stop; i++)
        count += !is_in(bulk_range, list[count] = self->present[i]);
    if (!sm_ordered_start(&known.set, list, count, present))
        sm_fail(self->worker, SM_NO_MEMORY);

    for (advance(at, windows); at->index <= last.index && sm_carry_on(self->worker, 16);
         advance(at, windows)) {
        const double leaving = windows.values[at->index - 1];
        const double entering = windows.values[at->index - 1 + windows.window];
        if (!isnan(leaving) && !is_in(bulk_range, leaving)) {
            sm_ordered_change(&known.set, leaving, -1);
            known.has_changed = true;
        }
        if (is_in(bulk_range, entering)) {
            head = sm_add_terms(head, sm_terms_of(&known.set, entering, 1));
        } else if (!isnan(entering)) {
            sm_ordered_change(&known.set, entering, 1);
            known.has_changed = true;
        }
        if (!needs_a_fit(*at, windows, self->estimates))
            continue;
        const sm_terms bulk = sm_add_terms(head, tails[at->first - start.first]);
        if (isnan(self->estimates[at->index] = fit_window(&known, bulk, windows.tuning)))
            break;
    }
    sm_ordered_release(&known.set);
}

void sm_fit_windows(sm_windows windows, double *estimates, sm_worker *worker) {
    const size_t window = windows.window, length = window + windows.count;
    const size_t per_side = sm_trimmed(windows.tuning, window);
    double *present = malloc(length * sizeof *present), *room = malloc(length * sizeof *room);
    sm_terms *tails = malloc((sm_least(window, windows.count) + 1) * sizeof *tails);
    sm_summary *summary = malloc(sm_summary_size(per_side) * sizeof(double));
    const walk self = {windows, estimates, present, room, tails, worker};
    cursor at = {0};
    if (present && room && tails && summary)
        sm_run_kernels_in_use->drop_nan(memcpy(present, windows.values, length * sizeof *present),
                                        length);
    else
        sm_fail(worker, SM_NO_MEMORY);
    for (size_t i = 0; i < window; i++) {
        at.stop += !isnan(windows.values[i]);
        at.rising += windows.values[i] == INFINITY;
        at.falling += windows.values[i] == -INFINITY;
    }

    while (at.index < windows.count && sm_carry_on(worker, 1)) {
        const size_t count = at.stop - at.first;
        sm_fit fit = {.value = NAN};
        if (needs_a_fit(at, windows, estimates)) {
            const size_t k = sm_trimmed(windows.tuning, count);
            sm_summary_add(memset(summary, 0, sizeof *summary), k,
                           sm_doubles(present + at.first, count));
            fit = sm_fit_summary(summary, k, windows.tuning, NULL, false);
            estimates[at.index] = fit.value;
            sm_carry_on(worker, count);
        }
        if (isfinite(fit.value) && count >= FEWEST_FOR_A_TREE && at.index + 1 < windows.count &&
            isnan(estimates[at.index + 1]))
            fit_bundle(&self, &at, fit);
        else
            advance(&at, windows);
    }
    free(present);
    free(room);
    free(tails);
    free(summary);
}
