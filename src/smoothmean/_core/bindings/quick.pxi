# The part of the quick route that even a few lines of Python would slow down; see _api/quick.py.
#
# Nothing here raises an error about an argument. Wherever one is unusual or wrong, the answer is
# None, and the general route starts again from what the user passed.

cdef extern from "numpy/arrayobject.h":
    object PyArray_Scalar(void *data, cnp.dtype descr, PyObject *base)

cdef enum:
    # A NaN result may need a warning, which only the general route gives. On more values than this,
    # doing the work twice would waste more time than the quick route can save.
    LARGEST_REPEATED = 1 << 18
    # In place of one of NumPy's numbers for a type.
    NO_QUICK_TYPE = -1

cdef object FLOAT32 = np.float32, FLOAT64 = np.float64


cdef int result_type(cnp.ndarray array, dtype, out) noexcept:
    """NPY_FLOAT or NPY_DOUBLE, as np.mean would choose, or else NO_QUICK_TYPE."""
    cdef int own = cnp.PyArray_TYPE(array)
    if not (is_float(own) or cnp.PyArray_ISINTEGER(array) or own == cnp.NPY_BOOL):
        return NO_QUICK_TYPE
    if out is not None:
        is_plain = (
            cnp.PyArray_CheckExact(out)
            and is_float(cnp.PyArray_TYPE(<cnp.ndarray>out))
            and cnp.PyArray_ISWRITEABLE(<cnp.ndarray>out)
        )
        return cnp.PyArray_TYPE(<cnp.ndarray>out) if is_plain and dtype is None else NO_QUICK_TYPE
    if dtype is None:
        return own if is_float(own) else cnp.NPY_DOUBLE
    if dtype is FLOAT32:
        return cnp.NPY_FLOAT
    return cnp.NPY_DOUBLE if dtype is FLOAT64 or dtype is float else NO_QUICK_TYPE


cdef bint is_mask_of(where, cnp.ndarray array) noexcept:
    """Whether `where` has a flag for each value, and so needs no broadcasting."""
    return (
        cnp.PyArray_CheckExact(where)
        and cnp.PyArray_TYPE(<cnp.ndarray>where) == cnp.NPY_BOOL
        and cnp.PyArray_SAMESHAPE(<cnp.ndarray>where, array)
    )


cdef object as_scalar(double value, int type_number):
    """An np.float32 or an np.float64."""
    cdef float narrow = <float>value
    cdef void *bits = <void *>&narrow if type_number == cnp.NPY_FLOAT else <void *>&value
    return PyArray_Scalar(bits, cnp.PyArray_DescrFromType(type_number), NULL)


