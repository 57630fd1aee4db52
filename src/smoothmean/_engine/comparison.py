"""Reads the two arms of an experiment, clips them at one knee, and compares them.

docs/reference/mathematics.md states the method. Two passes over an arm give the moments of its
columns in every view (see arms.py): one counts, and one summarizes. If there are several columns, a
third pass finds their correlations. Wherever there is a pair, the control comes first.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smoothmean._engine import summary_table
from smoothmean._engine.arms import ArmData, Caps, ColumnSummary
from smoothmean._engine.options import Options
from smoothmean._engine.summary_table import SummaryTable
from smoothmean._math import adjustment, two_sample
from smoothmean._math.adjustment import Moments
from smoothmean._math.budget import outlier_count, trimmed
from smoothmean._math.psi import KNEE
from smoothmean._math.student import Design
from smoothmean._math.two_sample import Arms
from smoothmean._util.types import Floats
from smoothmean._util.warn import warn_caller

ARMS = ("control", "treatment")

# Randomization leaves the covariates this many standard errors apart once in a million times.
_IMBALANCED = 5
# With fewer units, that statistic is too far from Normal for so small a chance.
_FEWEST_TO_JUDGE_BALANCE = 100


class Question(NamedTuple):
    """What `compare` was asked, apart from the data."""

    roles: Sequence[str]  # of the columns: "value", then "denominator" and "covariate" if given
    options: Options
    tunes_outliers: bool  # whether the data chooses `outliers`, in place of the options
    design: Design
    planned: int | None
    method: str


# ---- Reading ----


def _tuned_outliers(log_delta: float, varied: float) -> int:
    """What brings the budget z = L/2 + outliers up to about √m, for m values that vary."""
    return max(math.floor(math.sqrt(varied) - log_delta / 2), 0)


def _summarize(arms: Sequence[ArmData], question: Question) -> list[list[ColumnSummary]]:
    """Each arm's columns, with enough extremes for the `outliers` that will apply."""
    votes = [arm.vote() for arm in arms]
    sizes = [of_columns[0].n for of_columns in votes]
    for name, size in zip(ARMS, sizes, strict=True):
        if size < 2:
            raise ValueError(f"{name} must have at least 2 values, got {size}")
    if question.tunes_outliers:
        # Ties are yet to be counted, and can only lower this.
        outliers = _tuned_outliers(question.options.log_delta, sum(sizes))
    else:
        outliers = int(outlier_count(question.options.outliers, sum(sizes)))
    return [arm.summarize(own, outliers) for arm, own in zip(arms, votes, strict=True)]


def _trimmed_mean(table: SummaryTable, per_side: int) -> float:
    # A fit trims ⌈z⌉ − 1 values a side, and with L = 0 its budget z is just `outliers`.
    return float(summary_table.fit(table, ["center"], 0.0, per_side + 1, None)["center"][0])


def _describe(table: SummaryTable) -> tuple[float, float, float]:
    """The mean, the deviation and the skewness."""
    found = summary_table.fit(table, ["value", "mean", "deviation", "skewness"], 0.0, 1, None)
    value = float(found["value"][0])
    if not math.isfinite(value):  # only this field tells an infinity from NaN
        return value, math.nan, math.nan
    return float(found["mean"][0]), float(found["deviation"][0]), float(found["skewness"][0])


def _check_finite(summaries: Sequence[Sequence[ColumnSummary]]) -> bool:
    """Whether all the data is finite. NaN is left to `nan_policy`, and infinities get a warning."""
    is_finite = True
    for columns in summaries:
        for column in columns:
            mean, _, _ = _describe(column.table)
            if math.isinf(mean) or np.isinf(column.extremes).any():
                warn_caller(f"{column.name} has infinite values, so it has no true mean")
            is_finite &= math.isfinite(mean)
    return is_finite


# ---- Clipping ----


class _Clipping(NamedTuple):
    """Of one column: each arm is cut at the same distance from its own center."""

    centers: list[float]
    knee: float
    outliers: int


