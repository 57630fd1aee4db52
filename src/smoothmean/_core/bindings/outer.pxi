# Outer products. They leave NaN where the caller must take over.

from libc.stdint cimport int32_t


cdef extern from "passes/outer.h" nogil:
    ctypedef struct sm_panel:
        const char *start
        ptrdiff_t row_stride
        size_t rows, width
        bint float32

    ctypedef struct sm_factor_lists:
        size_t columns
        int64_t *starts
        int64_t *stops
        int32_t *rows
        char *factors
        double largest

    ctypedef struct sm_outer:
        sm_panel values
        sm_factor_lists lists
        size_t count, per_side
        double budget
        bint about_zero
        const c.sm_step *step
        c.sm_output value

    size_t sm_list_room(size_t rows)
    void sm_list_factors(sm_panel matrix, sm_factor_lists lists)
    c.sm_status sm_fit_outer(const sm_outer *, c.sm_job)


cdef int read_panel(sm_panel *panel, cnp.ndarray matrix) except -1:
    panel.float32 = matrix.dtype == np.float32
    if not (
        (panel.float32 or matrix.dtype == np.float64)
        and matrix.ndim == 2
        and (matrix.shape[1] < 2 or matrix.strides[1] == matrix.itemsize)
        and matrix.shape[0] < 2**31
    ):
        raise ValueError("needs fewer than 2**31 rows of adjacent floats or doubles")
    panel.start, panel.row_stride = cnp.PyArray_BYTES(matrix), matrix.strides[0]
    panel.rows, panel.width = matrix.shape[0], matrix.shape[1]
    return 0


cdef class Products(Call):
    """The products of each column of factors with each column of `values`, in that order.

    `factors` is a matrix of the values' type and height, or the (indptr, indices, data) of such a
    CSC matrix. Each coordinate has `count` samples: its products, and zeros. No finite factor is
    larger in size than `largest`.
    """

    cdef sm_outer outer
    cdef public size_t workers

    def __init__(self, cnp.ndarray values, factors, double largest, size_t count):
        self.workers = 1
        self.alive.append(values)
        read_panel(&self.outer.values, values)
        self.outer.count, self.outer.lists.largest = count, largest
        if isinstance(factors, tuple):
            self.take_lists(values.dtype, factors)
        else:
            self.list_factors(values.dtype, factors)

    cdef int attach(self, cnp.ndarray starts, cnp.ndarray stops, cnp.ndarray rows,
                    cnp.ndarray factors) except -1:
        self.alive += [starts, stops, rows, factors]
        self.outer.lists.columns = starts.shape[0]
        self.outer.lists.starts = <int64_t *>cnp.PyArray_DATA(starts)
        self.outer.lists.stops = <int64_t *>cnp.PyArray_DATA(stops)
        self.outer.lists.rows = <int32_t *>cnp.PyArray_DATA(rows)
        self.outer.lists.factors = cnp.PyArray_BYTES(factors)
        return 0

    cdef int take_lists(self, dtype, tuple parts) except -1:
        edges, rows, factors = parts
        lengths = np.diff(edges)
        if not (
            0 <= edges[0]
            and edges[len(edges) - 1] == len(rows) == len(factors)
            and np.all((lengths >= 0) & (lengths <= self.outer.count))
            and np.all((rows >= 0) & (rows < self.outer.values.rows))
        ):
            raise ValueError("the sparse matrix has indices that are out of range")
        edges = np.require(edges, np.int64, "CA")
        return self.attach(edges[: len(edges) - 1], edges[1:], np.require(rows, np.int32, "CA"),
                           np.require(factors, dtype, "CA"))

    cdef int list_factors(self, dtype, cnp.ndarray matrix) except -1:
        cdef sm_panel panel = self.outer.values
        read_panel(&panel, matrix)
        if matrix.dtype != dtype or not panel.rows == self.outer.values.rows == self.outer.count:
            raise ValueError("the factors must have the type and the rows of the values")
        room = panel.width * sm_list_room(panel.rows)
        self.attach(np.empty(panel.width, np.int64), np.empty(panel.width, np.int64),
                    np.empty(room, np.int32), np.empty(room, dtype))
        with nogil:
            sm_list_factors(panel, self.outer.lists)
        return 0

    cdef int run(self, double budget, bint about_zero, const c.sm_step *step, out) except -1:
        cdef sm_outer outer = self.outer
        outer.per_side = np.ceil(budget) - 1 if 0 < budget <= c.SM_FEW_EXTREMES + 1 else outer.count
        if outer.count <= 2 * outer.per_side:
            raise ValueError("needs few extremes, and more values than those")
        outer.budget, outer.about_zero, outer.step = budget, about_zero, step
        outer.value = as_output(out, outer.lists.columns * outer.values.width)
        cdef c.sm_job job = self.job(self.workers)
        with nogil:
            status = sm_fit_outer(&outer, job)
        return self.check(status)

    def fit(self, double budget, bint about_zero, cnp.ndarray out not None):
        self.run(budget, about_zero, NULL, out)

    def step(self, Step step not None, cnp.ndarray out not None):
        as_output(step.after, out.size)
        self.run(step.step.rule.own_budget, True, &step.step, out)
