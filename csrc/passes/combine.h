/* Merging tables of summaries, row by row. */
#ifndef SM_COMBINE_H
#define SM_COMBINE_H

#include "passes/request.h"

/* Summaries that a request handed out, possibly with a different `per_side`: it must be at least
 * the new request's, unless they hold all their values. */
typedef struct {
    const double *rows;
    size_t per_side;
} sm_summary_table;

/* Delivers, for each index below `count`, the merge of the parts' summaries. */
sm_status sm_combine(const sm_summary_table *parts, size_t part_count, size_t count,
                     const sm_request *request, sm_job job);

#endif
