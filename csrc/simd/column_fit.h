/* The fits of the default and the gentle mean, one column to a lane. */
#include "simd/networks.h"

/* `d` holds the distances of the 2·per_side sorted extremes from the center, and `farthest` is room
 * for `per_side` vectors. Afterwards it has the squares of the farthest distances, ascending, and
 * the others have been added to `squares`. */
INLINE vec part_extremes(const vec *d, size_t per_side, vec squares, vec *farthest) {
    /* Of two extremes that are `per_side` places apart, exactly one is among the farthest. */
    for (size_t i = 0; i < per_side; i++) {
        vec low = d[i] * d[i], high = d[per_side + i] * d[per_side + i];
        squares += vec_min(low, high);
        farthest[i] = vec_max(low, high);
    }
    sort_bent_list(farthest, per_side, false);
    return squares;
}

/* The least, over j, of the sum of all but the j largest squares times shares[j] = 1/(z - j). */
INLINE vec knees_squared(const vec *farthest, size_t per_side, vec squares, const double *shares) {
    vec least = squares * shares[per_side];
    for (size_t i = 0; i < per_side; i++) {
        squares += farthest[i];
        least = vec_min(squares * shares[per_side - 1 - i], least);
    }
    return least;
}

/* The same if each lane has a budget z of its own, which allows only the j below it. */
INLINE vec own_knees_squared(const vec *farthest, size_t per_side, vec squares, vec budget) {
    vec least = splat(INFINITY);
    for (size_t i = 0; i <= per_side; i++) {
        const vec left = budget - (double)(per_side - i);
        least = vec_select(less(splat(0), left), vec_min(squares / left, least), least);
        squares += i < per_side ? farthest[i] : splat(0);
    }
    return least;
}

typedef struct {
    sm_column_summaries *all;
    size_t per_side;
    bool float32;
    bool is_usual; /* the columns are known to be even, and to have no given pivots */
    vec *d;        /* room for 3·per_side vectors */
} fit_input;

INLINE void load_distances(fit_input from, size_t column, vec shift) {
    vec pivot = vec_load(from.all->pivot + column);
    for (size_t i = 0; i < 2 * from.per_side; i++)
        from.d[i] = load_items(sm_extremes(from.all, from.per_side, i), column, from.float32) -
                    pivot - shift;
}

/* The trimmed means less the pivots, where a small budget trims only the outer extremes. */
INLINE vec own_shifts(fit_input from, size_t column, vec in_bulk) {
    vec sum = vec_load(from.all->s1 + column);
    load_distances(from, column, splat(0));
    for (size_t i = 0; i < from.per_side; i++) {
        vec_bits stays = at_most(vec_load(from.all->budgets + column), splat(i + 1));
        sum += keep_where(stays, from.d[i] + from.d[2 * from.per_side - 1 - i]);
        in_bulk += keep_where(stays, splat(2));
    }
    return sum / in_bulk;
}

/* Whether the plain arithmetic here is right for these columns. */
INLINE vec_bits is_sound(fit_input from, size_t column, vec squares, vec squared) {
    const sm_column_summaries *all = from.all;
    vec_bits sound = at_most(vec_load(all->s2 + column) * SM_LEAST_CENTERED_SHARE, squares);
    if (from.float32 && (from.is_usual || !all->given_pivots))
        return sound; /* no power of a float leaves the range of double */
    vec_bits plain = within(squared, SM_LEAST_SQUARES, SM_GREATEST_SQUARES);
    if (!any(~plain))
        return sound;
    /* A knee of zero must come from a constant bulk and ties, not from underflow. */
    vec_bits varies = (vec_bits)vec_load((from.float32 ? all->s1 : all->varies) + column);
    for (size_t i = 0; i < from.per_side; i++)
        varies |= (vec_bits)vec_min(vec_abs(from.d[i]), vec_abs(from.d[from.per_side + i]));
    if (all->uneven) /* a smaller budget lets fewer values differ than that loop allows */
        for (size_t i = 0; i < 2 * from.per_side; i++)
            varies |= (vec_bits)from.d[i] & equal(from.d[i] * from.d[i], splat(0));
    return sound & (plain | (equal(squared, splat(0)) & equal((vec)varies, splat(0))));
}

/* What both fits need to know of one vector of columns. */
typedef struct {
    vec count, budget;
    vec shift;        /* the center less the pivot */
    vec sum, squares; /* of the distances from the center of the values that are not held */
    /* NaN in a lane that is not sound. That NaN runs through the rest of the fit to the column's
     * value, where it tells the caller to redo the column by the scalar path. */
    vec knee_squared;
} column_scale;

