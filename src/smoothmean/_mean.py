"""The drop-ins for np.mean and np.nanmean."""

from collections.abc import Mapping
from typing import Any, Final, Unpack

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray

from smoothmean import _estimators, _results
from smoothmean._config import threads_for
from smoothmean._core.passes import quick_default_mean
from smoothmean._dask import is_lazy
from smoothmean._inputs import Data, as_data, as_where, is_instance
from smoothmean._noise import Noise
from smoothmean._options import EstimatorOptions, NanPolicy, Options, parse_options
from smoothmean._reduction import Axes, Estimator, fit_options, parse_axes, reduce, reduce_simply
from smoothmean._types import Axis

# The quick path recognizes untouched arguments by identity, which never fails on odd values.
_PROPAGATE: Final = "propagate"
_MULT_B: Final = "mult_b"
_AUTO: Final = "auto"
_HALF: Final = 0.5
_NONE_MORE: Final = 0


def mean(
    a: Any,
    axis: Axis = None,
    dtype: DTypeLike | None = None,
    out: NDArray[Any] | None = None,
    keepdims: bool = False,
    *,
    where: ArrayLike = True,
    nan_policy: NanPolicy = _PROPAGATE,
    delta: float = 0.01,
    noise: str | Noise = _MULT_B,
    center: ArrayLike = _AUTO,
    second_moment: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    split: float = _HALF,
    outliers: int = _NONE_MORE,
    workers: int | None = None,
) -> Any:
    """A mean whose error has exponential tails under finite variance alone (Holland 2019).

    The value is c + s·mean(ψ((x − c)/s)), averaged over the chosen noise. By default the center c
    and the scale s are tuned from the data, in one pass. On skewed data this is biased toward
    the bulk, and it drops rare events among constant values; see docs/limits.md.

    Parameters
    ----------
    a, axis, dtype, out, keepdims, where
        As in `numpy.mean`. Sums are always taken in float64; `dtype` sets the result's type.
        Dask data gives a lazy Dask array; see docs/streams.md.
    nan_policy : {"propagate", "omit", "raise"}
        Whether NaN makes its slice NaN, is left out, or raises ValueError.
    delta : float
        In (0, 0.5). Bounds fail with probability at most 2δ; a smaller δ clips more.
    noise : str or Bernoulli, Normal, Weibull, StudentT
        "mult_b", "mult_g", "mult_w", "mult_s", "add_g", "add_w", "add_s", or a noise object.
    center : "auto", "split" or array_like
        A known center, or "split" to estimate one from the first part of the sample.
    second_moment, variance : array_like, optional
        Known bounds on E(X − center)² and on the variance. They fix the scale, and give a
        guarantee. Like `center`, they broadcast against the result's shape.
    split : float
        With ``center="split"``, the share of the sample that estimates the center.
    outliers : int
        How many more arbitrary values the self-tuned scale should withstand. It withstands
        2 at δ = 0.01.
    workers : int, optional
        The most threads to use; by default, the process's cores. The result does not depend on it.

    Examples
    --------
    >>> import numpy as np
    >>> import smoothmean as sm
    >>> x = np.array([1.2, 0.8, 1.1, 0.9, 1.0, 1.3, 0.7, 1.0, 1.1, 1e9])
    >>> print(sm.mean(x).round(2), np.mean(x).round())
    1.05 100000001.0
    """
    bare = dtype is out is None and where is True and keepdims is False
    if (
        bare
        and axis is second_moment is variance is None
        and (workers is None or (type(workers) is int and workers > 0))
        and nan_policy is _PROPAGATE
        and noise is _MULT_B
        and center is _AUTO
        and split is _HALF
        and outliers is _NONE_MORE
        and (value := quick_default_mean(a, delta, workers, threads_for)) is not None
    ):
        return value
    options = parse_options(
        nan_policy=nan_policy,
        delta=delta,
        noise=noise,
        center=center,
        second_moment=second_moment,
        variance=variance,
        split=split,
        outliers=outliers,
        workers=workers,
    )
    if bare and (value := reduce_simply(a, axis, options)) is not None:
        return value
    if type(a) is not np.ndarray and is_lazy(a):
        from smoothmean._dask.arrays import lazy_mean

        return lazy_mean(a, axis, dtype, out, keepdims, where, options)
    data = as_data(a)
    axes = parse_axes(axis, data.operands.values.shape)
    if out is not None:
        _results.check_out(out, axes.keepdims_shape if keepdims else axes.shape)
    dtypes = {"value": _results.choose_dtype(data.result_dtype, dtype, out)}
    fields = reduce_data(a, data, axes, keepdims, where, options, _estimators.values, dtypes)
    if out is None:
        return _results.wrap(fields["value"], a, axes.kept, fields.get("empty"))
    # Written last: `out` may overlap the data, and an error must leave it as it was.
    out[...] = fields["value"]
    if "empty" in fields and isinstance(out, np.ma.MaskedArray):
        out.mask = fields["empty"]
    return out


def reduce_data(
    a: Any,
    data: Data,
    axes: Axes,
    keepdims: bool,
    where: ArrayLike,
    options: Options,
    estimator: Estimator,
    dtypes: Mapping[str, np.dtype[Any]],
) -> dict[str, NDArray[Any]]:
    operands = data.operands
    if where is not True:
        operands = operands._replace(where=as_where(where, operands.values.shape))
    masked = is_instance(a, "numpy.ma", "MaskedArray")
    fields = reduce(operands, axes, fit_options(options, axes, keepdims), estimator, dtypes, masked)
    if keepdims:
        return {name: np.expand_dims(field, axes.reduced) for name, field in fields.items()}
    return fields


def nanmean(
    a: Any,
    axis: Axis = None,
    dtype: DTypeLike | None = None,
    out: NDArray[Any] | None = None,
    keepdims: bool = False,
    *,
    where: ArrayLike = True,
    **options: Unpack[EstimatorOptions],
) -> Any:
    """`mean` with ``nan_policy="omit"``: each slice is estimated from its values that are not NaN.

    >>> import smoothmean as sm
    >>> print(sm.nanmean([2.0, float("nan"), 2.0]))
    2.0
    """
    return mean(a, axis, dtype, out, keepdims, where=where, nan_policy="omit", **options)
