/* The table of kernels for the derivatives of the default and the gentle mean. */
#ifndef SM_SLOPE_KERNELS_H
#define SM_SLOPE_KERNELS_H

#include <stdbool.h>
#include <stddef.h>

/* Long enough for memory to deliver a row quickly, and short enough for all this to stay in cache.
 */
enum { SM_SLOPE_LANES = 256 };
typedef double sm_slope_row[SM_SLOPE_LANES + 8]; /* padded as sm_tile_row is */

/* What is counted or summed in each lane. A value x lies at d from the center, and u = d/knee. */
enum {
    SM_INSIDE,  /* u, within the knee */
    SM_CLIPPED, /* 1, beyond the knee */
    /* These four count x by how it compares with the innermost values that are trimmed. */
    SM_BELOW,
    SM_AT_LOW,
    SM_ABOVE,
    SM_AT_HIGH,
    SM_BETWEEN, /* u, strictly between those two values */
    /* For the default only. */
    SM_CUBES, /* u^3, with u clipped to ±1 */
    /* For the gentle mean only. */
    SM_BETWEEN_SQUARES,
    SM_FADED,      /* reach/d, beyond the reach */
    SM_FADED_LOSS, /* 1 + (reach/d)^2 there: by how much the slope falls short of 1 */
    SM_SLOPE_SUMS
};

typedef struct {
    /* The center is `center` + `center_rest`. Far from 0, one double is too coarse for it. */
    sm_slope_row center, center_rest, per_knee, reach, last_low, first_high, sums[SM_SLOPE_SUMS];
    /* A derivative has three parts. The direct one is `flat` times the slope of what the value
     * counts for. Within the knee, there is through_knee·u. The third is `if_low` at last_low,
     * `if_high` at first_high, and if_bulk + bulk_per_u·u between them. */
    sm_slope_row flat, through_knee, if_low, if_high, if_bulk, bulk_per_u;
} sm_slope_lanes;

/* Both take one value for each of `width` lanes, which is a multiple of the step. */
typedef struct {
    /* Adds to the sums. NaN adds nothing. */
    void (*observe)(const double *values, size_t width, bool gentle, sm_slope_lanes *lanes);
    /* Turns the values into their derivatives. */
    void (*differentiate)(double *values, size_t width, bool gentle, const sm_slope_lanes *lanes);
} sm_slope_kernels;

#endif
