/* E psi(a + bW) for every small enough b, from tables that depend on the law alone.
 *
 * Past a knee by e, psi differs from its cubic by e^2/sqrt(2) + e^3/6. So F is the cubic's
 * expectation, or a plateau, plus for each knee b^2 and b^3 times the second and third moments of
 * W's excess over t = (knee - a)/b. The excess is taken away from 0, where those are small. */
#ifndef SM_TAILS_H
#define SM_TAILS_H

#include "math/law.h"
#include "math/pieces.h"

typedef struct {
    sm_pieces third;       /* in t; the second moment follows from its slope */
    double largest_spread; /* beyond this b, the terms cancel too much */
} sm_tails;

/* Costs up to fifty thousand exact evaluations. Returns false if memory runs out. */
bool sm_tails_fit(sm_tails *tails, const sm_law *law);

#endif
