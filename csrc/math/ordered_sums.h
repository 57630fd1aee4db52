/* The power sums of a set of values that changes, over any range of their order.
 *
 * All the values that may ever be in the set are known beforehand. Each distinct one is a leaf of a
 * binary tree, in ascending order, and each other node holds the sums of its two children. A change
 * adds up the leaf's ancestors anew. Nothing is subtracted, so a value that leaves has no trace. */
#ifndef SM_ORDERED_SUMS_H
#define SM_ORDERED_SUMS_H

#include <stdbool.h>

#include "math/moments.h"
#include "math/psi.h"

/* A count, and the sums of the first three powers of distances from a pivot. */
typedef struct {
    double count, s1, s2, s3;
} sm_terms;

static inline sm_terms sm_add_terms(sm_terms a, sm_terms b) {
    return (sm_terms){a.count + b.count, a.s1 + b.s1, a.s2 + b.s2, a.s3 + b.s3};
}

/* The same sums about another place, which lies this far from the pivot. */
static inline sm_power_sums sm_terms_about(sm_terms terms, double distance) {
    return sm_move_sums((sm_power_sums){terms.s1, terms.s2, terms.s3}, terms.count, -distance);
}

typedef struct {
    double pivot, unit; /* of the distances */
    size_t size;        /* distinct values */
    size_t leaves;      /* a power of two. Node 1 is the root, and node i has 2i and 2i + 1 */
    double *values, *distances;
    sm_terms *nodes;
} sm_ordered_sums;

static inline sm_terms sm_ordered_all(const sm_ordered_sums *set) { return set->nodes[1]; }

/* How many values are in the set, ties included; and how many are in one leaf, which may be none.
 */
static inline double sm_ordered_count(const sm_ordered_sums *set) { return set->nodes[1].count; }
static inline double sm_ordered_copies(const sm_ordered_sums *set, size_t leaf) {
    return set->nodes[set->leaves + leaf].count;
}

/* Distances are cut at this. Its square is beyond the plain ones, and its cube is still finite. */
#define SM_FARTHEST 0x1p300
/* Its square is lost beside the plain ones, and its cube is still a normal number. */
#define SM_NEAREST 0x1p-300

/* The terms of so many copies of a value at the distance d. */
static inline sm_terms sm_terms_at(double d, bool is_pivot, double copies) {
    /* Powers that underflow are slow, and would hide that the value is not the pivot. */
    const double size = sm_larger(fabs(d), is_pivot ? 0 : SM_NEAREST);
    const double square = size * size;
    return (sm_terms){copies, copies * d, copies * square, copies * square * copysign(size, d)};
}

/* The terms of so many copies of x. Their s2 is 0 only if x is the pivot, and a value that is
 * infinite or too far away gives an s2 that sm_are_plain_squares refuses. */
static inline sm_terms sm_terms_of(const sm_ordered_sums *set, double x, double copies) {
    const double distance = sm_clamp(sm_distance(x, set->pivot, set->unit), SM_FARTHEST);
    return sm_terms_at(distance, x == set->pivot, copies);
}

/* Makes the set of the first `present` of these values. It sorts them, and keeps using their
 * memory. The pivot and the unit must be set. Returns false if memory runs out. */
bool sm_ordered_start(sm_ordered_sums *set, double *values, size_t count, size_t present);

void sm_ordered_release(sm_ordered_sums *set);

/* Adds a copy of x if `change` is 1, and takes one out if it is -1. Returns its leaf. */
size_t sm_ordered_change(sm_ordered_sums *set, double x, double change);

/* How many of these ascending numbers are below the limit. */
size_t sm_count_below(const double *ascending, size_t count, double limit);

/* The terms of the leaves from `first` up to `stop`. */
sm_terms sm_ordered_between(const sm_ordered_sums *set, size_t first, size_t stop);

/* How many values of the set are below this one, which is no distance. */
double sm_ordered_count_below(const sm_ordered_sums *set, double value);

/* The leaf of the value that has this many before it. */
size_t sm_ordered_leaf_of(const sm_ordered_sums *set, double rank);

/* The terms of the values without the k least and the k greatest. */
sm_terms sm_ordered_trimmed(const sm_ordered_sums *set, double k);

#endif
