/* What to make of summaries: fit them, or hand them out. */
#ifndef SM_REQUEST_H
#define SM_REQUEST_H

#include "array/slices.h"
#include "math/fit.h"

/* The fields of sm_fit, in its order. Those from SM_DETAILS on take more work. */
enum { SM_VALUE, SM_CENTER, SM_KNEE_FIELD, SM_COUNT, SM_REACH, SM_DETAILS };
enum { SM_FIELDS = sizeof(sm_fit) / sizeof(double) };

/* Outputs have one entry for each summary, and are NULL if not wanted. */
typedef struct {
    size_t per_side; /* sm_trimmed of the largest count, or see sm_fit_summary */
    sm_tuning tuning;
    sm_parameter outliers, booleans; /* if given, each summary's own replace the tuning's */
    sm_parameter given_center;
    const sm_step *step; /* if not NULL, it gives the value, and the center must be given as 0 */
    sm_output fields[SM_FIELDS];
    double *table; /* if wanted, the summaries go here, sorted, and nothing is fitted */
} sm_request;

static inline sm_tuning sm_tuning_at(const sm_request *request, size_t index) {
    sm_tuning tuning = request->tuning;
    if (request->outliers.start)
        tuning.outliers = sm_parameter_at(request->outliers, index);
    if (request->booleans.start)
        tuning.booleans = sm_parameter_at(request->booleans, index) != 0;
    return tuning;
}

static inline bool sm_wants_details(const sm_request *request) {
    bool wanted = false;
    for (int field = SM_DETAILS; field < SM_FIELDS; field++)
        wanted |= request->fields[field].start != NULL;
    return wanted;
}

static inline void sm_write_fit(const sm_request *request, size_t index, const sm_fit *fit) {
    double fields[SM_FIELDS];
    memcpy(fields, fit, sizeof fields);
    for (int field = 0; field < SM_FIELDS; field++)
        sm_write(request->fields[field], index, fields + field, 1);
}

/* Uses the summary up. */
void sm_deliver(const sm_request *request, size_t index, sm_summary *summary);

#endif
