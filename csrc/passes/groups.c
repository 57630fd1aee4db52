#include "passes/groups.h"

enum {
    /* Sums move to the summary, and get a better pivot, after this many values. */
    FIRST_FLUSH = 64,
    LATER_FLUSH = 1024,
    LOOKAHEAD = 16, /* positions */
};

/* All that a value in the bulk touches: one cache line a group. */
typedef struct {
    sm_range range; /* empty until the group has a bulk */
    double pivot;
    sm_power_sums sums;
    int64_t count, room;
} front;

typedef struct {
    const sm_slices *columns;
    sm_groups groups;
    bool omit_nan;
    const sm_request *request;
} grouping;

static void flush(front *group, sm_summary *summary) {
    if (group->count == 0)
        return;
    summary->count += group->count;
    sm_moments_merge(&summary->bulk,
                     sm_moments_from_sums(group->count, group->pivot, 1, group->sums));
    group->sums = (sm_power_sums){0, 0, 0};
    group->count = 0;
    group->room = LATER_FLUSH;
    group->pivot = summary->bulk.pivot;
}

/* Returns false if the distance from the pivot needs a unit, or is not finite. */
static inline bool add_to_sums(front *group, sm_summary *summary, double x) {
    double d = x - group->pivot, size = fabs(d);
    if (!((size <= SM_GREATEST_PLAIN_SPREAD) & ((size >= SM_LEAST_PLAIN_SPREAD) | (size == 0))))
        return false;
    group->sums.s1 += d;
    group->sums.s2 += d * d;
    group->sums.s3 += d * d * d;
    if (++group->count == group->room)
        flush(group, summary);
    return true;
}

static void add_unusual(front *group, sm_summary *summary, size_t per_side, double x) {
    size_t held = summary->held_count;
    if (held < 2 * per_side && !isnan(x)) {
        sm_insert(summary->held, held, x);
        summary->held_count++;
        summary->count++;
        return;
    }
    x = sm_exchange(summary->held, per_side, x);
    if (isfinite(x) && group->room == 0) {
        group->pivot = x;
        group->room = FIRST_FLUSH;
    }
    if (group->room > 0)
        group->range = sm_summary_bulk_range(summary, per_side);
    if (!add_to_sums(group, summary, x)) {
        summary->count++;
        sm_summary_spill(summary, &x, 1);
    }
}

static void summarize_column(const void *argument, sm_worker *worker, size_t column) {
    const grouping *self = argument;
    const sm_groups groups = self->groups;
    const size_t per_side = self->request->per_side, size = sm_summary_size(per_side);
    const size_t length = self->columns->length;
    sm_reader reader = {self->columns, worker, worker->scratch};
    front *fronts = (front *)(reader.buffer + SM_BUFFER);
    double *summaries = memset(fronts + groups.count, 0, groups.count * size * sizeof(double));
    for (size_t g = 0; g < groups.count; g++)
        fronts[g] = (front){.range = {INFINITY, -INFINITY}};

    sm_span span = {0, length};
    size_t position = 0;
    for (sm_run run; sm_read_run(reader, column, &span, &run);) {
        for (size_t i = 0; i < run.count; i++, position++) {
            size_t later = groups.labels[sm_least(position + LOOKAHEAD, length - 1)];
            if (later < groups.count) {
                __builtin_prefetch(fronts + later);
                /* Tiny groups do all their work in the summaries. */
                if (groups.count > length / FIRST_FLUSH) {
                    __builtin_prefetch(summaries + later * size);
                    __builtin_prefetch(summaries + later * size + size - 1);
                }
            }
            size_t g = groups.labels[position];
            if (g >= groups.count)
                continue;
            double x = sm_item(run.start, i, run.float32);
            front *group = fronts + g;
            sm_summary *summary = (sm_summary *)(summaries + g * size);
            if (x >= group->range.low && x <= group->range.high && add_to_sums(group, summary, x))
                continue;
            if (!(self->omit_nan && isnan(x)))
                add_unusual(group, summary, per_side, x);
        }
    }
    for (size_t g = 0; g < groups.count && sm_carry_on(worker, size); g++) {
        sm_summary *summary = (sm_summary *)(summaries + g * size);
        flush(fronts + g, summary);
        sm_deliver(self->request, column * groups.count + g, summary);
    }
}

sm_status sm_summarize_groups(const sm_slices *columns, sm_groups groups, bool omit_nan,
                              const sm_request *request, sm_job job) {
    grouping self = {columns, groups, omit_nan, request};
    size_t per_group = sizeof(front) + sm_summary_size(request->per_side) * sizeof(double);
    return sm_run_tasks(job, summarize_column, &self, columns->count,
                        SM_BUFFER * sizeof(double) + groups.count * per_group);
}

void sm_count_by_group(sm_groups groups, size_t length, int64_t *sizes) {
    for (size_t position = 0; position < length; position++) {
        size_t g = groups.labels[position];
        if (g < groups.count)
            sizes[g]++;
    }
}

void sm_list_by_group(sm_groups groups, size_t length, int64_t *next, int64_t *positions) {
    for (size_t position = 0; position < length; position++) {
        size_t g = groups.labels[position];
        if (g < groups.count)
            positions[next[g]++] = position;
    }
}
