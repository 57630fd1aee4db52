"""The drop-ins for np.mean and np.nanmean."""

from typing import Any, Unpack

from numpy.typing import ArrayLike, DTypeLike, NDArray

from smoothmean._api.quick import by_name, quick_mean
from smoothmean._api.reduce_input import reduce_input
from smoothmean._engine.options import EstimatorOptions, NanPolicy
from smoothmean._engine.statistics import VALUE
from smoothmean._math.noise import Noise
from smoothmean._util.types import Axis


def mean(
    a: Any,
    axis: Axis = None,
    dtype: DTypeLike | None = None,
    out: NDArray[Any] | None = None,
    keepdims: bool = False,
    *,
    where: ArrayLike = True,
    nan_policy: NanPolicy = "propagate",
    delta: float = 0.01,
    noise: str | Noise = "mult_b",
    center: ArrayLike = "auto",
    second_moment: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    split: float = 0.5,
    outliers: float = 0,
    gentle: bool = False,
    workers: int | None = None,
) -> Any:
    """A mean whose error has exponential tails under finite variance alone (Holland 2019).

    By default it tunes itself from the data, in one pass, and always clips a little. That suits
    long, heavy-tailed samples. For ordinary data, and for a few values at a time, pass
    ``gentle=True``. Booleans give the plain mean. See docs/guide/limits.md.

    Parameters
    ----------
    a : array_like
        The data. Dask data gives a lazy Dask array; see docs/reference/dask.md.
    dtype : dtype, optional
        The result's type. Sums are always taken in float64.
    axis, out, keepdims, where
        As in `numpy.mean`.
    nan_policy : str
        With "propagate", NaN makes its slice NaN. "omit" leaves it out, and "raise" raises
        ValueError.
    delta : float
        In (0, 0.5). Bounds fail with probability at most 2δ; a smaller δ clips more.
    noise : str or Bernoulli or Normal or Weibull or StudentT
        "mult_b", "mult_g", "mult_w", "mult_s", "add_g", "add_w", "add_s", or a noise object.
    center : str or array_like
        A known center, "auto" to find one from the whole sample, or "split" to estimate one from
        its first part.
    second_moment : array_like, optional
        A known bound on E(X − center)², which fixes the scale and gives a guarantee. Like `center`,
        it broadcasts against the result's shape.
    variance : array_like, optional
        A known bound on the variance, which does the same.
    split : float
        With ``center="split"``, the share of the sample that estimates the center.
    outliers : int or float
        How many more arbitrary values to withstand. At δ = 0.01 the default withstands none of up
        to four values, one of up to eight, and two of more. A number between 0 and 0.5 is a share
        of each slice: ⌊share·n⌋ values.
    gentle : bool
        Give the plain mean unless a value stands far out, and let that value fade. It withstands
        one of three or four values too, but none among zeros. It does not go with a known moment,
        a noise or a split.
    workers : int, optional
        The most threads to use; by default, the process's cores. The result does not depend on it.

    Returns
    -------
    scalar or array
        With the shape and dtype that `numpy.mean` gives, or `out`. An empty slice gives NaN and
        a RuntimeWarning. docs/reference/inputs.md says what other libraries' containers give.

    Raises
    ------
    ValueError
        If an option is out of range, two options conflict, or the data has NaN and `nan_policy`
        is "raise".
    TypeError
        If `a` does not hold real numbers or timedeltas.

    Warns
    -----
    ClippingWarning
        If the default erases all variation from a slice, and ``gentle=True`` would have kept it.

    See Also
    --------
    `interval` gives an interval for the true mean. `estimate` gives the center, the scale, and a
    guaranteed bound if a moment is known.

    Notes
    -----
    The value is c + s·mean(ψ((x − c)/s)), averaged over the noise [1]; see `psi`. By default the
    budget is z = ln(1/δ)/2 + `outliers`, the center c is the mean without the ⌈z⌉ − 1 smallest and
    largest values, and the scale is s = τ/√2, where the knee τ solves Σ min((x − c)²/τ², 1) = z.
    docs/reference/mathematics.md covers small samples and the other options.

    References
    ----------
    1. M. J. Holland (2019), Distribution-robust mean estimation via smoothed random
       perturbations.

    Examples
    --------
    >>> import numpy as np
    >>> import smoothmean as sm
    >>> x = np.array([1.2, 0.8, 1.1, 0.9, 1.0, 1.3, 0.7, 1.0, 1.1, 1e9])
    >>> print(sm.mean(x).round(2), np.mean(x).round())
    1.05 100000001.0
    >>> print(sm.mean(x, gentle=True).round(2), sm.mean([5] * 8 + [1] * 2, gentle=True))
    1.02 4.2
    """
    options = (
        nan_policy,
        delta,
        noise,
        center,
        second_moment,
        variance,
        split,
        outliers,
        gentle,
        workers,
    )
    if (value := quick_mean(a, axis, dtype, out, keepdims, where, options)) is not None:
        return value
    fields, _ = reduce_input(VALUE, a, axis, keepdims, where, by_name(options), dtype, out)
    return fields["value"]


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
    """`mean` of the values that are not NaN, with n counted for each slice.

    Parameters
    ----------
    a, axis, dtype, out, keepdims, where
        As in `mean`. Nulls and NaT count as NaN.
    **options
        Those of `mean`, except `nan_policy`.

    Returns
    -------
    scalar or array
        As from `mean`. A slice with nothing but NaN gives NaN and a RuntimeWarning.

    Raises
    ------
    ValueError
        If an option is out of range, or two options conflict.
    TypeError
        If `a` does not hold real numbers or timedeltas, or an option is unknown.

    Examples
    --------
    >>> import smoothmean as sm
    >>> print(sm.nanmean([2.0, float("nan"), 2.0]))
    2.0
    """
    return mean(a, axis, dtype, out, keepdims, where=where, nan_policy="omit", **options)
