# The derivatives of the default and the gentle mean.

cdef extern from "passes/slopes.h" nogil:
    const double SM_LEAST_PLAIN_SCALE, SM_GREATEST_PLAIN_SCALE

    ctypedef struct sm_slopes:
        c.sm_run values
        size_t count, length
        bint are_columns
        c.sm_tuning tuning
        double budget
        const double *center
        const double *knee
        const double *reach
        const double *last_low
        const double *first_high
        c.sm_parameter factor
        c.sm_output slopes

    double sm_budget(c.sm_tuning, double count)
    c.sm_status sm_write_slopes(const sm_slopes *, c.sm_job)


def slopes_of(cnp.ndarray rows not None, factors, double log_delta, double outliers, rule,
              size_t workers):
    """The derivatives of each row's estimate, times that row's factor.

    The rows are of floats or doubles. `rule` is an _engine.options.Rule. It returns None if a
    knee, or the center of a gentle mean, is of an extreme size.
    """
    cdef sm_slopes job
    job.count, job.length = rows.shape[0], rows.shape[1]
    # Fewer columns than this would leave most lanes idle, and shorter rows too.
    job.are_columns = job.count >= 8 and (abs(rows.strides[0]) < abs(rows.strides[1])
                                          or job.length < 32)
    rows = np.asarray(rows, order="F" if job.are_columns else "C")
    if rows.ndim != 2 or not is_plain_run(rows, &job.values) or job.length == 0:
        raise ValueError("needs a matrix of floats or doubles, whose rows are not empty")
    job.tuning = tuning_by_rule(log_delta, outliers, rule, NULL)
    job.budget = sm_budget(job.tuning, job.length)

    cdef Slices slices = Slices(rows, 1)
    slices.workers = workers
    fields = "center", "knee", "reach", "last_low", "first_high"
    k = c.sm_trimmed(job.tuning, job.length)
    found = slices.summarize(Request(fields, job.count, k, log_delta, outliers, None, rule=rule))
    job.reach = doubles(found["reach"])
    job.center, job.knee = doubles(found["center"]), doubles(found["knee"])
    job.last_low, job.first_high = doubles(found["last_low"]), doubles(found["first_high"])
    cdef size_t i
    for i in range(job.count):
        if job.knee[i] > SM_GREATEST_PLAIN_SCALE or 0 < job.knee[i] < SM_LEAST_PLAIN_SCALE:
            return None
        # With a knee of 0, the center's size sets the reach, and distances must not overflow.
        if job.tuning.gentle and job.knee[i] == 0 and abs(job.center[i]) > SM_GREATEST_PLAIN_SCALE:
            return None

    out = np.empty_like(rows)
    job.factor = slices.parameter(factors, job.count)
    job.slopes = c.sm_output(cnp.PyArray_DATA(out), job.values.float32)
    cdef c.sm_job threads = slices.own_job()
    with nogil:
        status = sm_write_slopes(&job, threads)
    slices.check(status)
    return out
