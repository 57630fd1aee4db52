# The parts of csrc/ that the bindings use. The headers there document them.
from libc.stdint cimport int64_t


cdef extern from "kernels.h" nogil:
    enum:
        SM_FEW_EXTREMES

    ctypedef enum sm_kind:
        SM_FLOAT64, SM_FLOAT32, SM_FLOAT16, SM_LONG_DOUBLE, SM_BOOL
        SM_INT8, SM_INT16, SM_INT32, SM_INT64
        SM_UINT8, SM_UINT16, SM_UINT32, SM_UINT64
        SM_TIMEDELTA, SM_FOREIGN

    ctypedef struct sm_run:
        const char *start
        size_t count
        bint single

    ctypedef struct sm_tally:
        pass

    ctypedef struct sm_kernels:
        const char *name

    double sm_item(const char *start, size_t index, bint single)

    const sm_kernels *sm_kernels_in_use
    const sm_kernels *sm_supported_kernels(size_t index)


cdef extern from "curve.h" nogil:
    ctypedef struct sm_law:
        pass

    ctypedef struct sm_curve:
        pass

    sm_curve sm_curve_new(const sm_law *law, bint additive, double shift, double spread)
    void sm_curve_fit_cores(sm_curve *curve)
    bint sm_curve_fit_pieces(sm_curve *curve)
    void sm_curve_release(sm_curve *curve)


cdef extern from "job.h" nogil:
    ctypedef bint c_bool "bool"

    ctypedef enum sm_status:
        SM_OK, SM_INTERRUPTED, SM_NO_MEMORY, SM_TOO_LARGE

    ctypedef struct sm_job:
        size_t workers
        c_bool (*interrupted)(void *context) noexcept nogil
        void *context


cdef extern from "slices.h" nogil:
    enum:
        SM_VALUES, SM_WHERE, SM_HIDDEN, SM_WEIGHTS

    ctypedef struct sm_offsets:
        ptrdiff_t of[4]

    ctypedef struct sm_axes:
        int count
        size_t extent[64]
        sm_offsets stride[64]

    ctypedef struct sm_parameter:
        const char *start
        ptrdiff_t stride
        bint single

    ctypedef struct sm_output:
        void *start
        bint single

    ctypedef struct sm_slices:
        const char *base[4]
        sm_kind kind
        bint swapped, single_weights
        c_bool (*read_foreign)(void *, ptrdiff_t, ptrdiff_t, size_t, double *) noexcept nogil
        void *context
        bint omit_nan
        sm_axes kept, reduced
        size_t count, length
        sm_parameter start, stop, zeros
        size_t typical_length

    void sm_slices_simplify(sm_slices *slices, bint ordered)


cdef extern from "summarize.h" nogil:
    ctypedef struct sm_tuning:
        double half_log, outliers

    ctypedef struct sm_request:
        size_t keep
        sm_tuning tuning
        sm_parameter given_center
        sm_output value
        double *center
        double *knee
        double *count
        double *clipped
        double *deviation
        double *summaries

    ctypedef struct sm_stored:
        const double *summaries
        size_t keep

    size_t sm_trimmed(sm_tuning tuning, double count)
    ctypedef struct sm_summary:
        pass

    size_t sm_sorted_size(size_t keep)
    void sm_summary_add(sm_summary *, size_t keep, sm_run run)
    double sm_default_mean(sm_run run, sm_tuning tuning)
    sm_status sm_summarize(const sm_slices *, const sm_request *, sm_job)
    sm_status sm_combine(const sm_stored *, size_t parts, size_t count, const sm_request *, sm_job)


cdef extern from "smooth.h" nogil:
    ctypedef struct sm_smoothing:
        const sm_curve *curve
        sm_parameter noise_size, center, width
        double factor
        bint squared
        double gain
        sm_output value

    sm_status sm_smooth(const sm_slices *, const sm_smoothing *, sm_job)


cdef extern from "counting.h" nogil:
    sm_status sm_count(const sm_slices *, double *counts, sm_job)
    sm_status sm_locate(const sm_slices *, sm_parameter counts, double *positions, sm_job)
    sm_status sm_take_tallies(
        const sm_slices *, sm_parameter center, sm_parameter scale, sm_tally *, sm_job
    )


cdef extern from "groups.h" nogil:
    ctypedef struct sm_groups:
        const int64_t *labels
        int64_t first
        size_t count

    sm_status sm_summarize_groups(
        const sm_slices *, sm_groups, bint omit_nan, const sm_request *, sm_job
    )
    void sm_count_by_group(sm_groups, size_t length, int64_t *sizes)
    void sm_list_by_group(sm_groups, size_t length, int64_t *next, int64_t *positions)
