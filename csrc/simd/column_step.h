/* The Aggregator's step (see math/step.h), one column to a lane, for ordinary magnitudes. */
#include "simd/vector.h"

INLINE void load_extremes(const sm_column_summaries *all, size_t column, size_t per_side, vec *x,
                          bool float32) {
    for (size_t i = 0; i < 2 * per_side; i++)
        x[i] = load_items((const char *)all->extremes[i], column, float32);
}

INLINE vec_bits is_zero(vec x) { return equal(x, splat(0)); }

INLINE vec_bits has_plain_square(vec x) {
    return is_zero(x) | within(x * x, SM_LEAST_SQUARES, SM_GREATEST_SQUARES);
}

/* Whether no square of a value has underflowed, where that could matter. */
INLINE vec_bits has_plain_values(const sm_column_summaries *all, size_t column, size_t per_side,
                                 const vec *x) {
    vec_bits plain = at_most(splat(SM_LEAST_SQUARES), vec_load(all->s2 + column)) |
                     is_zero(vec_load(all->varies + column));
    for (size_t i = 0; i < 2 * per_side; i++)
        plain &= has_plain_square(x[i]);
    return plain;
}

/* These are three loops for the reason that the default's fit is. */
INLINE void step_typed(const sm_column_summaries *all, size_t width, size_t per_side,
                       sm_step_rule rule, sm_column_fits *fits, bool float32) {
    /* As in column_fit.h. */
    enum { BATCH = 128 };
    double shares[SM_FEW_EXTREMES + 1];
    for (size_t j = 0; j <= per_side; j++)
        shares[j] = 1 / (rule.own_budget - j);
    const vec per_budget = splat(1 / rule.budget), per_value = splat(1.0 / all->rows_seen);

    for (size_t first = 0; first < width; first += BATCH) {
        const size_t count = sm_least(BATCH, width - first) / LANES;
        /* Squares of knees: that which clips nothing, and that which is used. */
        vec whole[BATCH / LANES], used[BATCH / LANES];
        vec knee[BATCH / LANES], per_cube[BATCH / LANES], x[2 * SM_FEW_EXTREMES];
        for (size_t v = 0, column = first; v < count; v++, column += LANES) {
            load_extremes(all, column, per_side, x, float32);
            vec carried = vec_load(fits->knee + column), bulk = vec_load(all->s2 + column);
            vec squares = bulk;
            for (size_t i = 0; i < 2 * per_side; i++)
                squares += x[i] * x[i];
            whole[v] = squares * per_budget;
            vec past = carried * carried;
            past = vec_select(less(carried, splat(0)), vec_min(past, whole[v]), past);
            vec farthest[SM_FEW_EXTREMES], near = part_extremes(x, per_side, bulk, farthest);
            vec own =
                rule.own_budget > 0 ? knees_squared(farthest, per_side, near, shares) : splat(0);
            vec admitted = vec_min(whole[v], vec_fma(past, per_budget, own));
            vec_bits sound =
                at_most(squares, splat(SM_GREATEST_SQUARES)) & has_plain_square(carried);
            if (!float32)
                sound &= has_plain_values(all, column, per_side, x);
            used[v] = (vec)((vec_bits)vec_fma(splat(rule.decay), past, admitted) | ~sound);
        }
        for (size_t v = 0, column = first; v < count; v++, column += LANES) {
            knee[v] = vec_sqrt(used[v]);
            per_cube[v] = keep_where(~is_zero(used[v]), (1.0 / 3) / used[v]);
            vec carried = vec_load(fits->knee + column);
            vec after = vec_min(knee[v], SM_MOST_GROWTH * carried);
            vec_bits silent = is_zero(whole[v]), unsettled = at_most(carried, splat(0));
            if (any(unsettled & ~silent)) {
                vec widest = vec_sqrt(whole[v]);
                vec confirmed = vec_min(knee[v], SM_MOST_GROWTH * vec_min(-carried, widest));
                vec suggested = -vec_select(is_zero(knee[v]), widest, knee[v]);
                after = vec_select(unsettled, vec_select(is_zero(carried), suggested, confirmed),
                                   after);
            }
            vec_store(fits->knee + column, vec_select(silent, carried, after));
        }
        for (size_t v = 0, column = first; v < count; v++, column += LANES) {
            load_extremes(all, column, per_side, x, float32);
            vec sum = vec_load(all->s1 + column), cubes = vec_load(all->s3 + column);
            for (size_t i = 0; i < 2 * per_side; i++) {
                vec clipped = vec_clamp(x[i], knee[v]);
                sum += clipped;
                cubes = vec_fma(clipped * clipped, clipped, cubes);
            }
            const vec share = all->uneven ? 1 / vec_load(all->counts + column) : per_value;
            vec_store(fits->value + column, vec_fnma(cubes, per_cube[v], sum) * share);
        }
    }
}

static void step_columns(const sm_column_summaries *all, size_t width, size_t per_side,
                         sm_step_rule rule, sm_column_fits *fits) {
    if (per_side != 2)
        step_typed(all, width, per_side, rule, fits, all->float32);
    else if (all->float32)
        step_typed(all, width, 2, rule, fits, true);
    else
        step_typed(all, width, 2, rule, fits, false);
}
