"""An interval for the true mean."""

from typing import Any, Literal, NamedTuple, TypeAlias

from numpy.typing import ArrayLike

from smoothmean._api.reduce_input import reduce_input
from smoothmean._engine.interval import interval_at, outliers_for_tails
from smoothmean._engine.options import MeanOptions, NanPolicy, parse_options
from smoothmean._util import checks
from smoothmean._util.types import Axis

IntervalMethod: TypeAlias = Literal["cautious", "tail"]


class Interval(NamedTuple):
    """The ends of an interval for the true mean, as `interval` returns them.

    Attributes
    ----------
    low, high
        Each has the shape and the container of the result of `mean`.

    Examples
    --------
    >>> import smoothmean as sm
    >>> low, high = sm.interval([4.0, 6.0, 5.0, 3.0, 7.0])
    >>> print(low.round(2), high.round(2))
    3.04 6.96
    """

    low: Any
    high: Any

    def __repr__(self) -> str:
        low, high = (f"{end:.6g}" if isinstance(end, float) else repr(end) for end in self)
        return f"Interval(low={low}, high={high})"


def interval(
    a: Any,
    axis: Axis = None,
    *,
    confidence: float = 0.95,
    method: IntervalMethod = "cautious",
    keepdims: bool = False,
    where: ArrayLike = True,
    nan_policy: NanPolicy = "propagate",
    delta: float = 0.01,
    outliers: float = 0,
    workers: int | None = None,
) -> Interval:
    """An interval for the true mean of skewed or heavy-tailed data, in one pass.

    On Normal data it is the t interval, or very nearly. On skewed data it reaches much farther
    along the tail, where the t interval misses. It is approximate: only `estimate` with a known
    moment gives a guarantee. It takes every value as real, so one wild value makes it wide.

    Parameters
    ----------
    a, axis, keepdims, where, nan_policy, workers
        As in `mean`. Dask data gives lazy ends.
    confidence : float
        The nominal coverage, between 0 and 1.
    method : str
        "tail" is far narrower on small samples of skewed data, and mostly covers as often as it
        says. "cautious" covers more often on the very heaviest tails, and is quicker.
    delta, outliers
        The cautious interval holds the value that `mean` gives with these. "tail" takes neither.

    Returns
    -------
    Interval
        `low` and `high`, in float64, or timedeltas rounded outward. Both are NaN where `mean` is
        not finite. Otherwise a sample of one value, or with an infinite one, gives the whole line.

    Raises
    ------
    ValueError
        If an option is out of range, or the data has NaN and `nan_policy` is "raise".
    TypeError
        If `a` does not hold real numbers or timedeltas.

    Notes
    -----
    Let m be the sample mean, e its standard error, g the skewness over √n, r = e/(m − min), and
    q and z the t and Normal quantiles. The cautious upper end is m + e·(max(q, H) + A), where

        H = (3/g)·(1 − ∛(1 − g·(q + g/6)))
        A = 1200·z²·r^1.5·max(g − r, 0) / √max(n, 100)

    H corrects for the skewness that the sample shows [1]. A allows for the values that it missed,
    and was fitted by simulation. The lower end is the mirror image.

    The method "tail" fits a generalized Pareto law to the 8 extreme values of each side [2]. With
    fewer than 20 values it gives the cautious interval.

    References
    ----------
    1. P. Hall (1992), On the removal of skewness by transformation, JRSS B 54(1).
    2. M. Taddy, H. Lopes and M. Gardner (2016), Scalable semiparametric inference for the
       means of heavy-tailed distributions.

    Examples
    --------
    >>> import numpy as np
    >>> import smoothmean as sm
    >>> x = np.random.default_rng(0).lognormal(0, 1.75, 1000)  # the true mean is 4.62
    >>> sm.interval(x)
    Interval(low=3.08447, high=5.06854)
    >>> sm.interval(x, method="tail")
    Interval(low=3.11935, high=5.20539)
    """
    given: MeanOptions = {
        "nan_policy": nan_policy,
        "delta": delta,
        "outliers": outliers,
        "workers": workers,
    }
    method = checks.choice("method", method, IntervalMethod)
    statistic = interval_at(checks.confidence(confidence), method)
    if method == "tail":
        options = parse_options(**given)
        if (options.delta, options.outliers) != (0.01, 0):
            raise ValueError('delta and outliers have no effect with method="tail"; leave them out')
        given["outliers"] = outliers_for_tails(options)
    return Interval(**reduce_input(statistic, a, axis, keepdims, where, given)[0])
