/* In-place selection and sorting of doubles that are not NaN. */
#ifndef SM_RANKS_H
#define SM_RANKS_H

#include <stddef.h>

/* Puts the value of this rank in its sorted place, with none larger before it and none smaller
 * after it. */
void sm_select(double *values, size_t count, size_t rank);

void sm_sort(double *values, size_t count);

/* Adds x to a sorted list that has room for it. */
static inline void sm_insert(double *sorted, size_t count, double x) {
    for (; count > 0 && sorted[count - 1] > x; count--)
        sorted[count] = sorted[count - 1];
    sorted[count] = x;
}

/* A rank in a random sample that is almost surely past the one that is `expected`. */
double sm_rank_with_margin(double expected);

#endif
