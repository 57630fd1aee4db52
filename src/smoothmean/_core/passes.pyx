# cython: language_level=3, boundscheck=False, wraparound=False, auto_pickle=False
"""Binds the C library. Every pass releases the GIL, and can be stopped by Ctrl-C."""

from decimal import Decimal
from numbers import Real

import numpy as np

cimport numpy as cnp
from cpython.exc cimport PyErr_CheckSignals
from cpython.object cimport PyObject
from cpython.pycapsule cimport PyCapsule_GetPointer
from libc.math cimport isnan, log
from libc.stdint cimport int64_t
from libc.string cimport memcpy

from smoothmean._core cimport csrc as c

cnp.import_array()

cdef extern from "numpy/arrayobject.h":
    object PyArray_Scalar(void *data, cnp.dtype descr, PyObject *base)

FEW_EXTREMES = c.SM_FEW_EXTREMES

cdef enum:
    # Longer calls release the GIL.
    LONGEST_QUICK_CALL = 1 << 16

cdef dict KINDS = {
    ("f", np.dtype(np.longdouble).itemsize): c.SM_LONG_DOUBLE,
    ("f", 8): c.SM_FLOAT64, ("f", 4): c.SM_FLOAT32, ("f", 2): c.SM_FLOAT16,
    ("i", 1): c.SM_INT8, ("i", 2): c.SM_INT16, ("i", 4): c.SM_INT32, ("i", 8): c.SM_INT64,
    ("u", 1): c.SM_UINT8, ("u", 2): c.SM_UINT16, ("u", 4): c.SM_UINT32, ("u", 8): c.SM_UINT64,
    ("b", 1): c.SM_BOOL, ("m", 8): c.SM_TIMEDELTA, ("O", sizeof(void *)): c.SM_FOREIGN,
}


def instruction_sets():
    """The kernel sets that this machine can run, narrowest first."""
    names = []
    while c.sm_supported_kernels(len(names)):
        names.append(c.sm_supported_kernels(len(names)).name.decode())
    return names


def instruction_set():
    return c.sm_kernels_in_use.name.decode()


def use_instruction_set(name):
    """Must not be called while a pass runs."""
    c.sm_kernels_in_use = c.sm_supported_kernels(instruction_sets().index(name))


def trimmed(double log_delta, double outliers, double count):
    """k: how many of `count` values the default trims from each side."""
    return c.sm_trimmed(c.sm_tuning(log_delta / 2, outliers), count)


def summary_size(size_t keep):
    return c.sm_sorted_size(keep)


cdef double long_default_mean(cnp.ndarray array, c.sm_tuning tuning, size_t workers) except? -1:
    cdef Slices slices = Slices(array, 0)
    cdef Request request = Request.__new__(Request)
    cdef double value
    request.size = 1
    request.request.keep = c.sm_trimmed(tuning, slices.slices.length)
    request.request.tuning = tuning
    request.request.value.start = &value
    slices.workers = workers
    slices.summarize(request)
    return value


cdef bint is_plain_run(a, c.sm_run *run) noexcept:
    """Whether `a` is a contiguous array of native floats or doubles; if so, fills `run`."""
    if not cnp.PyArray_CheckExact(a):
        return False
    cdef cnp.ndarray array = <cnp.ndarray>a
    cdef bint single = cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT
    run[0] = c.sm_run(cnp.PyArray_BYTES(array), cnp.PyArray_SIZE(array), single)
    return (
        (single or cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE)
        and cnp.PyArray_ISONESEGMENT(array)
        and cnp.PyArray_ISNOTSWAPPED(array)
    )


def quick_default_mean(a, delta, workers, threads_for):
    """The default for a contiguous float array, or None if the general path must answer."""
    cdef c.sm_run run
    if not (is_plain_run(a, &run) and type(delta) is float and 0 < <double>delta < 0.5):
        return None
    cdef c.sm_tuning tuning = c.sm_tuning(-log(<double>delta) / 2, 0)
    cdef double value
    if run.count <= LONGEST_QUICK_CALL and c.sm_trimmed(tuning, run.count) <= c.SM_FEW_EXTREMES:
        value = c.sm_default_mean(run, tuning)
    else:
        value = long_default_mean(a, tuning, threads_for(run.count, workers))
    if isnan(value):
        return None
    cdef float narrow = <float>value
    cdef void *scalar = <void *>&narrow if run.single else <void *>&value
    return PyArray_Scalar(scalar, (<cnp.ndarray>a).descr, NULL)


