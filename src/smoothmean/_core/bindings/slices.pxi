# An array as slices, and the passes over them.

cdef dict KINDS = {
    ("f", np.dtype(np.longdouble).itemsize): c.SM_LONG_DOUBLE,
    ("f", 8): c.SM_FLOAT64, ("f", 4): c.SM_FLOAT32, ("f", 2): c.SM_FLOAT16,
    ("i", 1): c.SM_INT8, ("i", 2): c.SM_INT16, ("i", 4): c.SM_INT32, ("i", 8): c.SM_INT64,
    ("u", 1): c.SM_UINT8, ("u", 2): c.SM_UINT16, ("u", 4): c.SM_UINT32, ("u", 8): c.SM_UINT64,
    ("b", 1): c.SM_BOOL, ("m", 8): c.SM_TIMEDELTA,
}


cdef class Slices(Call):
    """An array whose first `kept` axes number its slices. Used by one thread at a time.

    `where`, `hidden` and `factors` have the array's shape. With `read`, the array only describes
    a layout, and `read(first, count)` returns adjacent values as doubles.
    """

    cdef c.sm_slices slices
    cdef object read
    cdef public size_t workers

    def __init__(self, cnp.ndarray values, int kept, *, where=None, hidden=None, factors=None,
                 read=None, bint omit_nan=False, bint ordered=False, start=None, stop=None,
                 zeros=None):
        self.workers = 1
        self.read = read
        self.slices.kind = c.SM_FOREIGN if read else KINDS[values.dtype.kind, values.itemsize]
        self.slices.swapped = not cnp.PyArray_ISNOTSWAPPED(values)
        if factors is not None:
            self.slices.factor_kind = KINDS[factors.dtype.kind, factors.itemsize]
        self.slices.read_foreign = read_foreign
        self.slices.context = <void *>self
        self.slices.omit_nan = omit_nan
        self.slices.kept.count = kept
        self.slices.reduced.count = values.ndim - kept
        self.attach(c.SM_VALUES, values, values)
        self.attach(c.SM_WHERE, where, values)
        self.attach(c.SM_HIDDEN, hidden, values)
        self.attach(c.SM_FACTORS, factors, values)
        if read:
            self.slices.reduced.stride[0].of[c.SM_VALUES] = 1
        cdef size_t count = cnp.PyArray_MultiplyList(cnp.PyArray_DIMS(values), kept)
        self.slices.start = self.parameter(start, count)
        self.slices.stop = self.parameter(stop, count)
        self.slices.zeros = self.parameter(zeros, count)
        c.sm_slices_simplify(&self.slices, ordered)

    cdef int attach(self, int operand, cnp.ndarray array, cnp.ndarray values) except -1:
        if array is None:
            return 0
        if not cnp.PyArray_SAMESHAPE(array, values):
            raise ValueError("masks and factors must have the shape of the values")
        self.alive.append(array)
        self.slices.base[operand] = cnp.PyArray_BYTES(array)
        cdef int axis, index, kept = self.slices.kept.count
        cdef c.sm_axes *axes
        for axis in range(array.ndim):
            axes = &self.slices.kept if axis < kept else &self.slices.reduced
            index = axis if axis < kept else axis - kept
            axes.extent[index] = array.shape[axis]
            axes.stride[index].of[operand] = array.strides[axis]
        return 0

    def as_terms(self, center, scale, value_scale, reach=None):
        """From now on, each value is (value·value_scale − center)·(factor·scale), where the
        difference fades beyond the reach. Each argument has an entry for each slice."""
        given = [center, scale, value_scale, center if reach is None else reach]
        rows = np.array(given, np.float64).reshape(4, self.slices.count)
        self.alive.append(rows)
        self.slices.center = doubles(rows[0])
        self.slices.scale = NULL if np.all(scale == 1) else doubles(rows[1])
        self.slices.value_scale = NULL if np.all(value_scale == 1) else doubles(rows[2])
        self.slices.reach = NULL if reach is None else doubles(rows[3])

    def within(self, start, stop):
        """The same slices, with another span."""
        cdef Slices other = Slices.__new__(Slices)
        other.alive.append(self)
        other.slices = self.slices
        other.slices.context = <void *>other
        other.read, other.workers = self.read, self.workers
        other.slices.start = other.parameter(start, self.slices.count)
        other.slices.stop = other.parameter(stop, self.slices.count)
        c.sm_slices_simplify(&other.slices, True)
        return other

    @property
    def size(self):
        return self.slices.count

    @property
    def length(self):
        return self.slices.length

    @property
    def typical_length(self):
        return self.slices.typical_length

    cdef c.sm_job own_job(self) noexcept:
        # Foreign values are read under the GIL, so more threads would only wait for it.
        return self.job(1 if self.slices.kind == c.SM_FOREIGN else self.workers)

    cdef int fulfil(self, const c.sm_request *request) except -1:
        cdef c.sm_job job = self.own_job()
        with nogil:
            status = c.sm_summarize(&self.slices, request, job)
        return self.check(status)

    def summarize(self, Request request not None):
        request.expect(self.slices.count)
        self.fulfil(&request.request)
        return request.results

    def summarize_groups(self, Request request not None, const int64_t[::1] labels,
                         size_t groups, bint omit_nan):
        request.expect(self.slices.count * groups)
        if <size_t>labels.shape[0] != self.slices.length or request.request.per_side > FEW_EXTREMES:
            raise ValueError("needs a label for each position, and few extremes")
        cdef c.sm_groups grouping = c.sm_groups(&labels[0], groups)
        cdef c.sm_job job = self.own_job()
        with nogil:
            status = c.sm_summarize_groups(&self.slices, grouping, omit_nan, &request.request, job)
        self.check(status)
        return request.results

    def smooth(self, Curve curve not None, center, width, *, double factor=1, bint squared=False,
               double gain=1, noise_size=None, bint may_be_rough=False, out=None):
        cdef size_t count = self.slices.count
        value = empty_doubles(count) if out is None else out
        cdef c.sm_smooth_arguments arguments
        arguments.curve = &curve.curve
        arguments.noise_size = self.parameter(noise_size, count)
        arguments.center = self.parameter(center, count)
        arguments.width = self.parameter(width, count)
        arguments.factor = factor
        arguments.squared = squared
        arguments.gain = gain
        arguments.may_be_rough = may_be_rough
        arguments.value = as_output(value, count)
        cdef c.sm_job job = self.own_job()
        with nogil:
            status = c.sm_smooth(&self.slices, &arguments, job)
        self.check(status)
        return value

    def count(self):
        """How many values each slice has that are not left out."""
        # A budget below 1 needs no extremes.
        return self.summarize(Request(["count"], self.slices.count, 0, 1, 0, None))["count"]

    def locate(self, counts):
        positions = np.empty(self.slices.count)
        cdef double *out = doubles(positions)
        cdef c.sm_parameter wanted = self.parameter(counts, self.slices.count)
        cdef c.sm_job job = self.own_job()
        with nogil:
            status = c.sm_locate(&self.slices, wanted, out, job)
        self.check(status)
        return positions

    def tally(self, center, scale):
        """A row for each slice, with the fields of sm_tally."""
        cdef cnp.npy_intp[2] shape = [self.slices.count, sizeof(c.sm_tally) // sizeof(double)]
        tallies = cnp.PyArray_EMPTY(2, shape, cnp.NPY_DOUBLE, False)
        cdef c.sm_tally *out = <c.sm_tally *>doubles(tallies)
        cdef c.sm_parameter centers = self.parameter(center, self.slices.count)
        cdef c.sm_parameter scales = self.parameter(scale, self.slices.count)
        cdef c.sm_job job = self.own_job()
        with nogil:
            status = c.sm_take_tallies(&self.slices, centers, scales, out, job)
        self.check(status)
        return tallies
