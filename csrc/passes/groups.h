/* Values whose slices are interleaved: a label for each position names its group. */
#ifndef SM_GROUPS_H
#define SM_GROUPS_H

#include "passes/request.h"

/* Position i belongs to group labels[i], or to none if that is negative or not below `count`. */
typedef struct {
    const int64_t *labels;
    size_t count;
} sm_groups;

/* One pass. Each slice is a column of values, without masks; the summary of its group g is
 * delivered at slice·groups.count + g. The request keeps at most SM_FEW_EXTREMES a side. */
sm_status sm_summarize_groups(const sm_slices *columns, sm_groups groups, bool omit_nan,
                              const sm_request *request, sm_job job);

/* Adds to `sizes` how many positions each group has. */
void sm_count_by_group(sm_groups groups, size_t length, int64_t *sizes);

/* Lists positions group by group, in their order within each. `next` holds where each group
 * starts in that list, and afterwards where it stops. */
void sm_list_by_group(sm_groups groups, size_t length, int64_t *next, int64_t *positions);

#endif
