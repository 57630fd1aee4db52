# Outer products. They leave NaN where the caller must take over.

from libc.stdint cimport int32_t


cdef extern from "passes/outer.h" nogil:
    ctypedef struct sm_panel:
        const char *start
        ptrdiff_t row_stride
        size_t rows, width
        bint float32
        const char *factors

    ctypedef struct sm_factor_lists:
        size_t columns
        const int64_t *starts
        const int32_t *rows
        const char *factors
        double largest

    ctypedef struct sm_column_tuning:
        c.sm_tuning tuning
        double budget
        bint wants_reach

    ctypedef struct sm_outer:
        sm_panel values
        sm_factor_lists lists
        size_t count, per_side
        sm_column_tuning tuning
        bint about_zero
        const c.sm_step *step
        c.sm_output value

    c.sm_status sm_fit_outer(const sm_outer *, c.sm_job)


cdef class Products(Call):
    """The products of each list of factors with each column of `values`, in that order.

    The lists are the columns of a CSC matrix, whose (indptr, indices, data) are `edges`, `rows` and
    `factors`. Each coordinate has `count` samples: its products, and zeros. No finite factor is
    larger in size than `largest`.
    """

    cdef sm_outer outer
    cdef public size_t workers

    def __init__(self, cnp.ndarray values, edges, rows, factors, double largest, size_t count):
        cdef bint float32 = values.dtype == np.float32
        if not (float32 or values.dtype == np.float64) or values.ndim != 2 or len(values) >= 2**31:
            raise ValueError("needs fewer than 2**31 rows of floats or doubles")
        lengths = np.diff(edges)
        if not (
            0 <= edges[0]
            and edges[len(edges) - 1] == len(rows) == len(factors)
            and np.all((lengths >= 0) & (lengths <= count))
            and (len(rows) == 0 or 0 <= rows.min() <= rows.max() < len(values))
        ):
            raise ValueError("the sparse matrix has indices that are out of range")
        if values.strides[1] != values.itemsize:
            values = values.copy()
        edges, rows = np.require(edges, np.int64, "CA"), np.require(rows, np.int32, "CA")
        factors = np.require(factors, values.dtype, "CA")
        self.alive += [values, edges, rows, factors]
        self.outer.values = sm_panel(cnp.PyArray_BYTES(values), values.strides[0], values.shape[0],
                                     values.shape[1], float32, NULL)
        self.outer.lists = sm_factor_lists(len(lengths), <int64_t *>cnp.PyArray_DATA(edges),
                                           <int32_t *>cnp.PyArray_DATA(rows),
                                           cnp.PyArray_BYTES(factors), largest)
        self.workers, self.outer.count = 1, count

    cdef int run(self, double budget, bint gentle, bint about_zero, const c.sm_step *step,
                 out) except -1:
        cdef sm_outer outer = self.outer
        outer.per_side = np.ceil(budget) - 1 if 0 < budget <= c.SM_FEW_EXTREMES + 1 else outer.count
        if outer.count <= 2 * outer.per_side:
            raise ValueError("needs few extremes, and more values than those")
        cdef c.sm_tuning tuning = default_tuning(0, 0)  # the budget is given beside it
        tuning.gentle, tuning.float32 = gentle, outer.values.float32
        outer.tuning = sm_column_tuning(tuning, budget, False)
        outer.about_zero, outer.step = about_zero, step
        outer.value = as_output(out, outer.lists.columns * outer.values.width)
        cdef c.sm_job job = self.job(self.workers)
        with nogil:
            status = sm_fit_outer(&outer, job)
        return self.check(status)

    def fit(self, double budget, bint about_zero, cnp.ndarray out not None, bint gentle=False):
        self.run(budget, gentle, about_zero, NULL, out)

    def step(self, Step step not None, cnp.ndarray out not None):
        as_output(step.after, out.size)
        self.run(step.step.rule.own_budget, False, True, &step.step, out)
