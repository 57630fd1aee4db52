# The parts of csrc/ that the bindings use. The headers there document them.
from libc.stdint cimport int64_t


cdef extern from "simd/kernels.h" nogil:
    enum:
        SM_FEW_EXTREMES, SM_BLOCK, SM_TILE, SM_LONGEST_ROW

    ctypedef enum sm_kind:
        SM_FLOAT64, SM_FLOAT32, SM_FLOAT16, SM_LONG_DOUBLE, SM_BOOL
        SM_INT8, SM_INT16, SM_INT32, SM_INT64
        SM_UINT8, SM_UINT16, SM_UINT32, SM_UINT64
        SM_TIMEDELTA, SM_FOREIGN

    ctypedef struct sm_run:
        const char *start
        size_t count
        bint float32

    ctypedef struct sm_tally:
        pass

    ctypedef struct sm_kernels:
        const char *name

    double sm_item(const char *start, size_t index, bint float32)

    const sm_kernels *sm_kernels_in_use
    void sm_use_kernels(const sm_kernels *kernels)
    const sm_kernels *sm_supported_kernels(size_t index)


cdef extern from "math/curve.h" nogil:
    ctypedef struct sm_law:
        pass

    ctypedef struct sm_pieces:
        pass

    ctypedef struct sm_tails:
        sm_pieces third

    ctypedef struct sm_curve:
        const sm_law *law
        sm_pieces pieces
        const sm_tails *tails

    sm_curve sm_curve_new(const sm_law *law, bint additive, double shift, double spread)
    void sm_curve_fit_cores(sm_curve *curve)
    bint sm_curve_fit_pieces(sm_curve *curve)
    void sm_curve_fit_rough(sm_curve *curve)
    void sm_pieces_release(sm_pieces *pieces)
    bint sm_tails_fit(sm_tails *tails, const sm_law *law)


cdef extern from "array/job.h" nogil:
    ctypedef bint c_bool "bool"

    ctypedef enum sm_status:
        SM_OK, SM_INTERRUPTED, SM_NO_MEMORY, SM_TOO_LARGE

    ctypedef struct sm_job:
        size_t workers
        c_bool (*interrupted)(void *context) noexcept nogil
        void *context


cdef extern from "array/slices.h" nogil:
    enum:
        SM_VALUES, SM_WHERE, SM_HIDDEN, SM_FACTORS

    ctypedef struct sm_offsets:
        ptrdiff_t of[4]

    ctypedef struct sm_axes:
        int count
        size_t extent[64]
        sm_offsets stride[64]

    ctypedef struct sm_parameter:
        const char *start
        ptrdiff_t stride
        bint float32

    double sm_parameter_at(sm_parameter parameter, size_t slice)

    ctypedef struct sm_output:
        void *start
        bint float32

    ctypedef struct sm_slices:
        const char *base[4]
        sm_kind kind
        bint swapped
        sm_kind factor_kind
        const double *center
        const double *scale
        const double *value_scale
        const double *reach
        c_bool (*read_foreign)(void *, ptrdiff_t, size_t, double *) noexcept nogil
        void *context
        bint omit_nan
        sm_axes kept, reduced
        size_t count, length
        sm_parameter start, stop, zeros
        size_t typical_length

    void sm_slices_simplify(sm_slices *slices, bint ordered)


cdef extern from "array/pass.h" nogil:
    enum:
        SM_SEGMENT


cdef extern from "math/step.h" nogil:
    ctypedef struct sm_step_rule:
        double budget, own_budget, decay
    ctypedef struct sm_step:
        sm_step_rule rule
        const double *carried
        double *after


cdef extern from "passes/summarize.h" nogil:
    enum:
        SM_FIELDS

    ctypedef struct sm_tuning:
        double half_log, outliers
        c_bool gentle, booleans, float32
        c_bool *erased

    ctypedef struct sm_request:
        size_t per_side
        sm_tuning tuning
        sm_parameter outliers, booleans, given_center
        const sm_step *step
        sm_output *fields
        double *table

    size_t sm_trimmed(sm_tuning tuning, double count)

    ctypedef struct sm_summary:
        pass

    size_t sm_sorted_size(size_t per_side)
    void sm_summary_add(sm_summary *, size_t per_side, sm_run run)

    double sm_mean_of_run(sm_run run, sm_tuning tuning, const double *center)
    sm_status sm_summarize(const sm_slices *, const sm_request *, sm_job)


cdef extern from "passes/combine.h" nogil:
    ctypedef struct sm_summary_table:
        const double *rows
        size_t per_side

    sm_status sm_combine(
        const sm_summary_table *, size_t parts, size_t count, const sm_request *, sm_job
    )


cdef extern from "passes/smooth.h" nogil:
    ctypedef struct sm_smooth_arguments:
        const sm_curve *curve
        sm_parameter noise_size, center, width
        double factor
        bint squared
        double gain
        bint may_be_rough
        sm_output value

    sm_status sm_smooth(const sm_slices *, const sm_smooth_arguments *, sm_job)


cdef extern from "passes/count.h" nogil:
    sm_status sm_locate(const sm_slices *, sm_parameter counts, double *positions, sm_job)
    sm_status sm_take_tallies(
        const sm_slices *, sm_parameter center, sm_parameter scale, sm_tally *, sm_job
    )


cdef extern from "passes/root.h" nogil:
    ctypedef struct sm_root_search:
        double theta, root

    sm_root_search sm_start_root(double start, double scale)
    void sm_step_root(sm_root_search *, const sm_tally *)


cdef extern from "passes/groups.h" nogil:
    ctypedef struct sm_groups:
        const int64_t *labels
        size_t count

    sm_status sm_summarize_groups(
        const sm_slices *, sm_groups, bint omit_nan, const sm_request *, sm_job
    )
    void sm_count_by_group(sm_groups, size_t length, int64_t *sizes)
    void sm_list_by_group(sm_groups, size_t length, int64_t *next, int64_t *positions)