/* What is the same for all the columns of a tile. */
typedef struct {
    bool recenters; /* else the pivots are the given centers */
    bool uneven;
    double budget, rounding_squared;
    vec per_value, per_bulk_value;
    const double *shares; /* see knees_squared */
} fit_plan;

/* Finds the center and the knee. Afterwards `from.d` has the extremes' distances from the center.
 */
INLINE column_scale find_scale(fit_input from, size_t column, fit_plan plan) {
    const sm_column_summaries *all = from.all;
    const size_t per_side = from.per_side;
    column_scale found = {
        .count = plan.uneven ? vec_load(all->counts + column) : splat(all->rows_seen),
        .budget = plan.uneven ? vec_load(all->budgets + column) : splat(plan.budget)};

    /* The bulk's sums move from the pivot to the center, as in sm_move_sums. */
    const vec s1 = vec_load(all->s1 + column), s2 = vec_load(all->s2 + column);
    found.shift = plan.recenters ? s1 * plan.per_bulk_value : splat(0);
    found.sum = plan.recenters ? splat(0) : s1;
    if (plan.uneven && plan.recenters) {
        const vec not_held = found.count - 2.0 * per_side;
        found.shift = own_shifts(from, column, not_held);
        found.sum = vec_fnma(not_held, found.shift, s1);
    }
    found.squares = vec_fnma(s1 + found.sum, found.shift, s2);

    load_distances(from, column, found.shift);
    vec *const farthest = from.d + 2 * per_side;
    const vec near = part_extremes(from.d, per_side, found.squares, farthest);
    const vec least = plan.uneven ? own_knees_squared(farthest, per_side, near, found.budget)
                                  : knees_squared(farthest, per_side, near, plan.shares);
    /* A double with all its bits set is a NaN. */
    found.knee_squared = (vec)((vec_bits)least | ~is_sound(from, column, found.squares, least));
    return found;
}

/* It is at most 0 in the lanes for which sm_is_flat holds. */
INLINE vec above_flat(column_scale scale, vec center, fit_plan plan) {
    return vec_fnma(center * center, scale.count * plan.rounding_squared, scale.knee_squared);
}

/* Stores the knees, and returns the factor of the cubes in the estimate: 1/(3·knee^2), or 0. */
INLINE vec take_root(vec squared, double *knee) {
    vec_store(knee, vec_sqrt(squared));
    return keep_where(~equal(squared, splat(0)), (1.0 / 3) / squared);
}

/* The steps of sm_fit_summary, without its care for extreme magnitudes. They are three loops
 * because one would be a chain of latencies too long for the processor to overlap. Returns whether
 * some column is flat. */
INLINE bool fit_default(fit_input from, size_t width, fit_plan plan, sm_column_fits *fits) {
    /* The columns whose intermediate results are held at once, in the fastest cache. */
    enum { BATCH = 256 };
    /* Roots are taken so many vectors before they are used, while other work keeps the adders busy.
     */
    enum { AHEAD = 3 };
    const sm_column_summaries *all = from.all;
    vec flattest = splat(1);
    for (size_t first = 0; first < width; first += BATCH) {
        const size_t count = sm_least(BATCH, width - first) / LANES;
        vec shift[BATCH / LANES], sum[BATCH / LANES], cubes[BATCH / LANES];
        vec squared[BATCH / LANES], per_cube[BATCH / LANES];
        for (size_t v = 0, column = first; v < count; v++, column += LANES) {
            const column_scale scale = find_scale(from, column, plan);
            shift[v] = scale.shift;
            sum[v] = scale.sum;
            squared[v] = scale.knee_squared;
            const vec moved = vec_fma(splat(2), scale.squares, scale.sum * scale.shift);
            cubes[v] = vec_fnma(scale.shift, vec_load(all->s2 + column) + moved,
                                vec_load(all->s3 + column));
            const vec center = vec_load(all->pivot + column) + scale.shift;
            vec_store(fits->center + column, center);
            flattest = vec_min(above_flat(scale, center, plan), flattest);
        }
        for (size_t v = 0; v < sm_least(AHEAD, count); v++)
            per_cube[v] = take_root(squared[v], fits->knee + first + v * LANES);
        for (size_t v = 0, column = first; v < count; v++, column += LANES) {
            if (v + AHEAD < count)
                per_cube[v + AHEAD] =
                    take_root(squared[v + AHEAD], fits->knee + column + AHEAD * LANES);
            vec all_values = sum[v], all_cubes = cubes[v];
            load_distances(from, column, shift[v]);
            for (size_t i = 0; i < 2 * from.per_side; i++) {
                vec clipped = vec_clamp(from.d[i], vec_load(fits->knee + column));
                all_values += clipped;
                all_cubes = vec_fma(clipped * clipped, clipped, all_cubes);
            }
            vec pivot = vec_load(all->pivot + column);
            vec correction = vec_fnma(all_cubes, per_cube[v], all_values);
            vec share = plan.uneven ? 1 / vec_load(all->counts + column) : plan.per_value;
            vec_store(fits->value + column, pivot + vec_fma(correction, share, shift[v]));
        }
    }
    return any(at_most(flattest, splat(0)));
}

