/* A value x lies at d from the center c, and u = d/knee. It moves the estimate in three ways:
 * directly, through the knee, and through the center, in proportion to its weight in the trimmed
 * mean. If m values lie beyond the knee, any other moves the knee by u/(z - m).
 *
 * The default is c + knee·mean(u - u^3/3), with u clipped to ±1. The direct part is (1 - u^2)/n,
 * and the estimate moves with the knee by (2/3)·mean(u^3).
 *
 * The gentle mean counts d within its reach R, and R^2/d beyond. The direct part is 1/n or
 * -(R/d)^2/n, and the estimate moves with R by the sum of 2R/(n·d) over the values beyond it. R in
 * turn moves with the knee, with the bulk's gaps, or with the center: see math/gentle.h.
 *
 * A first pass over a slice takes the sums that these need, and a second writes the derivatives. */
#include "passes/slopes.h"

#include <string.h>

/* The lanes from `first` up to `stop`, which all hold values of one slice. */
typedef struct {
    size_t slice, first, stop;
} lanes_of_slice;

/* What the first pass has found in a slice. */
typedef struct {
    double sums[SM_SLOPE_SUMS];
    double n, z, k;
    /* Values that tie with an innermost trimmed one share the places that are left in the bulk.
     * These are those places on each side, and the u of the values that fill them, if any do. */
    double low_places, high_places, low_u, high_u;
} findings;

/* The slice's derivatives before its factor, as in sm_slope_lanes. */
typedef struct {
    double flat, through_knee, if_bulk, bulk_per_u;
    double of_last_low, of_first_high; /* to be shared among the values that tie with each */
} coefficients;

static inline void open_lanes(const sm_slopes *self, lanes_of_slice own, double center_rest,
                              sm_slope_lanes *all) {
    const size_t slice = own.slice;
    const double per_knee = self->knee[slice] > 0 ? 1 / self->knee[slice] : 0;
    for (size_t lane = own.first; lane < own.stop; lane++) {
        all->center[lane] = self->center[slice];
        all->center_rest[lane] = center_rest;
        all->per_knee[lane] = per_knee;
        all->reach[lane] = self->reach[slice];
        all->last_low[lane] = self->last_low[slice];
        all->first_high[lane] = self->first_high[slice];
    }
}

static double u_of(double x, const sm_slope_lanes *all, size_t lane) {
    return ((x - all->center[lane]) - all->center_rest[lane]) * all->per_knee[lane];
}

static inline findings gather(const sm_slopes *self, lanes_of_slice own,
                              const sm_slope_lanes *all) {
    findings found;
    found.n = self->length;
    found.z = self->budget;
    found.low_places = found.high_places = found.low_u = found.high_u = 0;
    for (int sum = 0; sum < SM_SLOPE_SUMS; sum++)
        found.sums[sum] = all->sums[sum][own.first];
    for (size_t lane = own.first + 1; lane < own.stop; lane++)
        for (int sum = 0; sum < SM_SLOPE_SUMS; sum++)
            found.sums[sum] += all->sums[sum][lane];
    /* A slice with no finite center has its plain mean, which trims nothing. */
    found.k = isfinite(self->center[own.slice]) ? sm_trimmed_at(found.z) : 0;
    if (found.k == 0)
        return found;

    /* If both sides have the same innermost value, each count takes in the other side's k too. */
    const double *sums = found.sums, most = found.n - found.k;
    const double past_low = sums[SM_BELOW] + sums[SM_AT_LOW];
    const double past_high = sums[SM_ABOVE] + sums[SM_AT_HIGH];
    found.low_places = (past_low < most ? past_low : most) - found.k;
    found.high_places = (past_high < most ? past_high : most) - found.k;
    if (found.low_places > 0)
        found.low_u = u_of(self->last_low[own.slice], all, own.first);
    if (found.high_places > 0)
        found.high_u = u_of(self->first_high[own.slice], all, own.first);
    return found;
}

/* How far the bulk's true mean lies from the center as it was rounded, or 0 if that is too little
 * to matter. At an offset of 1e12 and a spread of 1, it would cost the derivatives 11 digits. */
