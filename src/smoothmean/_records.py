"""Summaries as arrays: what `Summary` stores, and what travels between Dask tasks."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smoothmean._core import passes
from smoothmean._options import Options
from smoothmean._slices import Slices
from smoothmean._types import Floats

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


def close(records: Records, fields: Sequence[str], options: Options) -> dict[str, Floats]:
    """The fields are those of sm_fit in csrc/closing.h."""
    tuning = options.log_delta, options.outliers, options.center
    return passes.Request(fields, len(records.table), records.keep, *tuning).combine([records])
