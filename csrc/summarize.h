/* Passes that build summaries, and close them or hand them out. */
#ifndef SM_SUMMARIZE_H
#define SM_SUMMARIZE_H

#include "closing.h"
#include "slices.h"

/* What to do with each summary. Outputs have one entry for each, and are NULL if not wanted. */
typedef struct {
    size_t keep; /* at least sm_trimmed of the largest count */
    sm_tuning tuning;
    sm_parameter given_center;
    sm_output value;
    double *center, *knee, *count, *clipped, *deviation;
    double *summaries; /* if wanted, these are sorted and nothing is closed */
} sm_request;

/* Uses the summary up. */
void sm_deliver(const sm_request *request, size_t index, sm_summary *summary);

sm_status sm_summarize(const sm_slices *slices, const sm_request *request, sm_job job);

/* Summaries that sm_summarize handed out, possibly with a different `keep`: it must be at least
 * the request's, unless they hold all their values. */
typedef struct {
    const double *summaries;
    size_t keep;
} sm_stored;

/* Delivers, for each index below `count`, the merge of the parts' summaries. */
sm_status sm_combine(const sm_stored *parts, size_t part_count, size_t count,
                     const sm_request *request, sm_job job);

#endif