def quick_add(cnp.ndarray summary, size_t keep, batch):
    """Adds a short 1-D batch without NaN to one summary, in place. Else returns False."""
    cdef c.sm_run run
    if not (
        is_plain_run(batch, &run)
        and (<cnp.ndarray>batch).ndim == 1
        and run.count <= LONGEST_QUICK_CALL
        and keep <= c.SM_FEW_EXTREMES
        and <size_t>cnp.PyArray_SIZE(summary) == c.sm_sorted_size(keep)
    ):
        return False
    cdef size_t i
    for i in range(run.count):
        if isnan(c.sm_item(run.start, i, run.single)):
            return False
    c.sm_summary_add(<c.sm_summary *>cnp.PyArray_DATA(summary), keep, run)
    return True


cdef class Call:
    """What one call into C needs kept alive, and the exception that stopped it, if any."""

    cdef list alive
    cdef object error

    def __cinit__(self):
        self.alive = []

    cdef c.sm_job job(self, size_t workers) noexcept:
        return c.sm_job(workers, interrupted, <void *>self)

    cdef c.sm_parameter parameter(self, given, size_t count) except *:
        """`given` is None, one number, or one number for each of `count` slices."""
        if given is None:
            return c.sm_parameter(NULL, 0, False)
        cdef bint single = (
            cnp.PyArray_Check(given) and cnp.PyArray_TYPE(<cnp.ndarray>given) == cnp.NPY_FLOAT
        )
        cdef cnp.ndarray array = cnp.PyArray_FROMANY(
            given, cnp.NPY_FLOAT if single else cnp.NPY_DOUBLE, 0, 1, cnp.NPY_ARRAY_FORCECAST
        )
        cdef size_t size = cnp.PyArray_SIZE(array)
        if size != 1 and size != count:
            raise ValueError(f"expected 1 or {count} parameters, got {size}")
        self.alive.append(array)
        return c.sm_parameter(cnp.PyArray_BYTES(array), 0 if size == 1 else array.strides[0], single)

    cdef int check(self, c.sm_status status) except -1:
        if status == c.SM_INTERRUPTED:
            raise self.error
        if status == c.SM_NO_MEMORY:
            raise MemoryError("not enough memory for the summaries")
        if status == c.SM_TOO_LARGE:
            raise ValueError("a holds a longdouble beyond the range of float64, in which it is summed")
        return 0


cdef c.c_bool interrupted(void *call) noexcept with gil:
    try:
        PyErr_CheckSignals()
    except BaseException as error:
        (<Call>call).error = error
        return True
    return False


cdef double *doubles(cnp.ndarray array) noexcept:
    return <double *>cnp.PyArray_DATA(array)


cdef c.sm_output as_output(cnp.ndarray array, size_t size) except *:
    if array is None:
        return c.sm_output(NULL, False)
    cdef bint single = cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT
    if not (
        (single or cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE)
        and cnp.PyArray_ISCARRAY(array)
        and <size_t>cnp.PyArray_SIZE(array) == size
    ):
        raise ValueError(f"the output must be {size} adjacent floats or doubles")
    return c.sm_output(cnp.PyArray_DATA(array), single)


