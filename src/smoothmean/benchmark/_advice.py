"""One line for a column, which says what to call and claims no more than the trials show."""

import math
from typing import Any, NamedTuple

import numpy as np

from smoothmean._api.soft_clip import soft_clip
from smoothmean.benchmark._columns import Population
from smoothmean.benchmark._display import number
from smoothmean.benchmark._estimators import DEFAULT, GENTLE, PLAIN

# An RMSE within this share of np.mean's is as good, as in the studies of docs/evidence/accuracy.md.
TOLERANCE = 0.05
# A claim must hold this many standard errors away from the measured ratio. That is more than the
# usual two, because a line rests on several sizes, and heavy tails make standard errors rough.
DOUBT = 3
# A shorter column has a tail that rests on a handful of values. When we drew parts of 68 long real
# columns, those of 100 values could show a gain that the whole lacked, and those of 200 did not.
FEW_VALUES = 200
# Gross errors are looked for among this share of a column's values at each end.
SUSPECT_SHARE = 0.05


class Finding(NamedTuple):
    """How one estimator fares at one size. Its RMSE over np.mean's is between `low` and `high`."""

    n: int
    ratio: float
    low: float
    high: float
    bias: float  # 0 if the trials cannot tell it from that
    erases: bool

    @property
    def gains(self) -> bool:
        return self.high < 1 - TOLERANCE and not self.erases

    @property
    def is_harmless(self) -> bool:
        return self.high <= 1 + TOLERANCE and not self.erases

    @property
    def loses(self) -> bool:
        return self.low > 1 + TOLERANCE or self.erases


def _usual_value(population: Population) -> float | None:
    """The value that most of the column has, if there is one. It must then be the median."""
    median = float(np.median(population.values))
    return median if np.mean(population.values == median) > 0.5 else None


def _finding(row: dict[str, Any], usual: float | None) -> Finding:
    ratio, se = row["rmse_ratio"], row["rmse_ratio_se"]
    # A ratio is positive, so its uncertainty is a factor.
    factor = math.exp(DOUBT * se / ratio) if se else 1.0
    bias = row["bias"] if abs(row["bias"]) > DOUBT * row["bias_se"] else 0.0
    # On rare events among zeros, always answering 0 has a small RMSE and is of no use. So an
    # estimator is ruled out if it loses over half of what the unusual values add to the mean.
    added = 0.0 if usual is None else row["truth"] - usual
    erases = bool(added) and -bias / added > 0.5
    return Finding(row["n"], ratio, ratio / factor, ratio * factor, bias, erases)


def _call(estimator: str) -> str:
    return "gentle=True" if estimator == GENTLE else estimator


def _sizes(findings: list[Finding]) -> str:
    *others, last = (f"{finding.n:,}" for finding in findings)
    return f"n = {', '.join(others)} and {last}" if others else f"n = {last}"


def _harm(findings: list[Finding], usual: float | None) -> str:
    """The worst that the trials show, or cannot rule out, for an estimator that is not harmless."""
    if erasing := [finding for finding in findings if finding.erases]:
        return f"erases most values other than {usual:g} at {_sizes(erasing)}"
    worst = max(findings, key=lambda finding: finding.ratio)
    if worst.ratio > 1 + TOLERANCE:
        return f"has {worst.ratio:.2f} times np.mean's RMSE at {_sizes([worst])}"
    worst = max(findings, key=lambda finding: finding.high)
    return f"may have {worst.high:.2f} times np.mean's RMSE at {_sizes([worst])}"


def _assured_gain(estimator: str, findings: list[Finding]) -> float:
    """The share of np.mean's RMSE that it surely saves, over all sizes. A loss counts double."""
    savings = [0.0 if finding.erases else 1 - finding.high for finding in findings]
    gain = float(np.mean([saving if saving > 0 else 2 * saving for saving in savings]))
    # The gentle mean wins a near tie, since it leaves most samples as they are.
    return gain + TOLERANCE / 2 * (estimator == GENTLE)


