"""Runs an estimator along axes: arranges the data as slices, and walks them in blocks, so that
intermediate results take bounded memory."""

import math
import sys
import warnings
from collections.abc import Callable, Iterator, Mapping
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import NDArray

from smoothmean import _checks, _estimators, _scales
from smoothmean._options import Method, Options
from smoothmean._results import cast_into
from smoothmean._slices import Operands, Slices
from smoothmean._types import Axis, Floats

Estimator = Callable[[Slices, Options], dict[str, Any]]

_FEWEST_AT_A_TIME = 1 << 14


class Axes(NamedTuple):
    kept: tuple[int, ...]
    reduced: tuple[int, ...]
    shape: tuple[int, ...]  # of the result
    keepdims_shape: tuple[int, ...]


def parse_axes(axis: Axis, shape: tuple[int, ...]) -> Axes:
    ndim = len(shape)
    if axis is None:
        return Axes((), tuple(range(ndim)), (), (1,) * ndim)
    try:
        if isinstance(axis, bool):
            raise TypeError
        reduced = tuple(sorted(normalize_axis_tuple(axis, ndim, "axis")))
    except TypeError:
        raise TypeError(
            _checks.complaint("axis", "None, an int or a tuple of ints", axis)
        ) from None
    kept = tuple(i for i in range(ndim) if i not in reduced)
    keepdims_shape = tuple(1 if i in reduced else shape[i] for i in range(ndim))
    return Axes(kept, reduced, tuple(shape[i] for i in kept), keepdims_shape)


def fit_options(options: Options, axes: Axes, keepdims: bool) -> Options:
    """Gives per-slice options the result's shape. With `keepdims` they may have those axes too."""

    def squeezed(name: str, array: Floats) -> Floats:
        has_axes = keepdims and array.ndim == len(axes.keepdims_shape)
        if has_axes and all(array.shape[i] == 1 for i in axes.reduced):
            return array.squeeze(axes.reduced)
        return array

    return options.map_arrays(squeezed).broadcast_to(axes.shape)


def warn_caller(message: str) -> None:
    """A RuntimeWarning, attributed to the first caller outside this package."""
    package, frame, level = str(Path(__file__).parent), sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(package):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def nan_error() -> ValueError:
    return ValueError('the data contains NaN, and nan_policy is "raise"')


def warn_of_short_slices(count: Any, options: Options, empty_is_masked: bool = False) -> None:
    if not empty_is_masked and np.any(count == 0):
        warn_caller("Mean of empty slice")
    if options.splits and np.any((count > 0) & (_scales.first_part(options.split, count) < 1)):
        warn_caller('Mean of a slice with too few values for center="split"')


def explain_nan(value: Floats, slices: Slices, options: Options, masked: bool = False) -> Any:
    """Raises or warns as the cause of NaN in `value` demands. Returns where slices are empty."""
    # NaN in the data always reaches the value, so a clean result needs no further pass.
    if not math.isnan(value[0] if len(value) == 1 else value.min(initial=0)):
        return False
    if options.nan_policy == "raise" and slices.has_nan():
        raise nan_error()
    warn_of_short_slices(slices.count(), options, masked)
    return slices.count() == 0


def _ends_with_a_pass(options: Options) -> bool:
    """Whether one pass over the whole slices gives the values, and so can write them in place."""
    return options.method is Method.SELF_TUNED or options.method is Method.KNOWN_MOMENT


def _slices_at_a_time(options: Options, direct: bool, gaps: bool) -> int:
    """Fewer for estimators with more intermediate arrays, so that those stay within a few MB."""
    if not direct:
        return _FEWEST_AT_A_TIME
    lean = options.closes_from_summary or (options.guaranteed and not options.noise.additive)
    return 1 << 19 if lean and not gaps else 1 << 16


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


def _block_of(options: Options, order: list[int], block: tuple[Any, ...]) -> Options:
    return options.map_arrays(lambda _, array: array.transpose(order)[block].reshape(-1))


def reduce_simply(a: object, axis: Axis, options: Options) -> Any:
    """What `reduce` would give for a whole float array, or along an axis of a narrow matrix,
    without the microseconds that its generality costs. Returns None for anything else."""
    if type(a) is not np.ndarray or a.dtype.char not in "fd" or not options.is_scalar:
        return None
    if axis is None:
        kept = 0
    elif type(axis) is int and a.ndim == 2 and -2 <= axis < 2:
        a, kept = a if axis % 2 else a.T, 1
        if len(a) > _FEWEST_AT_A_TIME:
            return None
    else:
        return None
    slices = Slices(Operands(a), kept, options)
    value = _estimators.values(slices, options)["value"]
    explain_nan(value, slices, options)
    return value.astype(a.dtype.char, copy=False) if kept else a.dtype.type(value[0])


def reduce(
    operands: Operands,
    axes: Axes,
    options: Options,
    estimator: Estimator,
    dtypes: Mapping[str, np.dtype[Any]],
    masked: bool = False,
) -> dict[str, NDArray[Any]]:
    """The estimator's fields that `dtypes` names. If `masked`, also "empty", with no warning.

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

    only_values = len(dtypes) == 1
    direct = (
        only_values and _ends_with_a_pass(options) and dtypes["value"] in (np.float32, np.float64)
    )
    gaps = options.nan_policy == "omit" or operands.is_masked
    for block in _blocks(shape, _slices_at_a_time(options, direct, gaps)):
        part = operands if block == (...,) else operands.map(itemgetter(block))
        settings = _block_of(options, order, block)
        slices = Slices(part, len(order), settings)
        if direct:
            slices.out = results["value"][block].reshape(-1)
        fields = estimator(slices, settings)
        fields["empty"] = explain_nan(fields["value"], slices, settings, masked)
        for field, result in results.items():
            if not (direct and field == "value"):
                cast_into(result[block].reshape(-1), fields[field])

    if order == sorted(order):
        return results
    return {field: result.transpose(np.argsort(order)) for field, result in results.items()}
