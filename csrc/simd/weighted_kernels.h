/* The table of kernels for weighted means. */
#ifndef SM_WEIGHTED_KERNELS_H
#define SM_WEIGHTED_KERNELS_H

#include "simd/operands.h"

/* Adjacent floats or doubles, not necessarily aligned, or one that stands for them all. */
typedef struct {
    const char *start;
    bool float32, varies;
} sm_term;

typedef struct {
    /* Writes factor·(value - center). The values may be doubles in `out` itself. The centers must
     * be doubles. */
    void (*weigh)(sm_run values, sm_term centers, sm_term factors, double *out);
    /* Writes what each value's distance from its center counts as, by sm_counted. The values may be
     * doubles in `out` itself. The centers and the reaches must be doubles. */
    void (*count_gently)(sm_run values, sm_term centers, sm_term reaches, double *out);
    bool (*has_zero)(sm_run run);
    /* Writes the values and the weights of the rows whose weight is not 0, and returns how many
     * those are. Each run may be doubles in its own output. */
    size_t (*drop_weightless)(sm_run values, sm_run weights, double *kept_values,
                              double *kept_weights);
} sm_weighted_kernels;

#endif
