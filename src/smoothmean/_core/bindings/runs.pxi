# Arrays that the C functions on a single run can read in place.

cdef enum:
    # A run up to this long is summarized without releasing the GIL. The general pass also reads so
    # short a run in one piece (see SM_SEGMENT), so both give the same bits.
    LONGEST_SHORT_RUN = 4096


cdef bint is_float(int type_number) noexcept:
    return type_number == cnp.NPY_DOUBLE or type_number == cnp.NPY_FLOAT


cdef bint is_plain_run(a, c.sm_run *run) noexcept:
    """Whether `a` is a contiguous array of native floats or doubles; if so, fills `run`."""
    if not cnp.PyArray_CheckExact(a):
        return False
    cdef cnp.ndarray array = <cnp.ndarray>a
    cdef bint float32 = cnp.PyArray_TYPE(array) == cnp.NPY_FLOAT
    run[0] = c.sm_run(cnp.PyArray_BYTES(array), cnp.PyArray_SIZE(array), float32)
    return (
        is_float(cnp.PyArray_TYPE(array))
        and cnp.PyArray_ISONESEGMENT(array)
        and cnp.PyArray_ISNOTSWAPPED(array)
    )


cdef bint has_nan(c.sm_run run) noexcept:
    cdef size_t i
    for i in range(run.count):
        if isnan(c.sm_item(run.start, i, run.float32)):
            return True
    return False


def quick_add(cnp.ndarray summary, size_t per_side, batch):
    """Adds a short 1-D batch without NaN to one summary, in place. Else returns False."""
    cdef c.sm_run run
    if not (
        is_plain_run(batch, &run)
        and (<cnp.ndarray>batch).ndim == 1
        and run.count <= LONGEST_SHORT_RUN
        and per_side <= c.SM_FEW_EXTREMES
        and <size_t>cnp.PyArray_SIZE(summary) == c.sm_sorted_size(per_side)
        and not has_nan(run)
    ):
        return False
    c.sm_summary_add(<c.sm_summary *>cnp.PyArray_DATA(summary), per_side, run)
    return True
