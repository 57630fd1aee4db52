# What every call into C shares: arguments to keep alive, interrupts and errors.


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
        cdef bint float32 = (
            cnp.PyArray_Check(given) and cnp.PyArray_TYPE(<cnp.ndarray>given) == cnp.NPY_FLOAT
        )
        cdef cnp.ndarray array = cnp.PyArray_FROMANY(
            given, cnp.NPY_FLOAT if float32 else cnp.NPY_DOUBLE, 0, 1, cnp.NPY_ARRAY_FORCECAST
        )
        cdef size_t size = cnp.PyArray_SIZE(array)
        if size != 1 and size != count:
            raise ValueError(f"expected 1 or {count} parameters, got {size}")
        self.alive.append(array)
        cdef ptrdiff_t stride = 0 if size == 1 else array.strides[0]
        return c.sm_parameter(cnp.PyArray_BYTES(array), stride, float32)

    cdef int check(self, c.sm_status status) except -1:
        if status == c.SM_INTERRUPTED:
            raise self.error
        if status == c.SM_NO_MEMORY:
            raise MemoryError("not enough memory for the summaries")
        if status == c.SM_TOO_LARGE:
            raise ValueError("a holds a longdouble beyond the range of float64")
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


cdef cnp.ndarray empty_doubles(cnp.npy_intp count):
    """np.empty(count), in a fifth of its time."""
    return cnp.PyArray_EMPTY(1, &count, cnp.NPY_DOUBLE, False)


cdef c.sm_output as_output(cnp.ndarray array, size_t size) except *:
    if array is None:
        return c.sm_output(NULL, False)
    cdef bint float32 = cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT
    if not (
        (float32 or cnp.PyArray_TYPE(array) == cnp.NPY_DOUBLE)
        and cnp.PyArray_ISCARRAY(array)
        and <size_t>cnp.PyArray_SIZE(array) == size
    ):
        raise ValueError(f"the output must be {size} adjacent floats or doubles")
    return c.sm_output(cnp.PyArray_DATA(array), float32)
