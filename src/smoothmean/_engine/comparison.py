"""Reads the two arms of an experiment, clips them at one knee, and compares them.

An arm has one to three columns: its values, and perhaps a denominator and a covariate. Each
column is seen in three views: as it is, clipped, and by the size of what clipping removes. Two
passes give every view's moments: one counts, and one summarizes. If there are several columns, a
third pass finds their correlations.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from smoothmean._engine import summary_table
from smoothmean._engine.array_slices import ArraySlices, Operands
from smoothmean._engine.dtypes import as_floats
from smoothmean._engine.options import Options
from smoothmean._engine.summary_table import HELD, HELD_COUNT, PIVOT, SummaryTable
from smoothmean._math import adjustment, two_sample
from smoothmean._math.budget import outlier_count, trimmed
from smoothmean._math.psi import KNEE
from smoothmean._math.student import Design
from smoothmean._util import checks
from smoothmean._util.types import Floats
from smoothmean._util.warn import warn_caller

ARMS = ("control", "treatment")
# Some units of one arm: each column, under the name that errors give it.
Columns: TypeAlias = dict[str, Operands]
# gather(work, merge) does the work on each part of one arm, and merges the results.
Gather: TypeAlias = Callable[[Callable[[Columns], Any], Callable[[Sequence[Any]], Any]], Any]

# The intermediate arrays of this many units stay in cache.
_BLOCK = 1 << 13
# A vote takes a round for each halving of its block, so its blocks are longer.
_VOTES_AT_A_TIME = 1 << 17
# Randomization leaves the covariates this many standard errors apart once in a million times.
_IMBALANCED = 5


def check_one_column(name: str, shape: tuple[float, ...]) -> None:
    if sum(extent != 1 for extent in shape) > 1:
        raise ValueError(f"{name} must be one column, a value for each unit, got shape {shape}")


def as_columns(
    arm: str, values: Operands, companions: Mapping[str, NDArray[Any]], options: Options
) -> Columns:
    """A unit is left out of every column if one is masked there, or has a NaN to omit."""
    if not companions:
        return {arm: values}
    columns = {arm: as_floats(values.values).ravel()}
    kept = np.ones(values.values.size, bool) if values.hidden is None else ~values.hidden.ravel()
    for name, companion in companions.items():
        check_one_column(name, companion.shape)
        if companion.size != values.values.size:
            raise ValueError(
                f"{name} must have a value for each unit, got {companion.size} "
                f"for {values.values.size}"
            )
        columns[name] = as_floats(np.ma.getdata(companion)).ravel()
        kept &= ~np.ma.getmaskarray(companion).ravel()
    if options.nan_policy == "omit":
        kept &= ~np.any([np.isnan(column) for column in columns.values()], axis=0)
    return {name: Operands(x if kept.all() else x[kept]) for name, x in columns.items()}


class _Vote(NamedTuple):
    """Boyer and Moore's vote: unequal values cancel in pairs. If one number fills more than half of
    a column, it is the one left standing. Otherwise the winner means nothing."""

    n: float
    winner: float
    lead: float  # how many copies of the winner are not cancelled


def _vote_on(column: Operands, options: Options) -> _Vote:
    votes, flat = [], column.map(lambda array: array.reshape(-1))
    for start in range(0, len(flat.values), _VOTES_AT_A_TIME):
        block = flat.map(itemgetter(slice(start, start + _VOTES_AT_A_TIME)))
        present = block.present(options.nan_policy)
        x = as_floats(block.values if present is None else block.values[present])
        votes.append(_Vote(len(x), 0.0, 0))
        # Each round pairs the values, and keeps one of each equal pair, to stand for both.
        copies = 1
        while len(x):
            half, odd = divmod(len(x), 2)
            votes.append(_Vote(0, float(x[-1]), odd * copies))
            x, copies = x[:half][x[:half] == x[half : 2 * half]], 2 * copies
    return _merge_votes(votes)


def _vote(options: Options, columns: Columns) -> list[_Vote]:
    return [_vote_on(column, options) for column in columns.values()]


def _merge_votes(votes: Sequence[_Vote]) -> _Vote:
    winner, lead = 0.0, 0.0
    for vote in votes:
        lead += vote.lead if vote.winner == winner else -vote.lead
        if lead < 0:
            winner, lead = vote.winner, -lead
    return _Vote(sum(vote.n for vote in votes), winner, lead)


class _Column(NamedTuple):
    """The summary of one column of one arm."""

    name: str
    table: SummaryTable
    ties: float  # how many values equal the winner of the vote

    @property
    def n(self) -> int:
        return int(self.table.most_values)

    @property
    def varied(self) -> float:
        """n, less the copies of a value that fills more than half of the arm."""
        return self.n - self.ties if self.ties > self.n / 2 else self.n

    @property
    def extremes(self) -> Floats:
        """A view into the table. Only these can lie beyond the knee."""
        row: Floats = self.table.rows[0]
        return row[HELD : HELD + int(row[HELD_COUNT])]

    def copy(self) -> "_Column":
        return self._replace(table=self.table._replace(rows=self.table.rows.copy()))

    def fit(self, fields: Sequence[str], trim: int = 0) -> list[float]:
        found = summary_table.fit(self.table, fields, 0.0, trim + 1, None)
        return [float(found[field][0]) for field in fields]

    def moments(self) -> list[float]:
        """The mean, the deviation and the skewness. Only the fit's value tells inf from NaN."""
        value, *moments = self.fit(["value", "mean", "deviation", "skewness"])
        return moments if math.isfinite(value) else [value, math.nan, math.nan]


