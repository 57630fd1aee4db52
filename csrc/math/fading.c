#include "math/fading.h"

/* The sums serve while the reach is within this factor of the radius, and the center within this
 * share of the radius from the origin. Then |e/D| is at most (1/32) / (1/2 - 1/32) = 1/15. */
#define REACH_DRIFT 2.0
#define CENTER_DRIFT (1.0 / 32)
/* A value that is so many radii away adds less than a rounding error of the reach. */
#define NEGLIGIBLE_DISTANCE 0x1p60

static bool is_negligible(const sm_fading *fading, const sm_ordered_sums *set, size_t leaf) {
    return fabs(set->distances[leaf] - fading->origin) > NEGLIGIBLE_DISTANCE * fading->radius;
}

/* Negative `copies` take a value out. That loses no digits, because the farther a value is, the
 * less it has added: a term that matters is never above 2 or so. */
static void add_powers(sm_fading *fading, const sm_ordered_sums *set, size_t leaf, double copies) {
    if (copies == 0 || is_negligible(fading, set, leaf))
        return;
    const double ratio = fading->radius / (set->distances[leaf] - fading->origin);
    double power = copies;
    for (int i = 0; i < SM_FADING_TERMS; i++) {
        power *= ratio;
        fading->powers[i] += power;
    }
}

void sm_fading_change(sm_fading *fading, const sm_ordered_sums *set, size_t leaf, double change) {
    if (fading->changes_left > 0 && (leaf < fading->first || leaf >= fading->stop)) {
        add_powers(fading, set, leaf, change);
        fading->changes_left--;
    }
}

/* The sums may then change once for each leaf that this has read, so its cost is spread evenly. */
static void make_anew(sm_fading *fading, const sm_ordered_sums *set, size_t first, size_t stop,
                      double center, double reach) {
    *fading = (sm_fading){
        .origin = center, .radius = reach, .first = first, .stop = stop, .changes_left = 1};
    for (size_t leaf = first; leaf > 0 && !is_negligible(fading, set, leaf - 1); leaf--) {
        add_powers(fading, set, leaf - 1, sm_ordered_copies(set, leaf - 1));
        fading->changes_left++;
    }
    for (size_t leaf = stop; leaf < set->size && !is_negligible(fading, set, leaf); leaf++) {
        add_powers(fading, set, leaf, sm_ordered_copies(set, leaf));
        fading->changes_left++;
    }
}

/* Adds the leaves that have passed beyond the reach, and takes out those that have come within. */
static void move_bounds(sm_fading *fading, const sm_ordered_sums *set, size_t first, size_t stop) {
    for (size_t leaf = fading->first; leaf < first; leaf++)
        add_powers(fading, set, leaf, sm_ordered_copies(set, leaf));
    for (size_t leaf = first; leaf < fading->first; leaf++)
        add_powers(fading, set, leaf, -sm_ordered_copies(set, leaf));
    for (size_t leaf = stop; leaf < fading->stop; leaf++)
        add_powers(fading, set, leaf, sm_ordered_copies(set, leaf));
    for (size_t leaf = fading->stop; leaf < stop; leaf++)
        add_powers(fading, set, leaf, -sm_ordered_copies(set, leaf));
    fading->first = first;
    fading->stop = stop;
}

double sm_fading_total(sm_fading *fading, const sm_ordered_sums *set, size_t first, size_t stop,
                       double center, double reach) {
    const bool still_serves = fading->changes_left > 0 && reach <= fading->radius * REACH_DRIFT &&
                              reach >= fading->radius / REACH_DRIFT &&
                              fabs(center - fading->origin) <= fading->radius * CENTER_DRIFT;
    if (still_serves)
        move_bounds(fading, set, first, stop);
    else
        make_anew(fading, set, first, stop, center, reach);

    const double shift = (center - fading->origin) / fading->radius;
    double series = 0;
    for (int i = SM_FADING_TERMS; i-- > 0;)
        series = series * shift + fading->powers[i];
    return reach * (reach / fading->radius) * series;
}
