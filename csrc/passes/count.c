#include "passes/count.h"

#include "array/pass.h"

typedef struct {
    const sm_slices *slices;
    sm_parameter counts;
    double *positions;
} search;

static void locate_one(const void *argument, sm_worker *worker, size_t slice) {
    const search *self = argument;
    sm_reader reader = {self->slices, worker, worker->scratch};
    sm_span rest = sm_span_of(self->slices, slice);
    size_t wanted = sm_parameter_at(self->counts, slice);
    /* Reading no more positions than values are wanted cannot overshoot. */
    while (wanted > 0 && rest.start < rest.stop && sm_carry_on(worker, 1)) {
        sm_span next = {rest.start, sm_least(rest.start + wanted, rest.stop)};
        rest.start = next.stop;
        for (sm_run run; sm_read_run(reader, slice, &next, &run);)
            wanted -= run.count;
    }
    self->positions[slice] = rest.start;
}

sm_status sm_locate(const sm_slices *slices, sm_parameter counts, double *positions, sm_job job) {
    search self = {slices, counts, positions};
    return sm_run_tasks(job, locate_one, &self, slices->count, SM_BUFFER * sizeof(double));
}

typedef struct {
    sm_pass pass;
    sm_parameter center, scale;
    sm_tally *tallies;
} tally_pass;

static sm_tally empty_tally(void) {
    return (sm_tally){.greatest_below = -INFINITY,
                      .least_not_below = INFINITY,
                      .greatest_not_above = -INFINITY,
                      .least_above = INFINITY};
}

/* States start as zeros, which are not the right neighbours for an empty tally. */
static sm_tally *opened(double *state) {
    sm_tally *tally = (sm_tally *)state;
    if (tally->count == 0)
        *tally = empty_tally();
    return tally;
}

static void add_copies(sm_tally *tally, const sm_tally *part, double copies) {
    if (part->count == 0)
        return;
    tally->count += copies * part->count;
    tally->below += copies * part->below;
    tally->above += copies * part->above;
    tally->s1 += copies * part->s1;
    tally->s2 += copies * part->s2;
    tally->s3 += copies * part->s3;
    tally->greatest_below = fmax(tally->greatest_below, part->greatest_below);
    tally->least_not_below = fmin(tally->least_not_below, part->least_not_below);
    tally->greatest_not_above = fmax(tally->greatest_not_above, part->greatest_not_above);
    tally->least_above = fmin(tally->least_above, part->least_above);
}

static void tally_run(const sm_pass *pass, size_t slice, sm_run run, sm_tally *tally) {
    const tally_pass *self = (const tally_pass *)pass;
    sm_kernels_in_use->tally(run, sm_parameter_at(self->center, slice),
                             sm_parameter_at(self->scale, slice), tally);
    tally->count += run.count;
}

static void add_tally(const sm_pass *pass, sm_workspace space, size_t slice, sm_span span,
                      double *state) {
    sm_tally *tally = opened(state);
    if (isnan(sm_parameter_at(((const tally_pass *)pass)->center, slice)))
        return;
    for (sm_run run; sm_read_run(space.reader, slice, &span, &run);)
        tally_run(pass, slice, run, tally);
}

static void merge_tallies(const sm_pass *pass, double *state, const double *other) {
    (void)pass;
    add_copies(opened(state), (const sm_tally *)other, 1);
}

static void finish_tally(const sm_pass *pass, sm_workspace space, size_t slice, double *state) {
    sm_tally *tally = opened(state);
    size_t zeros = sm_zeros_of(space.reader.slices, slice);
    if (zeros > 0) {
        sm_tally of_zero = empty_tally();
        tally_run(pass, slice, sm_doubles(&(double){0}, 1), &of_zero);
        add_copies(tally, &of_zero, zeros);
    }
    ((const tally_pass *)pass)->tallies[slice] = *tally;
}

sm_status sm_take_tallies(const sm_slices *slices, sm_parameter center, sm_parameter scale,
                          sm_tally *tallies, sm_job job) {
    tally_pass self = {
        .pass = {.state_size = sizeof(sm_tally) / sizeof(double),
                 .add = add_tally,
                 .merge = merge_tallies,
                 .finish = finish_tally},
        .center = center,
        .scale = scale,
        .tallies = tallies,
    };
    return sm_run_pass(&self.pass, slices, job);
}
