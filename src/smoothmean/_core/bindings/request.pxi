# What to make of summaries: fit them, or hand them out.

# Those of sm_fit, in its order.
cdef tuple FIELDS = (
    "value", "center", "knee", "count", "reach", "clipped", "mean", "deviation", "skewness",
    "least", "greatest", "last_low", "first_high",
)


cdef c.sm_tuning default_tuning(double log_delta, double outliers) noexcept:
    return c.sm_tuning(log_delta / 2, outliers, False, False, False, NULL)


cdef c.sm_tuning tuning_by_rule(double log_delta, double outliers, rule, c.c_bool *erased) except *:
    """`rule` is an _engine.options.Rule. If that is watched, a fit may set `erased`.

    Booleans that differ from slice to slice are left to the caller.
    """
    cdef c.sm_tuning tuning = default_tuning(log_delta, outliers)
    tuning.gentle, tuning.booleans = rule.gentle, rule.booleans is True
    tuning.float32 = rule.float32
    if rule.is_watched:
        tuning.erased = erased
    return tuning


cdef class Step(Call):
    """One step of the Aggregator's rule. A pass fills `after` with the knees to carry on."""

    cdef c.sm_step step
    cdef readonly cnp.ndarray after

    def __init__(self, double budget, double own_budget, double decay, carried):
        carried = np.require(carried, np.float64, "CA")
        self.alive.append(carried)
        self.after = np.empty(carried.size)
        self.step.rule = c.sm_step_rule(budget, own_budget, decay)
        self.step.carried, self.step.after = doubles(carried), doubles(self.after)


cdef class Request(Call):
    """What to make of `size` summaries. After a pass, `results` maps each field to its array.

    The fields are among FIELDS, or just "table". The value goes to `out`, if that is given. With a
    `step`, the value is the only field, and the center must be 0. Without a `rule`, the fit is the
    default's.
    """

    cdef c.sm_request request
    cdef size_t size
    cdef readonly dict results
    cdef readonly c.c_bool erased

    def __init__(self, fields, size_t size, size_t per_side, double log_delta, outliers,
                 center, out=None, Step step=None, rule=None):
        self.size = size
        self.results = {"value": out} if out is not None and "value" in fields else {}
        for field in fields:
            if field == "table":
                self.results[field] = np.empty((size, c.sm_sorted_size(per_side)))
            elif field not in self.results:
                self.results[field] = empty_doubles(size)
        self.request.per_side = per_side
        self.request.tuning = default_tuning(log_delta, 0)
        if rule is not None:
            self.request.tuning = tuning_by_rule(log_delta, 0, rule, &self.erased)
            if cnp.PyArray_Check(rule.booleans):
                self.request.booleans = self.parameter(rule.booleans, size)
        self.request.outliers = self.parameter(outliers, size)
        self.request.given_center = self.parameter(center, size)
        if step is not None:
            self.expect(step.after.size)
            self.alive.append(step)
            self.request.step = &step.step
        for place, field in enumerate(FIELDS):
            if field in self.results:
                self.request.fields[<int>place] = as_output(self.results[field], size)
        if "table" in self.results:
            self.request.table = doubles(self.results["table"])

    cdef int expect(self, size_t size) except -1:
        if size != self.size:
            raise ValueError(f"the request is for {self.size} summaries, not {size}")
        return 0

    def combine(self, parts):
        """Fills the results from the merge of `parts`, each a pair (rows, per_side)."""
        cdef cnp.ndarray room = np.empty(len(parts) * sizeof(c.sm_summary_table), np.uint8)
        cdef c.sm_summary_table *stored = <c.sm_summary_table *>cnp.PyArray_DATA(room)
        cdef size_t part_count = 0
        for rows, per_side in parts:
            rows = np.require(rows, np.float64, "CA")
            self.alive.append(rows.reshape(self.size, c.sm_sorted_size(per_side)))
            stored[part_count] = c.sm_summary_table(doubles(rows), per_side)
            part_count += 1
        cdef c.sm_job job = self.job(1)
        with nogil:
            status = c.sm_combine(stored, part_count, self.size, &self.request, job)
        self.check(status)
        return self.results
