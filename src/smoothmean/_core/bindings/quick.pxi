# Calls on a plain array of floats, where the Python layer would cost more than the work.

cdef extern from "numpy/arrayobject.h":
    object PyArray_Scalar(void *data, cnp.dtype descr, PyObject *base)

cdef enum:
    # A run up to this long is fitted without releasing the GIL. The general pass also reads so
    # short a run in one piece (see SM_SEGMENT), so both give the same bits.
    LONGEST_QUICK_CALL = 4096
    # A NaN result may need a warning, and the general route then starts again. On more values than
    # this, that would waste more time than the quick route can save.
    LARGEST_REPEATED = 1 << 18

cdef object FLOAT32 = np.float32, FLOAT64 = np.float64


cdef bint is_plain_run(a, c.sm_run *run) noexcept:
    """Whether `a` is a contiguous array of native floats or doubles; if so, fills `run`."""
    if not cnp.PyArray_CheckExact(a):
        return False
    cdef cnp.ndarray array = <cnp.ndarray>a
    cdef bint float32 = cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT
    run[0] = c.sm_run(cnp.PyArray_BYTES(array), cnp.PyArray_SIZE(array), float32)
    return (
        (float32 or cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE)
        and cnp.PyArray_ISONESEGMENT(array)
        and cnp.PyArray_ISNOTSWAPPED(array)
    )


cdef bint is_short_run(a, c.sm_tuning tuning, c.sm_run *run) noexcept:
    return (
        is_plain_run(a, run)
        and run.count <= LONGEST_QUICK_CALL
        and c.sm_trimmed(tuning, run.count) <= c.SM_FEW_EXTREMES
    )


cdef bint has_nan(c.sm_run run) noexcept:
    cdef size_t i
    for i in range(run.count):
        if isnan(c.sm_item(run.start, i, run.float32)):
            return True
    return False


cdef bint is_float(int number) noexcept:
    return number == cnp.NPY_DOUBLE or number == cnp.NPY_FLOAT


cdef object as_scalar(double value, int number):
    cdef float narrow = <float>value
    cdef void *bits = <void *>&narrow if number == cnp.NPY_FLOAT else <void *>&value
    return PyArray_Scalar(bits, cnp.PyArray_DescrFromType(number), NULL)


cdef c.sm_request value_request(Slices slices, c.sm_tuning tuning, c.sm_output value) noexcept:
    """For the estimate of each slice."""
    cdef c.sm_request request
    memset(&request, 0, sizeof(request))
    request.per_side = c.sm_trimmed(tuning, slices.slices.length)
    request.tuning = tuning
    request.fields[0] = value
    return request