static inline double rest_of_center(const sm_slopes *self, lanes_of_slice own,
                                    const sm_slope_lanes *all) {
    /* Nearer to 0 than this, the rounding is within the allowance for values at the knee. */
    enum { KNEES_FROM_ZERO = 64 };
    const double knee = self->knee[own.slice];
    if (!(knee > 0 && fabs(self->center[own.slice]) > KNEES_FROM_ZERO * knee))
        return 0;
    const findings found = gather(self, own, all);
    const double total =
        found.sums[SM_BETWEEN] + found.low_places * found.low_u + found.high_places * found.high_u;
    return knee * total / (found.n - 2 * found.k);
}

/* 1/(z - m). The difference z - k may be tiny, so it is formed first. */
static double knee_per_u(const findings *found) {
    return 1 / (sm_larger(found->k - found->sums[SM_CLIPPED], 0) + (found->z - found->k));
}

static coefficients of_default(const findings *found, double knee) {
    const double n = found->n, in_bulk = n - 2 * found->k;
    if (!(knee > 0)) /* the estimate is the center */
        return (coefficients){.if_bulk = 1 / in_bulk};
    const double through_knee = 2 * found->sums[SM_CUBES] / (3 * n) * knee_per_u(found);
    /* The direct parts sum to 1 - z/n. All parts sum to 1, so the center has the rest. */
    const double of_center = found->z / n - through_knee * found->sums[SM_INSIDE];
    return (coefficients){
        .flat = 1 / n, .through_knee = through_knee, .if_bulk = of_center / in_bulk};
}

static coefficients of_gentle(const sm_slopes *self, lanes_of_slice own, const findings *found,
                              const sm_slope_lanes *all) {
    const double n = found->n, in_bulk = n - 2 * found->k, *sums = found->sums;
    coefficients out = {.flat = 1 / n, .if_bulk = sums[SM_FADED_LOSS] / n / in_bulk};
    if (sums[SM_FADED] == 0) /* then the estimate does not move with the reach */
        return out;
    const double per_reach = 2 * sums[SM_FADED] / n;

    /* Find again which of its three limits the reach is at. Lengths are in knees here. */
    const double center = self->center[own.slice], knee = self->knee[own.slice];
    const double low_u = u_of(self->last_low[own.slice], all, own.first);
    const double high_u = u_of(self->first_high[own.slice], all, own.first);
    const bool is_low_nearer = -low_u <= high_u;
    const double gap = is_low_nearer ? -low_u : -high_u; /* from that value to the center */
    const double squares = sums[SM_BETWEEN_SQUARES] +
                           found->low_places * found->low_u * found->low_u +
                           found->high_places * found->high_u * found->high_u;
    const sm_gaps gaps = sm_gaps_of(in_bulk, squares, gap);
    const double reach = knee > 0 ? sm_reach(1, gaps, found->k) : 0;

    if (sm_is_flat(self->tuning, center, knee, n) && sm_flat_reach(center) > reach * knee) {
        out.if_bulk += per_reach * copysign(SM_REACH_IN_CENTERS, center) / in_bulk;
    } else if (reach > SM_REACH_IN_KNEES) {
        /* With gaps that sum to S, and whose squares sum to Q, it is a multiple of Q^2.5/S^4. A
         * value of the bulk has the gap u + `gap`. Moving the nearer extreme is moving all of them
         * the other way. */
        out.bulk_per_u = per_reach * reach * 5 / gaps.squares;
        const double at_center = out.bulk_per_u * gap - per_reach * reach * 4 / gaps.total;
        out.if_bulk += at_center;
        out.of_last_low = is_low_nearer ? -in_bulk * at_center : 0;
        out.of_first_high = is_low_nearer ? 0 : -in_bulk * at_center;
    } else {
        out.through_knee = per_reach * SM_REACH_IN_KNEES * knee_per_u(found);
        out.if_bulk -= out.through_knee * sums[SM_INSIDE] / in_bulk;
    }
    return out;
}

/* Turns the sums of a slice's lanes into the coefficients of its derivatives. */
static void close_lanes(const sm_slopes *self, lanes_of_slice own, sm_slope_lanes *all) {
    const findings found = gather(self, own, all);
    const coefficients of = self->tuning.gentle ? of_gentle(self, own, &found, all)
                                                : of_default(&found, self->knee[own.slice]);
    const double low_ties =
        found.low_places * (of.if_bulk + of.bulk_per_u * found.low_u) + of.of_last_low;
    const double high_ties =
        found.high_places * (of.if_bulk + of.bulk_per_u * found.high_u) + of.of_first_high;
    const double factor = sm_parameter_at(self->factor, own.slice);
    const double if_low = factor * (low_ties / found.sums[SM_AT_LOW]);
    const double if_high = factor * (high_ties / found.sums[SM_AT_HIGH]);
    for (size_t lane = own.first; lane < own.stop; lane++) {
        all->flat[lane] = factor * of.flat;
        all->through_knee[lane] = factor * of.through_knee;
        all->if_bulk[lane] = factor * of.if_bulk;
        all->bulk_per_u[lane] = factor * of.bulk_per_u;
        all->if_low[lane] = if_low;
        all->if_high[lane] = if_high;
    }
}

