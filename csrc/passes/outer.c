#include "passes/outer.h"

#include "passes/tiles.h"

enum {
    TILE = 256,              /* coordinates that are fitted together, while they are in cache */
    GROUP_BYTES = 128 << 10, /* the strips that a task goes over again and again */
    /* Each task cuts its own strips, so the lists are shared out only while there are few tasks,
     * and each still multiplies every row this many times. */
    TASKS_PER_WORKER = 4,
    LEAST_USES_OF_A_ROW = 16,
};

/* A task takes a group of strips through a part of the lists. Coordinates do not affect each
 * other, so no division of the work changes a bit. */
typedef struct {
    const sm_outer *outer;
    size_t group_width, parts;
} plan;

static sm_factor_list list_at(const sm_outer *outer, size_t index) {
    size_t start = outer->lists.starts[index], count = outer->lists.starts[index + 1] - start;
    return (sm_factor_list){outer->lists.rows + start,
                            outer->lists.factors + start * sm_item_size(outer->values.float32),
                            count, outer->count - count};
}

/* Some lists, times the columns that the strips hold. */
static void fit_tile(const sm_outer *outer, sm_strips strips, sm_tile columns, sm_span lists,
                     sm_tile_scratch *scratch) {
    const sm_kernels *kernels = sm_kernels_in_use;
    const sm_step *step = outer->step;
    const size_t padded = sm_padded(columns.width), width = (lists.stop - lists.start) * padded;
    for (size_t j = lists.start, at = 0; j < lists.stop; j++, at += padded) {
        kernels->outer.summarize_products(strips, list_at(outer, j), outer->per_side,
                                          &scratch->columns, at);
        if (step)
            memcpy(scratch->fits.knee + at, step->carried + j * outer->values.width + columns.first,
                   columns.width * sizeof(double));
    }
    if (step)
        kernels->outer.step_columns(&scratch->columns, width, outer->per_side, step->rule,
                                    &scratch->fits);
    else
        kernels->fit_columns(&scratch->columns, width, outer->per_side, outer->tuning,
                             &scratch->fits);
    for (size_t j = lists.start, at = 0; j < lists.stop; j++, at += padded) {
        size_t first = j * outer->values.width + columns.first;
        sm_write(outer->value, first, scratch->fits.value + at, columns.width);
        if (step)
            memcpy(step->after + first, scratch->fits.knee + at, columns.width * sizeof(double));
    }
}

static void do_task(const void *argument, sm_worker *worker, size_t index) {
    const plan *p = argument;
    const sm_outer *outer = p->outer;
    const size_t first = index / p->parts * p->group_width, part = index % p->parts;
    const sm_tile columns = {first, sm_least(p->group_width, outer->values.width - first)};
    const size_t padded = sm_padded(columns.width);

    sm_panel group = outer->values;
    group.start += first * sm_item_size(group.float32);
    group.width = columns.width;
    sm_strips strips = {(char *)worker->scratch + sm_tile_scratch_size(outer->per_side), group.rows,
                        padded / sm_kernels_in_use->step, group.float32};
    sm_kernels_in_use->outer.cut_strips(group, outer->lists.largest, strips);

    sm_tile_scratch *scratch = worker->scratch;
    sm_start_columns(&scratch->columns, outer->about_zero, false);
    memset(scratch->columns.pivot, 0, TILE * sizeof(double));
    memset(scratch->fits.knee, 0, TILE * sizeof(double));
    scratch->columns.rows_seen = outer->count;
    scratch->columns.float32 = group.float32;

    const size_t stop = (part + 1) * outer->lists.columns / p->parts;
    for (size_t j = part * outer->lists.columns / p->parts; j < stop; j += TILE / padded) {
        fit_tile(outer, strips, columns, (sm_span){j, sm_least(j + TILE / padded, stop)}, scratch);
        if (!sm_carry_on(worker, TILE * outer->count))
            return;
    }
}

sm_status sm_fit_outer(const sm_outer *outer, sm_job job) {
    if (outer->values.width == 0 || outer->lists.columns == 0)
        return SM_OK;
    const size_t column_bytes = (outer->values.rows + 1) * sm_item_size(outer->values.float32);
    plan p = {outer, sm_kernels_in_use->step, 1};
    while (p.group_width < TILE && 2 * p.group_width * column_bytes <= GROUP_BYTES)
        p.group_width *= 2;
    const size_t groups = sm_divide_up(outer->values.width, p.group_width);

    size_t entries = 0;
    for (size_t j = 0; j < outer->lists.columns; j++)
        entries += list_at(outer, j).count;
    if (job.workers > 1)
        p.parts = sm_least(sm_divide_up(TASKS_PER_WORKER * job.workers, groups),
                           1 + entries / (LEAST_USES_OF_A_ROW * (outer->values.rows + 1)));
    return sm_run_tasks(job, do_task, &p, groups * p.parts,
                        sm_tile_scratch_size(outer->per_side) + p.group_width * column_bytes);
}
