/* The default estimate of each coordinate of a sum of outer products, which are never stored. */
#ifndef SM_OUTER_H
#define SM_OUTER_H

#include "array/slices.h"

/* Columns of factors, with zeros left out. Column j has the entries from starts[j] to stops[j]. */
typedef struct {
    size_t columns;
    int64_t *starts, *stops;
    int32_t *rows;
    char *factors;  /* of the values' type */
    double largest; /* no finite factor is larger in size */
} sm_factor_lists;

/* Coordinate (j, k), at index j·values.width + k, has `count` samples: the products of list j with
 * column k of the values, and as many zeros as it takes. */
typedef struct {
    sm_panel values; /* of any width */
    sm_factor_lists lists;
    size_t count; /* more than 2·per_side */
    size_t per_side;
    double budget;
    bool about_zero;     /* else about the trimmed mean */
    const sm_step *step; /* if not NULL, the Aggregator's step stands in for the default */
    sm_output value;     /* NaN for each coordinate that the vector kernels cannot take */
} sm_outer;

/* Room for each list of a dense matrix, in entries. It keeps them out of each other's cache sets.
 */
static inline size_t sm_list_room(size_t rows) { return (rows + 16) / 32 * 32 + 16; }

/* Fills the lists from a panel of any width. */
void sm_list_factors(sm_panel matrix, sm_factor_lists lists);

sm_status sm_fit_outer(const sm_outer *outer, sm_job job);

#endif
