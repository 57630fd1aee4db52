# The weighted mean of one vector, in one call.

cdef extern from "passes/average.h" nogil:
    ctypedef struct sm_vector:
        const char *start
        ptrdiff_t stride
        c.sm_kind kind

    double sm_average(sm_vector values, sm_vector weights, size_t count, c.sm_tuning,
                      c.c_bool *wronged)
    double SM_HEAVY_SHARE, SM_HEAVY_MULTIPLE

HEAVY_SHARE, HEAVY_MULTIPLE = SM_HEAVY_SHARE, SM_HEAVY_MULTIPLE


cdef enum:
    # A twentieth of a second or so, on one thread, during which Ctrl-C waits.
    LONGEST_QUICK_AVERAGE = 1 << 25


cdef bint is_vector(cnp.ndarray array, sm_vector *vector) except -1:
    """Whether sm_average can read `array`; if so, fills `vector`."""
    if array.ndim != 1 or not cnp.PyArray_ISNOTSWAPPED(array):
        return False
    cdef c.sm_kind kind = KINDS.get((array.dtype.kind, array.itemsize), c.SM_FOREIGN)
    vector[0] = sm_vector(cnp.PyArray_BYTES(array), array.strides[0], kind)
    return kind not in (c.SM_FOREIGN, c.SM_LONG_DOUBLE, c.SM_TIMEDELTA)


def quick_average(cnp.ndarray a not None, cnp.ndarray weights not None, double log_delta,
                  double outliers, bint gentle, report_heavy_row):
    """The average of a vector, or None if the general route must answer."""
    cdef sm_vector values, factors
    cdef size_t count = cnp.PyArray_SIZE(a)
    cdef c.sm_tuning tuning = default_tuning(log_delta, outliers)
    cdef c.c_bool erased = False, wronged = False
    tuning.gentle, tuning.erased = gentle, &erased
    tuning.float32 = cnp.PyArray_TYPE(a) == cnp.NPY_FLOAT
    cdef double value
    if not (
        is_vector(a, &values)
        and is_vector(weights, &factors)
        and <size_t>cnp.PyArray_SIZE(weights) == count
        and 0 < count <= LONGEST_QUICK_AVERAGE
        and c.sm_trimmed(tuning, count) <= c.SM_FEW_EXTREMES
    ):
        return None
    with nogil:
        value = sm_average(values, factors, count, tuning, &wronged)
    if erased or not isfinite(value):
        return None
    if wronged:
        report_heavy_row()
    return value
