/* Partitions a list in place, a few vectors at a time. */
#include "simd/vector.h"

/* What is settled lies before `front` and from `back` on. */
typedef struct {
    double *front, *back;
} unsettled;

/* Needs a vector's room at both ends. */
INLINE void settle(unsettled *room, vec x, double limit, bool with_ties) {
    const vec_bits low = with_ties ? at_most(x, splat(limit)) : less(x, splat(limit));
    const vec ordered = chosen_first(low, x, true);
    vec_store(room->front, ordered);
    vec_store(room->back - LANES, ordered);
    room->front += count_chosen(low);
    room->back -= LANES - count_chosen(low);
}

static size_t partition(double *values, size_t count, double limit, bool with_ties) {
    enum { BATCH = 2 * STEP };
    double aside[3 * BATCH];
    unsettled room = {values, values + count};
    size_t waiting = count;
    if (count < 3 * BATCH) {
        memcpy(aside, values, count * sizeof *values);
    } else {
        /* Setting both ends aside makes room. Each batch is then read from the end that has less.
         */
        const double *first = values + BATCH + count % BATCH, *last = values + count - BATCH;
        waiting = 2 * BATCH + count % BATCH;
        memcpy(aside, last, BATCH * sizeof *values);
        memcpy(aside + BATCH, values, (waiting - BATCH) * sizeof *values);
        while (first < last) {
            const bool from_front = first - room.front < room.back - last;
            const double *from = from_front ? first : last - BATCH;
            first += from_front ? BATCH : 0;
            last -= from_front ? 0 : BATCH;
            vec x[BATCH / LANES];
#pragma GCC unroll 8
            for (int j = 0; j < BATCH / LANES; j++)
                x[j] = in_register(vec_load(from + j * LANES));
#pragma GCC unroll 8
            for (int j = 0; j < BATCH / LANES; j++)
                settle(&room, x[j], limit, with_ties);
        }
    }
    /* The room is now one gap, in which two stores of a vector must not overlap. */
    for (; waiting >= 2 * LANES; waiting -= LANES)
        settle(&room, vec_load(aside + waiting - LANES), limit, with_ties);
    while (waiting > 0) {
        const double x = aside[--waiting];
        *room.front = room.back[-1] = x;
        const bool low = with_ties ? x <= limit : x < limit;
        room.front += low;
        room.back -= !low;
    }
    return room.front - values;
}