def _fit_clipping(pair: Sequence[ColumnSummary], options: Options, tunes: bool) -> _Clipping:
    """The knee is that of the pooled residuals, or more if it would clip a quarter of an arm."""
    n, log_delta = sum(arm.n for arm in pair), options.log_delta
    if tunes:
        outliers = _tuned_outliers(log_delta, sum(arm.varied for arm in pair))
    else:
        outliers = int(outlier_count(options.outliers, n))
    k = trimmed(log_delta, outliers, n)
    centers = [_trimmed_mean(arm.table, min(k, arm.n // 4)) for arm in pair]
    if not np.isfinite(centers).all():
        return _Clipping(centers, math.nan, outliers)

    residuals = [arm.table.shifted(-center) for arm, center in zip(pair, centers, strict=True)]
    pooled = summary_table.merge(residuals, options._replace(outliers=outliers))
    knee = summary_table.fit(pooled, ["knee"], log_delta, outliers, 0.0)["knee"][0]
    for arm, own in zip(pair, residuals, strict=True):
        farthest_first = np.sort(np.abs(own.extremes(0)))[::-1]
        if arm.n // 4 < len(farthest_first):
            knee = np.maximum(knee, farthest_first[arm.n // 4])

    if tunes and knee == 0:
        knee = math.inf  # a rare event among constant values is no outlier
    return _Clipping(centers, float(knee), outliers)


def _fit_clippings(
    summaries: Sequence[Sequence[ColumnSummary]], question: Question
) -> list[_Clipping]:
    """One for each column."""
    pairs = list(zip(*summaries, strict=True))
    clippings = [_fit_clipping(pair, question.options, question.tunes_outliers) for pair in pairs]
    if "denominator" not in question.roles:
        return clippings
    denominators = clippings[question.roles.index("denominator")]
    if not (denominators.knee == 0 and min(denominators.centers) <= 0):
        return clippings

    # `outliers` outnumbers the denominators that are not 0, so there would be nothing to divide by.
    # Each column that it flattens gets the count that the data would choose, which is a lower one.
    if question.method != "plain":
        warn_caller(
            f"outliers allows for {denominators.outliers:,} values, which would clip away every "
            "denominator that is not 0; the data has chosen a lower count, as it does by default"
        )
    return [
        _fit_clipping(pair, question.options, tunes=True) if clipping.knee == 0 else clipping
        for pair, clipping in zip(pairs, clippings, strict=True)
    ]


# ---- The three views ----


class _Views(NamedTuple):
    """Of one arm."""

    plain: Moments
    clipped: Moments
    tails: Moments


def _describe_tails(column: ColumnSummary, caps: Caps) -> tuple[float, float, float]:
    """Like `_describe`, for the tail sizes. All but those of the extremes are 0."""
    sizes = caps.tail_sizes(column.extremes)
    unit = np.abs(sizes).max(initial=0) or 1  # so that no square overflows
    mean = np.sum(sizes / unit) / column.n
    mean_square = np.sum((sizes / unit) ** 2) / column.n
    variance = (mean_square - mean * mean) * column.n / (column.n - 1)
    return unit * mean, unit * np.sqrt(variance), 0.0  # no test uses their skewness


def _views(arm: ArmData, columns: Sequence[ColumnSummary], caps: Sequence[Caps]) -> _Views:
    n, with_caps = columns[0].n, list(zip(columns, caps, strict=True))
    described = [
        [_describe(column.table) for column in columns],
        [_describe(column.table.clipped(own.low, own.high)) for column, own in with_caps],
        [_describe_tails(column, own) for column, own in with_caps],
    ]
    # Each of these has a row for each view, and an entry in it for each column.
    means, deviations, skewnesses = np.moveaxis(np.array(described), -1, 0)
    factors: Floats = np.ones((3, 1, 1))
    if len(columns) > 1:
        factors = arm.correlate(caps, means, deviations) / math.sqrt(n - 1)
    epsilons = np.array([column.epsilon for column in columns])
    by_view = zip(means, deviations, skewnesses, factors, strict=True)
    return _Views(*(Moments(n, *view, epsilons) for view in by_view))


def _check_denominators(
    summaries: Sequence[Sequence[ColumnSummary]], views: Sequence[_Views], question: Question
) -> None:
    """The analysis that is asked for must have something to divide by. "auto" needs the plain."""
    at = question.roles.index("denominator")
    for columns, own in zip(summaries, views, strict=True):
        name, plain, clipped = columns[at].name, own.plain.means[at], own.clipped.means[at]
        if question.method == "clipped" and clipped <= 0:
            raise ValueError(f"{name} must have a positive mean once clipped, got {clipped:g}")
        if question.method != "clipped" and plain <= 0:
            remedy = '; if its extremes are errors, pass method="clipped"' if clipped > 0 else ""
            raise ValueError(f"{name} must have a positive mean, got {plain:g}{remedy}")


def _warn_of_imbalance(control: Moments, treatment: Moments) -> None:
    """Given the clipped views, whose last column is the covariate."""
    n = control.n + treatment.n
    if n < _FEWEST_TO_JUDGE_BALANCE or not (control.varies(-1) or treatment.varies(-1)):
        return
    pooled_deviation = math.hypot(
        *(math.sqrt(arm.n / n) * arm.deviations[-1] for arm in (control, treatment))
    )
    error = pooled_deviation * math.sqrt(1 / control.n + 1 / treatment.n)
    rounding = control.rounding_of_means[-1] + treatment.rounding_of_means[-1]
    if abs(treatment.means[-1] - control.means[-1]) > _IMBALANCED * error + rounding:
        warn_caller(
            "the covariate differs between the arms by more than chance allows; if the treatment "
            "can change it, adjusting for it gives a wrong result"
        )


# ---- The comparison ----


def _allow_for_caps(
    clipped: Arms, above: NDArray[Any], below: NDArray[Any], knee: float, value_weights: Floats
) -> Arms:
    """The arrays have an entry for each arm. `above` and `below` count the values at its caps."""
    # The values at the caps move with the center, whose own error thus adds to that of the others.
    control, treatment = (
        arm._replace(deviation=arm.deviation / float(1 - at_caps / arm.n))
        for arm, at_caps in zip((clipped.control, clipped.treatment), above + below, strict=True)
    )
    # A lift cannot raise them, so their part of the mean shows none of it.
    net_share = value_weights @ (above - below) / (control.n + treatment.n)
    held_at_caps = float(knee * net_share) if net_share else 0.0  # the knee may be infinite
    return Arms(control, treatment, clipped.shared_error, held_at_caps)


@np.errstate(all="ignore")
def compare(arms: Sequence[ArmData], question: Question) -> dict[str, Any]:
    """The fields of a `Comparison` that depend on the data."""
    summaries = _summarize(arms, question)
    is_finite = _check_finite(summaries)
    clippings = _fit_clippings(summaries, question)
    caps = [[Caps(each.centers[i], each.knee) for each in clippings] for i in range(len(ARMS))]
    views = [_views(*of_arm) for of_arm in zip(arms, summaries, caps, strict=True)]
    if "denominator" in question.roles:
        _check_denominators(summaries, views, question)
    if "covariate" in question.roles:
        _warn_of_imbalance(*(own.clipped for own in views))

    plain, _ = adjustment.metric([own.plain for own in views], question.roles)
    clipped, weights = adjustment.metric([own.clipped for own in views], question.roles)
    tails = adjustment.tails_of_metric([own.tails for own in views], weights, clipped)

    # The result describes the clipping of the values alone, which are each arm's first column.
    values, value_caps = [columns[0] for columns in summaries], [own[0] for own in caps]
    _, knee, outliers = clippings[0]
    residuals = [arm.extremes - own.center for arm, own in zip(values, value_caps, strict=True)]
    above = np.array([np.count_nonzero(d > knee) for d in residuals])
    below = np.array([np.count_nonzero(d < -knee) for d in residuals])
    clipped = _allow_for_caps(clipped, above, below, knee, weights[:, 0])

    design = question.design
    if question.planned is not None:
        design = design._replace(progress=sum(arm.n for arm in values) / question.planned)
    fields = two_sample.contrast(plain, clipped, tails, design, question.method)
    if is_finite and math.isnan(fields["pvalue"]):
        raise ValueError(
            "the data is finite, but the comparison overflows float64; "
            "remove any markers for missing data, or use a larger unit"
        )
    return {
        **fields,
        "scale": knee / KNEE,
        "outliers": outliers,
        "n": tuple(arm.n for arm in values),
        "n_clipped": tuple((above + below).tolist()),
        "caps": tuple((own.low if below.any() else -math.inf, own.high) for own in value_caps),
    }
