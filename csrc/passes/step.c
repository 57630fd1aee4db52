#include "passes/step.h"

#include "array/pass.h"
#include "passes/tiles.h"

typedef struct {
    sm_pass pass;
    size_t per_side;
    sm_step step;
    sm_output value;
} step_pass;

static bool scan_tile(const sm_pass *pass, sm_workspace space, sm_tile tile, sm_span span,
                      bool final) {
    if (!final)
        return false;
    sm_column_summaries *columns = &((sm_tile_scratch *)space.scratch)->columns;
    const size_t per_side = ((const step_pass *)pass)->per_side;
    sm_start_columns(columns, true, false);
    memset(columns->pivot, 0, sm_padded(tile.width) * sizeof(double));
    for (sm_panel panel; sm_read_panel(space.reader, tile, &span, &panel);)
        sm_kernels_in_use->summarize_columns(panel, per_side, columns);
    if (!sm_carry_on(space.reader.worker, 0))
        return false;
    sm_kernels_in_use->settle_columns(columns, sm_padded(tile.width), per_side);
    return true;
}

static const double *finish_tile(const sm_pass *pass, sm_workspace space, sm_tile tile) {
    const step_pass *self = (const step_pass *)pass;
    sm_tile_scratch *scratch = space.scratch;
    sm_parameter carried = {(const char *)self->step.carried, sizeof(double), false};
    sm_read_parameters(carried, tile, scratch->fits.knee);
    sm_kernels_in_use->outer.step_columns(&scratch->columns, sm_padded(tile.width), self->per_side,
                                          self->step.rule, &scratch->fits);
    memcpy(self->step.after + tile.first, scratch->fits.knee, tile.width * sizeof(double));
    sm_write(self->value, tile.first, scratch->fits.value, tile.width);
    return scratch->fits.value;
}

/* There is no path for single slices: they are marked, and left to the caller. */
static void skip(const sm_pass *pass, sm_workspace space, size_t slice, sm_span span,
                 double *state) {
    (void)pass, (void)space, (void)slice, (void)span, (void)state;
}

static void mark(const sm_pass *pass, sm_workspace space, size_t slice, double *state) {
    (void)space, (void)state;
    sm_write(((const step_pass *)pass)->value, slice, &(double){NAN}, 1);
}

sm_status sm_step_slices(const sm_slices *slices, size_t per_side, sm_step step, sm_output value,
                         sm_job job) {
    step_pass self = {
        .pass = {.state_size = 1,
                 .scratch_size = sm_tile_scratch_size(per_side),
                 .add = skip,
                 .merge = sm_add_states,
                 .finish = mark,
                 .scan_tile = scan_tile,
                 .finish_tile = finish_tile},
        .per_side = per_side,
        .step = step,
        .value = value,
    };
    return sm_run_pass(&self.pass, slices, job);
}
