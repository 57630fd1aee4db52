#include "passes/summarize.h"

#include "array/pass.h"
#include "passes/screen.h"
#include "passes/tiles.h"

enum {
    /* Sorted data has its extremes at the ends. Reading this much of the far end first spares
     * every block in between the slow path. */
    FAR_END = 32,
    /* A chunk pays for `per_side` candidates, and must be this many times as long. */
    CHUNK_PER_EXTREME = 1024,
    SAMPLED_TOGETHER = 16, /* adjacent values, which share their cache lines */
};

typedef struct {
    sm_pass pass;
    sm_request request;
} summary_pass;

static const sm_request *request_of(const sm_pass *pass) {
    return &((const summary_pass *)pass)->request;
}

static void add_span(sm_reader reader, size_t slice, sm_span span, sm_summary *summary,
                     size_t per_side) {
    for (sm_run run; sm_read_run(reader, slice, &span, &run);)
        sm_summary_add(summary, per_side, run);
}

/* Reads short stretches from all over the span. Returns how many values they have. */
static size_t take_sample(sm_reader reader, size_t slice, sm_span span, size_t size, double *out) {
    const size_t stretches = size / SAMPLED_TOGETHER, gap = (span.stop - span.start) / stretches;
    size_t taken = 0;
    for (size_t i = 0, start = span.start + gap / 2; i < stretches; i++, start += gap) {
        sm_span stretch = {start, start + SAMPLED_TOGETHER};
        for (sm_run run; sm_read_run(reader, slice, &stretch, &run);)
            for (size_t j = 0; j < run.count; j++)
                out[taken++] = sm_item(run.start, j, run.float32);
    }
    return taken;
}

/* Returns false, with the summary as it was, if that is not worth trying or the guess is wrong. */
static bool add_by_guessing(sm_reader reader, size_t slice, sm_span span, sm_summary *summary,
                            size_t per_side) {
    const size_t length = span.stop - span.start, size = sm_summary_sample_size(per_side, length);
    if (size == 0 || summary->count > 0 || reader.slices->kind == SM_FOREIGN)
        return false;
    size_t taken = take_sample(reader, slice, span, size, summary->held);
    double present = (double)length * taken / size;
    sm_range guess = sm_guess_bulk_range(summary->held, taken, fmin(per_side / present, 1));
    bool right = guess.low <= guess.high;
    for (sm_run run; right && sm_read_run(reader, slice, &span, &run);)
        right = sm_summary_add_guessing(summary, per_side, run, guess);
    if (right && sm_summary_confirm_guess(summary, per_side, guess))
        return true;
    memset(summary, 0, sizeof *summary);
    return false;
}

static void add(const sm_pass *pass, sm_workspace space, size_t slice, sm_span span,
                double *state) {
    size_t per_side = request_of(pass)->per_side, far_end = per_side + FAR_END;
    if (add_by_guessing(space.reader, slice, span, (sm_summary *)state, per_side))
        return;
    if (span.stop - span.start > SM_SEGMENT + far_end) {
        add_span(space.reader, slice, (sm_span){span.stop - far_end, span.stop},
                 (sm_summary *)state, per_side);
        span.stop -= far_end;
    }
    add_span(space.reader, slice, span, (sm_summary *)state, per_side);
}

static void merge(const sm_pass *pass, double *state, const double *other) {
    sm_summary_merge((sm_summary *)state, request_of(pass)->per_side, (const sm_summary *)other);
}

static void finish(const sm_pass *pass, sm_workspace space, size_t slice, double *state) {
    size_t zeros = sm_zeros_of(space.reader.slices, slice);
    if (zeros > 0)
        sm_summary_add_zeros((sm_summary *)state, request_of(pass)->per_side, zeros);
    sm_deliver(request_of(pass), slice, (sm_summary *)state);
}

static bool scan_tile(const sm_pass *pass, sm_workspace space, sm_tile tile, sm_span span,
                      bool final) {
    const sm_request *request = request_of(pass);
    const sm_slices *slices = space.reader.slices;
    const size_t per_side = request->per_side, width = sm_padded(tile.width);
    const bool centered = request->given_center.start && final && !request->table;
    /* Gaps need a pivot of the kernel's own choice. If it cannot have one, a column that turns out
     * to have NaN is redone on its own. */
    const bool fills_gaps =
        !centered && per_side <= SM_FEW_EXTREMES &&
        (sm_panels_have_gaps(slices) || (slices->omit_nan && !slices->base[SM_FACTORS]));
    const bool needs_bulk = !(request->step && final);
    if ((needs_bulk && span.stop - span.start <= 2 * per_side) ||
        (sm_panels_have_gaps(slices) && !fills_gaps))
        return false;

    sm_column_summaries *columns = &((sm_tile_scratch *)space.scratch)->columns;
    sm_start_columns(columns, centered, fills_gaps);
    if (centered)
        sm_read_parameters(request->given_center, tile, columns->pivot);
    for (sm_panel panel; sm_read_panel(space.reader, tile, &span, &panel);)
        sm_kernels_in_use->summarize_columns(panel, per_side, columns);
    const size_t rows = columns->rows_seen;
    if (span.start < span.stop || (needs_bulk && rows <= 2 * per_side) ||
        !sm_carry_on(space.reader.worker, 0))
        return false;
    if (rows <=
        2 * per_side) { /* a step clips about 0, so zeros can be its bulk and change nothing */
        static const double zeros[SM_TILE];
        const sm_panel panel = {(const char *)zeros, 0,   2 * per_side + 1 - rows, width,
                                columns->float32,    NULL};
        sm_kernels_in_use->summarize_columns(panel, per_side, columns);
    }
    sm_kernels_in_use->settle_columns(columns, width, per_side);
    columns->rows_seen = rows;
    for (size_t column = 0; fills_gaps && column < width; column++)
        columns->counts[column] =
            columns->rows_seen - sm_item((const char *)columns->gaps, column, columns->float32);
    columns->uneven = fills_gaps;
    return true;
}

