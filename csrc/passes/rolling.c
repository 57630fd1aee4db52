/* A value cannot be taken out of a summary. So consecutive windows are bundled, and each is pieced
 * together from its bundle's overlap and a few values on either side (see bundles.c).
 *
 * Long overlaps are pieced together in the same way, after van Herk, and Gil and Werman. A chain of
 * consecutive overlaps is cut at one place that lies in all of them. What lies before the cut is
 * summarized backward, and what lies after it forward, so each value is summarized twice, whatever
 * the window.
 *
 * What the vector kernels cannot fit, and every window with many extremes, goes to windows.c.
 *
 * The division of work depends on the arguments alone, never on the number of workers. */
#include "passes/rolling.h"

#include "passes/bundles.h"
#include "passes/windows.h"

enum {
    /* These two bound the arrays of a batch, so that they stay in cache. */
    LARGEST_BUNDLE = 256,
    WINDOWS_PER_BATCH = 1024,
    SHORT_OVERLAP = 160, /* up to here, the vectors read an overlap sooner than a chain gives it */
    WINDOWS_PER_TASK = 1 << 14,
};

typedef struct {
    const sm_slices *slices;
    sm_output value;
    sm_batch largest; /* but for its pointers */
    size_t chain;     /* in bundles */
    ptrdiff_t origin; /* the position at which the first bundle's first window ends */
    size_t part;      /* windows of a slice that are read and fitted together; whole chains */
    size_t parts, parts_per_task;
    /* Where the arrays start in the scratch, in doubles. */
    struct {
        size_t values, estimates, buffer, before, after, merged, overlaps, end;
    } at;
} rolling_plan;

static void fill_nan(double *values, size_t count) {
    for (size_t i = 0; i < count; i++)
        values[i] = NAN;
}

/* Positions outside the slice read as NaN. Returns false if the job has stopped. */
static bool read_values(sm_reader reader, size_t slice, ptrdiff_t start, size_t count,
                        double *out) {
    size_t filled = start < 0 ? sm_least(-start, count) : 0;
    fill_nan(out, filled);
    sm_span span = {start + filled, sm_least(start + count, reader.slices->length)};
    for (sm_run run; filled < count && sm_read_run(reader, slice, &span, &run); filled += run.count)
        sm_kernels_in_use->convert(run.start, sm_item_size(run.float32), run.count,
                                   run.float32 ? SM_FLOAT32 : SM_FLOAT64, false, out + filled);
    fill_nan(out + filled, count - filled);
    return sm_carry_on(reader.worker, 0);
}

static void add_values(sm_summary *summary, size_t per_side, const double *values, size_t count) {
    double present[LARGEST_BUNDLE];
    if (sm_kernels_in_use->has_nan(values, count)) {
        count = sm_kernels_in_use->runs.drop_nan(memcpy(present, values, count * sizeof *values),
                                                 count);
        values = present;
    }
    sm_summary_add(summary, per_side, sm_doubles(values, count));
}

/* Summarizes what each overlap of a chain has before the cut, which is the end of the first
 * overlap. */
static bool start_chain(const rolling_plan *plan, const double *values, sm_worker *worker) {
    const size_t per_side = plan->largest.per_side, size = plan->largest.bundles.size;
    double *scratch = worker->scratch;
    sm_summary *summary = memset(scratch + plan->at.merged, 0, sizeof *summary);
    for (size_t link = plan->chain, stop = plan->largest.bundles.window; link-- > 0;) {
        const size_t start = link * size + size - 1;
        add_values(summary, per_side, values + start, stop - start);
        memcpy(scratch + plan->at.before + link * sm_sorted_size(per_side), summary,
               sm_sorted_size(per_side) * sizeof(double));
        if (!sm_carry_on(worker, size + per_side))
            return false;
        stop = start;
    }
    memset(scratch + plan->at.after, 0, sizeof *summary);
    return true;
}

