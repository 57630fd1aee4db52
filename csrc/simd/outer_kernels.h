/* The table of kernels for outer products, and for the Aggregator's step. */
#ifndef SM_OUTER_KERNELS_H
#define SM_OUTER_KERNELS_H

#include "math/step.h"
#include "simd/operands.h"

/* A matrix cut into strips of `step` columns, each stored by itself, row after row. One more row
 * holds 0 for each column whose products are all finite, and NaN for the others. */
typedef struct {
    char *start;
    size_t rows, count;
    bool float32;
} sm_strips;

/* One column of factors, of the strips' type: `count` of them, each with the row that it
 * multiplies, and `zeros` more that are not listed. */
typedef struct {
    const int32_t *rows;
    const char *factors;
    size_t count, zeros;
} sm_factor_list;

typedef struct {
    /* Copies a panel of any width, and pads it with zeros. No factor will exceed `largest`. */
    void (*cut_strips)(sm_panel panel, double largest, sm_strips strips);
    /* Summarizes each column's products with the list, about the pivot 0, from this column of the
     * summaries on. There must be more than 2·per_side products, zeros included. */
    void (*summarize_products)(sm_strips strips, sm_factor_list list, size_t per_side,
                               sm_column_summaries *summaries, size_t column);
    /* From summaries about the pivot 0, as sm_step_summary needs them. Turns each entry of
     * `fits->knee` from the carried knee into the one to carry on. */
    void (*step_columns)(const sm_column_summaries *summaries, size_t width, size_t per_side,
                         sm_step_rule rule, sm_column_fits *fits);
} sm_outer_kernels;

#endif
