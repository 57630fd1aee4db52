/* An array seen as slices: kept axes number the slices, and reduced axes number the positions in
 * each, both in C order. Reading turns any dtype, stride and mask into what the kernels take,
 * in place if possible and otherwise through a small buffer. */
#ifndef SM_SLICES_H
#define SM_SLICES_H

#include "array/job.h"
#include "simd/kernels.h"

enum {
    /* As in NumPy. */
    SM_MAX_AXES = 64,
    SM_BUFFER = 2048, /* doubles, which stay in the fastest cache */
    /* A panel that is read through the buffer may be as wide as SM_BUFFER, since memory delivers
     * long rows faster. It has this many rows, so that masked columns show a few values in the
     * first; see simd/gaps.h. */
    SM_BUFFERED_ROWS = 2 * SM_BAND,
};

/* Arrays of one shape that are read together. All but the values are optional. */
typedef enum {
    SM_VALUES,
    SM_WHERE,   /* bool: false leaves the value out */
    SM_HIDDEN,  /* bool: true leaves the value out */
    SM_FACTORS, /* multiply the values; without a center, the same in every slice */
    SM_OPERANDS,
} sm_operand;

/* Byte offsets or strides, one for each operand. */
typedef struct {
    ptrdiff_t of[SM_OPERANDS];
} sm_offsets;

typedef struct {
    int count;
    size_t extent[SM_MAX_AXES];
    sm_offsets stride[SM_MAX_AXES];
} sm_axes;

/* One number for each slice. */
typedef struct {
    const char *start; /* NULL if absent */
    ptrdiff_t stride;  /* 0 if all slices share it */
    bool float32;
} sm_parameter;

static inline double sm_parameter_at(sm_parameter parameter, size_t slice) {
    return sm_item(parameter.start + (ptrdiff_t)slice * parameter.stride, 0, parameter.float32);
}

/* Where one result for each slice goes. */
typedef struct {
    void *start; /* aligned and contiguous; NULL if not wanted */
    bool float32;
} sm_output;

static inline void sm_write(sm_output output, size_t first, const double *results, size_t count) {
    if (!output.start)
        return;
    if (output.float32 && count == 1)
        ((float *)output.start)[first] = *results;
    else if (output.float32)
        sm_kernels_in_use->narrow(results, count, (float *)output.start + first);
    else
        memcpy((double *)output.start + first, results, count * sizeof *results);
}

typedef struct {
    const char *base[SM_OPERANDS];
    sm_kind kind;
    bool swapped;
    sm_kind factor_kind; /* in native byte order */
    /* The terms of a weighted mean are (value·value_scale - center)·(factor·scale). Each of these
     * has an entry for each slice, or is NULL. The others come only with a center. */
    const double *center, *scale, *value_scale;
    const double *reach; /* beyond which that difference fades, as in the gentle mean */
    /* For SM_FOREIGN values, which are one adjacent column. Returns false to stop the job. */
    bool (*read_foreign)(void *context, ptrdiff_t offset, size_t count, double *out);
    void *context;
    bool omit_nan;

    sm_axes kept, reduced;
    size_t count, length;

    sm_parameter start, stop; /* each slice's span of positions; absent for all of them */
    sm_parameter zeros;       /* how many zeros each slice has beside its stored values */
    size_t typical_length;    /* of a span */
} sm_slices;

/* Merges axes that can be walked as one, and counts slices and positions. Unless `ordered`,
 * positions are renumbered to follow memory. */
void sm_slices_simplify(sm_slices *slices, bool ordered);

typedef struct {
    size_t start, stop;
} sm_span;

sm_span sm_span_of(const sm_slices *slices, size_t slice);

static inline size_t sm_zeros_of(const sm_slices *slices, size_t slice) {
    return slices->zeros.start ? sm_parameter_at(slices->zeros, slice) : 0;
}

/* Whether all slices have the same span, and no zeros beside it. */
static inline bool sm_are_alike(const sm_slices *slices) {
    return !slices->start.stride && !slices->stop.stride && !slices->zeros.start;
}

static inline bool sm_is_masked(const sm_slices *slices) {
    return slices->base[SM_WHERE] || slices->base[SM_HIDDEN];
}

typedef struct {
    const sm_slices *slices;
    sm_worker *worker;
    double *buffer; /* SM_BUFFER doubles; for panels, SM_BUFFERED_ROWS times that */
} sm_reader;

/* Gives the next values that are not left out, and moves the span's start past them.
 * Returns false at the end of the span, or if the job has stopped. */
bool sm_read_run(sm_reader reader, size_t slice, sm_span *span, sm_run *run);

/* Slices that are adjacent along the last kept axis. */
typedef struct {
    size_t first, width;
} sm_tile;

/* Whether neighbouring slices lie closer in memory than neighbouring positions. */
bool sm_are_columns(const sm_slices *slices);

/* Whether panels are read slice by slice and transposed, which suits narrow tiles. */
bool sm_is_transposed(const sm_slices *slices);

/* Whether panels of these slices can be read in place. */
bool sm_has_plain_rows(const sm_slices *slices);

/* Whether a mask differs between neighbouring slices. If not, panels just skip the masked rows. */
bool sm_panels_have_gaps(const sm_slices *slices);

/* Like sm_read_run, but gaps become NaN. If a NaN that counts could be mistaken for a gap, it
 * returns false before the span's end. Zeros pad the panel's width to the kernels' step. */
bool sm_read_panel(sm_reader reader, sm_tile tile, sm_span *span, sm_panel *panel);

/* Whether sm_read_rows can give slices whole, as they all have one span and it is not too long. */
bool sm_are_rows(const sm_slices *slices);

/* Gives the tile's next slices as the rows of a panel, and moves the tile past them. Masked values
 * become NaN. Returns false like sm_read_run. */
bool sm_read_rows(sm_reader reader, sm_tile *tile, sm_panel *rows);

/* Copies a tile's parameters, and pads them with zeros as panels are padded. */
void sm_read_parameters(sm_parameter parameter, sm_tile tile, double *out);

static inline size_t sm_padded(size_t width) {
    size_t step = sm_kernels_in_use->step;
    return (width + step - 1) / step * step;
}

#endif
