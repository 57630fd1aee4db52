/* What the values beyond the gentle mean's reach count as together, in a set that changes.
 *
 * A value at the distance d from the center counts as reach^2/d. Every window has its own center,
 * so summing these afresh would take time in proportion to their number. Instead they are measured
 * from a fixed origin near the center. If a value lies D from that origin and the center lies e
 * from it,
 *
 *     1/(D - e) = 1/D + e/D^2 + e^2/D^3 + ...
 *
 * So the sums of the first few powers of 1/D serve every center that stays near the origin. */
#ifndef SM_FADING_H
#define SM_FADING_H

#include "math/ordered_sums.h"

/* Each term of the series is at most 1/15 of the last, so that this many leave only rounding. */
enum { SM_FADING_TERMS = 13 };

/* All zeros is a valid start. Distances are those of the set. */
typedef struct {
    double origin, radius;          /* the center and the reach when the sums were last made anew */
    size_t first, stop;             /* the leaves that the sums leave out */
    double powers[SM_FADING_TERMS]; /* entry i is the sum of (radius/D)^(i + 1) */
    size_t changes_left; /* until they are made anew, which clears their rounding errors */
} sm_fading;

/* Must be told whenever a leaf of the set gains or loses a copy. */
void sm_fading_change(sm_fading *fading, const sm_ordered_sums *set, size_t leaf, double change);

/* The sum of reach^2/d over the values beyond the reach, which are those outside the leaves from
 * `first` up to `stop`. */
double sm_fading_total(sm_fading *fading, const sm_ordered_sums *set, size_t first, size_t stop,
                       double center, double reach);

#endif
