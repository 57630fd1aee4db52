"""Runs an estimator along axes: arranges the data as slices, and walks them in blocks, so that
intermediate results take bounded memory."""

import math
from collections.abc import Iterator, Mapping
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._engine.array_slices import ArraySlices, Operands
from smoothmean._engine.axes import Axes
from smoothmean._engine.dtypes import cast_into
from smoothmean._engine.missing import explain_nan
from smoothmean._engine.options import Method, Options
from smoothmean._engine.statistics import VALUE, Statistic

# So many slices at a time keep their intermediate arrays within a few MB: if the estimator has some
# tens of those, a few, or next to none.
_FEW_SLICES, _SOME_SLICES, _MANY_SLICES = 1 << 14, 1 << 16, 1 << 19


def _blocks(shape: tuple[int, ...], limit: int) -> Iterator[tuple[Any, ...]]:
    """Indices that cut the leading axes of an array into blocks of at most `limit` entries."""
    inner = math.prod(shape[1:])
    if math.prod(shape) <= limit:
        yield (...,)
    elif inner <= limit:
        for start in range(0, shape[0], limit // inner):
            yield (slice(start, start + limit // inner),)
    else:
        for start in range(shape[0]):
            for rest in _blocks(shape[1:], limit):
                yield (slice(start, start + 1), *rest)


def reduce(
    operands: Operands,
    axes: Axes,
    options: Options,
    statistic: Statistic,
    dtypes: Mapping[str, np.dtype[Any]],
    masked: bool = False,
) -> dict[str, NDArray[Any]]:
    """The statistic's fields that `dtypes` names. If `masked`, also "empty", with no warning.

    Per-slice options must have the result's shape.
    """
    # Slices that are neighbours in memory become neighbours in the walk.
    strides = operands.values.strides
    order = sorted(range(len(axes.kept)), key=lambda i: -abs(strides[axes.kept[i]]))
    arrangement = (*(axes.kept[i] for i in order), *axes.reduced)
    if arrangement != tuple(range(len(strides))):
        operands = operands.map(lambda array: array.transpose(arrangement))
    shape = operands.values.shape[: len(order)]
    results = {field: np.empty(shape, dtype) for field, dtype in dtypes.items()}
    if masked:
        results["empty"] = np.empty(shape, bool)

    # If one pass over the whole slices gives the values, it can write them in place. Types go by
    # their codes, because on Windows and Apple Silicon long double compares equal to float64.
    direct = (
        statistic is VALUE
        and options.method in (Method.SELF_TUNED, Method.KNOWN_MOMENT)
        and dtypes["value"].char in "fd"
        and dtypes["value"].isnative
    )
    at_a_time = _FEW_SLICES
    if direct and not options.noise.additive:
        gaps = options.nan_policy == "omit" or operands.is_masked
        lean = (options.fits_from_summary or options.guaranteed) and not gaps
        at_a_time = _MANY_SLICES if lean else _SOME_SLICES
    options = options.map_arrays(lambda _, array: array.transpose(order))
    for block in _blocks(shape, at_a_time):
        part = operands if block == (...,) else operands.map(itemgetter(block))
        settings = options.within(block).map_arrays(lambda _, array: array.reshape(-1))
        slices = ArraySlices(part, len(order), settings)
        if direct:
            slices.out = results["value"][block].reshape(-1)
        fields = statistic.of_slices(slices, settings)
        fields["empty"] = explain_nan(fields["value"], slices, settings, masked)
        for field, result in results.items():
            if not (direct and field == "value"):
                cast_into(result[block].reshape(-1), fields[field])

    if order == sorted(order):
        return results
    return {field: result.transpose(np.argsort(order)) for field, result in results.items()}
