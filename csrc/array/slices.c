#include "array/slices.h"

#include <stdlib.h>

/* Runs and panels that are read in place end this often, so that the job can be interrupted. */
enum { LONGEST_RUN = 1 << 16, TALLEST_PANEL = 256 };

static void follow_memory(sm_axes *axes) {
    for (int i = 1; i < axes->count; i++) {
        size_t extent = axes->extent[i];
        sm_offsets stride = axes->stride[i];
        int j = i;
        for (; j > 0 && llabs(axes->stride[j - 1].of[SM_VALUES]) < llabs(stride.of[SM_VALUES]);
             j--) {
            axes->extent[j] = axes->extent[j - 1];
            axes->stride[j] = axes->stride[j - 1];
        }
        axes->extent[j] = extent;
        axes->stride[j] = stride;
    }
}

static bool continues(sm_offsets outer, sm_offsets inner, size_t inner_extent) {
    for (int operand = 0; operand < SM_OPERANDS; operand++)
        if (outer.of[operand] != inner.of[operand] * (ptrdiff_t)inner_extent)
            return false;
    return true;
}

/* Leaves at least one axis. Returns the number of elements. */
static size_t merge_axes(sm_axes *axes) {
    size_t elements = 1;
    int count = 0;
    for (int i = 0; i < axes->count; i++) {
        size_t extent = axes->extent[i];
        elements *= extent;
        if (extent == 1)
            continue;
        if (count > 0 && continues(axes->stride[count - 1], axes->stride[i], extent))
            extent *= axes->extent[--count];
        axes->extent[count] = extent;
        axes->stride[count++] = axes->stride[i];
    }
    if (count == 0) {
        axes->extent[0] = 1;
        axes->stride[count++] = (sm_offsets){{0}};
    }
    axes->count = count;
    return elements;
}

/* Axes that run backwards through memory are walked from their other end. */
static void face_forward(sm_slices *slices) {
    for (int axis = 0; axis < slices->reduced.count && slices->kind != SM_FOREIGN; axis++) {
        ptrdiff_t *stride = slices->reduced.stride[axis].of, extent = slices->reduced.extent[axis];
        if (stride[SM_VALUES] >= 0 || extent == 0)
            continue;
        for (int operand = 0; operand < SM_OPERANDS; operand++) {
            if (slices->base[operand])
                slices->base[operand] += (extent - 1) * stride[operand];
            stride[operand] = -stride[operand];
        }
    }
}

void sm_slices_simplify(sm_slices *slices, bool ordered) {
    if (!ordered) {
        face_forward(slices);
        follow_memory(&slices->reduced);
    }
    slices->count = merge_axes(&slices->kept);
    slices->length = merge_axes(&slices->reduced);
    slices->typical_length = slices->length;
    if (slices->start.start && slices->count > 0) {
        size_t distinct = slices->start.stride || slices->stop.stride ? slices->count : 1;
        size_t total = 0;
        for (size_t slice = 0; slice < distinct; slice++) {
            sm_span span = sm_span_of(slices, slice);
            total += span.stop - span.start;
        }
        slices->typical_length = total / distinct;
    }
}

sm_span sm_span_of(const sm_slices *slices, size_t slice) {
    if (!slices->start.start)
        return (sm_span){0, slices->length};
    return (sm_span){sm_parameter_at(slices->start, slice), sm_parameter_at(slices->stop, slice)};
}

/* Moves `at` to this element. Returns how many elements its innermost axis has from there on. */
static inline size_t seek(const sm_axes *axes, size_t index, sm_offsets *at) {
    size_t remaining = 0;
    for (int axis = axes->count - 1; axis >= 0; axis--) {
        size_t along = index;
        if (axis > 0) {
            along = index % axes->extent[axis];
            index /= axes->extent[axis];
        }
        if (axis == axes->count - 1)
            remaining = axes->extent[axis] - along;
        for (int operand = 0; operand < SM_OPERANDS; operand++)
            at->of[operand] += (ptrdiff_t)along * axes->stride[axis].of[operand];
    }
    return remaining;
}

