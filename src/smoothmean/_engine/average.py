"""Weighted means of arrays in memory: which rows count, and how the passes read them."""

import math
from collections.abc import Iterable
from operator import itemgetter
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple
from numpy.typing import NDArray

from smoothmean._engine.array_slices import ArraySlices, Operands
from smoothmean._engine.axes import Axes, parse_axes
from smoothmean._engine.options import Options
from smoothmean._engine.reduction import reduce
from smoothmean._engine.slices import Fitter, Slices
from smoothmean._engine.statistics import VALUE, Fields
from smoothmean._engine.weighted_mean import WeightedRows, bad_weight, weighted_mean
from smoothmean._util.types import Axis, Floats

_WITH_WEIGHTS = ("delta", "gentle", "nan_policy", "outliers", "workers")
# With log-normal weights, several of so many slices warn. They add under a twentieth to the time.
_PROBED = 256
_FEWEST_WORTH_A_PROBE = 20 * _PROBED


def refuse_other_options(given: Iterable[str]) -> None:
    for name in given:
        if name not in _WITH_WEIGHTS:
            accepted = ", ".join(_WITH_WEIGHTS)
            raise TypeError(
                f"option {name!r} does not go with weights; those that do are {accepted}"
            )


def arrange_weights(weights: Any, shape: tuple[int, ...], axis: Axis) -> Any:
    """NumPy's rule: they have the data's shape, or that of its axes `axis`, in the order given.

    The result has as many axes as the data. The weights may be a Dask array.
    """
    if weights.shape == shape:
        return weights
    if axis is None:
        raise TypeError(
            f"axis must be given when the shapes of a and weights differ: {shape}, {weights.shape}"
        )
    axes = normalize_axis_tuple(axis, len(shape))
    if weights.shape != (along := tuple(shape[i] for i in axes)):
        raise ValueError(
            f"weights must have the shape {shape} of a, or {along} of its axis {axis}, "
            f"got shape {weights.shape}"
        )
    spread = tuple(slice(None) if i in axes else None for i in range(len(shape)))
    return weights.transpose(np.argsort(axes).tolist())[(*spread, ...)]


def weighted(operands: Operands, weights: NDArray[Any], options: Options) -> Operands:
    """What `AVERAGE` reads: the weights as factors, and one mask for all that is left out.

    `weights` has as many axes as the values, and broadcasts against them. A value that is left out
    may have any weight.
    """
    shape, used = operands.values.shape, operands.present(options.nan_policy)
    if not (least := weights.min(initial=1)) > 0:
        if not least >= 0 and used is not None:
            least = np.where(used, weights, 0).min()
        if not least >= 0:
            raise bad_weight(float(least))
        used = weights > 0 if used is None else used & (weights > 0)
    native = np.broadcast_to(weights.astype(weights.dtype.newbyteorder("="), copy=False), shape)
    return Operands(
        operands.values, None if used is None else np.broadcast_to(used, shape), factors=native
    )


def _of_slices(slices: Slices, options: Options) -> Fields:
    assert isinstance(slices, ArraySlices)

    def only_weights(rows: Operands) -> Operands:
        assert rows.factors is not None
        weights = Operands(rows.factors, rows.where)
        strides = [x.strides[: slices.kept] for x in (rows.factors, rows.where) if x is not None]
        if np.any(strides) or not slices.reading(lambda _: Operands(rows.values)).is_uniform:
            return weights
        return weights.map(itemgetter((slice(1),) * slices.kept + (...,)))  # all slices share them

    def terms(center: Floats, scale: Floats, value_scale: Floats, reach: Floats | None) -> Fitter:
        own = slices.reading(lambda rows: rows)
        own.native.as_terms(center, scale, value_scale, reach)
        return own.fit

    values = slices.reading(lambda rows: rows._replace(factors=None))
    rows = WeightedRows(values.fit, slices.reading(only_weights).fit, terms)
    return {"value": weighted_mean(rows, options)}


# Of slices in memory, whose operands come from `weighted`.
AVERAGE = VALUE._replace(of_slices=_of_slices)


def weighted_means(
    operands: Operands,
    weights: NDArray[Any],
    axes: Axes,
    options: Options,
    dtype: np.dtype[Any],
    masked: bool,
) -> tuple[Fields, NDArray[np.bool_] | None]:
    """What `reduce` gives, and a mask that is False where a positive weight was left out."""
    rows = weighted(operands, weights, options)
    if rows.is_masked or not weights.size:
        # Searching the mask is quicker, unless the slices share their weights.
        mask = rows.where if weights.shape == rows.values.shape else None
        has_values = mask is not None and mask.any(axes.reduced).all()
        if not (has_values or weights.any(axes.reduced).all()):
            raise ZeroDivisionError("weights sum to zero, and cannot be normalized")
    if math.prod(axes.shape) > _FEWEST_WORTH_A_PROBE and options.is_scalar and not options.gentle:
        # Until it has warned, the default reads slices with a heavy row twice. If such slices are
        # common, a few will bring the warning, and spare all the others their second reading.
        few = tuple(
            slice(_PROBED if i == axes.kept[-1] else 1 if i in axes.kept else None)
            for i in range(rows.values.ndim)
        )
        probe = rows.map(itemgetter(few))
        own_axes = parse_axes(axes.reduced, probe.values.shape)
        reduce(probe, own_axes, options, AVERAGE, {"value": dtype}, masked=True)
    return reduce(rows, axes, options, AVERAGE, {"value": dtype}, masked), rows.where
