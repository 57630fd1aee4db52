"""The default or the gentle mean over trailing windows along one axis."""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._engine.dtypes import cast_into
from smoothmean._engine.options import Options
from smoothmean._util.threads import threads_for
from smoothmean._util.warn import report_erasure

# A window takes about as long as this many values of a reduction.
_VALUES_PER_WINDOW = 30


class Rolling(NamedTuple):
    window: int
    min_count: int
    options: Options


def roll(values: NDArray[Any], axis: int, rolling: Rolling, dtype: np.dtype[Any]) -> NDArray[Any]:
    """An array of the same shape, in which each series is contiguous. NaN is left out."""
    series = np.moveaxis(values, axis, -1)
    (window, min_count, options), length = rolling, series.shape[-1]
    estimates = np.empty(series.shape, np.float32 if dtype == np.float32 else np.float64)
    if min_count > length:
        estimates.fill(np.nan)
    elif isinstance(options.booleans, np.ndarray):
        # The kernels fit all series by one rule, so a frame's columns of booleans go apart.
        for are_booleans in (False, True):
            chosen = options.booleans == are_booleans
            own = rolling._replace(options=options._replace(booleans=are_booleans))
            estimates[chosen] = roll(series[chosen], -1, own, estimates.dtype)
    else:
        slices = passes.Slices(series, series.ndim - 1, ordered=True)
        slices.workers = threads_for(series.size * _VALUES_PER_WINDOW, options.workers)
        window = min(window, length)
        tuning = options.log_delta, options.outliers, options.rule
        if passes.roll(slices, window, min_count, *tuning, estimates):
            report_erasure()
    if estimates.dtype.char == dtype.char:
        return np.moveaxis(estimates, -1, axis)
    result = np.empty(series.shape, dtype)
    cast_into(result, estimates)
    return np.moveaxis(result, -1, axis)
