# Rolling windows.

cdef extern from "passes/rolling.h" nogil:
    ctypedef struct sm_rolling_arguments:
        size_t window, min_count
        c.sm_tuning tuning
        c.sm_output value

    c.sm_status sm_roll(const c.sm_slices *slices, const sm_rolling_arguments *arguments,
                        c.sm_job job)


def roll(Slices slices not None, size_t window, size_t min_count, double log_delta, double outliers,
         rule, cnp.ndarray out not None):
    """Writes a row of estimates for each slice, and returns whether the default erased variation.

    The slices must be ordered, and have no gaps.
    """
    if not 1 <= min_count <= window <= slices.slices.length:
        raise ValueError("needs 1 <= min_count <= window <= the length of the slices")
    cdef sm_rolling_arguments arguments
    arguments.window = window
    arguments.min_count = min_count
    cdef c.c_bool erased = False
    arguments.tuning = tuning_by_rule(log_delta, outliers, rule, &erased)
    arguments.value = as_output(out, slices.slices.count * slices.slices.length)
    cdef c.sm_job job = slices.own_job()
    with nogil:
        status = sm_roll(&slices.slices, &arguments, job)
    slices.check(status)
    return erased
