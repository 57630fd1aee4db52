"""The estimate with its interval."""

from dataclasses import dataclass
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from smoothmean._api.quick import quick_details
from smoothmean._api.reduce_input import reduce_input
from smoothmean._engine.options import MeanOptions, Options
from smoothmean._engine.statistics import DETAILS, Fields
from smoothmean._util.types import Axis


def _show(field: Any) -> str:
    if isinstance(field, np.floating):
        return f"{field:.6g}"
    if isinstance(field, np.ndarray) and not np.ma.isMaskedArray(field):
        return np.array2string(field, precision=6, threshold=8, edgeitems=2)
    return str(field)


@dataclass(frozen=True, eq=False, repr=False)
class Estimate:
    """A value and its interval, as `estimate` returns them.

    All but `confidence` and `guaranteed` have the result's shape. If the interval is not
    guaranteed, `interval` gives a better one.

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
        With ``gentle=True``, √2·scale is the reach, which is infinite among zeros and booleans.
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


def as_estimate(fields: Fields, options: Options) -> Estimate:
    return Estimate(confidence=options.confidence, guaranteed=options.guaranteed, **fields)


def estimate(
    a: Any,
    axis: Axis = None,
    *,
    keepdims: bool = False,
    where: ArrayLike = True,
    **options: Unpack[MeanOptions],
) -> Estimate:
    """`mean` with its center and scale, and an interval that a known moment guarantees.

    Without `second_moment` or `variance`, the interval covers far too rarely on skewed data, and
    is 1.4 times as wide as it need be on Normal data: use `interval`.

    Parameters
    ----------
    a, axis, keepdims, where
        As in `mean`.
    **options
        Those of `mean`.

    Returns
    -------
    Estimate
        Timedeltas are rounded so that the interval only grows.

    Raises
    ------
    ValueError
        If an option is out of range, two options conflict, or the data has NaN and `nan_policy`
        is "raise".
    TypeError
        If `a` does not hold real numbers or timedeltas, or an option is unknown.

    Notes
    -----
    With a known moment the bound is `deviation_bound` [1]. Without, it is the bound for a known
    `variance`, with the sample variance put in.

    References
    ----------
    1. M. J. Holland (2019), Distribution-robust mean estimation via smoothed random
       perturbations.

    Examples
    --------
    >>> import numpy as np
    >>> import smoothmean as sm
    >>> result = sm.estimate(np.arange(100) % 5, variance=2.0)
    >>> print(result.value, result.bound.round(3), result.guaranteed)
    2.0 0.45 True
    """
    if where is True and keepdims is False and (found := quick_details(a, axis, options)):
        return as_estimate(*found)
    return as_estimate(*reduce_input(DETAILS, a, axis, keepdims, where, options))