static const sm_offsets *innermost(const sm_axes *axes) { return &axes->stride[axes->count - 1]; }

static bool are_adjacent_floats(sm_kind kind, ptrdiff_t stride) {
    return (kind == SM_FLOAT64 || kind == SM_FLOAT32) &&
           stride == (ptrdiff_t)sm_item_size(kind == SM_FLOAT32);
}

/* Whether the kernels can take values that lie this far apart without converting them. */
static bool is_plain(const sm_slices *slices, ptrdiff_t stride) {
    return are_adjacent_floats(slices->kind, stride) && !slices->swapped && !sm_is_masked(slices);
}

static const char *factors_from(const sm_slices *slices, sm_offsets at) {
    return slices->base[SM_FACTORS] ? slices->base[SM_FACTORS] + at.of[SM_FACTORS] : NULL;
}

static bool convert(sm_reader reader, ptrdiff_t offset, ptrdiff_t stride, size_t count,
                    double *out) {
    const sm_slices *slices = reader.slices;
    bool foreign = slices->kind == SM_FOREIGN;
    bool done = foreign ? slices->read_foreign(slices->context, offset, count, out)
                        : sm_kernels_in_use->convert(slices->base[SM_VALUES] + offset, stride,
                                                     count, slices->kind, slices->swapped, out);
    if (!done)
        sm_fail(reader.worker, foreign ? SM_INTERRUPTED : SM_TOO_LARGE);
    return done;
}

/* The entry of one slice, or `across` the slices from that one on. */
static sm_term of_slices(const double *entries, size_t slice, bool across) {
    return (sm_term){(const char *)(entries + slice), false, across};
}

/* Values that lie along a slice, or `across` the slices from that one on, times their factors.
 * They are in `out`, unless they are masked and can be read in place. If the job has stopped, the
 * run has no start. */
static sm_run read_stretch(sm_reader reader, size_t slice, bool across, sm_offsets at, size_t count,
                           double *out) {
    const sm_slices *slices = reader.slices;
    const ptrdiff_t *stride = innermost(across ? &slices->kept : &slices->reduced)->of;
    sm_run values = sm_doubles(out, count);
    if (!slices->swapped && are_adjacent_floats(slices->kind, stride[SM_VALUES]) &&
        (slices->base[SM_FACTORS] || (across ? sm_panels_have_gaps(slices) : sm_is_masked(slices))))
        values =
            (sm_run){slices->base[SM_VALUES] + at.of[SM_VALUES], count, slices->kind == SM_FLOAT32};
    else if (!convert(reader, at.of[SM_VALUES], stride[SM_VALUES], count, out))
        return (sm_run){0};
    if (!slices->base[SM_FACTORS])
        return values;

    static const double zero = 0;
    const sm_term no_center = {(const char *)&zero, false, false};
    double room[SM_BUFFER];
    sm_term factors = {factors_from(slices, at), slices->factor_kind == SM_FLOAT32, true};
    if (slices->scale || !are_adjacent_floats(slices->factor_kind, stride[SM_FACTORS])) {
        bool varies = slices->scale || stride[SM_FACTORS] != 0;
        sm_kernels_in_use->convert(factors.start, stride[SM_FACTORS], varies ? count : 1,
                                   slices->factor_kind, false, room);
        factors = (sm_term){(const char *)room, false, varies};
    }
    const sm_weighted_kernels *kernels = &sm_kernels_in_use->weighted;
    if (slices->scale)
        kernels->weigh(sm_doubles(room, count), no_center, of_slices(slices->scale, slice, across),
                       room);
    if (slices->value_scale) {
        kernels->weigh(values, no_center, of_slices(slices->value_scale, slice, across), out);
        values = sm_doubles(out, count);
    }
    sm_term centers = slices->center ? of_slices(slices->center, slice, across) : no_center;
    if (slices->reach) {
        kernels->count_gently(values, centers, of_slices(slices->reach, slice, across), out);
        values = sm_doubles(out, count);
        centers = no_center;
    }
    kernels->weigh(values, centers, factors, out);
    return sm_doubles(out, count);
}

