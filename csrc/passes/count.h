/* Passes that count: values beyond the knees, and positions. */
#ifndef SM_COUNT_H
#define SM_COUNT_H

#include "array/slices.h"

/* The position just past each slice's first `counts` values. */
sm_status sm_locate(const sm_slices *slices, sm_parameter counts, double *positions, sm_job job);

/* A slice whose center is NaN is not read. */
sm_status sm_take_tallies(const sm_slices *slices, sm_parameter center, sm_parameter scale,
                          sm_tally *tallies, sm_job job);

#endif
