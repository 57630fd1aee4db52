#include "passes/request.h"

void sm_deliver(const sm_request *request, size_t index, sm_summary *summary) {
    if (request->table) {
        sm_summary_sort(summary, request->per_side);
        size_t size = sm_sorted_size(request->per_side);
        size_t used = SM_SUMMARY_HEADER + (size_t)summary->held_count;
        double *out = memcpy(request->table + index * size, summary, used * sizeof *out);
        memset(out + used, 0, (size - used) * sizeof *out);
        return;
    }
    if (request->step) {
        double value = sm_step_summary(summary, request->per_side, *request->step, index);
        sm_write(request->fields[SM_VALUE], index, &value, 1);
        return;
    }
    bool centered = request->given_center.start;
    double center = centered ? sm_parameter_at(request->given_center, index) : 0;
    sm_fit fit = sm_fit_summary(summary, request->per_side, sm_tuning_at(request, index),
                                centered ? &center : NULL, sm_wants_details(request));
    sm_write_fit(request, index, &fit);
}
