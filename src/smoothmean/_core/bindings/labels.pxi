# Counting and listing rows by group.


def count_by_group(const int64_t[::1] labels, size_t groups):
    """How many labels equal 0, 1 and so on. Other labels are ignored."""
    sizes = np.zeros(groups, np.int64)
    cdef int64_t[::1] out = sizes
    with nogil:
        c.sm_count_by_group(c.sm_groups(&labels[0], groups), labels.shape[0], &out[0])
    return sizes


def list_by_group(labels, size_t groups):
    """The positions of those labels, group by group."""
    # A copy, so that no other thread can change the labels between counting and placing.
    cdef const int64_t[::1] fixed = np.array(labels, np.int64)
    sizes = count_by_group(fixed, groups)
    positions = np.empty(sizes.sum(), np.int64)
    cdef int64_t[::1] next_free = np.cumsum(sizes) - sizes, out = positions
    cdef c.sm_groups grouping = c.sm_groups(&fixed[0], groups)
    with nogil:
        c.sm_list_by_group(grouping, fixed.shape[0], &next_free[0], &out[0])
    return positions
