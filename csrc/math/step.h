/* The Aggregator's step: how a coordinate's knee passes from one batch to the next.
 *
 * The default's knee t solves t^2 = sum of min(x^2, t^2)/z, with z = L/2. Here that sum runs over
 * past batches too, with fading weights. Given the carried t, a batch whose squares sum to S, and
 * whose own knee is K, is clipped about 0 at
 *
 *     knee^2 = decay·t^2 + min(S/z, K^2 + t^2/z)
 *
 * So beyond what its own bulk justifies, a batch counts as one value at the knee: a size that
 * recurs raises t until it is kept, and one that does not is forgotten. A batch of zeros says
 * nothing of the size of the next non-zero value, and leaves t alone.
 *
 * A carried knee of 0 means that only zeros were seen. A negative one is minus the size that one
 * batch alone has suggested; it is not used until a second batch can lower it. */
#ifndef SM_STEP_H
#define SM_STEP_H

#include "math/summary.h"

/* Even a batch that is wholly corrupt raises the carried knee by no more than this factor. */
#define SM_MOST_GROWTH 2.0

typedef struct {
    double budget;     /* z */
    double own_budget; /* that of K; or 0 if the batch is too short to have one, and K is 0 */
    double decay;
} sm_step_rule;

/* A step of many coordinates. The arrays have a knee for each. */
typedef struct {
    sm_step_rule rule;
    const double *carried;
    double *after;
} sm_step;

/* The clipped mean of one coordinate. It uses the summary up, which must hold ceil(own_budget) - 1
 * extremes a side, or with no such budget every value. NaN or an infinity gives the plain mean, and
 * NaN as the knee to carry on. */
double sm_step_summary(sm_summary *summary, size_t per_side, sm_step step, size_t coordinate);

#endif
