"""Summaries as arrays: what `Summary` stores, and what travels between Dask tasks."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from smoothmean._core import passes
from smoothmean._options import Options
from smoothmean._reduction import nan_error
from smoothmean._slices import Slices
from smoothmean._types import Floats, PerSlice

# The columns of a record, as in sm_summary of csrc/summary.h. The held values follow them.
COUNT, STRAYS, BULK_COUNT, PIVOT, UNIT, OFFSET, M2, M3, HELD_COUNT, HELD = range(10)


class Records(NamedTuple):
    table: Floats  # a row for each summary
    keep: int  # extremes a side

    @property
    def most_values(self) -> float:
        return float(self.table[:, COUNT].max(initial=0))


def most_extremes(options: Options) -> int:
    """Enough a side for any n. The margin covers another platform's rounding of the logarithm."""
    return math.floor(options.log_delta / 2 + 1e-9) + options.outliers


def extremes_for(options: Options, count: float) -> int:
    """While `count` values are too few to fill a long list, it is just long enough for them."""
    most = most_extremes(options)
    return most if most <= passes.FEW_EXTREMES else min(most, math.ceil(count / 2))


def empty(size: int, options: Options) -> Records:
    keep = extremes_for(options, 0)
    return Records(np.zeros((size, passes.summary_size(keep))), keep)


def summarize(slices: Slices, options: Options) -> Records:
    keep = extremes_for(options, slices.longest())
    return Records(slices.summaries(keep), keep)


def merge(parts: Sequence[Records], options: Options) -> Records:
    keep = extremes_for(options, sum(part.most_values for part in parts))
    request = passes.Request(["summaries"], len(parts[0].table), keep, 0, 0, None)
    return Records(request.combine(parts)["summaries"], keep)


def refuse_nan(records: Records, options: Options, has_nan: Callable[[], bool]) -> None:
    """Strays may also be infinities, which only another look at the data can tell from NaN."""
    if options.nan_policy == "raise" and records.table[:, STRAYS].any() and has_nan():
        raise nan_error()


def fit(
    records: Records,
    fields: Sequence[str],
    log_delta: float,
    outliers: int,
    center: PerSlice | None,
) -> dict[str, Floats]:
    """Like `Slices.fit`. The fields are those of sm_fit in csrc/closing.h."""
    request = passes.Request(fields, len(records.table), records.keep, log_delta, outliers, center)
    return request.combine([records])


def close(records: Records, fields: Sequence[str], options: Options) -> dict[str, Floats]:
    return fit(records, fields, options.log_delta, options.outliers, options.center)
