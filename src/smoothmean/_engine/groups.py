"""The mean of each group of rows."""

import math
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._engine.array_slices import ArraySlices, Operands, extremes_to_fit, results_of
from smoothmean._engine.average import AVERAGE, weighted
from smoothmean._engine.dtypes import cast_into
from smoothmean._engine.missing import explain_nan, warn_of_short_slices
from smoothmean._engine.options import Options
from smoothmean._engine.statistics import VALUE, Statistic
from smoothmean._util.types import Floats


class Groups(NamedTuple):
    """Row i is in group codes[i], or in none if that is −1. No group is empty."""

    codes: NDArray[np.int64]
    sizes: NDArray[np.int64]
    keys: Any  # an array, which is structured for several keys, or a pandas Index


def request_by_group(
    columns: Operands, groups: Groups, options: Options, fields: list[str], per_side: int
) -> dict[str, Floats]:
    """One pass over unmasked columns, whose last axis is the rows; the groups vary fastest."""
    # NaN is skipped by the kernel and not by the reader, which would part values from labels.
    reader = ArraySlices(
        columns, columns.values.ndim - 1, options._replace(nan_policy="propagate"), True
    )
    size = reader.size * len(groups.sizes)
    request = passes.Request(
        fields,
        size,
        per_side,
        options.log_delta,
        options.outliers,
        options.center,
        rule=options.rule,
    )
    reader.native.summarize_groups(
        request, groups.codes, len(groups.sizes), options.nan_policy == "omit"
    )
    return results_of(request)


def slices_by_group(columns: Operands, groups: Groups, options: Options) -> ArraySlices:
    """Copies each group's values together, in their order, and makes a span of them a slice."""
    positions = passes.list_by_group(groups.codes, len(groups.sizes))
    count = math.prod(columns.values.shape[:-1])
    shape = (count, len(groups.sizes), len(positions))
    operands = columns.map(
        lambda array: np.broadcast_to(array.take(positions, -1).reshape(count, 1, shape[2]), shape)
    )
    stops = np.cumsum(groups.sizes, dtype=np.float64)
    return ArraySlices(
        operands, 2, options, True, (np.tile(stops - groups.sizes, count), np.tile(stops, count))
    )


def means_of_slices(
    slices: ArraySlices, options: Options, masked: bool = False, statistic: Statistic = VALUE
) -> tuple[Floats, Any]:
    """The values, and where there were none to take them from."""
    value = statistic.of_slices(slices, options)["value"]
    return value, explain_nan(value, slices, options, masked)


def means_by_group(
    columns: Operands, groups: Groups, options: Options, masked: bool
) -> tuple[Floats, Any]:
    """Like `means_of_slices`, but if it can, in one pass and with no copy."""
    per_side = extremes_to_fit(
        options.log_delta, options.outliers, groups.sizes.max(initial=0), options.rule
    )
    if options.fits_from_summary and per_side <= passes.FEW_EXTREMES and not columns.is_masked:
        fit = request_by_group(columns, groups, options, ["value", "count"], per_side)
        # Only the other path can tell whether a NaN came from the data.
        if options.nan_policy != "raise" or not np.isnan(fit["value"]).any():
            warn_of_short_slices(fit["count"], options, masked)
            return fit["value"], fit["count"] == 0
    return means_of_slices(slices_by_group(columns, groups, options), options, masked)


def averages_by_group(
    columns: Operands, weights: NDArray[Any], groups: Groups, options: Options, masked: bool
) -> tuple[Floats, Any]:
    """Like `means_by_group`. The weights have as many axes as the columns, and broadcast."""
    if groups.sizes.sum() < len(groups.codes):  # a row in no group may have any weight
        weights = np.where(groups.codes < 0, np.ones((), weights.dtype), weights)
    rows = weighted(columns, weights, options)
    return means_of_slices(slices_by_group(rows, groups, options), options, masked, AVERAGE)


def rows_last(array: NDArray[Any]) -> NDArray[Any]:
    return np.moveaxis(array, 0, -1)


def options_by_group(options: Options, shape: tuple[int, ...]) -> Options:
    """Broadcasts options against means of this shape, and puts them in the order of the slices."""
    return options.broadcast_to(shape).map_arrays(lambda _, array: rows_last(array).ravel())


def as_means(value: Floats, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    means = np.empty(shape, dtype)
    cast_into(rows_last(means), value.reshape(rows_last(means).shape))
    return means