def _summarize(votes: Sequence[_Vote], options: Options, columns: Columns) -> list[_Column]:
    summaries = []
    for (name, column), vote in zip(columns.items(), votes, strict=True):
        slices = ArraySlices(column, 0, options)
        with checks.naming(name):
            table, tally = summary_table.summarize(slices, options), slices.tally(vote.winner, 0.0)
        summaries.append(_Column(name, table, float((tally.size - tally.below - tally.above)[0])))
    return summaries


def _merge_summaries(options: Options, parts: Sequence[_Column]) -> _Column:
    table = summary_table.merge([part.table for part in parts], options)
    return _Column(parts[0].name, table, sum(part.ties for part in parts))


def _merge_each_column(merge: Callable[[Any], Any], parts: Sequence[list[Any]]) -> list[Any]:
    return [merge(column) for column in zip(*parts, strict=True)]


def _tuned_outliers(log_delta: float, varied: float) -> int:
    """What brings the budget z = L/2 + outliers up to about √m."""
    return max(math.floor(math.sqrt(varied) - log_delta / 2), 0)


def _read(gathers: Sequence[Gather], options: Options, tuned: bool) -> list[list[_Column]]:
    """Each arm's columns, with enough extremes for the `outliers` that will apply."""
    merge_votes = partial(_merge_each_column, _merge_votes)
    votes = [gather(partial(_vote, options), merge_votes) for gather in gathers]
    for name, (vote, *_) in zip(ARMS, votes, strict=True):
        if vote.n < 2:
            raise ValueError(f"{name} must have at least 2 values, got {vote.n:.0f}")
    n = sum(own[0].n for own in votes)
    most = _tuned_outliers(options.log_delta, n) if tuned else outlier_count(options.outliers, n)
    sizing = options._replace(outliers=int(most))
    merge = partial(_merge_each_column, partial(_merge_summaries, sizing))
    return [
        gather(partial(_summarize, own, sizing), merge)
        for gather, own in zip(gathers, votes, strict=True)
    ]


class _Clipping(NamedTuple):
    """Of one column: each arm is cut at `knee` from its own center."""

    centers: list[float]
    knee: float
    outliers: int


