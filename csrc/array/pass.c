#include "array/pass.h"

#include <stdlib.h>

enum {
    /* Values in a task, at least: each part of a slice has to find its own extremes anew. */
    LEAST_CHUNK = 1 << 19,
    /* Short slices share a task until it has this many values, which outweigh its overhead. */
    LEAST_BATCH = 1 << 15,
    /* Slices are cut into chunks only until there are this many tasks. */
    ENOUGH_TASKS = 64,
    /* Limits on states, in doubles: those that wait for a merge, and those of one tile. */
    PARTIAL_STATES = 1 << 19,
    TILE_STATES = 1 << 15,
    /* Rows up to this length are transposed, so that even the fit is vectorized. */
    SHORT_ROW = 512,
    TINY_ROW = 23, /* if the pass also has a kernel for rows */
    /* With fewer columns, most lanes of a vector step would be padding. */
    LEAST_COLUMNS = 6,
    /* A tile is split for more threads only while its rows still span several cache lines. */
    NARROWEST_TILE = 128,
    /* A transposed tile reads from this many places at once, which must all stay in cache. */
    TRANSPOSED_TILE = 32,
};

typedef struct {
    const sm_pass *pass;
    const sm_slices *slices;
    bool tiled;            /* a task walks its slices together; else one after another */
    size_t width;          /* slices in a task */
    size_t line;           /* slices that a task may span */
    size_t tasks_per_line; /* for each chunk */
    size_t chunks;         /* parts of each slice */
    double *partial;       /* [chunk][slice] states, if there are several chunks */
} plan;

static size_t at_least_one(size_t count) { return count > 0 ? count : 1; }

static bool suits_tiles(const sm_pass *pass, const sm_slices *slices) {
    size_t longest = pass->finish_rows || sm_is_masked(slices) ? TINY_ROW : SHORT_ROW;
    return sm_are_alike(slices) && slices->kept.extent[slices->kept.count - 1] > 1 &&
           (sm_are_columns(slices) || slices->typical_length <= longest);
}

/* A power of two, so that every tile but the last is a whole number of vector steps. */
static size_t widest_tile(const sm_pass *pass, const sm_slices *slices) {
    size_t width = sm_has_plain_rows(slices) ? SM_TILE : SM_BUFFER;
    /* Short rows that are read across are read once for each position, and must stay in cache. */
    if (!sm_are_columns(slices) && width == SM_BUFFER)
        width = SM_BUFFER / SM_BUFFERED_ROWS;
    if (sm_is_transposed(slices) && !sm_has_plain_rows(slices))
        width = slices->typical_length <= SM_BUFFER / (2 * TRANSPOSED_TILE) ? 2 * TRANSPOSED_TILE
                                                                            : TRANSPOSED_TILE;
    if (pass->tile_width)
        return sm_least(width, pass->tile_width);
    while (width > 1 && width * pass->state_size > TILE_STATES)
        width /= 2;
    return width;
}

/* Columns past the last whole vector step, which the last task of a line takes on. */
static size_t ragged_columns(const plan *p) {
    size_t step = sm_kernels_in_use->step;
    return p->tiled && p->width >= step && sm_has_plain_rows(p->slices) ? p->line % step : 0;
}

