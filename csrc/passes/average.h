/* The weighted mean of one vector. It reads values and weights together, twice, where the general
 * route makes five passes and needs a mask for the weights that are 0. */
#ifndef SM_AVERAGE_H
#define SM_AVERAGE_H

#include "math/fit.h"
#include "simd/kernels.h"

/* Numbers in native byte order, of a kind that always fits a double. */
typedef struct {
    const char *start;
    ptrdiff_t stride;
    sm_kind kind;
} sm_vector;

/* c + mean(w·(x - c)) / mean(w) over the rows with w > 0, where c = mean(x) and each mean is the
 * default estimate. It is NaN if the general route must answer: if there is no such row, a weight
 * is negative or of an extreme size, or clipping takes half of the weight, which needs a warning.
 * `count` values must not need more than SM_FEW_EXTREMES a side. */
double sm_default_average(sm_vector values, sm_vector weights, size_t count, sm_tuning tuning);

#endif