cdef class Request(Call):
    """What to make of `size` summaries. After a pass, `results` maps each field to its array.

    The fields are those of sm_request; "summaries" excludes the others. The value goes to `out`,
    if that is given.
    """

    cdef c.sm_request request
    cdef size_t size
    cdef readonly dict results

    def __init__(self, fields, size_t size, size_t keep, double log_delta, double outliers, center,
                 out=None):
        self.size = size
        shapes = {"summaries": (size, c.sm_sorted_size(keep))}
        self.results = {
            field: out if field == "value" and out is not None else np.empty(shapes.get(field, size))
            for field in fields
        }
        self.request.keep = keep
        self.request.tuning = c.sm_tuning(log_delta / 2, outliers)
        self.request.given_center = self.parameter(center, size)
        self.request.value = as_output(self.results.get("value"), size)
        self.request.center = self.output("center")
        self.request.knee = self.output("knee")
        self.request.count = self.output("count")
        self.request.clipped = self.output("clipped")
        self.request.deviation = self.output("deviation")
        self.request.summaries = self.output("summaries")

    cdef double *output(self, str field) except? NULL:
        return doubles(self.results[field]) if field in self.results else NULL

    cdef int expect(self, size_t size) except -1:
        if size != self.size:
            raise ValueError(f"the request is for {self.size} summaries, not {size}")
        return 0

    def combine(self, parts):
        """Fills the results from the merge of `parts`, each a pair (summaries, keep)."""
        cdef cnp.ndarray room = np.empty(len(parts) * sizeof(c.sm_stored), np.uint8)
        cdef c.sm_stored *stored = <c.sm_stored *>cnp.PyArray_DATA(room)
        cdef size_t part_count = 0
        for summaries, keep in parts:
            summaries = np.require(summaries, np.float64, "CA")
            self.alive.append(summaries.reshape(self.size, c.sm_sorted_size(keep)))
            stored[part_count] = c.sm_stored(doubles(summaries), keep)
            part_count += 1
        cdef c.sm_job job = self.job(1)
        with nogil:
            status = c.sm_combine(stored, part_count, self.size, &self.request, job)
        self.check(status)
        return self.results


cdef class Curve:
    """An estimator's contribution per sample. With no law, it is psi itself."""

    cdef c.sm_curve curve
    cdef object law

    def __cinit__(self, law=None, bint additive=False, double shift=0, double spread=0,
                  bint tabulated=False):
        self.law = law
        cdef const c.sm_law *pointer = NULL
        if law is not None:
            pointer = <const c.sm_law *>PyCapsule_GetPointer(law.capsule, "smoothmean.law")
        self.curve = c.sm_curve_new(pointer, additive, shift, spread)
        if not tabulated:
            return
        with nogil:
            c.sm_curve_fit_cores(&self.curve)
            fitted = c.sm_curve_fit_pieces(&self.curve)
        if not fitted:
            raise MemoryError("not enough memory for a table of polynomials")

    def __dealloc__(self):
        c.sm_curve_release(&self.curve)


cdef double real_number(item) except? -1:
    if type(item) is not float and type(item) is not int and (
        not isinstance(item, (Real, Decimal, np.bool_)) or isinstance(item, np.timedelta64)
    ):
        raise TypeError(f"a must hold real numbers, got {item!r:.60} ({type(item).__name__})")
    try:
        return item
    except OverflowError:
        raise ValueError("a holds a number beyond the range of float64") from None