/* A task is one row, which is spread over many lanes, or a tile of columns, which take one each.
 * Its values come as lines of `width`, the last of which may be short. */
typedef struct {
    size_t first_slice, slices, lanes_each, width;
    size_t start, stop, step; /* places in the matrix of values */
} task_shape;

static task_shape shape_of(const sm_slopes *self, size_t task) {
    if (self->are_columns) {
        const size_t first = task * SM_SLOPE_LANES;
        const size_t slices = sm_least(SM_SLOPE_LANES, self->count - first);
        return (task_shape){first, slices, 1, slices, first, self->values.count, self->count};
    }
    const size_t width = sm_least(self->length, sm_kernels_in_use->step);
    const size_t start = task * self->length;
    return (task_shape){task, 1, width, width, start, start + self->length, width};
}

/* Those of the task's i-th slice. The last slice also has the lanes that only pad a line. */
static lanes_of_slice lanes_of(task_shape task, size_t i) {
    const size_t stop = i + 1 < task.slices ? (i + 1) * task.lanes_each : sm_padded(task.width);
    return (lanes_of_slice){task.first_slice + i, i * task.lanes_each, stop};
}

typedef enum { OBSERVE, DIFFERENTIATE } purpose;

static void read_values(const sm_slopes *self, task_shape task, purpose aim, sm_worker *worker) {
    const size_t padded = sm_padded(task.width);
    sm_slope_lanes *all = worker->scratch;
    for (int sum = 0; aim == OBSERVE && sum < SM_SLOPE_SUMS; sum++)
        memset(all->sums[sum], 0, padded * sizeof(double));
    double line[SM_SLOPE_LANES];
    for (size_t at = task.start; at < task.stop && sm_carry_on(worker, task.width);
         at += task.step) {
        const sm_run run = sm_run_part(self->values, at, sm_least(task.width, task.stop - at));
        sm_kernels_in_use->convert(run.start, sm_item_size(run.float32), run.count,
                                   run.float32 ? SM_FLOAT32 : SM_FLOAT64, false, line);
        for (size_t lane = run.count; lane < padded; lane++)
            line[lane] = NAN;
        const bool gentle = self->tuning.gentle;
        if (aim == OBSERVE) {
            sm_kernels_in_use->slopes.observe(line, padded, gentle, all);
        } else {
            sm_kernels_in_use->slopes.differentiate(line, padded, gentle, all);
            sm_write(self->slopes, at, line, run.count);
        }
    }
}

static void do_task(const void *argument, sm_worker *worker, size_t number) {
    const sm_slopes *self = argument;
    const task_shape task = shape_of(self, number);
    sm_slope_lanes *all = worker->scratch;
    for (size_t i = 0; i < task.slices; i++)
        open_lanes(self, lanes_of(task, i), 0, all);
    read_values(self, task, OBSERVE, worker);

    /* Data far from 0 is observed again, about a better center. */
    double rests[SM_SLOPE_LANES];
    bool has_rest = false;
    for (size_t i = 0; i < task.slices; i++) {
        rests[i] = rest_of_center(self, lanes_of(task, i), all);
        has_rest |= rests[i] != 0;
    }
    if (has_rest) {
        for (size_t i = 0; i < task.slices; i++)
            open_lanes(self, lanes_of(task, i), rests[i], all);
        read_values(self, task, OBSERVE, worker);
    }

    for (size_t i = 0; i < task.slices; i++)
        close_lanes(self, lanes_of(task, i), all);
    read_values(self, task, DIFFERENTIATE, worker);
}

sm_status sm_write_slopes(const sm_slopes *slopes, sm_job job) {
    const size_t tasks = sm_divide_up(slopes->count, slopes->are_columns ? SM_SLOPE_LANES : 1);
    return sm_run_tasks(job, do_task, slopes, tasks, sizeof(sm_slope_lanes));
}
