/* The default estimate of each coordinate of a sum of outer products, which are never stored. */
#ifndef SM_OUTER_H
#define SM_OUTER_H

#include "array/slices.h"

/* Columns of factors, with zeros left out. Column j has the entries from starts[j] up to starts[j +
 * 1]. */
typedef struct {
    size_t columns;
    const int64_t *starts;
    const int32_t *rows;
    const char *factors; /* of the values' type */
    double largest;      /* no finite factor is larger in size */
} sm_factor_lists;

/* Coordinate (j, k), at index j·values.width + k, has `count` samples: the products of list j with
 * column k of the values, and as many zeros as it takes. */
typedef struct {
    sm_panel values; /* of any width */
    sm_factor_lists lists;
    size_t count; /* more than 2·per_side */
    size_t per_side;
    sm_column_tuning tuning;
    bool about_zero;     /* else about the trimmed mean */
    const sm_step *step; /* if not NULL, the Aggregator's step stands in for the default */
    sm_output value;     /* NaN for each coordinate that the vector kernels cannot take */
} sm_outer;

sm_status sm_fit_outer(const sm_outer *outer, sm_job job);

#endif
