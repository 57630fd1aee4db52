/* A shortcut for the gentle mean down many columns of floats, as of gradients. It proves that
 * nothing stands out in most of them without their summaries; see simd/column_screen.h. */
#ifndef SM_SCREEN_H
#define SM_SCREEN_H

#include "array/pass.h"
#include "passes/tiles.h"

/* Whether the shortcut serves this request, and works for nearly all of a sample of the columns.
 * That depends on the array alone, so results are still the same for any number of workers. */
bool sm_is_worth_screening(const sm_slices *slices, const sm_request *request, sm_job job);

/* Writes the values of the tile to the request, and returns them like sm_deliver_tile. */
const double *sm_screen_tile(const sm_request *request, sm_workspace space, sm_tile tile);

#endif