@cython.final
cdef class QuickMean:
    """`mean` of a plain array, for one set of checked options that hold no arrays.

    The default and the gentle mean are fitted here, of all the values or along an axis of a matrix.
    Other estimators take all the values, through `one_sample.value`.
    """

    cdef readonly bint fits_from_summary
    cdef readonly object one_sample
    cdef c.sm_tuning tuning
    cdef double center
    cdef bint has_center, omits_nan, propagates_nan
    cdef object workers, threads_for, report_erasure

    def __init__(self, one_sample, threads_for, report_erasure):
        """All three come from the Python layers, which this module does not import."""
        options = one_sample.options
        self.fits_from_summary = options.fits_from_summary
        self.tuning = default_tuning(options.log_delta, options.outliers)
        self.tuning.gentle = options.gentle
        self.has_center = options.center is not None
        self.center = options.center if self.has_center else 0
        self.omits_nan = options.nan_policy == "omit"
        self.propagates_nan = options.nan_policy == "propagate"
        self.workers, self.one_sample = options.workers, one_sample
        self.threads_for, self.report_erasure = threads_for, report_erasure

    cpdef object mean(self, cnp.ndarray array, axis, dtype, out, keepdims, where):
        """What `mean` returns for these arguments, or None."""
        cdef int type_number = result_type(array, dtype, out), ndim = array.ndim
        if (
            type_number == NO_QUICK_TYPE
            or cnp.PyArray_SIZE(array) == 0
            or type(keepdims) is not bool
            or not (where is True or is_mask_of(where, array))
            or not (axis is None or (type(axis) is int and ndim <= 2 and -ndim <= axis < ndim))
        ):
            return None
        mask = None if where is True else where
        cdef bint has_slices = axis is not None and ndim == 2
        cdef c.c_bool erased = False

        if not self.fits_from_summary:
            value = None if has_slices else self.other_estimate(array, mask, type_number)
        elif has_slices and axis in (0, -2):
            # Slices are numbered by the first axis, so columns must become rows.
            mask = None if mask is None else mask.T
            value = self.fit(array.T, mask, True, type_number, &erased)
        else:
            value = self.fit(array, mask, has_slices, type_number, &erased)
        if value is None:
            return None

        if keepdims:
            # Each axis that was reduced comes back, with a length of 1.
            shape = [1] * ndim
            if has_slices:
                shape[1 if axis in (0, -2) else 0] = len(value)
            value = value.reshape(shape)
        if out is not None and value.shape != out.shape:
            return None
        # A warning may be an error, which must leave `out` as it was.
        if erased:
            self.report_erasure()
        if out is None:
            return value
        out[...] = value
        return out

    cdef object other_estimate(self, cnp.ndarray array, mask, int type_number):
        cdef double value = self.one_sample.value(array, mask)
        if isnan(value) and self.nan_may_need_a_report(mask):
            return None
        # The general route says whether an overflow gets a warning.
        if type_number == cnp.NPY_FLOAT and isfinite(value) and not isfinite(<float>value):
            return None
        return as_scalar(value, type_number)

    cdef bint nan_may_need_a_report(self, mask) noexcept:
        """Of an empty slice, or of a NaN that `nan_policy` forbids."""
        return mask is not None or not self.propagates_nan

    cdef object fit(self, cnp.ndarray array, mask, bint each_row, int type_number,
                    c.c_bool *erased):
        """An array with the estimate of each row, or a scalar for all the values, or None.

        It sets `erased` if the default has erased all variation from one of them.
        """
        cdef c.sm_tuning tuning = self.tuning_for(array, erased)
        cdef size_t size = cnp.PyArray_SIZE(array)

        # The commonest call needs no pass: no threads, no memory, and no release of the GIL.
        cdef c.sm_run run
        cdef double value
        if (
            not each_row
            and mask is None
            and size <= LONGEST_SHORT_RUN
            and is_plain_run(array, &run)
            and c.sm_trimmed(tuning, size) <= c.SM_FEW_EXTREMES
        ):
            value = c.sm_mean_of_run(run, tuning, &self.center if self.has_center else NULL)
            # Any other value may come from a NaN that is to be left out, as the pass below can.
            if isfinite(<float>value):
                return as_scalar(value, type_number)

        if self.nan_may_need_a_report(mask) and each_row and size > LARGEST_REPEATED:
            return None
        cdef int kept_axes = 1 if each_row else 0
        cdef Slices slices = self.slices_of(array, kept_axes, mask)
        cdef cnp.ndarray values = cnp.PyArray_EMPTY(
            kept_axes, cnp.PyArray_DIMS(array), type_number, False
        )
        cdef bint float32 = type_number == cnp.NPY_FLOAT
        cdef c.sm_request request = self.request_for(slices, tuning)
        request.fields[0] = c.sm_output(cnp.PyArray_DATA(values), float32)
        slices.fulfil(&request)

        cdef c.sm_run results = c.sm_run(cnp.PyArray_BYTES(values), slices.slices.count, float32)
        if self.nan_may_need_a_report(mask) and has_nan(results):
            return None
        return values if each_row else as_scalar(c.sm_item(results.start, 0, float32), type_number)

    def fit_details(self, cnp.ndarray array not None):
        """The fit of all the values: a dict with a float for each of FIELDS."""
        cdef c.c_bool erased = False
        cdef Slices slices = self.slices_of(array, 0, None)
        cdef c.sm_request request = self.request_for(slices, self.tuning_for(array, &erased))
        cdef double fields[c.SM_FIELDS]
        cdef int place
        for place in range(c.SM_FIELDS):
            request.fields[place] = c.sm_output(&fields[place], False)
        slices.fulfil(&request)
        if erased:
            self.report_erasure()
        return {FIELDS[place]: fields[place] for place in range(c.SM_FIELDS)}

    cdef c.sm_tuning tuning_for(self, cnp.ndarray array, c.c_bool *erased) noexcept:
        """With what `Options.for_data` adds on the general route."""
        cdef c.sm_tuning tuning = self.tuning
        tuning.erased = erased
        tuning.float32 = cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT
        tuning.booleans = cnp.PyArray_TYPE(array) == cnp.NPY_BOOL
        return tuning

    cdef Slices slices_of(self, cnp.ndarray array, int kept_axes, mask):
        cdef Slices slices = Slices(array, kept_axes, where=mask, omit_nan=self.omits_nan)
        # A short array is spared the call into Python, as it can only get one thread.
        if cnp.PyArray_SIZE(array) > LONGEST_SHORT_RUN:
            slices.workers = self.threads_for(cnp.PyArray_SIZE(array), self.workers)
        return slices

    cdef c.sm_request request_for(self, Slices slices, c.sm_tuning tuning) noexcept:
        """To fit each slice. The caller says where the results go."""
        cdef c.sm_request request
        memset(&request, 0, sizeof(request))
        request.per_side = c.sm_trimmed(tuning, slices.slices.length)
        request.tuning = tuning
        if self.has_center:
            request.given_center.start = <const char *>&self.center
        return request


@cython.final
cdef class QuickEntry:
    """Finds the QuickMean for a call's options, and hands it the data.

    `route_for(*options)` checks the options, and may remember them as their types are `immutable`.
    `mean_of_container(route, a, ...)` takes any data that is not a plain array.
    """

    cdef object route_for, mean_of_container
    cdef set immutable

    def __init__(self, route_for, immutable, mean_of_container):
        self.route_for, self.immutable = route_for, set(immutable)
        self.mean_of_container = mean_of_container

    def mean(self, a, axis, dtype, out, keepdims, where, tuple options):
        for option in options:
            # The first two tests spare most options the slower third.
            if not (option is None or type(option) is float or type(option) in self.immutable):
                return None
        cdef QuickMean route = self.route_for(*options)
        if cnp.PyArray_CheckExact(a):
            return route.mean(<cnp.ndarray>a, axis, dtype, out, keepdims, where)
        return self.mean_of_container(route, a, axis, dtype, out, keepdims, where)
