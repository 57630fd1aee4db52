"""Summaries as the rows of a table: what `Summary` stores, and what travels between Dask tasks."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from smoothmean._core import passes
from smoothmean._engine.array_slices import ArraySlices, results_of
from smoothmean._engine.missing import nan_error, warn_of_short_slices
from smoothmean._engine.options import Options, Rule
from smoothmean._engine.statistics import Fields, Statistic
from smoothmean._math.budget import is_share
from smoothmean._util.types import Floats, PerSlice

# The columns of a row, as in sm_summary of csrc/math/summary.h. The held values follow them.
COUNT, NON_FINITE, BULK_COUNT, PIVOT, UNIT, OFFSET, M2, M3, HELD_COUNT, HELD = range(10)


class SummaryTable(NamedTuple):
    rows: Floats  # a row for each summary
    per_side: int  # extremes a side

    @property
    def most_values(self) -> float:
        return float(self.rows[:, COUNT].max(initial=0))

    def extremes(self, row: int) -> Floats:
        """The values that one summary holds apart from its bulk, in ascending order."""
        return self.rows[row, HELD : HELD + int(self.rows[row, HELD_COUNT])]

    def shifted(self, amount: float) -> "SummaryTable":
        """The summaries of the same values, each plus `amount`."""
        rows = self.rows.copy()
        rows[:, PIVOT] += amount  # the bulk's sums are taken about it, and so stay as they are
        rows[:, HELD:] += amount
        return self._replace(rows=rows)

    def clipped(self, low: float, high: float) -> "SummaryTable":
        """The summaries of the same values, cut to this range. The bulk must lie within it."""
        rows = self.rows.copy()
        rows[:, HELD:] = np.clip(rows[:, HELD:], low, high)
        return self._replace(rows=rows)


def most_extremes(options: Options) -> int:
    """Enough a side for any n. The margin covers another platform's rounding of the logarithm."""
    assert not is_share(options.outliers), "a share has no limit until n is known"
    return math.floor(options.log_delta / 2 + 1e-9) + int(options.outliers)


def extremes_for(options: Options, count: float) -> int:
    """While `count` values are too few to fill a long list, it is just long enough for them."""
    most = most_extremes(options)
    return most if most <= passes.FEW_EXTREMES else min(most, math.ceil(count / 2))


def empty(size: int, options: Options) -> SummaryTable:
    per_side = extremes_for(options, 0)
    return SummaryTable(np.zeros((size, passes.summary_size(per_side))), per_side)


def summarize(slices: ArraySlices, options: Options) -> SummaryTable:
    per_side = extremes_for(options, slices.longest())
    request = passes.Request(["table"], slices.size, per_side, 0, 0, None)
    table = SummaryTable(slices.native.summarize(request)["table"], per_side)
    refuse_nan(table, options, slices.has_nan)
    return table


def merge(parts: Sequence[SummaryTable], options: Options) -> SummaryTable:
    per_side = most_extremes(options)
    if per_side > passes.FEW_EXTREMES:  # counting reads every row
        per_side = extremes_for(options, sum(part.most_values for part in parts))
    request = passes.Request(["table"], len(parts[0].rows), per_side, 0, 0, None)
    return SummaryTable(request.combine(parts)["table"], per_side)


def refuse_nan(table: SummaryTable, options: Options, has_nan: Callable[[], bool]) -> None:
    """A summary cannot tell NaN from infinities of both signs; another look at the data can."""
    if options.nan_policy == "raise" and table.rows[:, NON_FINITE].any() and has_nan():
        raise nan_error()


def fit(
    table: SummaryTable,
    fields: Sequence[str],
    log_delta: float,
    outliers: PerSlice,
    center: PerSlice | None,
    rule: Rule | None = None,
) -> dict[str, Floats]:
    """Like `Slices.fit`."""
    request = passes.Request(
        fields, len(table.rows), table.per_side, log_delta, outliers, center, rule=rule
    )
    request.combine([table])
    return results_of(request)


def fit_in_turn(
    tables: Sequence[SummaryTable],
    fields: Sequence[str],
    log_delta: float,
    outliers: PerSlice,
    center: PerSlice | None = None,
    rule: Rule | None = None,
) -> dict[str, Floats]:
    """Like `fit` of one long table, into which these would join."""
    fits, start = [], 0
    for table in tables:
        span = slice(start, start := start + len(table.rows))
        own: list[Any] = [x[span] if isinstance(x, np.ndarray) else x for x in (outliers, center)]
        fits.append(fit(table, fields, log_delta, own[0], own[1], rule and rule.within(span)))
    return {field: np.concatenate([one[field] for one in fits]) for field in fields}


def evaluate(
    table: SummaryTable, statistic: Statistic, options: Options, masked: bool = False
) -> Fields:
    """The statistic's fields, and "empty". Unless `masked`, an empty summary gives a warning."""
    found = fit(
        table, statistic.needs, options.log_delta, options.outliers, options.center, options.rule
    )
    if "table" in found:  # which comes with no other field
        found["count"] = found["table"][:, COUNT]
    warn_of_short_slices(found["count"], options, masked)
    return {**statistic.of_fit(found, options), "empty": found["count"] == 0}
