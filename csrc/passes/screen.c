#include "passes/screen.h"

enum {
    /* The sample is so many stretches of adjacent columns, from all over the array. */
    STRETCHES = 8,
    STRETCH = 64,
    /* It then takes at most 2% of the time. */
    LEAST_COLUMNS = 50 * STRETCHES * STRETCH,
    /* A column that fails is copied and summarized. Measured on 8 and on 16 rows, that uses up the
     * shortcut's gain once about one in twenty fails. */
    MOST_FAILURES = STRETCHES * STRETCH / 32,
    /* Failed columns are summarized so many at a time, which is a multiple of every kernel's step.
     */
    COPIED_TOGETHER = 32,
    /* Their copies must fit the reader's buffer, beside a tile's means. */
    MOST_ROWS = 1024,
};
_Static_assert(sizeof(sm_tile_row) + MOST_ROWS * COPIED_TOGETHER * sizeof(float) <=
                   SM_BUFFER * SM_BUFFERED_ROWS * sizeof(double),
               "the buffer is too small");

static sm_panel panel_of(const sm_slices *slices, sm_tile tile) {
    return (sm_panel){.start = slices->base[SM_VALUES] + tile.first * sizeof(float),
                      .row_stride = slices->reduced.stride[0].of[SM_VALUES],
                      .rows = slices->length,
                      .width = tile.width,
                      .float32 = true};
}

static bool wants_only_gentle_values(const sm_request *request) {
    for (int field = SM_CENTER; field < SM_FIELDS; field++)
        if (request->fields[field].start)
            return false;
    return request->tuning.gentle && !request->tuning.booleans && !request->booleans.start &&
           !request->table && !request->given_center.start && !request->outliers.stride;
}

static bool is_a_matrix_of_floats(const sm_slices *slices) {
    return slices->kind == SM_FLOAT32 && slices->kept.count == 1 && slices->reduced.count == 1 &&
           sm_has_plain_rows(slices) && sm_are_columns(slices) && !sm_is_masked(slices) &&
           !slices->base[SM_FACTORS] && !slices->start.start && !slices->stop.start &&
           !slices->zeros.start;
}

typedef struct {
    const sm_slices *slices;
    double budget;
    size_t *failures;
} trial;

static void try_a_sample(const void *argument, sm_worker *worker, size_t task) {
    (void)task;
    const trial *self = argument;
    sm_tile_scratch *scratch = worker->scratch;
    for (size_t i = 0; i < STRETCHES && *self->failures <= MOST_FAILURES; i++) {
        const sm_tile stretch = {i * (self->slices->count / STRETCHES), STRETCH};
        uint16_t failed[STRETCH];
        *self->failures +=
            sm_kernels_in_use->screen_columns(panel_of(self->slices, stretch), self->budget,
                                              &scratch->columns, scratch->fits.value, failed);
    }
}

bool sm_is_worth_screening(const sm_slices *slices, const sm_request *request, sm_job job) {
    if (slices->count < LEAST_COLUMNS || slices->length > MOST_ROWS ||
        !wants_only_gentle_values(request) || !is_a_matrix_of_floats(slices))
        return false;
    /* The proof is too weak if more are trimmed. */
    const double budget = sm_budget(sm_tuning_at(request, 0), slices->length);
    const size_t k = sm_trimmed_at(budget);
    if (k < 1 || k > 2)
        return false;
    size_t failures = 0;
    const trial sample = {slices, budget, &failures};
    const sm_status status = sm_run_tasks(job, try_a_sample, &sample, 1, sm_tile_scratch_size(k));
    return status == SM_OK && failures <= MOST_FAILURES;
}

/* Fits the `count` listed columns of the panel from their summaries, by way of `copies`. */
static void fit_listed(sm_panel panel, const uint16_t *listed, size_t count, sm_column_tuning how,
                       float *copies, sm_tile_scratch *scratch, double *means) {
    const size_t width = sm_padded(count), per_side = sm_trimmed_at(how.budget);
    for (size_t row = 0; row < panel.rows; row++) {
        const char *values = panel.start + (ptrdiff_t)row * panel.row_stride;
        for (size_t i = 0; i < width; i++)
            copies[row * width + i] = i < count ? sm_item(values, listed[i], true) : 0;
    }
    const sm_panel copied = {
        (const char *)copies, width * sizeof(float), panel.rows, width, true, NULL};
    sm_start_columns(&scratch->columns, false, false);
    sm_kernels_in_use->summarize_columns(copied, per_side, &scratch->columns);
    sm_kernels_in_use->settle_columns(&scratch->columns, width, per_side);
    sm_kernels_in_use->fit_columns(&scratch->columns, width, per_side, how, &scratch->fits);
    for (size_t i = 0; i < count; i++)
        means[listed[i]] = scratch->fits.value[i];
}

const double *sm_screen_tile(const sm_request *request, sm_workspace space, sm_tile tile) {
    const sm_panel panel = panel_of(space.reader.slices, tile);
    const sm_tuning tuning = sm_tuning_at(request, 0);
    const sm_column_tuning how = {tuning, sm_budget(tuning, panel.rows), false};
    sm_tile_scratch *scratch = space.scratch;
    /* The columns are read in place, which leaves the reader's buffer free. */
    double *means = space.reader.buffer;
    float *copies = (float *)((char *)means + sizeof(sm_tile_row));
    uint16_t failed[SM_TILE];
    const size_t count =
        sm_kernels_in_use->screen_columns(panel, how.budget, &scratch->columns, means, failed);
    for (size_t done = 0; done < count; done += COPIED_TOGETHER)
        fit_listed(panel, failed + done, sm_least(COPIED_TOGETHER, count - done), how, copies,
                   scratch, means);
    sm_write(request->fields[SM_VALUE], tile.first, means, tile.width);
    return means;
}