static bool collect(const sm_pass *pass, sm_workspace space, size_t column, double *state) {
    const size_t per_side = request_of(pass)->per_side;
    sm_tile_scratch *scratch = space.scratch;
    double *extremes = scratch->fits.value; /* which is not in use, and is long enough */
    sm_moments bulk;
    if (!sm_read_column(&scratch->columns, column, per_side, extremes, &bulk))
        return false;
    sm_summary_add_part((sm_summary *)state, per_side, extremes, 2 * per_side, bulk);
    return true;
}

static const double *finish_tile(const sm_pass *pass, sm_workspace space, sm_tile tile) {
    return sm_deliver_tile(request_of(pass), tile, request_of(pass)->per_side, space.scratch);
}

/* A screened pass does all its work on a whole tile when it finishes that. Parts of columns, which
 * threads share if the columns are few, are still summarized. */
static bool scan_unless_final(const sm_pass *pass, sm_workspace space, sm_tile tile, sm_span span,
                              bool final) {
    return final ? sm_carry_on(space.reader.worker, tile.width * (span.stop - span.start))
                 : scan_tile(pass, space, tile, span, false);
}

static const double *finish_screened(const sm_pass *pass, sm_workspace space, sm_tile tile) {
    return sm_screen_tile(request_of(pass), space, tile);
}

static void set_column(sm_column_summaries *columns, size_t column, sm_row_summary *row,
                       size_t per_side) {
    columns->counts[column] = row->count + 2.0 * per_side;
    columns->uneven |= columns->counts[column] != (double)columns->rows_seen;
    columns->varies[column] = row->sums.s2;
    if (columns->given_pivots) {
        double shift = row->pivot - columns->pivot[column];
        row->sums = sm_move_sums(row->sums, row->count, shift);
        columns->varies[column] += fabs(shift);
    } else {
        columns->pivot[column] = row->pivot;
    }
    columns->s1[column] = row->sums.s1;
    columns->s2[column] = row->sums.s2;
    columns->s3[column] = row->sums.s3;
    for (size_t i = 0; i < 2 * per_side; i++)
        columns->extremes[i][column] = row->extremes[i];
}

/* Each row's summary becomes a column, so that the fit is vectorized across the rows. */
static const double *finish_rows(const sm_pass *pass, sm_workspace space, sm_tile tile) {
    const sm_request *request = request_of(pass);
    const sm_slices *slices = space.reader.slices;
    sm_row_summary rows[SM_ROWS_AT_ONCE], *next = rows;
    sm_tile unread = tile;
    const bool omits_nan = slices->omit_nan || sm_is_masked(slices);
    for (sm_panel panel; sm_read_rows(space.reader, &unread, &panel); next += panel.rows)
        sm_kernels_in_use->summarize_rows(panel, request->per_side, omits_nan, next);
    if (next < rows + tile.width)
        return NULL;

    sm_column_summaries *columns = &((sm_tile_scratch *)space.scratch)->columns;
    sm_start_columns(columns, request->given_center.start && !request->table, false);
    columns->rows_seen = slices->typical_length;
    if (columns->given_pivots)
        sm_read_parameters(request->given_center, tile, columns->pivot);
    /* Copies of the last row pad the tile. */
    for (size_t column = tile.width; column < sm_padded(tile.width); column++)
        rows[column] = rows[tile.width - 1];
    for (size_t column = 0; column < sm_padded(tile.width); column++)
        set_column(columns, column, &rows[column], request->per_side);
    return finish_tile(pass, space, tile);
}

sm_status sm_summarize(const sm_slices *slices, const sm_request *request, sm_job job) {
    const size_t per_side = request->per_side;
    /* A broadcast array can be longer than any memory. Every size that the pass computes is at most
     * this multiple of `per_side`, so none overflows below. */
    if (per_side > SIZE_MAX / (2 * CHUNK_PER_EXTREME))
        return SM_NO_MEMORY;
    summary_pass self = {
        .pass = {.state_size = sm_summary_size(per_side),
                 .header_size = SM_SUMMARY_HEADER,
                 .least_chunk = CHUNK_PER_EXTREME * per_side,
                 .add = add,
                 .merge = merge,
                 .finish = finish},
        .request = *request,
    };
    if (sm_can_deliver_tiles(request) && slices->count > 1) {
        self.pass.scratch_size = sm_tile_scratch_size(per_side);
        self.pass.tile_width = per_side > SM_FEW_EXTREMES ? SM_PILED_TILE : 0;
        self.pass.scan_tile = scan_tile;
        self.pass.collect = collect;
        self.pass.finish_tile = finish_tile;
        if (per_side <= SM_ROW_EXTREMES && sm_are_rows(slices) &&
            slices->typical_length >= SM_SHORTEST_ROW)
            self.pass.finish_rows = finish_rows;
        if (sm_is_worth_screening(slices, request, job)) {
            self.pass.scan_tile = scan_unless_final;
            self.pass.finish_tile = finish_screened;
        }
    }
    return sm_run_pass(&self.pass, slices, job);
}
