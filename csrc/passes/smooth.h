/* The paper's estimator: center + scale·mean(f((x - center) / scale)) / gain. */
#ifndef SM_SMOOTH_H
#define SM_SMOOTH_H

#include "array/slices.h"

typedef struct {
    const sm_curve *curve;
    /* If present, each slice has its own additive curve: the one above, with the shift and the
     * spread multiplied by this. */
    sm_parameter noise_size;
    sm_parameter center;
    /* The scale is factor·width, or factor·sqrt(width) if `squared`. */
    sm_parameter width;
    double factor;
    bool squared;
    double gain;
    /* Whether the curve's rough polynomial may serve, if the values and the output are floats. */
    bool may_be_rough;
    sm_output value;
} sm_smooth_arguments;

/* A scale of zero, or a center that is not finite, gives the center; NaN in the data gives NaN. */
sm_status sm_smooth(const sm_slices *slices, const sm_smooth_arguments *arguments, sm_job job);

#endif
