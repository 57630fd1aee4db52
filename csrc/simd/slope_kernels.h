/* The table of kernels for the derivatives of the default estimate. */
#ifndef SM_SLOPE_KERNELS_H
#define SM_SLOPE_KERNELS_H

#include <stddef.h>

/* Long enough for memory to deliver a row quickly, and short enough for all this to stay in cache.
 */
enum { SM_SLOPE_LANES = 256 };
typedef double sm_slope_row[SM_SLOPE_LANES + 8]; /* padded as sm_tile_row is */

/* What is counted or summed in each lane. With u = (x - center)/knee, SM_INSIDE sums u within the
 * knee, and SM_CUBES sums u^3 with u clipped to ±1. The last four compare x with the innermost
 * values that are trimmed. */
enum { SM_INSIDE, SM_CUBES, SM_CLIPPED, SM_BELOW, SM_AT_LOW, SM_ABOVE, SM_AT_HIGH, SM_SLOPE_SUMS };

typedef struct {
    sm_slope_row center, per_knee, last_low, first_high, sums[SM_SLOPE_SUMS];
    /* Within the knee, a derivative has flat·(1 - u^2) + through_knee·u. Through the center it has
     * one of the last three, if the value is at last_low, at first_high, or between them. */
    sm_slope_row flat, through_knee, if_low, if_high, if_bulk;
} sm_slope_lanes;

/* Both take one value for each of `width` lanes, which is a multiple of the step. */
typedef struct {
    /* Adds to the sums. NaN adds nothing. */
    void (*observe)(const double *values, size_t width, sm_slope_lanes *lanes);
    /* Turns the values into their derivatives. */
    void (*differentiate)(double *values, size_t width, const sm_slope_lanes *lanes);
} sm_slope_kernels;

#endif