def _bias(finding: Finding, population: Population) -> str:
    """A smaller error can come with a bias, which does not shrink when many estimates are added."""
    if not finding.bias:
        return ""
    # A share of the mean says nothing if values of both signs cancel in it.
    has_one_sign = population.values.min() >= 0 or population.values.max() <= 0
    share = abs(finding.bias / population.mean) if has_one_sign else 0.0
    amount = f"{share:.0%}" if share >= 0.01 else number(abs(finding.bias), 2)
    side = "low" if finding.bias < 0 else "high"
    return f" There it runs {side} by {amount}, so do not add it up into totals."


def _with_a_gain(
    estimator: str, findings: list[Finding], population: Population, usual: float | None
) -> str:
    gains = [finding for finding in findings if finding.gains]
    best = min(gains, key=lambda finding: finding.ratio)
    gain = f"has {best.ratio:.2f} times np.mean's RMSE at {_sizes([best])}."
    gain += _bias(best, population)
    if all(finding.is_harmless for finding in findings):
        return f"Use {_call(estimator)}: it {gain}"
    return (
        f"Use {_call(estimator)} only at {_sizes(gains)}: it {gain} "
        f"Otherwise keep np.mean, as {_call(estimator)} {_harm(findings, usual)}."
    )


def _with_no_gain(gentle: list[Finding], default: list[Finding], usual: float | None) -> str:
    if any(finding.erases or finding.ratio > 1 + TOLERANCE for finding in gentle):
        line = f"Keep np.mean: gentle=True {_harm(gentle, usual)}."
    elif not all(finding.is_harmless for finding in gentle):
        line = f"Keep np.mean, or run more trials: gentle=True {_harm(gentle, usual)}."
    elif usual == 0:
        # Zeros give no scale by which the gentle mean could know a gross error.
        line = "Keep np.mean: gentle=True is as accurate, but protects little among so many zeros."
    elif gentle[-1].n < 3:
        line = "Keep np.mean: among one or two values, none can stand out."
    else:
        line = "Use gentle=True: it is as accurate as np.mean, and guards against gross errors."
    if any(finding.loses for finding in default):
        line += f" The default {_harm(default, usual)}."
    return line


def _possible_errors(population: Population) -> str:
    """A caution if a few values make the column's mean, as a marker such as −9999 does. The trials
    take them for true, and so blame every estimator that withstands them."""
    values = population.values
    is_far = soft_clip(values, gentle=True, outliers=SUSPECT_SHARE) != values
    rest = values[~is_far]
    middle = float(rest.mean())
    # Far values seldom move the mean by more than the others' typical distance from it: they did
    # in 6 of 400 columns drawn from R's data sets.
    if abs(population.mean - middle) <= np.abs(rest - middle).mean():
        return ""
    farthest = values[np.argmax(np.abs(values - middle))]
    return (
        f"Far values such as {farthest:g} ({np.count_nonzero(is_far):,} in all) move the mean from "
        f"{number(middle, 4)} to {number(population.mean, 4)}. If they are errors, leave them out "
        "of this test, and use gentle=True with `outliers`. If they are real, "
    )


def advise(population: Population, rows: list[dict[str, Any]]) -> str:
    """From the column's rows, which hold every estimator at every size."""
    values = population.values
    if values.min() == values.max():
        return "Any call will do: every value is the same."
    if population.is_boolean:
        return "Use np.mean or sm.mean: on booleans they are the same."

    usual = _usual_value(population)
    findings: dict[str, list[Finding]] = {}
    for row in rows:
        if row["estimator"] != PLAIN:
            findings.setdefault(row["estimator"], []).append(_finding(row, usual))

    gainers = [name for name, found in findings.items() if any(each.gains for each in found)]
    if gainers:
        best = max(gainers, key=lambda name: _assured_gain(name, findings[name]))
        line = _with_a_gain(best, findings[best], population, usual)
    else:
        line = _with_no_gain(findings[GENTLE], findings[DEFAULT], usual)
    if len(values) < FEW_VALUES:
        line += f" With only {len(values)} values, this is a rough guide."
    if caution := _possible_errors(population):
        return caution + line[0].lower() + line[1:]
    return line
