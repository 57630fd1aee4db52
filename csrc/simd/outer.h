/* Summarizing the products of many columns with one list of factors, one column to a lane.
 *
 * Products are formed in registers, in the operands' type, as NumPy would round them. Sums are
 * taken about 0, so a zero factor adds nothing to them, and costs nothing. As everywhere, the
 * extremes are taken out first, and never subtracted. */
#include "simd/column_step.h"
#include "simd/networks.h"

enum { PRODUCTS_PER_SUM = 1024 }; /* bounds the growth of rounding error */

INLINE size_t strip_row_bytes(bool float32) { return STEP * sm_item_size(float32); }

INLINE char *strip_at(sm_strips strips, size_t strip, size_t row, bool float32) {
    return strips.start + (strip * (strips.rows + 1) + row) * strip_row_bytes(float32);
}

INLINE void cut_typed(sm_panel panel, double largest, sm_strips strips, bool float32) {
    const size_t bytes = strip_row_bytes(float32), used = panel.width * sm_item_size(float32);
    for (size_t strip = 0; strip < strips.count; strip++)
        memset(strip_at(strips, strip, strips.rows, float32), 0, bytes);
    for (size_t row = 0; row < strips.rows; row++) {
        const char *from = panel.start + (ptrdiff_t)row * panel.row_stride;
        for (size_t strip = 0; strip < strips.count; strip++) {
            char *to = strip_at(strips, strip, row, float32);
            char *mark = strip_at(strips, strip, strips.rows, float32);
            if ((strip + 1) * bytes <= used)
                memcpy(to, from + strip * bytes, bytes);
            else
                memcpy(memset(to, 0, bytes), from + strip * bytes, used - strip * bytes);
            for (size_t byte = 0; byte < bytes; byte += sizeof(vec)) {
                vec most =
                    pack_multiply(vec_load(to + byte), pack_splat(largest, float32), float32);
                vec zero_or_nan = pack_multiply(most, splat(0), float32);
                vec_store(mark + byte,
                          (vec)((vec_bits)vec_load(mark + byte) | (vec_bits)zero_or_nan));
            }
        }
    }
}

static void cut_strips(sm_panel panel, double largest, sm_strips strips) {
    if (strips.float32)
        cut_typed(panel, largest, strips, true);
    else
        cut_typed(panel, largest, strips, false);
}

/* `columns` is a pack in the first row of a strip. Those that could overflow are marked already. */
INLINE vec product(const char *columns, sm_factor_list list, size_t entry, bool float32) {
    vec values = vec_load(columns + (size_t)list.rows[entry] * strip_row_bytes(float32));
    vec factor = pack_splat(sm_item(list.factors, entry, float32), float32);
    return float32 ? (vec)((vec_floats)values * (vec_floats)factor) : values * factor;
}

/* Fills the extremes with zeros as far as there are any, then with products. Returns how many
 * entries that took. */
INLINE size_t open_extremes(vec *held, size_t per_side, const char *columns, sm_factor_list list,
                            bool float32) {
    const size_t taken = 2 * per_side - sm_least(list.zeros, 2 * per_side);
    for (size_t i = 0; i < 2 * per_side; i++)
        held[i] = splat(0);
    if (taken == 0)
        return 0;
    for (size_t i = 0; i < 2 * per_side; i++) {
        if (i < taken)
            held[i] = product(columns, list, i, float32);
        for (size_t j = i; j > 0; j--)
            order(&held[j - 1], &held[j], float32);
    }
    return taken;
}

INLINE void add_products(vec_sums *sums, vec_bits *varies, vec pack, bool float32) {
    for (int part = 0; part < pack_parts(float32); part++)
        add_powers(&sums[part], pack_part(pack, part, float32));
    /* Tells zeros from squares that underflow. Those of floats cannot. */
    if (!float32)
        *varies |= (vec_bits)pack;
}

INLINE void summarize_pack(const char *columns, const char *marks, sm_factor_list list,
                           size_t per_side, sm_column_summaries *all, size_t column, bool float32) {
    vec held[2 * SM_FEW_EXTREMES];
    vec_bits varies = {0};
    size_t entry = open_extremes(held, per_side, columns, list, float32);
    for (bool first = true; first || entry < list.count; first = false) {
        const size_t stop = sm_least(entry + PRODUCTS_PER_SUM, list.count);
        vec_sums sums[2] = {0};
        /* With two extremes a side, four entries at a time take fewer comparisons. */
        for (vec x[4]; per_side == 2 && entry + 4 <= stop; entry += 4) {
            for (int i = 0; i < 4; i++)
                x[i] = in_register(product(columns, list, entry + i, float32));
            exchange_group(held, 2, x, 4, float32);
            for (int i = 0; i < 4; i++)
                add_products(sums, &varies, x[i], float32);
        }
        for (; entry < stop; entry++)
            add_products(sums, &varies,
                         exchange(held, per_side, product(columns, list, entry, float32), float32),
                         float32);
        for (int part = 0; part < pack_parts(float32); part++) {
            const size_t at = column + part * LANES;
            vec_sums before = {splat(0), load_items(marks, part * LANES, float32), splat(0)};
            if (!first)
                before = (vec_sums){vec_load(all->s1 + at), vec_load(all->s2 + at),
                                    vec_load(all->s3 + at)};
            vec_store(all->s1 + at, before.s1 + sums[part].s1);
            vec_store(all->s2 + at, before.s2 + sums[part].s2);
            vec_store(all->s3 + at, before.s3 + sums[part].s3);
        }
    }
    if (!float32)
        vec_store(all->varies + column, (vec)varies);
    for (size_t i = 0; i < 2 * per_side; i++)
        vec_store((char *)all->extremes[i] + column * sm_item_size(float32), held[i]);
}

INLINE void summarize_strips(sm_strips strips, sm_factor_list list, size_t per_side,
                             sm_column_summaries *all, size_t column, bool float32) {
    for (size_t strip = 0; strip < strips.count; strip++)
#pragma GCC unroll 1
        for (size_t byte = 0; byte < strip_row_bytes(float32); byte += sizeof(vec))
            summarize_pack(strip_at(strips, strip, 0, float32) + byte,
                           strip_at(strips, strip, strips.rows, float32) + byte, list, per_side,
                           all, column + strip * STEP + byte / sm_item_size(float32), float32);
}

/* A constant `per_side` lets the extremes live in registers. */
static void summarize_products(sm_strips strips, sm_factor_list list, size_t per_side,
                               sm_column_summaries *all, size_t column) {
    if (strips.float32 && per_side == 2)
        summarize_strips(strips, list, 2, all, column, true);
    else if (strips.float32 && per_side == 3)
        summarize_strips(strips, list, 3, all, column, true);
    else if (strips.float32)
        summarize_strips(strips, list, per_side, all, column, true);
    else if (per_side == 2)
        summarize_strips(strips, list, 2, all, column, false);
    else
        summarize_strips(strips, list, per_side, all, column, false);
}

#define OUTER_KERNELS {cut_strips, summarize_products, step_columns}