/* Whether the default has clipped some column's least or greatest value by as much as an erasure
 * takes. Columns that are simply constant, which are common, then need no closer look. */
INLINE bool has_far_extreme(fit_input from, size_t width, const sm_column_fits *fits) {
    const char *least = sm_extremes(from.all, from.per_side, 0);
    const char *greatest = sm_extremes(from.all, from.per_side, 2 * from.per_side - 1);
    vec_bits found = {0};
    for (size_t column = 0; column < width; column += LANES) {
        const vec range =
            load_items(greatest, column, from.float32) - load_items(least, column, from.float32);
        found |= less(SM_KNEES_OF_NOISE * vec_load(fits->knee + column), range);
    }
    return any(found);
}

/* The reach of math/gentle.h, from the distances in `from.d`. */
INLINE vec reach_of(fit_input from, column_scale scale, vec center, fit_plan plan) {
    /* A lane with a small budget trims only the outer extremes, and the others join its bulk. */
    const size_t per_side = from.per_side;
    vec k = splat(0), low_edge = splat(0), high_edge = splat(0);
    vec sum = scale.sum, squares = scale.squares;
    for (size_t i = 0; i < per_side; i++) {
        const vec low = from.d[i], high = from.d[2 * per_side - 1 - i];
        const vec_bits is_trimmed = less(splat(i + 1), scale.budget);
        k += keep_where(is_trimmed, splat(1));
        low_edge = vec_select(is_trimmed, low, low_edge);
        high_edge = vec_select(is_trimmed, high, high_edge);
        sum += keep_where(~is_trimmed, low + high);
        squares += keep_where(~is_trimmed, low * low + high * high);
    }
    /* Even columns about their own centers have a bulk whose mean is 0, and need no division. */
    const vec in_bulk = scale.count - 2 * k;
    const vec mean = plan.uneven || !plan.recenters ? sum / in_bulk : splat(0);
    const vec distance = vec_min(mean - low_edge, high_edge - mean), total = in_bulk * distance;
    const vec gap_squares = vec_fma(total, distance, vec_fnma(sum, mean, squares));
    const vec per_witness = vec_min(gap_squares / (total * total), splat(1));
    const vec per_trimmed = plan.uneven ? 1 / k : splat(1.0 / sm_greatest(per_side, 1));
    const vec in_gaps = SM_REACH_OF_A_LONE_VALUE * per_witness * per_witness * per_trimmed;
    const vec_bits has_gaps = less(splat(0), k) & less(splat(0), gap_squares);
    const vec reach = vec_sqrt(vec_max(keep_where(has_gaps, in_gaps * in_gaps * gap_squares),
                                       SM_REACH_IN_KNEES * SM_REACH_IN_KNEES * scale.knee_squared));

    const vec flat_reach =
        vec_select(equal(center, splat(0)), splat(INFINITY), SM_REACH_IN_CENTERS * vec_abs(center));
    return vec_max(keep_where(at_most(above_flat(scale, center, plan), splat(0)), flat_reach),
                   reach);
}

/* The center plus the mean of the distances, of which `from.d` has those of the extremes. */
INLINE void store_gentle_value(fit_input from, size_t column, column_scale scale, fit_plan plan,
                               sm_column_fits *fits) {
    vec total = scale.sum;
    for (size_t i = 0; i < from.per_side; i++)
        total += from.d[i] + from.d[2 * from.per_side - 1 - i];
    const vec share = plan.uneven ? 1 / scale.count : plan.per_value;
    /* This is NaN if the column is not sound, or if a sum has overflowed. Otherwise it is 0. */
    const vec redo = (scale.knee_squared + total) * 0;
    const vec pivot = vec_load(from.all->pivot + column);
    vec_store(fits->value + column, pivot + vec_fma(total, share, scale.shift) + redo);
}

