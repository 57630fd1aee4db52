"""Tests and intervals for two means, as docs/reference/mathematics.md describes them."""

import math
from typing import Any, Literal, NamedTuple, TypeAlias

from smoothmean._math.student import Design

Analysis: TypeAlias = Literal["auto", "clipped", "plain"]

# How far Welch's statistic may fall short of its critical value, and still back a clipped result:
# this much, and this much for each unit of the tails' statistic, times the share of the standard
# error that clipping removes. Both give the most power at under 12% false alarms on the scenarios
# of bench/experiments, other than its HELD_OUT ones.
_SLACK, _SLACK_PER_TAIL = 0.25, 0.8
# The tails differ if their own test is significant at the usual 5%.
_TAILS_DIFFER = 1.96
# An error that is too large by this factor costs up to 3 points of power.
_COSTLY_CAUTION = 1.04


class Arm(NamedTuple):
    n: float
    mean: float
    deviation: float
    skewness: float  # its size, without the sign
    rounding: float  # how far rounding alone may have moved the mean


class Arms(NamedTuple):
    control: Arm
    treatment: Arm
    shared_error: float = 0  # moves both means alike, and so matters only to their ratio
    held_at_caps: float = 0  # the part of each mean that cannot show a lift

    @property
    def difference(self) -> float:
        return self.treatment.mean - self.control.mean

    @property
    def evidence(self) -> float:
        """The difference that the tests judge. One that rounding can explain counts as 0."""
        is_rounding = abs(self.difference) <= self.control.rounding + self.treatment.rounding
        return 0.0 if is_rounding and math.isfinite(self.difference) else self.difference


class _Test(NamedTuple):
    """Treatment − ratio·control has the standard error hypot(ratio·`control`, `treatment`)."""

    control: float
    treatment: float
    df: float

    @property
    def error(self) -> float:
        return math.hypot(self.control, self.treatment)

    def statistic(self, difference: float) -> float:
        if self.error:
            return difference / self.error
        return difference * math.inf if difference else 0.0


def _welch(arms: Arms) -> _Test:
    control, treatment = (arm.deviation / math.sqrt(arm.n) for arm in arms[:2])
    error = math.hypot(control, treatment)
    if not error:
        return _Test(0.0, 0.0, arms.control.n + arms.treatment.n - 2)
    # Satterthwaite's degrees of freedom, from shares of the error so that no power overflows.
    of_control = (control / error) ** 4 / (arms.control.n - 1)
    of_treatment = (treatment / error) ** 4 / (arms.treatment.n - 1)
    return _Test(control, treatment, 1 / (of_control + of_treatment))


def _pooled(arms: Arms) -> _Test:
    df = arms.control.n + arms.treatment.n - 2
    per_square = (1 / arms.control.n + 1 / arms.treatment.n) / df
    control, treatment = (arm.deviation * math.sqrt((arm.n - 1) * per_square) for arm in arms[:2])
    return _Test(control, treatment, df)


def _fieller(arms: Arms, baseline: float, test: _Test, q: float) -> tuple[float, float]:
    """The least and greatest difference/baseline that the test accepts at the critical value q."""
    if not abs(baseline) > q * math.hypot(test.control, arms.shared_error):
        return -math.inf, math.inf
    lift = arms.difference / baseline
    if math.isinf(lift):  # the baseline is all but 0
        return -math.inf, math.inf
    a, b, c = (q * error / baseline for error in (test.control, test.treatment, arms.shared_error))
    # They solve (lift − x)² = a²·(1 + x)² + b² + c²·x². The root of that quadratic's discriminant
    # is taken as √(outer² − a²c²), in which nothing large is squared.
    leading = 1 - a * a - c * c
    outer = math.hypot(a * (1 + lift), b * math.sqrt(leading), c * lift)
    reach = outer * math.sqrt(max(1 - (a * c / outer) ** 2, 0)) if outer else 0.0
    return (lift + a * a - reach) / leading, (lift + a * a + reach) / leading


def _relative_interval(arms: Arms, tests: list[_Test], design: Design) -> tuple[float, float]:
    """It spans those of all the tests, over the control's mean and over its part that can rise."""
    sign = math.copysign(1, arms.control.mean)
    free_to_rise = sign * max(abs(arms.control.mean) - sign * arms.held_at_caps, 0)
    ends = []
    for test in tests:
        q = design.critical_value(test.df)
        for baseline in (arms.control.mean, free_to_rise):
            ends += [sign * end for end in _fieller(arms, baseline, test, q)]
    return min(ends), max(ends)


