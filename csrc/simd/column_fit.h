/* The fit of the default estimator, one column to a lane. */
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

/* Stores the knees, and returns the factor of the cubes in the estimate: 1/(3·knee^2), or 0. */
INLINE vec take_root(vec squared, double *knee) {
    vec_store(knee, vec_sqrt(squared));
    return keep_where(~equal(squared, splat(0)), (1.0 / 3) / squared);
}

/* The steps of sm_fit_summary, without its care for extreme magnitudes. They are three loops
 * because one would be a chain of latencies too long for the processor to overlap. */
INLINE void fit_typed(fit_input from, size_t width, double budget, sm_column_fits *fits) {
    /* The columns whose intermediate results are held at once, in the fastest cache. */
    enum { BATCH = 256 };
    /* Roots are taken so many vectors before they are used, while other work keeps the adders busy.
     */
    enum { AHEAD = 3 };
    const sm_column_summaries *all = from.all;
    const size_t per_side = from.per_side;
    double shares[SM_EXTREMES_IN_LANES + 1];
    for (size_t j = 0; j <= per_side; j++)
        shares[j] = 1 / (budget - j);
    const bool recenters = from.is_usual || !all->given_pivots,
               uneven = !from.is_usual && all->uneven;
    const vec per_value = splat(1.0 / all->rows_seen);
    const vec per_bulk_value = splat(1.0 / (all->rows_seen - 2 * per_side));
    vec *const farthest = from.d + 2 * per_side;

    for (size_t first = 0; first < width; first += BATCH) {
        const size_t count = sm_least(BATCH, width - first) / LANES;
        vec shift[BATCH / LANES], sum[BATCH / LANES], cubes[BATCH / LANES];
        vec squared[BATCH / LANES], per_cube[BATCH / LANES];
        for (size_t v = 0, column = first; v < count; v++, column += LANES) {
            /* The bulk's sums move from the pivot to the center, as in sm_move_sums. */
            const vec s1 = vec_load(all->s1 + column), s2 = vec_load(all->s2 + column);
            shift[v] = recenters ? s1 * per_bulk_value : splat(0);
            sum[v] = recenters ? splat(0) : s1;
            if (uneven && recenters) {
                const vec in_bulk = vec_load(all->counts + column) - 2.0 * per_side;
                shift[v] = own_shifts(from, column, in_bulk);
                sum[v] = vec_fnma(in_bulk, shift[v], s1);
            }
            const vec bulk = vec_fnma(s1 + sum[v], shift[v], s2);
            cubes[v] = vec_fnma(shift[v], s2 + vec_fma(splat(2), bulk, sum[v] * shift[v]),
                                vec_load(all->s3 + column));
            load_distances(from, column, shift[v]);
            const vec near = part_extremes(from.d, per_side, bulk, farthest);
            const vec least = uneven ? own_knees_squared(farthest, per_side, near,
                                                         vec_load(all->budgets + column))
                                     : knees_squared(farthest, per_side, near, shares);
            squared[v] = (vec)((vec_bits)least | ~is_sound(from, column, bulk, least));
        }
        for (size_t v = 0; v < sm_least(AHEAD, count); v++)
            per_cube[v] = take_root(squared[v], fits->knee + first + v * LANES);
        for (size_t v = 0, column = first; v < count; v++, column += LANES) {
            if (v + AHEAD < count)
                per_cube[v + AHEAD] =
                    take_root(squared[v + AHEAD], fits->knee + column + AHEAD * LANES);
            vec all_values = sum[v], all_cubes = cubes[v];
            load_distances(from, column, shift[v]);
            for (size_t i = 0; i < 2 * per_side; i++) {
                vec clipped = vec_clamp(from.d[i], vec_load(fits->knee + column));
                all_values += clipped;
                all_cubes = vec_fma(clipped * clipped, clipped, all_cubes);
            }
            vec pivot = vec_load(all->pivot + column);
            vec correction = vec_fnma(all_cubes, per_cube[v], all_values);
            vec share = uneven ? 1 / vec_load(all->counts + column) : per_value;
            vec_store(fits->value + column, pivot + vec_fma(correction, share, shift[v]));
            vec_store(fits->center + column, pivot + shift[v]);
        }
    }
}

/* With a constant number of extremes, their distances stay in registers. */
INLINE void fit_few(sm_column_summaries *all, size_t width, size_t per_side, double budget,
                    sm_column_fits *fits) {
    vec room[3 * 4];
    if (all->float32 && !all->uneven && !all->given_pivots)
        fit_typed((fit_input){all, per_side, true, true, room}, width, budget, fits);
    else if (all->float32)
        fit_typed((fit_input){all, per_side, true, false, room}, width, budget, fits);
    else
        fit_typed((fit_input){all, per_side, false, false, room}, width, budget, fits);
}

static void fit_columns(sm_column_summaries *all, size_t width, size_t per_side, double budget,
                        sm_column_fits *fits) {
    /* More distances than this room holds go where the rows piled up. */
    vec room[3 * SM_FEW_EXTREMES];
    vec *d = per_side <= SM_FEW_EXTREMES ? room : (vec *)sm_extremes(all, per_side, 2 * per_side);
    if (per_side == 1)
        fit_few(all, width, 1, budget, fits);
    else if (per_side == 2)
        fit_few(all, width, 2, budget, fits);
    else if (per_side == 4)
        fit_few(all, width, 4, budget, fits);
    else
        fit_typed((fit_input){all, per_side, all->float32, false, d}, width, budget, fits);
}
