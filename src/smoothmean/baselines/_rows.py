"""Lays the slices of an input out as rows, so that the baselines know nothing of axes."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from smoothmean._engine.options import MeanOptions, Options, parse_options
from smoothmean._hosts.companions import options_for_axes
from smoothmean._hosts.inputs import Input
from smoothmean._util.types import Axis, Floats
from smoothmean._util.warn import warn_caller

# A batch of rows and its temporaries stay in cache.
VALUES_PER_BATCH = 1 << 16


def row_sums(rows: Floats) -> Floats:
    # On short rows, several times as fast as ndarray.sum.
    sums: Floats = np.einsum("ij->i", rows)
    return sums


def row_means(rows: Floats) -> Floats:
    means: Floats = row_sums(rows) / rows.shape[1]
    if (overflowed := ~np.isfinite(means)).any():
        means[overflowed] = row_sums(rows[overflowed] / rows.shape[1])
    return means


def row_medians(rows: Floats) -> Floats:
    # NumPy's vectorized sort beats the selection of two ranks and NaN that np.median makes.
    ordered, n = np.sort(rows, axis=1), rows.shape[1]
    upper = ordered[:, n // 2]
    middle = upper if n % 2 else ordered[:, n // 2 - 1] / 2 + upper / 2
    return np.where(np.isnan(ordered[:, -1]), np.nan, middle)


def reduce_rows(
    estimator: Callable[[Floats, Options], Floats], a: Any, axis: Axis, given: MeanOptions
) -> Any:
    """`estimator` gets float64 rows that are not empty, and the options for just those rows."""
    data = Input(a)
    operands, axes = data.operands(), data.axes(axis)
    options = parse_options(**options_for_axes(given, data, axes))
    values = operands.values
    if values.dtype.kind == "m":
        raise TypeError(f"a must hold real numbers, got dtype {values.dtype}")
    if operands.hidden is not None and operands.hidden.any():
        raise TypeError("a must have no masked values; pass a.compressed(), or use smoothmean.mean")
    options = options.broadcast_to(axes.shape).map_arrays(lambda _, array: array.ravel())
    n = math.prod(values.shape[reduced] for reduced in axes.reduced)
    result = np.full(math.prod(axes.shape), np.nan)
    if n:
        rows = values.transpose(*axes.kept, *axes.reduced).reshape(len(result), n)
        step = max(VALUES_PER_BATCH // n, 1)
        for first in range(0, len(rows), step):
            part = slice(first, first + step)
            batch = rows[part].astype(np.float64, copy=False)
            # Infinities and a scale of zero pass through the formulas, and are sorted out there.
            with np.errstate(all="ignore"):
                result[part] = estimator(batch, options.within(part))
            # Sums round, so the mean of equal values need not be their value.
            suspects = np.flatnonzero(batch[:, 0] == batch[:, -1])
            constant = suspects[np.all(batch[suspects] == batch[suspects, :1], axis=1)]
            result[first + constant] = batch[constant, 0]
    elif result.size:
        warn_caller("Mean of empty slice")
    return data.wrap(result.reshape(axes.shape).astype(data.result_dtype), axes.kept)