static plan make_plan(const sm_pass *pass, const sm_slices *slices, size_t workers) {
    plan p = {.pass = pass, .slices = slices, .tiled = suits_tiles(pass, slices)};
    size_t length = at_least_one(slices->typical_length);
    if (p.tiled) {
        p.line = slices->kept.extent[slices->kept.count - 1];
        p.width = widest_tile(pass, slices);
    } else {
        p.line = slices->count;
        p.width = sm_divide_up(LEAST_BATCH, length);
        if (pass->finish_rows)
            p.width = sm_padded(p.width);
    }
    p.width = sm_least(p.width, p.line);
    p.tasks_per_line = sm_divide_up(p.line - ragged_columns(&p), p.width);

    size_t tasks = slices->count / p.line * p.tasks_per_line;
    size_t chunk =
        !p.tiled ? LEAST_CHUNK : SM_SEGMENT * sm_divide_up(LEAST_CHUNK, SM_SEGMENT * p.width);
    if (chunk < pass->least_chunk)
        chunk = pass->least_chunk;
    p.chunks = sm_least(sm_divide_up(length, chunk), ENOUGH_TASKS / tasks);
    p.chunks = at_least_one(sm_least(p.chunks, PARTIAL_STATES / pass->state_size / slices->count));

    /* Columns do not affect each other, so narrower tiles feed more threads and change no bit. */
    while (p.tiled && tasks * p.chunks < workers && p.width > 2 * NARROWEST_TILE) {
        p.width = sm_divide_up(p.width, 2 * NARROWEST_TILE) * NARROWEST_TILE;
        p.tasks_per_line = sm_divide_up(p.line - ragged_columns(&p), p.width);
        tasks = slices->count / p.line * p.tasks_per_line;
    }
    return p;
}

static sm_span chunk_of(const plan *p, size_t slice, size_t chunk) {
    sm_span whole = sm_span_of(p->slices, slice);
    if (p->chunks == 1)
        return whole;
    size_t size =
        sm_divide_up(sm_divide_up(whole.stop - whole.start, p->chunks), SM_BLOCK) * SM_BLOCK;
    return (sm_span){sm_least(whole.start + chunk * size, whole.stop),
                     sm_least(whole.start + (chunk + 1) * size, whole.stop)};
}

static size_t buffer_size(const plan *p) {
    return SM_BUFFER * (p->tiled && p->pass->scan_tile ? SM_BUFFERED_ROWS : 1);
}

/* A worker's scratch is the reader's buffer, then the pass's scratch, then a tile's states. */
static sm_workspace workspace_of(const plan *p, sm_worker *worker) {
    double *buffer = worker->scratch;
    return (sm_workspace){{p->slices, worker, buffer}, buffer + buffer_size(p)};
}

static double *own_states(const plan *p, sm_workspace space, size_t count) {
    double *states = (double *)((char *)space.scratch + p->pass->scratch_size);
    size_t cleared = p->pass->header_size ? p->pass->header_size : p->pass->state_size;
    for (size_t i = 0; i < count; i++)
        memset(states + i * p->pass->state_size, 0, cleared * sizeof *states);
    return states;
}

static double *partial_state(const plan *p, size_t chunk, size_t slice) {
    return p->partial + (chunk * p->slices->count + slice) * p->pass->state_size;
}

static void do_slice(const plan *p, sm_workspace space, size_t slice, size_t chunk) {
    double *state = p->partial ? partial_state(p, chunk, slice) : own_states(p, space, 1);
    p->pass->add(p->pass, space, slice, chunk_of(p, slice, chunk), state);
    if (!p->partial && sm_carry_on(space.reader.worker, 1))
        p->pass->finish(p->pass, space, slice, state);
}

static bool scan(const plan *p, sm_workspace space, sm_tile tile, sm_span span, bool final) {
    return p->pass->scan_tile && tile.width >= LEAST_COLUMNS && span.stop > span.start &&
           p->pass->scan_tile(p->pass, space, tile, span, final);
}

static void redo_where_nan(const plan *p, sm_workspace space, sm_tile tile, const double *results) {
    if (sm_kernels_in_use->has_nan(results, tile.width))
        for (size_t column = 0; column < tile.width; column++)
            if (isnan(results[column]))
                do_slice(p, space, tile.first + column, 0);
}

static bool finish_as_columns(const plan *p, sm_workspace space, sm_tile tile, sm_span span) {
    if (p->partial || !p->pass->finish_tile || span.stop - span.start > SM_SEGMENT ||
        !scan(p, space, tile, span, true))
        return false;
    redo_where_nan(p, space, tile, p->pass->finish_tile(p->pass, space, tile));
    return true;
}

static bool finish_as_rows(const plan *p, sm_workspace space, sm_tile tile) {
    if (p->partial || !p->pass->finish_rows)
        return false;
    for (size_t done = 0; done < tile.width; done += SM_ROWS_AT_ONCE) {
        sm_tile some = {tile.first + done, sm_least(SM_ROWS_AT_ONCE, tile.width - done)};
        const double *results = p->pass->finish_rows(p->pass, space, some);
        if (!results)
            break;
        redo_where_nan(p, space, some, results);
    }
    return true;
}