def _fit_clipping(arms: Sequence[_Column], options: Options, tuned: bool) -> _Clipping:
    """The knee is that of the pooled residuals, or more if it would clip a quarter of an arm."""
    n, log_delta = sum(arm.n for arm in arms), options.log_delta
    outliers = int(outlier_count(options.outliers, n))
    if tuned:
        outliers = _tuned_outliers(log_delta, sum(arm.varied for arm in arms))
    k = trimmed(log_delta, outliers, n)
    centers = [arm.fit(["center"], min(k, arm.n // 4))[0] for arm in arms]
    if not np.isfinite(centers).all():
        return _Clipping(centers, math.nan, outliers)
    residuals, least = [arm.copy() for arm in arms], 0.0
    for arm, center in zip(residuals, centers, strict=True):
        arm.table.rows[0, PIVOT] -= center
        arm.extremes[:] -= center
        if len(arm.extremes) > arm.n // 4:
            least = max(least, np.sort(np.abs(arm.extremes))[-1 - arm.n // 4])
    tables = [arm.table for arm in residuals]
    pooled = summary_table.merge(tables, options._replace(outliers=outliers))
    fitted = summary_table.fit(pooled, ["knee"], log_delta, outliers, 0.0)["knee"]
    knee = float(np.maximum(fitted[0], least))
    # A rare event among constant values is no outlier.
    return _Clipping(centers, math.inf if tuned and knee == 0 else knee, outliers)


def _tail_sizes(residuals: Floats, knee: float) -> Floats:
    """What clipping removes, on a scale so slow that no few values decide: ±knee·ln(|d|/knee)."""
    if knee == 0:
        return residuals
    sizes, beyond = np.zeros(len(residuals)), np.abs(residuals) > knee
    far = residuals[beyond]
    sizes[beyond] = np.copysign(knee * (np.log(np.abs(far)) - math.log(knee)), far)
    return sizes


def _moments_of_views(column: _Column, center: float, knee: float) -> list[list[float]]:
    """The mean, deviation and skewness of the plain values, the clipped ones and the tail sizes."""
    clipped, sizes = column.copy(), _tail_sizes(column.extremes - center, knee)
    clipped.extremes[:] = np.clip(column.extremes, center - knee, center + knee)
    # Every other unit has a tail size of 0.
    unit = np.abs(sizes).max(initial=0) or 1
    mean, mean_square = np.sum(sizes / unit) / column.n, np.sum((sizes / unit) ** 2) / column.n
    deviation = np.sqrt((mean_square - mean * mean) * column.n / (column.n - 1))
    return [column.moments(), clipped.moments(), [unit * mean, unit * deviation, 0]]


@np.errstate(all="ignore")
def _products(caps: list[tuple[float, float]], moments: Floats, columns: Columns) -> Floats:
    """For each view, the sums of the products of the standardized columns."""
    means, deviations = moments[..., :1], moments[..., 1:2]
    sums, arrays = np.zeros((3, len(caps), len(caps))), [x.values for x in columns.values()]
    for start in range(0, len(arrays[0]), _BLOCK):
        views = np.empty((3, len(caps), min(_BLOCK, len(arrays[0]) - start)))
        for i, (center, knee) in enumerate(caps):
            views[0, i] = x = arrays[i][start : start + _BLOCK]
            views[1, i] = np.clip(x, center - knee, center + knee)
            views[2, i] = _tail_sizes(x - center, knee)
        views -= means
        views /= np.where(deviations > 0, deviations, 1)
        sums += views @ views.transpose(0, 2, 1)
    return sums


def _views(
    gather: Gather, columns: Sequence[_Column], caps: list[tuple[float, float]]
) -> list[adjustment.Moments]:
    """One arm's moments in each view. `caps` has a center and a knee for each column."""
    n, correlations = columns[0].n, [np.eye(len(columns))] * 3
    by_column = [_moments_of_views(x, *cap) for x, cap in zip(columns, caps, strict=True)]
    moments = np.transpose(by_column, (1, 0, 2))
    if len(columns) > 1:
        correlations = gather(partial(_products, caps, moments), sum) / (n - 1)
    return [
        adjustment.Moments(n, own[:, 0], own[:, 1], own[:, 2], matrix)
        for own, matrix in zip(moments, correlations, strict=True)
    ]


def _check_columns(arms: Sequence[Sequence[_Column]], roles: Sequence[str]) -> None:
    for columns in arms:
        for role, column in zip(roles, columns, strict=True):
            mean = column.moments()[0]
            if math.isinf(mean) or np.isinf(column.extremes).any():
                warn_caller(f"{column.name} has infinite values, so it has no true mean")
            if role == "denominator" and mean <= 0:
                raise ValueError(f"{column.name} must have a positive mean, got {mean:g}")


def _warn_of_imbalance(control: adjustment.Moments, treatment: adjustment.Moments) -> None:
    """Given the clipped views, whose last column is the covariate."""
    n = control.n + treatment.n
    spread = math.hypot(
        *(math.sqrt(arm.n / n) * arm.deviations[-1] for arm in (control, treatment))
    )
    error = spread * math.sqrt(1 / control.n + 1 / treatment.n)
    # Below 100 units, the statistic is too far from Normal for so small a chance.
    if n >= 100 and abs(treatment.means[-1] - control.means[-1]) > _IMBALANCED * error > 0:
        warn_caller(
            "the covariate differs between the arms by more than chance allows; if the treatment "
            "can change it, adjusting for it gives a wrong result"
        )


@np.errstate(all="ignore")
def compare(
    gathers: Sequence[Gather],
    roles: Sequence[str],
    options: Options,
    tuned: bool,
    design: Design,
    planned: int | None,
    method: str,
) -> dict[str, Any]:
    """The fields of a `Comparison`. If `tuned`, the data chooses `outliers`.

    `roles` names the columns: "value", then "denominator" and "covariate" if they are given.
    """
    arms = _read(gathers, options, tuned)
    _check_columns(arms, roles)
    clippings = [_fit_clipping(pair, options, tuned) for pair in zip(*arms, strict=True)]
    views = [
        _views(gathers[i], arms[i], [(each.centers[i], each.knee) for each in clippings])
        for i in range(2)
    ]
    plain_views, clipped_views, tail_views = zip(*views, strict=True)
    if "covariate" in roles:
        _warn_of_imbalance(*clipped_views)
    plain = adjustment.metric(plain_views, roles)[0]
    clipped, weights = adjustment.metric(clipped_views, roles)
    of_control, of_treatment = map(adjustment.weighted_sum, tail_views, weights)
    tails = two_sample.Arms(of_control, of_treatment)

    centers, knee, outliers = clippings[0]
    n = np.array([columns[0].n for columns in arms])
    residuals = [arms[i][0].extremes - centers[i] for i in range(2)]
    above, below = (np.array([np.sum(side * d > knee) for d in residuals]) for side in (1, -1))
    # The clipped values move with the center, whose own error thus adds to theirs.
    control, treatment = (
        arm._replace(deviation=arm.deviation / share)
        for arm, share in zip(clipped[:2], (1 - (above + below) / n).tolist(), strict=True)
    )
    excess = weights[:, 0] @ (above - below) / n.sum()
    held = float(knee * excess) if excess else 0.0
    clipped = two_sample.Arms(control, treatment, clipped.shared_error, held)
    if planned is not None:
        design = design._replace(progress=float(n.sum() / planned))
    return {
        **two_sample.contrast(plain, clipped, tails, design, method),
        "scale": knee / KNEE,
        "outliers": outliers,
        "n": tuple(n.tolist()),
        "n_clipped": tuple((above + below).tolist()),
        "caps": tuple((c - knee if below.any() else -math.inf, c + knee) for c in centers),
    }
