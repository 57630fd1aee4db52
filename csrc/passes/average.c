#include "passes/average.h"

/* Vectors are read this many numbers at a time, which stay in the fastest cache. */
enum { PART = 2048 };

typedef struct {
    sm_run values, weights;
    _Alignas(64) double value_room[PART], weight_room[PART];
} some_rows;

/* In place if the vector has adjacent floats or doubles, and otherwise as doubles in `room`. */
static sm_run read_vector(sm_vector vector, size_t first, size_t count, double *room) {
    const char *start = vector.start + (ptrdiff_t)first * vector.stride;
    const bool float32 = vector.kind == SM_FLOAT32;
    if ((float32 || vector.kind == SM_FLOAT64) && vector.stride == (ptrdiff_t)sm_item_size(float32))
        return (sm_run){start, count, float32};
    sm_kernels_in_use->convert(start, vector.stride, count, vector.kind, false, room);
    return sm_doubles(room, count);
}

static void read_rows(some_rows *rows, sm_vector values, sm_vector weights, size_t first,
                      size_t count, bool may_have_zeros) {
    const sm_weighted_kernels *kernels = &sm_kernels_in_use->weighted;
    rows->values = read_vector(values, first, count, rows->value_room);
    rows->weights = read_vector(weights, first, count, rows->weight_room);
    if (may_have_zeros && kernels->has_zero(rows->weights)) {
        count = kernels->drop_weightless(rows->values, rows->weights, rows->value_room,
                                         rows->weight_room);
        rows->values = sm_doubles(rows->value_room, count);
        rows->weights = sm_doubles(rows->weight_room, count);
    }
}

/* Products of numbers within this range neither overflow nor vanish. */
static bool is_ordinary(double size) {
    return SM_LEAST_PLAIN_SPREAD <= size && size <= SM_GREATEST_PLAIN_SPREAD;
}

static bool has_a_heavy_row(sm_fit weight) {
    return weight.greatest >= SM_HEAVY_SHARE * weight.mean * weight.count &&
           weight.greatest >= SM_HEAVY_MULTIPLE * weight.center;
}

double sm_average(sm_vector values, sm_vector weights, size_t count, sm_tuning tuning,
                  bool *wronged) {
    /* The gentle mean judges only the values. It takes plain means of the weights and the terms,
     * which a budget of 1 gives as the center. */
    const sm_tuning plain = {.half_log = 1};
    const sm_tuning of_weights =
        tuning.gentle ? plain
                      : (sm_tuning){.half_log = tuning.half_log, .outliers = tuning.outliers};
    const size_t per_side = sm_trimmed(tuning, count),
                 terms_per_side = sm_trimmed(of_weights, count);
    /* An extreme on each side shows the weights' range, even if none is trimmed. */
    const size_t weights_per_side = sm_greatest(terms_per_side, 1);
    sm_small_summary x = {.room = {0}}, w = x, terms = x;
    some_rows rows;
    for (size_t first = 0; first < count; first += PART) {
        read_rows(&rows, values, weights, first, sm_least(PART, count - first), true);
        sm_summary_add(&w.summary, weights_per_side, rows.weights);
        sm_summary_add(&x.summary, per_side, rows.values);
    }

    const size_t held = w.summary.held_count;
    if (held == 0 || !is_ordinary(w.summary.held[0]) || !is_ordinary(w.summary.held[held - 1]))
        return NAN;
    const sm_fit weight = sm_fit_summary(&w.summary, weights_per_side, of_weights, NULL, true);
    if (!tuning.gentle && !(weight.value >= weight.mean / 2))
        return NAN;
    const bool is_heavy = !tuning.gentle && has_a_heavy_row(weight);
    const sm_fit fit = sm_fit_summary(&x.summary, per_side, tuning, NULL, is_heavy);
    const double size = sm_larger(fit.knee, fabs(fit.value));
    if (size != 0 && !is_ordinary(size))
        return NAN;

    const sm_weighted_kernels *kernels = &sm_kernels_in_use->weighted;
    const double center = tuning.gentle ? fit.center : fit.value, zero = 0;
    for (size_t first = 0; first < count; first += PART) {
        read_rows(&rows, values, weights, first, sm_least(PART, count - first),
                  weight.count < count);
        sm_term subtracted = {(const char *)&center, false, false};
        if (tuning.gentle && fit.clipped > 0) {
            kernels->count_gently(rows.values, subtracted,
                                  (sm_term){(const char *)&fit.reach, false, false},
                                  rows.value_room);
            rows.values = sm_doubles(rows.value_room, rows.values.count);
            subtracted.start = (const char *)&zero;
        }
        kernels->weigh(rows.values, subtracted,
                       (sm_term){rows.weights.start, rows.weights.float32, true}, rows.value_room);
        sm_summary_add(&terms.summary, terms_per_side,
                       sm_doubles(rows.value_room, rows.values.count));
    }
    const sm_fit term = sm_fit_summary(&terms.summary, terms_per_side, of_weights, NULL, is_heavy);
    if (tuning.gentle)
        return center + term.center / weight.center;
    const double mean = center + term.value / weight.value;
    if (!is_heavy)
        return mean;

    /* Whether clipping has hurt is judged against the gentle mean. If no value stands out, that is
     * the plain weighted mean, which is already known. */
    double trusted = center + term.mean / weight.mean;
    if (sm_larger(fit.greatest - fit.center, fit.center - fit.least) >
        SM_REACH_IN_KNEES * fit.knee) {
        tuning.gentle = true;
        trusted = sm_average(values, weights, count, tuning, wronged);
    }
    const double share = weight.greatest / weight.mean / weight.count;
    *wronged = fabs(mean - trusted) > share * fit.knee * sqrt(tuning.half_log / weight.count);
    return mean;
}
