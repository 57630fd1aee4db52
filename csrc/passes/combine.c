/* Neighbouring summaries are merged as the columns of a tile. The values that the parts hold go
 * through the kernel for columns as if they were data, and the parts' bulks are added to its sums.
 * Whatever is unusual is merged one summary at a time. */
#include "passes/combine.h"

#include "passes/tiles.h"

/* Fewer summaries than this would leave most lanes idle. */
enum { TILE = SM_PILED_TILE, LEAST_COLUMNS = 6 };

typedef struct {
    const sm_summary_table *parts;
    size_t part_count, count;
    const sm_request *request;
    size_t tile_bytes; /* of the scratch, before the room for one summary; 0 without tiles */
} combination;

static const sm_summary *part_of(const combination *self, size_t part, size_t index) {
    const sm_summary_table *table = self->parts + part;
    return (const sm_summary *)(table->rows + index * sm_sorted_size(table->per_side));
}

/* Each column takes as many held values from a part as the tile's first summary has there. */
static void add_held_values(const combination *self, size_t part, sm_tile tile, size_t per_side,
                            sm_column_summaries *columns) {
    const size_t held = part_of(self, part, tile.first)->held_count, width = sm_padded(tile.width);
    _Alignas(64) double band[SM_BAND][TILE];
    for (size_t first = 0; first < held; first += SM_BAND) {
        const size_t rows = sm_least(SM_BAND, held - first);
        for (size_t column = 0; column < width; column++) {
            const size_t index = tile.first + sm_least(column, tile.width - 1);
            for (size_t row = 0; row < rows; row++)
                band[row][column] = part_of(self, part, index)->held[first + row];
        }
        const sm_panel panel = {(const char *)band, sizeof *band, rows, width, false, NULL};
        sm_kernels_in_use->summarize_columns(panel, per_side, columns);
    }
}

static void add_bulks(const combination *self, size_t part, sm_tile tile,
                      sm_column_summaries *columns) {
    const double held = part_of(self, part, tile.first)->held_count;
    for (size_t column = 0; column < tile.width; column++) {
        const sm_summary *summary = part_of(self, part, tile.first + column);
        const sm_moments bulk = summary->bulk;
        const double shift =
            bulk.count > 0 ? (bulk.pivot - columns->pivot[column]) + bulk.offset : 0;
        const sm_power_sums sums =
            sm_move_sums((sm_power_sums){0, bulk.m2, bulk.m3}, bulk.count, shift);
        const bool ordinary = summary->held_count == held && summary->non_finite == 0 &&
                              (bulk.unit == 1 || bulk.m2 == 0);
        columns->s1[column] += sums.s1;
        columns->s2[column] += ordinary ? sums.s2 : NAN;
        columns->s3[column] += sums.s3;
        columns->varies[column] = columns->varies[column] != 0 || bulk.m2 != 0 || shift != 0;
        columns->counts[column] += bulk.count;
    }
}

/* Returns like sm_deliver_tile, or NULL if the tile has too few values. */
static const double *combine_tile(const combination *self, sm_tile tile, sm_tile_scratch *scratch) {
    const sm_request *request = self->request;
    size_t fullest = 0;
    double held = 0, count = 0;
    for (size_t part = 0; part < self->part_count; part++) {
        const sm_summary *summary = part_of(self, part, tile.first);
        fullest = summary->count > part_of(self, fullest, tile.first)->count ? part : fullest;
        held += summary->held_count;
        count += summary->count;
    }
    /* A short sample's list may not be full, and is fitted with just the extremes that it needs. */
    size_t per_side = request->per_side;
    if (!request->table && !request->step && count <= 2 * per_side)
        per_side = sm_trimmed(sm_tuning_at(request, tile.first), count);
    if (held == 0 || held < 2 * per_side || count <= 2 * per_side)
        return NULL;

    sm_column_summaries *columns = &scratch->columns;
    const size_t width = sm_padded(tile.width);
    const bool centered = request->given_center.start && !request->table;
    for (size_t column = 0; column < width; column++) {
        const size_t index = tile.first + sm_least(column, tile.width - 1);
        const sm_summary *summary = part_of(self, fullest, index);
        columns->pivot[column] = centered ? sm_parameter_at(request->given_center, index)
                                 : summary->bulk.count > 0
                                     ? summary->bulk.pivot
                                     : summary->held[(size_t)summary->held_count / 2];
        columns->s1[column] = columns->s2[column] = columns->s3[column] = 0;
        columns->varies[column] = 0;
        columns->counts[column] = held;
    }
    sm_start_columns(columns, true, false);
    for (size_t part = 0; part < self->part_count; part++)
        add_held_values(self, part, tile, per_side, columns);
    sm_kernels_in_use->settle_columns(columns, width, per_side);
    for (size_t part = 0; part < self->part_count; part++)
        add_bulks(self, part, tile, columns);
    columns->given_pivots = centered;
    columns->uneven = true;
    return sm_deliver_tile(request, tile, per_side, scratch);
}

static void do_task(const void *argument, sm_worker *worker, size_t task) {
    const combination *self = argument;
    const sm_request *request = self->request;
    const sm_tile tile = {task * TILE, sm_least(TILE, self->count - task * TILE)};
    const bool tiled = self->tile_bytes > 0 && tile.width >= LEAST_COLUMNS;
    const double *results = tiled ? combine_tile(self, tile, worker->scratch) : NULL;
    sm_summary *merged = (sm_summary *)((char *)worker->scratch + self->tile_bytes);
    for (size_t column = 0; column < tile.width; column++) {
        if (!sm_carry_on(worker, self->part_count * sm_sorted_size(request->per_side)))
            return;
        if (results && !isnan(results[column]))
            continue;
        memset(merged, 0, sizeof *merged);
        for (size_t part = 0; part < self->part_count; part++)
            sm_summary_merge(merged, request->per_side, part_of(self, part, tile.first + column));
        sm_deliver(request, tile.first + column, merged);
    }
}

sm_status sm_combine(const sm_summary_table *parts, size_t part_count, size_t count,
                     const sm_request *request, sm_job job) {
    const size_t per_side = request->per_side;
    combination self = {parts, part_count, count, request, 0};
    /* With no extremes, a table may hold no value to take a pivot from. */
    if (count >= LEAST_COLUMNS && per_side > 0 && sm_can_deliver_tiles(request))
        self.tile_bytes = sm_tile_scratch_size(per_side);
    return sm_run_tasks(job, do_task, &self, sm_divide_up(count, TILE),
                        self.tile_bytes + sm_summary_size(per_side) * sizeof(double));
}
