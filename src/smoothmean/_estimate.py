"""The estimate with its interval."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smoothmean import _estimators, _results
from smoothmean._dask import is_lazy
from smoothmean._inputs import as_data
from smoothmean._mean import reduce_data
from smoothmean._options import MeanOptions, Options, parse_options
from smoothmean._reduction import parse_axes
from smoothmean._types import Axis


def _show(field: Any) -> str:
    if isinstance(field, np.floating):
        return f"{field:.6g}"
    if isinstance(field, np.ndarray) and not np.ma.isMaskedArray(field):
        return np.array2string(field, precision=6, threshold=8, edgeitems=2)
    return str(field)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A value and its interval. All but `confidence` and `guaranteed` have the result's shape.

    Attributes
    ----------
    value
        What `mean` returns.
    bound, low, high
        The interval is [low, high], which is value ± bound.
    confidence : float
        If `guaranteed`, the interval covers the true mean with at least this probability, for
        independent values within the given moments. Otherwise it is only nominal.
    guaranteed : bool
        Whether a known moment was given.
    n, n_clipped
        How many values were used, and how many lay beyond center ± √2·scale.
    center, scale
        With ``center="split"``, these and `n_clipped` describe the second part of the sample.
    """

    value: Any
    bound: Any
    low: Any
    high: Any
    confidence: float
    guaranteed: bool
    n: Any
    n_clipped: Any
    center: Any
    scale: Any

    def __repr__(self) -> str:
        # Digits enough that a confidence near 1 does not read as certainty.
        percent = f"{min(100 * self.confidence, 100 - 1e-12):.14g}%"
        if self.guaranteed:
            promise = f"guaranteed with probability at least {percent}, if the given moments hold"
        else:
            promise = f"approximate: nominally {percent}, and less on skewed data"
        return (
            f"Estimate({_show(self.value)} ± {_show(self.bound)}, n={_show(self.n)}; "
            f"the interval is {promise})"
        )


def field_dtypes(value_dtype: np.dtype[Any]) -> dict[str, np.dtype[Any]]:
    """Only the value is narrowed, as rounding must not shrink an interval."""
    wide = value_dtype if value_dtype.kind == "m" else np.dtype(np.float64)
    return {
        "value": value_dtype,
        **dict.fromkeys(("bound", "low", "high", "center", "scale"), wide),
        **dict.fromkeys(("n", "n_clipped"), np.dtype(np.int64)),
    }


def as_estimate(
    fields: Mapping[str, NDArray[Any]], options: Options, wrap: Callable[[str, NDArray[Any]], Any]
) -> Estimate:
    wrapped = {name: wrap(name, fields[name]) for name in field_dtypes(np.dtype(float))}
    return Estimate(confidence=options.confidence, guaranteed=options.guaranteed, **wrapped)


def estimate(
    a: Any,
    axis: Axis = None,
    *,
    keepdims: bool = False,
    where: ArrayLike = True,
    **options: Unpack[MeanOptions],
) -> Estimate:
    """`mean`, with the same options, and an interval around it.

    With `second_moment` or `variance`, the interval is guaranteed. Without, it is Catoni's bound
    with the sample variance put in, which covers too rarely on very skewed data.

    >>> import numpy as np
    >>> import smoothmean as sm
    >>> result = sm.estimate(np.arange(100) % 5, variance=2.0)
    >>> print(result.value, result.bound.round(3), result.guaranteed)
    2.0 0.45 True
    """
    parsed = parse_options(**options)
    if type(a) is not np.ndarray and is_lazy(a):
        from smoothmean._dask.arrays import lazy_estimate

        return lazy_estimate(a, axis, keepdims, where, parsed)
    data = as_data(a)
    axes = parse_axes(axis, data.operands.values.shape)
    dtypes = field_dtypes(data.result_dtype)
    fields = reduce_data(a, data, axes, keepdims, where, parsed, _estimators.details, dtypes)

    def wrap(name: str, field: NDArray[Any]) -> Any:
        empty = None if name in ("n", "n_clipped") else fields.get("empty")
        return _results.wrap(field, a, axes.kept, empty)

    return as_estimate(fields, parsed, wrap)
