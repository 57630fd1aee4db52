#include "math/ordered_sums.h"

#include <stdlib.h>
#include <string.h>

#include "math/ranks.h"

size_t sm_count_below(const double *ascending, size_t count, double limit) {
    size_t first = 0;
    for (; count > 1; count -= count / 2)
        first += ascending[first + count / 2 - 1] < limit ? count / 2 : 0;
    return first + (count > 0 && ascending[first] < limit);
}

bool sm_ordered_start(sm_ordered_sums *set, double *values, size_t count, size_t present) {
    for (set->leaves = 1; set->leaves < count;)
        set->leaves *= 2;
    set->nodes = calloc(2 * set->leaves, sizeof *set->nodes);
    set->distances = malloc(set->leaves * sizeof *set->distances);
    if (!set->nodes || !set->distances)
        return false;

    /* The present values and the others are sorted apart, and merged into the leaves. */
    sm_sort(values, present);
    sm_sort(values + present, count - present);
    double *distinct = set->distances;
    sm_terms *leaves = set->nodes + set->leaves;
    set->size = 0;
    for (size_t i = 0, j = present; i < present || j < count;) {
        const bool is_present = j == count || (i < present && values[i] <= values[j]);
        const double x = is_present ? values[i++] : values[j++];
        if (set->size == 0 || distinct[set->size - 1] != x)
            distinct[set->size++] = x;
        leaves[set->size - 1].count += is_present;
    }
    set->values = memcpy(values, distinct, set->size * sizeof *values);
    for (size_t i = 0; i < set->size; i++) {
        set->distances[i] = sm_terms_of(set, values[i], 1).s1;
        leaves[i] = sm_terms_of(set, values[i], leaves[i].count);
    }
    for (size_t node = set->leaves - 1; node > 0; node--)
        set->nodes[node] = sm_add_terms(set->nodes[2 * node], set->nodes[2 * node + 1]);
    return true;
}

void sm_ordered_release(sm_ordered_sums *set) {
    free(set->nodes);
    free(set->distances);
}

size_t sm_ordered_change(sm_ordered_sums *set, double x, double change) {
    const size_t leaf = sm_count_below(set->values, set->size, x);
    size_t node = set->leaves + leaf;
    sm_terms terms = sm_terms_of(set, x, set->nodes[node].count + change);
    set->nodes[node] = terms;
    for (; node > 1; node /= 2) {
        const size_t sibling = node ^ 1;
        terms = sm_add_terms(terms, set->nodes[sibling]);
        set->nodes[node / 2] = terms;
    }
    return leaf;
}

sm_terms sm_ordered_between(const sm_ordered_sums *set, size_t first, size_t stop) {
    sm_terms low = {0}, high = {0};
    /* The range climbs the tree. At each level, an end that is odd leaves out one node whose parent
     * reaches beyond the range, and that node is added. Whether it is odd is hard to predict, so an
     * even end is masked to 0 in place of a branch: node 0 is empty. */
    for (first += set->leaves, stop += set->leaves; first < stop;
         first = (first + 1) / 2, stop /= 2) {
        low = sm_add_terms(low, set->nodes[first & -(first & 1)]);
        high = sm_add_terms(high, set->nodes[(stop - 1) & -(stop & 1)]);
    }
    return sm_add_terms(low, high);
}

double sm_ordered_count_below(const sm_ordered_sums *set, double value) {
    return sm_ordered_between(set, 0, sm_count_below(set->values, set->size, value)).count;
}

/* As sm_ordered_leaf_of, and `rank` becomes the value's place among its ties. */
static size_t leaf_of_rank(const sm_ordered_sums *set, double *rank) {
    size_t node = 1;
    while (node < set->leaves) {
        const double before = set->nodes[2 * node].count;
        node = 2 * node + (*rank >= before);
        *rank -= node % 2 ? before : 0;
    }
    return node - set->leaves;
}

size_t sm_ordered_leaf_of(const sm_ordered_sums *set, double rank) {
    return leaf_of_rank(set, &rank);
}

static sm_terms terms_of_leaf(const sm_ordered_sums *set, size_t leaf, double copies) {
    return sm_terms_at(set->distances[leaf], set->values[leaf] == set->pivot, copies);
}

sm_terms sm_ordered_trimmed(const sm_ordered_sums *set, double k) {
    const double kept = sm_ordered_count(set) - 2 * k;
    if (kept <= 0)
        return (sm_terms){0};
    double first = k, last = k + kept - 1;
    const size_t low = leaf_of_rank(set, &first), high = leaf_of_rank(set, &last);
    if (low == high)
        return terms_of_leaf(set, low, kept);
    /* The leaves at the two ends may have ties of which only some are kept. */
    const sm_terms of_low = terms_of_leaf(set, low, sm_ordered_copies(set, low) - first);
    const sm_terms of_high = terms_of_leaf(set, high, last + 1);
    return sm_add_terms(sm_add_terms(of_low, sm_ordered_between(set, low + 1, high)), of_high);
}