cdef class Slices(Call):
    """An array whose first `kept` axes number its slices. Used by one thread at a time.

    `where`, `hidden` and `weights` have the array's shape. With `read`, the array only describes
    a layout, and `read(first, count)` returns adjacent values as doubles.
    """

    cdef c.sm_slices slices
    cdef object read
    cdef public size_t workers

    def __init__(self, cnp.ndarray values, int kept, *, where=None, hidden=None, weights=None,
                 read=None, bint omit_nan=False, bint ordered=False, start=None, stop=None,
                 zeros=None):
        self.workers = 1
        self.read = read
        self.slices.kind = c.SM_FOREIGN if read else KINDS[values.dtype.kind, values.itemsize]
        self.slices.swapped = not cnp.PyArray_ISNOTSWAPPED(values)
        self.slices.read_foreign = read_foreign
        self.slices.context = <void *>self
        self.slices.omit_nan = omit_nan
        self.slices.kept.count = kept
        self.slices.reduced.count = values.ndim - kept
        self.attach(c.SM_VALUES, values, values)
        self.attach(c.SM_WHERE, where, values)
        self.attach(c.SM_HIDDEN, hidden, values)
        self.attach(c.SM_WEIGHTS, weights, values)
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
            raise ValueError("masks and weights must have the shape of the values")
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

    def within(self, start, stop):
        """The same slices, with another window."""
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

    def summarize(self, Request request not None):
        request.expect(self.slices.count)
        cdef c.sm_job job = self.own_job()
        with nogil:
            status = c.sm_summarize(&self.slices, &request.request, job)
        self.check(status)
        return request.results

    def summarize_groups(self, Request request not None, const int64_t[::1] labels, int64_t first,
                         size_t groups, bint omit_nan):
        request.expect(self.slices.count * groups)
        if <size_t>labels.shape[0] != self.slices.length or request.request.keep > FEW_EXTREMES:
            raise ValueError("needs a label for each position, and few extremes")
        cdef c.sm_groups grouping = c.sm_groups(&labels[0], first, groups)
        cdef c.sm_job job = self.own_job()
        with nogil:
            status = c.sm_summarize_groups(&self.slices, grouping, omit_nan, &request.request, job)
        self.check(status)
        return request.results

    def smooth(self, Curve curve not None, center, width, *, double factor=1, bint squared=False,
               double gain=1, noise_size=None, out=None):
        cdef size_t count = self.slices.count
        value = np.empty(count) if out is None else out
        cdef c.sm_smoothing smoothing
        smoothing.curve = &curve.curve
        smoothing.noise_size = self.parameter(noise_size, count)
        smoothing.center = self.parameter(center, count)
        smoothing.width = self.parameter(width, count)
        smoothing.factor = factor
        smoothing.squared = squared
        smoothing.gain = gain
        smoothing.value = as_output(value, count)
        cdef c.sm_job job = self.own_job()
        with nogil:
            status = c.sm_smooth(&self.slices, &smoothing, job)
        self.check(status)
        return value

    def count(self):
        counts = np.empty(self.slices.count)
        cdef double *out = doubles(counts)
        cdef c.sm_job job = self.own_job()
        with nogil:
            status = c.sm_count(&self.slices, out, job)
        self.check(status)
        return counts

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
        tallies = np.empty((self.slices.count, sizeof(c.sm_tally) // sizeof(double)))
        cdef c.sm_tally *out = <c.sm_tally *>doubles(tallies)
        cdef c.sm_parameter centers = self.parameter(center, self.slices.count)
        cdef c.sm_parameter scales = self.parameter(scale, self.slices.count)
        cdef c.sm_job job = self.own_job()
        with nogil:
            status = c.sm_take_tallies(&self.slices, centers, scales, out, job)
        self.check(status)
        return tallies


cdef c.c_bool read_foreign(void *context, ptrdiff_t offset, ptrdiff_t stride, size_t count,
                           double *out) noexcept with gil:
    cdef Slices slices = <Slices>context
    cdef const double[::1] block
    cdef PyObject *item
    cdef Py_ssize_t i
    try:
        if slices.read:
            block = slices.read(offset, count)
            if <size_t>block.shape[0] != count:
                raise ValueError("a changed its length while it was being read")
            for i in range(block.shape[0]):
                out[i] = block[i]
        else:
            for i in range(<Py_ssize_t>count):
                memcpy(&item, slices.slices.base[c.SM_VALUES] + offset + i * stride, sizeof(item))
                out[i] = real_number(<object>item if item else None)
    except BaseException as error:
        slices.error = error
        return False
    return True


def count_by_group(const int64_t[::1] labels, int64_t first, size_t groups):
    """How many labels equal first, first + 1 and so on. Other labels are ignored."""
    sizes = np.zeros(groups, np.int64)
    cdef int64_t[::1] out = sizes
    with nogil:
        c.sm_count_by_group(c.sm_groups(&labels[0], first, groups), labels.shape[0], &out[0])
    return sizes


def list_by_group(labels, int64_t first, size_t groups):
    """The positions of those labels, group by group."""
    # A copy, so that no other thread can change the labels between counting and placing.
    cdef const int64_t[::1] fixed = np.array(labels, np.int64)
    sizes = count_by_group(fixed, first, groups)
    positions = np.empty(sizes.sum(), np.int64)
    cdef int64_t[::1] next_free = np.cumsum(sizes) - sizes, out = positions
    cdef c.sm_groups grouping = c.sm_groups(&fixed[0], first, groups)
    with nogil:
        c.sm_list_by_group(grouping, fixed.shape[0], &next_free[0], &out[0])
    return positions


def as_doubles(cnp.ndarray values):
    """A 1-D array as contiguous float64. Unlike astype, it takes no string for a number."""
    if values.dtype.kind != "O":
        return np.ascontiguousarray(values, np.float64)
    return np.array([real_number(item) for item in values], np.float64)