/* Adjacent flags for the `count` masked values from `at` on, which may be written to `room`. A
 * value is left out if its flag is `dropped`. */
static const char *read_flags(const sm_slices *slices, const sm_offsets *stride, sm_offsets at,
                              size_t count, char *room, bool *dropped) {
    const sm_operand mask = slices->base[SM_WHERE] ? SM_WHERE : SM_HIDDEN;
    const bool has_both = mask == SM_WHERE && slices->base[SM_HIDDEN];
    const char *flags = slices->base[mask] + at.of[mask];
    const ptrdiff_t step = stride->of[mask];
    *dropped = mask == SM_HIDDEN;
    if (step == 1 && !has_both)
        return flags;
    if (step == 0)
        memset(room, *flags, count);
    for (ptrdiff_t i = 0; step != 0 && i < (ptrdiff_t)count; i++)
        room[i] = flags[i * step];
    for (ptrdiff_t i = 0; has_both && i < (ptrdiff_t)count; i++)
        room[i] = (room[i] != 0) &
                  (slices->base[SM_HIDDEN][at.of[SM_HIDDEN] + i * stride->of[SM_HIDDEN]] == 0);
    return room;
}

/* Closes the gaps of the values that are left out. Returns how many remain in `out`. */
static size_t compact(const sm_slices *slices, sm_offsets at, sm_run values, double *out) {
    size_t kept = values.count;
    if (sm_is_masked(slices)) {
        char room[SM_BUFFER];
        bool dropped;
        const char *flags =
            read_flags(slices, innermost(&slices->reduced), at, kept, room, &dropped);
        kept = sm_kernels_in_use->drop_masked(values, flags, dropped, out);
    }
    return slices->omit_nan ? sm_kernels_in_use->runs.drop_nan(out, kept) : kept;
}

bool sm_read_run(sm_reader reader, size_t slice, sm_span *span, sm_run *run) {
    const sm_slices *slices = reader.slices;
    if (span->start >= span->stop)
        return false;
    const sm_offsets stride = *innermost(&slices->reduced);
    const bool plain =
        is_plain(slices, stride.of[SM_VALUES]) && !slices->base[SM_FACTORS] && !slices->omit_nan;
    sm_offsets origin = {{0}};
    seek(&slices->kept, slice, &origin);

    size_t filled = 0, work = 0;
    while (span->start < span->stop && work < SM_BUFFER) {
        sm_offsets at = origin;
        size_t wanted = span->stop - span->start;
        size_t count = sm_least(seek(&slices->reduced, span->start, &at), wanted);
        if (plain && work == 0 && count >= sm_least(wanted, SM_BUFFER)) {
            *run = (sm_run){slices->base[SM_VALUES] + at.of[SM_VALUES],
                            sm_least(count, LONGEST_RUN), slices->kind == SM_FLOAT32};
            span->start += run->count;
            return sm_carry_on(reader.worker, run->count);
        }
        count = sm_least(count, SM_BUFFER - work);
        const sm_run values = read_stretch(reader, slice, false, at, count, reader.buffer + filled);
        if (!values.start)
            return false;
        filled += compact(slices, at, values, reader.buffer + filled);
        span->start += count;
        work += count;
    }
    *run = sm_doubles(reader.buffer, filled);
    return sm_carry_on(reader.worker, work);
}

bool sm_are_columns(const sm_slices *slices) {
    return llabs(innermost(&slices->kept)->of[SM_VALUES]) <
           llabs(innermost(&slices->reduced)->of[SM_VALUES]);
}

bool sm_has_plain_rows(const sm_slices *slices) {
    /* The column kernels apply factors themselves, if those are adjacent and of the values' type.
     */
    const bool has_plain_factors =
        slices->factor_kind == slices->kind && !slices->center &&
        are_adjacent_floats(slices->kind, innermost(&slices->reduced)->of[SM_FACTORS]);
    return is_plain(slices, innermost(&slices->kept)->of[SM_VALUES]) &&
           (!slices->base[SM_FACTORS] || has_plain_factors);
}

