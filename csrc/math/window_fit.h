/* The fit of one rolling window after another, each in a time that grows only as the logarithm of
 * its length. It gives what fit.c gives from the window's summary.
 *
 * A window comes in two parts. Its candidates include its k least and its k greatest values, and
 * are kept in order. The rest is its bulk, which is known only by its sums. */
#ifndef SM_WINDOW_FIT_H
#define SM_WINDOW_FIT_H

#include "math/fading.h"
#include "math/fit.h"

/* The leaves that lie within some distance of the center. */
typedef struct {
    size_t first, stop;
    sm_terms inside; /* their sums */
    double below;    /* how many values lie before them */
} sm_leaves;

/* The candidates, and what the last window found among them. The next most often finds the same. */
typedef struct {
    sm_ordered_sums set;
    bool has_changed; /* whether a candidate has entered or left since */
    size_t k;         /* how many values that window trimmed from each side */
    sm_terms trimmed; /* the sums of the candidates, without k a side */
    sm_leaves within_knee;
    /* Only the gentle mean uses the rest. */
    double last_low, first_high; /* the distances of the innermost values that are trimmed */
    sm_leaves within_reach;
    sm_fading fading;
} sm_candidates;

/* Once the set is made: the search for the next knee will start from this fit. */
void sm_candidates_start(sm_candidates *known, sm_fit fit);

/* Adds a copy of x if `change` is 1, and takes one out if it is -1. */
void sm_candidates_change(sm_candidates *known, double x, double change);

/* Both give NaN if the set's pivot and unit do not suit the window, so that its sums lose digits.
 * The second is for windows in which every value counts in full, and the first for all others. */
double sm_fit_window(sm_candidates *known, sm_terms bulk, sm_tuning tuning);
double sm_plain_mean_of_window(const sm_candidates *known, sm_terms bulk);

#endif
