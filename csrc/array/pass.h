/* One pass over all slices. A pass says how to add values to a slice's state, merge two states
 * and finish one; this driver chooses the order of traversal and spreads it over threads.
 *
 * The division of work depends on the array alone, never on the number of workers, and partial
 * states merge in a fixed order. That is why results are bit-identical for any `workers`. */
#ifndef SM_PASS_H
#define SM_PASS_H

#include "array/slices.h"

/* Columns are summed over this many rows at most before their sums move to their states. */
enum { SM_SEGMENT = 4096 };
/* Rows that are fitted together: several vector steps, whose summaries still fit the stack. */
enum { SM_ROWS_AT_ONCE = 64 };

typedef struct {
    sm_reader reader;
    void *scratch;
} sm_workspace;

/* The first member of a larger struct that holds the pass's arguments. */
typedef struct sm_pass sm_pass;
struct sm_pass {
    size_t state_size;   /* in doubles; all zeros is the empty state */
    size_t header_size;  /* if not 0, only this much of an empty state has to be zeros */
    size_t scratch_size; /* in bytes */
    size_t least_chunk;  /* if threads should share a slice only in unusually long parts */
    size_t tile_width;   /* if not 0, the widest tile, whatever room its states take */

    void (*add)(const sm_pass *, sm_workspace, size_t slice, sm_span, double *state);
    void (*merge)(const sm_pass *, double *state, const double *other);
    void (*finish)(const sm_pass *, sm_workspace, size_t slice, double *state);

    /* Optional: vector work on a tile, kept in the scratch. Returns false to decline the tile.
     * `finish_tile` follows if the scan is `final`, and `collect` otherwise. */
    bool (*scan_tile)(const sm_pass *, sm_workspace, sm_tile, sm_span, bool final);
    /* Adds a scanned column to a state. Returns false if the column must be redone by `add`. */
    bool (*collect)(const sm_pass *, sm_workspace, size_t column, double *state);
    /* Optional: finishes a tile that was scanned whole. Returns a number for each column, which
     * is NaN if that column must be redone. */
    const double *(*finish_tile)(const sm_pass *, sm_workspace, sm_tile);
    /* Optional, if sm_are_rows: reads and finishes at most SM_ROWS_AT_ONCE slices, one after
     * another. Returns like `finish_tile`, or NULL if the job has stopped. */
    const double *(*finish_rows)(const sm_pass *, sm_workspace, sm_tile);
};

/* The merge for states that are plain sums. */
void sm_add_states(const sm_pass *pass, double *state, const double *other);

sm_status sm_run_pass(const sm_pass *pass, const sm_slices *slices, sm_job job);

#endif