/* Turns the masked values of a stretch into NaN. Returns false if that makes them look like a NaN
 * that counts. */
static bool mark_gaps(const sm_slices *slices, const sm_offsets *stride, sm_offsets at,
                      sm_run values, double *out) {
    char room[SM_BUFFER];
    bool dropped;
    const char *flags = read_flags(slices, stride, at, values.count, room, &dropped);
    return !sm_kernels_in_use->mark_masked(values, flags, dropped, out) || slices->omit_nan;
}

bool sm_panels_have_gaps(const sm_slices *slices) {
    const sm_offsets *across = innermost(&slices->kept);
    return across->of[SM_WHERE] != 0 || across->of[SM_HIDDEN] != 0;
}

/* Fills the buffer row by row, across the slices. The panel may end up with fewer rows. */
static bool read_across(sm_reader reader, sm_offsets origin, sm_span *span, sm_panel *panel,
                        sm_tile tile) {
    const sm_slices *slices = reader.slices;
    const sm_offsets *across = innermost(&slices->kept);
    const char *where = slices->base[SM_WHERE], *hidden = slices->base[SM_HIDDEN];
    const bool has_gaps = sm_panels_have_gaps(slices);
    const size_t room = panel->rows;
    for (panel->rows = 0; panel->rows < room && span->start < span->stop; span->start++) {
        sm_offsets at = origin;
        seek(&slices->reduced, span->start, &at);
        if (!has_gaps &&
            ((where && !where[at.of[SM_WHERE]]) || (hidden && hidden[at.of[SM_HIDDEN]])))
            continue;
        double *values = reader.buffer + panel->rows++ * panel->width;
        const sm_run run = read_stretch(reader, tile.first, true, at, tile.width, values);
        if (!run.start || (has_gaps && !mark_gaps(slices, across, at, run, values)))
            return false;
        if (panel->width > tile.width)
            memset(values + tile.width, 0, (panel->width - tile.width) * sizeof *values);
    }
    return true;
}

/* Fills the buffer slice by slice, from `at` on along the only reduced axis. */
static bool read_along(sm_reader reader, sm_offsets at, sm_panel panel, sm_tile tile) {
    const sm_slices *slices = reader.slices;
    const ptrdiff_t across = innermost(&slices->kept)->of[SM_VALUES];
    const ptrdiff_t along = innermost(&slices->reduced)->of[SM_VALUES];
    if (slices->kind == SM_FLOAT64 && is_plain(slices, along) && tile.width == panel.width &&
        !slices->base[SM_FACTORS]) {
        const char *start = slices->base[SM_VALUES] + at.of[SM_VALUES];
        if (((uintptr_t)start | across) % sizeof(double) == 0) {
            sm_kernels_in_use->transpose((const double *)start, across / (ptrdiff_t)sizeof(double),
                                         panel.rows, panel.width, across * panel.width,
                                         reader.buffer);
            return true;
        }
    }
    double stretches[SM_BUFFER];
    for (size_t i = 0; i < tile.width; i++) {
        if (!read_stretch(reader, tile.first + i, false, at, panel.rows, stretches + i * panel.rows)
                 .start)
            return false;
        at.of[SM_VALUES] += across;
        at.of[SM_FACTORS] += innermost(&slices->kept)->of[SM_FACTORS];
    }
    memset(stretches + tile.width * panel.rows, 0,
           (panel.width - tile.width) * panel.rows * sizeof(double));
    sm_kernels_in_use->transpose(stretches, panel.rows, panel.rows, panel.width, 0, reader.buffer);
    return true;
}

bool sm_is_transposed(const sm_slices *slices) {
    /* Shorter slices share their cache lines, and are quicker to read across. */
    const size_t shortest = slices->kind == SM_FLOAT64 ? 16 : 48;
    return slices->reduced.count == 1 && !sm_are_columns(slices) && !sm_is_masked(slices) &&
           slices->typical_length >= shortest;
}