/* Most often every value is within the usual reach, which takes no root and no division to see. The
 * other vectors are listed for a second loop, since a branch for them would be hard to predict. */
INLINE void fit_gentle(fit_input from, size_t width, fit_plan plan, bool wants_reach,
                       sm_column_fits *fits) {
    const size_t per_side = from.per_side;
    uint16_t listed[SM_TILE / LANES + 1];
    size_t count = 0;
    for (size_t column = 0; column < width; column += LANES) {
        const column_scale scale = find_scale(from, column, plan);
        store_gentle_value(from, column, scale, plan, fits);
        const vec farthest =
            per_side > 0 ? vec_max(-from.d[0], from.d[2 * per_side - 1]) : splat(0);
        const vec usual_squared = SM_REACH_IN_KNEES * SM_REACH_IN_KNEES * scale.knee_squared;
        /* A tiny distance has a square of 0, and is still beyond a knee of 0. */
        const vec_bits is_far =
            at_most(usual_squared, farthest * farthest) & less(splat(0), farthest);
        listed[count] = column;
        count += wants_reach | any(is_far);
    }
    for (size_t next = 0; next < count; next++) {
        const size_t column = listed[next];
        const column_scale scale = find_scale(from, column, plan);
        const vec center = vec_load(from.all->pivot + column) + scale.shift;
        const vec reach = reach_of(from, scale, center, plan);
        for (size_t i = 0; i < 2 * per_side; i++) {
            const vec_bits fades = less(reach, vec_abs(from.d[i]));
            from.d[i] = vec_select(fades, reach * (reach / from.d[i]), from.d[i]);
        }
        store_gentle_value(from, column, scale, plan, fits);
        if (wants_reach) {
            vec_store(fits->center + column, center);
            vec_store(fits->knee + column, vec_sqrt(scale.knee_squared));
            vec_store(fits->reach + column, reach);
        }
    }
}

INLINE bool fit_typed(fit_input from, size_t width, sm_column_tuning how, sm_column_fits *fits) {
    const sm_column_summaries *all = from.all;
    double shares[SM_EXTREMES_IN_LANES + 1];
    for (size_t j = 0; j <= from.per_side; j++)
        shares[j] = 1 / (how.budget - j);
    const fit_plan plan = {
        .recenters = from.is_usual || !all->given_pivots,
        .uneven = !from.is_usual && all->uneven,
        .budget = how.budget,
        .rounding_squared = sm_rounding(how.tuning) * sm_rounding(how.tuning),
        .per_value = splat(1.0 / all->rows_seen),
        .per_bulk_value = splat(1.0 / (all->rows_seen - 2 * from.per_side)),
        .shares = shares,
    };
    if (!sm_is_default(how.tuning)) {
        fit_gentle(from, width, plan, how.wants_reach, fits);
        return false;
    }
    return fit_default(from, width, plan, fits) && from.per_side > 0 &&
           sm_watches_erasure(how.tuning) && has_far_extreme(from, width, fits);
}

/* With a constant number of extremes, their distances stay in registers. */
INLINE bool fit_few(sm_column_summaries *all, size_t width, size_t per_side, sm_column_tuning how,
                    sm_column_fits *fits) {
    vec room[3 * 4];
    if (all->float32 && !all->uneven && !all->given_pivots)
        return fit_typed((fit_input){all, per_side, true, true, room}, width, how, fits);
    if (all->float32)
        return fit_typed((fit_input){all, per_side, true, false, room}, width, how, fits);
    return fit_typed((fit_input){all, per_side, false, false, room}, width, how, fits);
}

static bool fit_columns(sm_column_summaries *all, size_t width, size_t per_side,
                        sm_column_tuning how, sm_column_fits *fits) {
    /* The default trims 1 a side up to 8 values and then 2, or 4 with outliers=2. */
    if (per_side == 1)
        return fit_few(all, width, 1, how, fits);
    if (per_side == 2)
        return fit_few(all, width, 2, how, fits);
    if (per_side == 4)
        return fit_few(all, width, 4, how, fits);
    /* More distances than this room holds go where the rows piled up. */
    vec room[3 * SM_FEW_EXTREMES];
    vec *d = per_side <= SM_FEW_EXTREMES ? room : (vec *)sm_extremes(all, per_side, 2 * per_side);
    return fit_typed((fit_input){all, per_side, all->float32, false, d}, width, how, fits);
}