@cython.final
cdef class QuickMean:
    """The default or gentle `mean` of a float array, or of a matrix along an axis.

    `mean` takes the options as a tuple, and returns None if the general route must answer.
    `settings_of(*options)` checks them, and may remember them as their types are `immutable`.
    `plain_view` gives the array behind another container, or None. `report_erasure` warns.
    """

    cdef object settings_of, plain_view, threads_for, report_erasure
    cdef set immutable

    def __init__(self, settings_of, immutable, plain_view, threads_for, report_erasure):
        self.settings_of, self.immutable = settings_of, set(immutable)
        self.plain_view, self.threads_for = plain_view, threads_for
        self.report_erasure = report_erasure

    def mean(self, a, axis, dtype, out, keepdims, where, tuple options):
        for option in options:
            if not (option is None or type(option) is float or type(option) in self.immutable):
                return None
        settings = self.settings_of(*options)
        if settings is None:
            return None

        if not cnp.PyArray_CheckExact(a):
            if axis is not None or keepdims is not False or where is not True:
                return None
            a = self.plain_view(a)
            if a is None:
                return None
        cdef cnp.ndarray array = <cnp.ndarray>a
        cdef int ndim = array.ndim, kept = 0, number = cnp.PyArray_TYPE(array)
        if not (is_float(number) and cnp.PyArray_SIZE(array) > 0 and type(keepdims) is bool):
            return None

        if out is not None:
            if dtype is not None or not cnp.PyArray_CheckExact(out):
                return None
            number = cnp.PyArray_TYPE(<cnp.ndarray>out)
            if not (is_float(number) and cnp.PyArray_ISWRITEABLE(<cnp.ndarray>out)):
                return None
        elif dtype is not None:
            if not (dtype is float or dtype is FLOAT64 or dtype is FLOAT32):
                return None
            number = cnp.NPY_FLOAT if dtype is FLOAT32 else cnp.NPY_DOUBLE

        if where is True:
            where = None
        elif not (
            cnp.PyArray_CheckExact(where)
            and cnp.PyArray_TYPE(<cnp.ndarray>where) == cnp.NPY_BOOL
            and cnp.PyArray_SAMESHAPE(<cnp.ndarray>where, array)
        ):
            return None
        if axis is not None:
            if not (type(axis) is int and ndim <= 2 and -ndim <= axis < ndim):
                return None
            kept = ndim - 1
            if kept and axis % 2 == 0:
                array, where = array.T, None if where is None else where.T

        cdef c.c_bool erased = False
        value = self.fit(array, where, kept, number, settings, &erased)
        if value is None:
            return None
        if keepdims:
            value = value.reshape(((1, -1), (-1, 1))[axis % 2] if kept else (1,) * ndim)
        if out is not None and value.shape != out.shape:
            return None
        # A warning may be an error, which must leave `out` as it was.
        if erased:
            self.report_erasure()
        if out is None:
            return value
        out[...] = value
        return out

    cdef object fit(self, cnp.ndarray array, where, int kept, int number, tuple settings,
                    c.c_bool *erased):
        """The estimates in the type `number`: one for each row if `kept` is 1, else a scalar."""
        log_delta, outliers, gentle, given_center, nan_policy, workers = settings
        cdef c.sm_tuning tuning = default_tuning(log_delta, outliers)
        tuning.gentle, tuning.erased = gentle, erased
        tuning.float32 = cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT
        cdef double center_value = 0 if given_center is None else given_center
        cdef const double *center = NULL if given_center is None else &center_value
        cdef c.sm_run run
        cdef double value
        if not kept and where is None and is_short_run(array, tuning, &run):
            value = c.sm_mean_of_run(run, tuning, center)
            if isfinite(<float>value):
                return as_scalar(value, number)

        cdef size_t size = cnp.PyArray_SIZE(array)
        cdef bint reports_nan = where is not None or nan_policy != "propagate"
        if reports_nan and kept and size > LARGEST_REPEATED:
            return None
        cdef Slices slices = Slices(array, kept, where=where, omit_nan=nan_policy == "omit")
        if size > LONGEST_QUICK_CALL:
            slices.workers = self.threads_for(size, workers)
        cdef cnp.ndarray out = cnp.PyArray_EMPTY(kept, cnp.PyArray_DIMS(array), number, False)
        cdef bint float32 = number == cnp.NPY_FLOAT
        cdef c.sm_request request = value_request(
            slices, tuning, c.sm_output(cnp.PyArray_DATA(out), float32)
        )
        request.given_center.start = <const char *>center
        slices.fulfil(&request)
        run = c.sm_run(cnp.PyArray_BYTES(out), slices.slices.count, float32)
        if reports_nan and has_nan(run):
            return None
        return out if kept else as_scalar(c.sm_item(run.start, 0, float32), number)


def quick_add(cnp.ndarray summary, size_t per_side, batch):
    """Adds a short 1-D batch without NaN to one summary, in place. Else returns False."""
    cdef c.sm_run run
    if not (
        is_plain_run(batch, &run)
        and (<cnp.ndarray>batch).ndim == 1
        and run.count <= LONGEST_QUICK_CALL
        and per_side <= c.SM_FEW_EXTREMES
        and <size_t>cnp.PyArray_SIZE(summary) == c.sm_sorted_size(per_side)
        and not has_nan(run)
    ):
        return False
    c.sm_summary_add(<c.sm_summary *>cnp.PyArray_DATA(summary), per_side, run)
    return True