bool sm_read_panel(sm_reader reader, sm_tile tile, sm_span *span, sm_panel *panel) {
    const sm_slices *slices = reader.slices;
    if (span->start >= span->stop)
        return false;
    sm_offsets origin = {{0}};
    seek(&slices->kept, tile.first, &origin);
    sm_offsets at = origin;
    size_t adjacent = seek(&slices->reduced, span->start, &at);
    size_t width = sm_padded(tile.width), rows = span->stop - span->start;

    if (width == tile.width && sm_has_plain_rows(slices)) {
        *panel = (sm_panel){slices->base[SM_VALUES] + at.of[SM_VALUES],
                            innermost(&slices->reduced)->of[SM_VALUES],
                            sm_least(sm_least(rows, TALLEST_PANEL), adjacent),
                            width,
                            slices->kind == SM_FLOAT32,
                            factors_from(slices, at)};
    } else {
        *panel = (sm_panel){
            (const char *)reader.buffer,
            width * sizeof(double),
            sm_least(rows, sm_greatest(SM_BUFFER / width / SM_BAND * SM_BAND, SM_BUFFERED_ROWS)),
            width,
            false,
            NULL};
        if (!sm_is_transposed(slices))
            return read_across(reader, origin, span, panel, tile) &&
                   sm_carry_on(reader.worker, panel->rows * width);
        if (!read_along(reader, at, *panel, tile))
            return false;
    }
    span->start += panel->rows;
    return sm_carry_on(reader.worker, panel->rows * width);
}

static bool has_rows_in_place(const sm_slices *slices) {
    return !slices->base[SM_FACTORS] &&
           is_plain(slices, innermost(&slices->reduced)->of[SM_VALUES]);
}

bool sm_are_rows(const sm_slices *slices) {
    return sm_are_alike(slices) && slices->reduced.count == 1 &&
           slices->typical_length <= (has_rows_in_place(slices) ? SM_LONGEST_ROW : SM_BUFFER);
}

bool sm_read_rows(sm_reader reader, sm_tile *tile, sm_panel *rows) {
    const sm_slices *slices = reader.slices;
    if (tile->width == 0)
        return false;
    const sm_span span = sm_span_of(slices, tile->first);
    const sm_offsets *across = innermost(&slices->kept), *along = innermost(&slices->reduced);
    sm_offsets at = {{0}};
    const size_t count = sm_least(seek(&slices->kept, tile->first, &at), tile->width);
    const size_t length = span.stop - span.start;
    seek(&slices->reduced, span.start, &at);
    if (has_rows_in_place(slices)) {
        *rows = (sm_panel){slices->base[SM_VALUES] + at.of[SM_VALUES],
                           across->of[SM_VALUES],
                           count,
                           length,
                           slices->kind == SM_FLOAT32,
                           NULL};
    } else {
        *rows = (sm_panel){(const char *)reader.buffer,
                           length * sizeof(double),
                           sm_least(count, SM_BUFFER / length),
                           length,
                           false,
                           NULL};
        for (size_t row = 0; row < rows->rows; row++) {
            double *values = reader.buffer + row * length;
            const sm_run run = read_stretch(reader, tile->first + row, false, at, length, values);
            if (!run.start)
                return false;
            /* A row of nothing but NaN is left to the careful path. */
            if (sm_is_masked(slices) && !mark_gaps(slices, along, at, run, values))
                for (size_t i = 0; i < length; i++)
                    values[i] = NAN;
            for (int operand = 0; operand < SM_OPERANDS; operand++)
                at.of[operand] += across->of[operand];
        }
    }
    *tile = (sm_tile){tile->first + rows->rows, tile->width - rows->rows};
    return sm_carry_on(reader.worker, rows->rows * rows->width);
}

void sm_read_parameters(sm_parameter parameter, sm_tile tile, double *out) {
    sm_kernels_in_use->convert(parameter.start + (ptrdiff_t)tile.first * parameter.stride,
                               parameter.stride, tile.width,
                               parameter.float32 ? SM_FLOAT32 : SM_FLOAT64, false, out);
    memset(out + tile.width, 0, (sm_padded(tile.width) - tile.width) * sizeof *out);
}
