#include "math/step.h"

#include "math/fit.h"

/* Unlike simd/column_step.h, this works on knees and not on their squares, which may overflow. */
double sm_step_summary(sm_summary *summary, size_t per_side, sm_step step, size_t coordinate) {
    const sm_step_rule rule = step.rule;
    const double carried = step.carried[coordinate], zero = 0;
    sm_summary_sort(summary, per_side);

    const sm_moments bulk = summary->bulk;
    double norm = hypot(sqrt(bulk.m2) * bulk.unit, sqrt(bulk.count) * bulk.pivot); /* sqrt(S) */
    double non_finite = summary->non_finite;
    for (size_t i = 0; i < summary->held_count; i++) {
        norm = hypot(norm, summary->held[i]);
        non_finite += isinf(summary->held[i]) ? summary->held[i] : 0;
    }
    if (non_finite != 0 || norm == 0) {
        step.after[coordinate] = non_finite != 0 ? NAN : carried;
        return non_finite;
    }

    /* As outliers, the budget's whole part is not cut to n/4, as it would be for a short sample. */
    const sm_tuning tuning = {.half_log = rule.own_budget - floor(rule.own_budget),
                              .outliers = floor(rule.own_budget)};
    const double own =
        rule.own_budget > 0 ? sm_fit_summary(summary, per_side, tuning, &zero, false).knee : 0;
    const double unclipped = fmin(norm / sqrt(rule.budget), DBL_MAX);
    const double past = carried < 0 ? fmin(-carried, unclipped) : carried;
    const double admitted = fmin(unclipped, hypot(own, past / sqrt(rule.budget)));
    const double knee = fmin(hypot(sqrt(rule.decay) * past, admitted), DBL_MAX);
    const double suggested = knee > 0 ? knee : unclipped;
    step.after[coordinate] = carried == 0 ? -suggested : fmin(knee, SM_MOST_GROWTH * past);
    return sm_value_at(summary, 0, knee);
}