/* Bundles must come in order. `values` start at this one's first window. */
static bool summarize_overlap(const rolling_plan *plan, size_t bundle, const double *values,
                              sm_worker *worker, double *out) {
    const size_t per_side = plan->largest.per_side, sorted_size = sm_sorted_size(per_side);
    const size_t window = plan->largest.bundles.window, size = plan->largest.bundles.size;
    const size_t link = bundle % plan->chain;
    double *scratch = worker->scratch;
    sm_summary *after = (sm_summary *)(scratch + plan->at.after);
    sm_summary *merged = (sm_summary *)(scratch + plan->at.merged);
    if (link > 0) {
        add_values(after, per_side, values + window - size, size);
        memcpy(merged, scratch + plan->at.before + link * sorted_size, sorted_size * sizeof *out);
        sm_summary_merge(merged, per_side, after);
    } else if (!start_chain(plan, values, worker)) {
        return false;
    }
    memcpy(out, merged, sorted_size * sizeof *out);
    return true;
}

static bool roll_part(const rolling_plan *plan, size_t slice, size_t part, sm_worker *worker) {
    const size_t length = plan->slices->length, size = plan->largest.bundles.size;
    const size_t window = plan->largest.bundles.window, lanes = sm_kernels_in_use->rolling.lanes;
    const ptrdiff_t start = plan->origin + (ptrdiff_t)(part * plan->part);
    const size_t windows = sm_least(plan->part, length - start);
    double *scratch = worker->scratch;
    double *values = scratch + plan->at.values, *overlaps = scratch + plan->at.overlaps;
    const sm_reader reader = {plan->slices, worker, scratch + plan->at.buffer};
    if (!read_values(reader, slice, start + 1 - window, window + windows + lanes * size, values))
        return false;

    double *estimates = scratch + plan->at.estimates;
    sm_batch batch = plan->largest;
    batch.overlaps = window + 1 - size > SHORT_OVERLAP ? overlaps : NULL;
    sm_span unfitted = {0, 0};
    if (sm_trimmed(batch.tuning, window) > batch.per_side)
        fill_nan(estimates, unfitted.stop = windows);
    for (size_t done = unfitted.stop; done < windows; done += batch.windows) {
        batch.windows = sm_least(plan->largest.windows, windows - done);
        const size_t bundles = sm_divide_up(batch.windows, size);
        batch.bundles.values = values + done;
        batch.bundles.count = sm_divide_up(bundles, lanes) * lanes;
        for (size_t i = 0; batch.overlaps && i < bundles; i++)
            if (!summarize_overlap(plan, done / size + i, values + done + i * size, worker,
                                   overlaps + i * sm_sorted_size(batch.per_side)))
                return false;
        if (!sm_fit_batch(&batch, scratch, estimates + done))
            unfitted = (sm_span){unfitted.stop > 0 ? unfitted.start : done, done + batch.windows};
        if (!sm_carry_on(worker, batch.windows))
            return false;
    }
    while (unfitted.stop > unfitted.start && !isnan(estimates[unfitted.stop - 1]))
        unfitted.stop--;
    if (unfitted.stop > unfitted.start)
        sm_fit_windows((sm_windows){values + unfitted.start, window, unfitted.stop - unfitted.start,
                                    batch.min_count, batch.tuning},
                       estimates + unfitted.start, worker);
    const size_t early = start < 0 ? sm_least(-start, windows) : 0;
    sm_write(plan->value, slice * length + start + early, estimates + early, windows - early);
    return sm_carry_on(worker, 0);
}

/* The windows before the origin have too few values. */
static void write_opening(const rolling_plan *plan, size_t slice, double *buffer) {
    const size_t opening = plan->origin > 0 ? plan->origin : 0;
    fill_nan(buffer, sm_least(opening, SM_BUFFER));
    for (size_t done = 0; done < opening; done += SM_BUFFER)
        sm_write(plan->value, slice * plan->slices->length + done, buffer,
                 sm_least(SM_BUFFER, opening - done));
}

