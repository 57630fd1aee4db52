/* The weighted mean of one vector. It reads values and weights together, twice, where the general
 * route makes five passes and needs a mask for the weights that are 0. */
#ifndef SM_AVERAGE_H
#define SM_AVERAGE_H

#include "math/fit.h"
#include "simd/kernels.h"

/* A row is heavy if it holds this share of all the weight, and has this many times the usual
 * weight. Uniform weights then have none, and exponential ones seldom beyond a dozen rows. */
#define SM_HEAVY_SHARE 0.1
#define SM_HEAVY_MULTIPLE 4.0

/* Numbers in native byte order, of a kind that always fits a double. */
typedef struct {
    const char *start;
    ptrdiff_t stride;
    sm_kind kind;
} sm_vector;

/* The weighted mean of the rows with w > 0, as _engine/weighted_mean.py defines it for the default
 * and for the gentle mean. It sets `wronged` if the default must warn about a heavy row.
 *
 * It is NaN if the general route must answer: if there is no such row, a weight is negative, a size
 * is extreme, or clipping takes half of the weight. `count` values must not need more than
 * SM_FEW_EXTREMES a side. */
double sm_average(sm_vector values, sm_vector weights, size_t count, sm_tuning tuning,
                  bool *wronged);

#endif