def _analyze(arms: Arms, tests: list[_Test], design: Design) -> dict[str, float]:
    """The most cautious of the tests' results, as fields of a `Comparison`."""
    difference, size = arms.difference, abs(arms.control.mean)
    if design.progress is not None and not tests[0].error:
        # At an early look, arms that have not varied yet prove nothing.
        pvalue, reach = 1.0, math.inf
        relative_low, relative_high = -math.inf, math.inf
    else:
        pvalue = max(design.pvalue(test.statistic(arms.evidence), test.df) for test in tests)
        reach = max(design.critical_value(test.df) * test.error for test in tests)
        relative_low, relative_high = _relative_interval(arms, tests, design)

    if difference and not arms.evidence:
        # The difference may be real or may be rounding, so the intervals hold both it and 0.
        reach += abs(difference)
        relative_low -= abs(difference) / size if size else 0
        relative_high += abs(difference) / size if size else 0

    fields = {
        "control": arms.control.mean,
        "treatment": arms.treatment.mean,
        "difference": difference,
        "low": difference - reach,
        "high": difference + reach,
        "pvalue": pvalue,
        "relative": difference / size if size else math.nan,
        "relative_low": relative_low,
        "relative_high": relative_high,
    }
    if design.alternative == "greater":
        fields["high"] = fields["relative_high"] = math.inf
    elif design.alternative == "less":
        fields["low"] = fields["relative_low"] = -math.inf
    is_defined = math.isfinite(difference) and math.isfinite(tests[0].error)
    return fields if is_defined else dict.fromkeys(fields, math.nan)


def _spreads_differ(arms: Arms) -> bool:
    """Whether the smaller arm varies too little to be a sample of the larger that missed its tail.

    A mean that is off by three standard errors takes 3·skewness/√n of the variance with it.
    """
    small, large = sorted(arms[:2], key=lambda arm: arm.n)
    skewness = large.skewness + math.sqrt(6 / large.n)  # with its standard error on Normal data
    missed = large.deviation * math.sqrt(3 * skewness / math.sqrt(small.n))
    restored = Arms(small._replace(deviation=math.hypot(small.deviation, missed)), large)
    return _pooled(arms).error > _COSTLY_CAUTION * _welch(restored).error


def _both_analyses(plain: Arms, clipped: Arms, design: Design) -> dict[str, dict[str, float]]:
    return {
        "plain": _analyze(plain, [_welch(plain)], design),
        "clipped": _analyze(clipped, [_welch(clipped), _pooled(clipped)], design),
    }


def _choose(
    plain: Arms, clipped: Arms, analyses: dict[str, dict[str, float]], tail_t: float, design: Design
) -> tuple[str, str]:
    """The analysis that speaks for the true means, and why. The design must be two-sided."""
    welch, of_plain, of_clipped = _welch(plain), analyses["plain"], analyses["clipped"]

    def apart(low: str, high: str) -> bool:
        return of_plain[low] > of_clipped[high] or of_clipped[low] > of_plain[high]

    if math.isnan(of_plain["pvalue"]):
        return "plain", "the data has NaN or infinite values"
    if math.isnan(of_clipped["pvalue"]):
        return "plain", "the metric is not defined for the clipped values"
    narrower = of_plain["high"] - of_plain["low"] < of_clipped["high"] - of_clipped["low"]
    if narrower and _spreads_differ(clipped):
        return "plain", "the smaller arm varies less, which makes the clipped test too cautious"
    if of_clipped["pvalue"] >= 1 - design.confidence:
        if abs(tail_t) > _TAILS_DIFFER:
            return "plain", "the arms differ beyond the caps"
        return "clipped", "the arms do not clearly differ beyond the caps"

    # The clipped analysis is significant. Welch's test must nearly back it, and gets more slack if
    # the tails lean the same way, or less if they lean the other.
    sign = math.copysign(1, clipped.difference)
    removed = 1 - _welch(clipped).error / welch.error if welch.error else 0
    slack = max(_SLACK + _SLACK_PER_TAIL * sign * tail_t * removed, 0) if removed > 0 else _SLACK
    if sign * welch.statistic(plain.evidence) + slack < design.critical_value(welch.df):
        return "plain", "the values beyond the caps could cancel the difference within them"
    if apart("low", "high") and apart("relative_low", "relative_high"):
        return "plain", "the values beyond the caps change the size of the effect"
    return "clipped", "the unclipped values do not contradict it"


def contrast(
    plain: Arms, clipped: Arms, tails: Arms, design: Design, method: str
) -> dict[str, Any]:
    """The fields of a `Comparison` that the analyses give. `method` may be "auto".

    On skewed arms of unequal size Welch's test errs on one side, when the small arm misses the
    large values. So the clipped analysis is the more cautious of that and the pooled test, and
    the tails have the pooled test alone.
    """
    analyses = _both_analyses(plain, clipped, design)
    tail_test = _pooled(tails)
    tail_t = tail_test.statistic(tails.evidence)
    reason = "that is the method asked for"
    if method == "auto":
        two_sided = design.two_sided()
        judged = analyses if two_sided == design else _both_analyses(plain, clipped, two_sided)
        method, reason = _choose(plain, clipped, judged, tail_t, two_sided)
    return {
        **analyses[method],
        **{f"plain_{name}": analyses["plain"][name] for name in ("low", "high", "pvalue")},
        "plain_difference": plain.difference,
        "tail_pvalue": Design(design.confidence, "two-sided").pvalue(tail_t, tail_test.df),
        "method": method,
        "reason": reason,
    }
