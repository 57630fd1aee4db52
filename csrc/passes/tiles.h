/* What a request makes of the summaries of a tile's columns. These are the vector counterparts of
 * sm_deliver. A column whose digits they cannot vouch for gets NaN, and must be redone. */
#ifndef SM_TILES_H
#define SM_TILES_H

#include "passes/request.h"

typedef struct {
    sm_column_fits fits;
    sm_column_summaries columns;
} sm_tile_scratch;

/* The bytes of it that are used, which may be fewer or more than its size. */
static inline size_t sm_tile_scratch_size(size_t per_side) {
    return offsetof(sm_tile_scratch, columns) + sm_columns_size(per_side);
}

static inline bool sm_can_deliver_tiles(const sm_request *request) {
    return request->per_side <= (request->step ? SM_FEW_EXTREMES : SM_EXTREMES_IN_LANES);
}

/* Copies out 2·per_side extremes and the bulk. Returns false if the column must be redone. */
bool sm_read_column(sm_column_summaries *columns, size_t column, size_t per_side, double *extremes,
                    sm_moments *bulk);

/* Reports to the tuning if the default has erased the variation of this fitted column. */
void sm_look_for_erasure(sm_tile_scratch *scratch, size_t column, size_t per_side,
                         sm_tuning tuning);

/* The columns must be settled, with `per_side` extremes: the request's, if it is for a table.
 * Returns a number for each column, which is NaN if that column must be redone. */
const double *sm_deliver_tile(const sm_request *request, sm_tile tile, size_t per_side,
                              sm_tile_scratch *scratch);

#endif
