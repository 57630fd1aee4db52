"""The general route of every reduction: from what the user passed to what the user gets."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from smoothmean._engine.axes import fit_options
from smoothmean._engine.dtypes import choose_dtype
from smoothmean._engine.options import MeanOptions, Options, parse_options
from smoothmean._engine.statistics import DETAILS, VALUE, Fields, Statistic, outward
from smoothmean._hosts.companions import options_for_axes
from smoothmean._hosts.inputs import Input
from smoothmean._hosts.reducers import reduce_data
from smoothmean._util import checks
from smoothmean._util.types import Axis
from smoothmean._util.warn import clipping_reported_once


def _check_out(out: Any, shape: tuple[int, ...]) -> None:
    if not isinstance(out, np.ndarray):
        raise TypeError(checks.must_be("out", "None or a NumPy array", out))
    if out.shape != shape:
        raise ValueError(f"out must have the result's shape {shape}, got shape {out.shape}")
    if not out.flags.writeable:
        raise ValueError("out must be writeable, got a read-only array")


def reduce_input(
    statistic: Statistic,
    a: Any,
    axis: Axis,
    keepdims: bool,
    where: ArrayLike,
    given: MeanOptions,
    dtype: DTypeLike | None = None,
    out: NDArray[Any] | None = None,
) -> tuple[Fields, Options]:
    """The statistic's fields, each in the container that suits `a`, and the checked options."""
    data = Input(a, keep_lazy=True)
    axes = data.axes(axis)
    options = parse_options(**options_for_axes(given, data, axes, keepdims))
    if statistic is VALUE or statistic is DETAILS:  # an interval does not clip
        options = data.adapt(options, axes.kept)
    if data.is_lazy:
        from smoothmean._dask.arrays import lazy_fields

        if out is not None:
            raise TypeError(checks.must_be("out", "None for Dask data, whose result is lazy", out))
        return lazy_fields(statistic, data, axes, keepdims, where, options, dtype), options

    if out is not None:
        _check_out(out, axes.keepdims_shape if keepdims else axes.shape)
    dtype = choose_dtype(data.result_dtype, dtype, out)
    fitted = fit_options(options, axes, keepdims)
    with clipping_reported_once():
        fields = reduce_data(
            data, where, axes, fitted, outward(statistic, dtype), statistic.dtypes(dtype)
        )
    if keepdims:
        fields = {name: np.expand_dims(field, axes.reduced) for name, field in fields.items()}
    empty = fields.pop("empty", None)

    if out is not None:
        # Written last: `out` may overlap the data, and an error must leave it as it was.
        out[...] = fields["value"]
        if empty is not None and isinstance(out, np.ma.MaskedArray):
            out.mask = empty
        return {"value": out}, options
    for name, field in fields.items():
        fields[name] = data.wrap(field, axes.kept, None if name in statistic.counts else empty)
    return fields, options