/* Even without vector work, going segment by segment lets columns share their cache lines.
 * The first `done` columns are there only to fill the vectors. */
static void do_tile(const plan *p, sm_workspace space, sm_tile tile, size_t done, size_t chunk) {
    const sm_pass *pass = p->pass;
    sm_span whole = chunk_of(p, tile.first, chunk);
    if (finish_as_columns(p, space, tile, whole) || finish_as_rows(p, space, tile))
        return;
    double *states =
        p->partial ? partial_state(p, chunk, tile.first) : own_states(p, space, tile.width);
    for (size_t start = whole.start; start < whole.stop; start += SM_SEGMENT) {
        sm_span segment = {start, sm_least(start + SM_SEGMENT, whole.stop)};
        bool scanned = scan(p, space, tile, segment, false);
        if (!sm_carry_on(space.reader.worker, 1))
            return;
        for (size_t column = done; column < tile.width; column++) {
            double *state = states + column * pass->state_size;
            if (!scanned || !pass->collect(pass, space, column, state))
                pass->add(pass, space, tile.first + column, segment, state);
        }
    }
    for (size_t column = done; !p->partial && column < tile.width; column++)
        pass->finish(pass, space, tile.first + column, states + column * pass->state_size);
}

static void do_task(const void *argument, sm_worker *worker, size_t index) {
    const plan *p = argument;
    sm_workspace space = workspace_of(p, worker);
    size_t chunk = index % p->chunks, batch = index / p->chunks;
    size_t ragged = ragged_columns(p), along = batch % p->tasks_per_line * p->width;
    sm_tile tile = {batch / p->tasks_per_line * p->line + along,
                    sm_least(p->width, p->line - ragged - along)};
    if (!p->tiled) {
        if (!finish_as_rows(p, space, tile))
            for (size_t i = 0; i < tile.width; i++)
                do_slice(p, space, tile.first + i, chunk);
        return;
    }
    do_tile(p, space, tile, 0, chunk);
    /* A step that overlaps its neighbour can still be read in place. */
    size_t done = sm_kernels_in_use->step - ragged;
    if (ragged > 0 && along + tile.width + ragged == p->line)
        do_tile(p, space, (sm_tile){tile.first + tile.width - done, done + ragged}, done, chunk);
}

static void merge_chunks(const void *argument, sm_worker *worker, size_t slice) {
    const plan *p = argument;
    double *state = partial_state(p, 0, slice);
    for (size_t chunk = 1; chunk < p->chunks; chunk++)
        p->pass->merge(p->pass, state, partial_state(p, chunk, slice));
    p->pass->finish(p->pass, workspace_of(p, worker), slice, state);
}

void sm_add_states(const sm_pass *pass, double *state, const double *other) {
    for (size_t i = 0; i < pass->state_size; i++)
        state[i] += other[i];
}

sm_status sm_run_pass(const sm_pass *pass, const sm_slices *slices, sm_job job) {
    if (slices->count == 0)
        return SM_OK;
    plan p = make_plan(pass, slices, job.workers);
    size_t state_bytes = pass->state_size * sizeof(double);
    size_t scratch = buffer_size(&p) * sizeof(double) + pass->scratch_size;
    size_t tasks = slices->count / p.line * p.tasks_per_line * p.chunks;
    if (p.chunks == 1)
        return sm_run_tasks(job, do_task, &p, tasks,
                            scratch + (p.tiled ? p.width : 1) * state_bytes);

    p.partial = calloc(p.chunks * slices->count, state_bytes);
    if (!p.partial)
        return SM_NO_MEMORY;
    sm_status status = sm_run_tasks(job, do_task, &p, tasks, scratch);
    job.workers = 1;
    if (status == SM_OK)
        status = sm_run_tasks(job, merge_chunks, &p, slices->count, scratch);
    free(p.partial);
    return status;
}
