/* The pass that builds the summary of each slice, and delivers it. */
#ifndef SM_SUMMARIZE_H
#define SM_SUMMARIZE_H

#include "passes/request.h"

sm_status sm_summarize(const sm_slices *slices, const sm_request *request, sm_job job);

#endif
