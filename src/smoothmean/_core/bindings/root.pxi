# The search for Catoni's estimate of many samples at once.


def find_root(tally_at, size_t count, start, scale):
    """For each of `count` samples, the θ at which Σ ψ((x − θ)/scale) is 0; see csrc/passes/root.h.

    `tally_at(theta)` makes a pass over the data, and returns a table as `Slices.tally` does. It
    may skip the samples whose θ is NaN, as their search has ended.
    """
    cdef Call call = Call()
    cdef c.sm_parameter starts = call.parameter(start, count)
    cdef c.sm_parameter scales = call.parameter(scale, count)
    cdef cnp.ndarray room = empty_doubles(count * sizeof(c.sm_root_search) // sizeof(double))
    cdef c.sm_root_search *searches = <c.sm_root_search *>cnp.PyArray_DATA(room)
    cdef size_t i
    for i in range(count):
        searches[i] = c.sm_start_root(c.sm_parameter_at(starts, i), c.sm_parameter_at(scales, i))

    cdef cnp.ndarray thetas, table
    cdef const c.sm_tally *tallies
    cdef size_t searching
    while True:
        thetas, searching = empty_doubles(count), 0
        for i in range(count):
            doubles(thetas)[i] = searches[i].theta
            searching += not isnan(searches[i].theta)
        if searching == 0:
            break
        table = cnp.PyArray_FROMANY(tally_at(thetas), cnp.NPY_DOUBLE, 2, 2, cnp.NPY_ARRAY_IN_ARRAY)
        if <size_t>cnp.PyArray_NBYTES(table) != count * sizeof(c.sm_tally):
            raise ValueError(f"expected a tally for each of {count} samples")
        tallies = <const c.sm_tally *>cnp.PyArray_DATA(table)
        for i in range(count):
            if not isnan(searches[i].theta):
                c.sm_step_root(&searches[i], &tallies[i])

    cdef cnp.ndarray roots = empty_doubles(count)
    for i in range(count):
        doubles(roots)[i] = searches[i].root
    return roots
