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

double sm_default_average(sm_vector values, sm_vector weights, size_t count, sm_tuning tuning) {
    /* An extreme on each side shows the weights' range, even if none is trimmed. */
    const size_t per_side = sm_greatest(sm_trimmed(tuning, count), 1);
    union {
        sm_summary summary;
        double room[SM_SUMMARY_HEADER + 2 * SM_FEW_EXTREMES];
    } x = {.room = {0}}, w = x, terms = x;
    some_rows rows;
    for (size_t first = 0; first < count; first += PART) {
        read_rows(&rows, values, weights, first, sm_least(PART, count - first), true);
        sm_summary_add(&w.summary, per_side, rows.weights);
        sm_summary_add(&x.summary, per_side, rows.values);
    }

    /* Within this range, their products with ordinary values neither overflow nor vanish. */
    const size_t held = w.summary.held_count;
    if (held == 0 || w.summary.held[0] < SM_LEAST_PLAIN_SPREAD ||
        w.summary.held[held - 1] > SM_GREATEST_PLAIN_SPREAD)
        return NAN;
    const sm_fit weight = sm_fit_summary(&w.summary, per_side, tuning, NULL, true);
    if (!(weight.value >= weight.mean / 2))
        return NAN;

    const double center = sm_fit_summary(&x.summary, per_side, tuning, NULL, false).value;
    for (size_t first = 0; first < count; first += PART) {
        read_rows(&rows, values, weights, first, sm_least(PART, count - first),
                  weight.count < count);
        sm_kernels_in_use->weighted.weigh(
            rows.values, (sm_term){(const char *)&center, false, false},
            (sm_term){rows.weights.start, rows.weights.float32, true}, rows.value_room);
        sm_summary_add(&terms.summary, per_side, sm_doubles(rows.value_room, rows.values.count));
    }
    return center +
           sm_fit_summary(&terms.summary, per_side, tuning, NULL, false).value / weight.value;
}
