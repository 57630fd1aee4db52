"""The default estimator over trailing windows along one axis."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._engine.dtypes import cast_into
from smoothmean._util import checks
from smoothmean._util.threads import threads_for

# A window takes about as long as this many values of a reduction.
_VALUES_PER_WINDOW = 30


class Rolling(NamedTuple):
    """The checked options of a rolling mean."""

    window: int
    min_count: int
    delta: float
    outliers: float
    workers: int | None


def parse_rolling(window: Any, min_count: Any, delta: Any, outliers: Any, workers: Any) -> Rolling:
    options = Rolling(
        window=checks.whole("window", window, 1),
        min_count=checks.whole("min_count", window if min_count is None else min_count, 1),
        delta=checks.delta(delta),
        outliers=checks.outliers(outliers),
        workers=None if workers is None else checks.whole("workers", workers, 1),
    )
    if options.min_count > options.window:
        raise ValueError(checks.must_be("min_count", f"at most the window of {window}", min_count))
    return options


def roll(values: NDArray[Any], axis: int, options: Rolling, dtype: np.dtype[Any]) -> NDArray[Any]:
    """An array of the same shape, in which each series is contiguous. NaN is left out."""
    series = np.moveaxis(values, axis, -1)
    length = series.shape[-1]
    estimates = np.empty(series.shape, np.float32 if dtype == np.float32 else np.float64)
    if options.min_count > length:
        estimates.fill(np.nan)
    else:
        slices = passes.Slices(series, series.ndim - 1, ordered=True)
        slices.workers = threads_for(series.size * _VALUES_PER_WINDOW, options.workers)
        window, log_delta = min(options.window, length), -math.log(options.delta)
        passes.roll(slices, window, options.min_count, log_delta, options.outliers, estimates)
    if estimates.dtype.char == dtype.char:
        return np.moveaxis(estimates, -1, axis)
    result = np.empty(series.shape, dtype)
    cast_into(result, estimates)
    return np.moveaxis(result, -1, axis)
