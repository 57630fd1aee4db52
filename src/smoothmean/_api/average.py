"""The drop-in for np.average."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smoothmean._api.mean import mean
from smoothmean._core.passes import quick_average
from smoothmean._engine.average import (
    arrange_weights,
    refuse_other_options,
    weighted_means,
)
from smoothmean._engine.options import MeanOptions, parse_options
from smoothmean._hosts.companions import as_weights, leave_out_masked, options_for_axes
from smoothmean._hosts.inputs import Input
from smoothmean._util.types import Axis
from smoothmean._util.warn import clipping_reported_once, report_heavy_row


def average(
    a: Any,
    axis: Axis = None,
    weights: Any = None,
    returned: bool = False,
    *,
    keepdims: bool = False,
    where: ArrayLike = True,
    **options: Unpack[MeanOptions],
) -> Any:
    """A weighted mean that withstands heavy tails in the values and in the weights.

    The default treats weights as sampled, as in surveys and importance sampling: a row of weight
    1,000 is still one row, and may be clipped. ``gentle=True`` trusts the weights, so they may be
    counts or populations, and guards only against wild values.

    Parameters
    ----------
    a, axis, returned, keepdims
        As in `numpy.average`. Dask data gives a lazy result.
    weights : array_like, optional
        Finite and at least 0, with the shape of `a` or of its axes `axis`. A row whose weight is
        0 or masked is left out, whatever its value. Without weights the result is `mean`'s.
    where : array_like of bool
        False leaves a row out, whatever its weight.
    **options
        `nan_policy`, `delta`, `outliers`, `gentle` and `workers`, as in `mean`. Without weights,
        any of the options of `mean`.

    Returns
    -------
    average
        With the shape and dtype that `numpy.average` gives.
    sum_of_weights
        Only if `returned`: the plain sum over the rows that were used, in the same shape.

    Raises
    ------
    ZeroDivisionError
        If the weights of a slice sum to zero.
    ValueError
        If a weight is negative, infinite or NaN, or the weights' shape does not suit `axis`.
    TypeError
        If the shapes differ and there is no `axis`, or an option does not go with weights.

    Warns
    -----
    ClippingWarning
        If the default clips a row that holds much of the weight though its value does not stand
        out, takes over half of a slice's weight, or erases all variation from a slice.

    Notes
    -----
    The value is c + mean(w·(x − c)) / mean(w), where c = mean(x), each mean is `mean`, and only
    rows with w > 0 count. Equal weights give `mean`, and the weights' scale does not matter.

    With ``gentle=True`` it is `numpy.average` of the values as `soft_clip` counts them, judged
    without their weights. Booleans give `numpy.average`.

    Examples
    --------
    >>> import numpy as np
    >>> import smoothmean as sm
    >>> x = [1.2, 0.8, 1.1, 0.9, 1.0, 1.3, 0.7, 1.0, 1.1, 900.0]
    >>> w = [1, 2, 1, 2, 1, 2, 1, 2, 1, 5]
    >>> print(sm.average(x, weights=w).round(2), np.average(x, weights=w).round(2))
    1.04 250.73
    >>> rates, people = [1.0, 2.0, 1.0, 3.0, 6.0], [10, 20, 10, 10, 950]
    >>> print(sm.average(rates, weights=people, gentle=True).round(2))
    5.79
    """
    if weights is None and not returned:
        return mean(a, axis, keepdims=keepdims, where=where, **options)
    if weights is not None:
        refuse_other_options(options)
    if (
        type(a) is type(weights) is np.ndarray
        and a.dtype.char in "fd"
        and (axis is None or (type(axis) is int and axis in (0, -1)))
        and returned is keepdims is False
        and where is True
    ):
        parsed = parse_options(**options)
        tuning = parsed.log_delta, parsed.outliers, parsed.gentle
        if (quick := quick_average(a, weights, *tuning, report_heavy_row)) is not None:
            return np.promote_types(a.dtype, weights.dtype).type(quick)

    data = Input(a, keep_lazy=True)
    axes = data.axes(axis)
    parsed = parse_options(**options_for_axes(options, data, axes, keepdims))
    parsed = data.adapt(parsed, axes.kept)
    if data.is_lazy:
        from smoothmean._dask.average import lazy_average

        pair = lazy_average(data, axes, axis, weights, keepdims, where, parsed)
        return pair if returned else pair[0]

    operands, dtype, shape = data.operands(where), data.result_dtype, data.shape

    def wrapped(field: NDArray[Any], empty: NDArray[Any] | None = None) -> Any:
        if keepdims:
            field = np.expand_dims(field, axes.reduced)
        return data.wrap(field, axes.kept, None if empty is None else empty.reshape(field.shape))

    if weights is None:
        value = mean(a, axis, keepdims=keepdims, where=where, **options)
        factors, used = np.broadcast_to(True, shape), operands.present(parsed.nan_policy)
    else:
        along = axes.reduced if axis is None and axes.kept else axis  # a column of vectors
        factors = arrange_weights(as_weights(weights, data, along), shape, along)
        operands, factors = leave_out_masked(operands, factors)
        if dtype.kind == "f":
            dtype = np.result_type(dtype, factors.dtype)
        parsed = parsed.broadcast_to(axes.shape)
        with clipping_reported_once():
            fields, used = weighted_means(operands, factors, axes, parsed, dtype, data.masks_result)
        value = wrapped(fields["value"], fields.get("empty"))
    if not returned:
        return value
    # In float64, which counts exactly and does not overflow as float16 would.
    total = np.broadcast_to(factors, shape).sum(
        axes.reduced, np.float64, where=True if used is None else used
    )
    return value, wrapped(np.asarray(total, dtype if dtype.kind == "f" else np.float64))