static void roll_some(const void *argument, sm_worker *worker, size_t task) {
    const rolling_plan *plan = argument;
    const size_t first = task * plan->parts_per_task;
    const size_t stop = sm_least(first + plan->parts_per_task, plan->slices->count * plan->parts);
    for (size_t index = first; index < stop; index++) {
        const size_t slice = index / plan->parts, part = index % plan->parts;
        if (part == 0)
            write_opening(plan, slice, (double *)worker->scratch + plan->at.buffer);
        if (!roll_part(plan, slice, part, worker))
            return;
    }
}

/* The vectors need an overlap of more than 2k values. It gets a quarter of the other values too, so
 * that a few NaN leave enough, and its mean is near that of each window. */
static size_t least_overlap(size_t window, size_t per_side) {
    const size_t needed = 2 * per_side + 1;
    return needed + (window - needed) / 4;
}

static sm_batch largest_batch(const sm_rolling_arguments *arguments) {
    const size_t window = arguments->window;
    const size_t per_side = sm_least(sm_trimmed(arguments->tuning, window), SM_FEW_EXTREMES);
    const size_t size = sm_least(LARGEST_BUNDLE, window + 1 - least_overlap(window, per_side));
    const size_t lanes = sm_kernels_in_use->rolling.lanes;
    const size_t count = sm_divide_up(WINDOWS_PER_BATCH / size, lanes) * lanes;
    return (sm_batch){.bundles = {NULL, window, size, count},
                      .windows = count * size,
                      .min_count = arguments->min_count,
                      .tuning = arguments->tuning,
                      .per_side = per_side};
}

static void divide_work(rolling_plan *plan) {
    const sm_batch *batch = &plan->largest;
    const size_t window = batch->bundles.window, size = batch->bundles.size;
    plan->chain = (window + 1) / size;

    /* One bundle starts just where an overlap first has enough values for the vectors. */
    const size_t enough = 2 * batch->per_side + 1;
    const size_t lacking = enough > batch->min_count ? enough - batch->min_count : 0;
    plan->origin = batch->min_count - 1 + lacking - sm_divide_up(lacking, size) * size;

    const size_t windows = plan->slices->length - plan->origin;
    plan->part = sm_divide_up(WINDOWS_PER_TASK, plan->chain * size) * plan->chain * size;
    plan->parts = sm_divide_up(windows, plan->part);
    plan->parts_per_task = sm_divide_up(WINDOWS_PER_TASK, sm_least(plan->part, windows));
}

static void divide_scratch(rolling_plan *plan) {
    const sm_batch *batch = &plan->largest;
    const size_t windows = sm_least(plan->part, plan->slices->length - plan->origin);
    plan->at.values = sm_divide_up(sm_batch_scratch_size(batch), sizeof(double));
    plan->at.estimates = plan->at.values + batch->bundles.window + windows + batch->windows;
    plan->at.buffer = plan->at.estimates + windows;
    plan->at.before = plan->at.buffer + SM_BUFFER;
    plan->at.after = plan->at.before + plan->chain * sm_sorted_size(batch->per_side);
    plan->at.merged = plan->at.after + sm_summary_size(batch->per_side);
    plan->at.overlaps = plan->at.merged + sm_summary_size(batch->per_side);
    plan->at.end = plan->at.overlaps + batch->bundles.count * sm_sorted_size(batch->per_side);
}

sm_status sm_roll(const sm_slices *slices, const sm_rolling_arguments *arguments, sm_job job) {
    rolling_plan plan = {
        .slices = slices, .value = arguments->value, .largest = largest_batch(arguments)};
    divide_work(&plan);
    divide_scratch(&plan);
    return sm_run_tasks(job, roll_some, &plan,
                        sm_divide_up(slices->count * plan.parts, plan.parts_per_task),
                        plan.at.end * sizeof(double));
}
