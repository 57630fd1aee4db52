# Values that only Python can read: objects, and columns that are converted block by block.


cdef double real_number(item) except? -1:
    if type(item) is not float and type(item) is not int and (
        not isinstance(item, (Real, Decimal, np.bool_)) or isinstance(item, np.timedelta64)
    ):
        raise TypeError(f"a must hold real numbers, got {item!r:.60} ({type(item).__name__})")
    try:
        return item
    except OverflowError:
        raise ValueError("a holds a number beyond the range of float64") from None


cdef c.c_bool read_foreign(void *context, ptrdiff_t offset, size_t count,
                           double *out) noexcept with gil:
    cdef Slices slices = <Slices>context
    cdef const double[::1] block
    try:
        block = slices.read(offset, count)
        if <size_t>block.shape[0] != count:
            raise ValueError("a changed its length while it was being read")
        memcpy(out, &block[0], count * sizeof(double))
    except BaseException as error:
        slices.error = error
        return False
    return True


def as_doubles(cnp.ndarray values):
    """A 1-D array as contiguous float64. Unlike astype, it takes no string for a number."""
    if values.dtype.kind != "O":
        return np.ascontiguousarray(values, np.float64)
    return np.array([real_number(item) for item in values], np.float64)
