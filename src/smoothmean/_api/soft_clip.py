"""Each value as `mean` counts it."""

from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smoothmean._engine import clipping
from smoothmean._engine.options import NanPolicy, parse_options
from smoothmean._engine.reduction import reduce
from smoothmean._hosts.inputs import Input
from smoothmean._util.types import Axis


def soft_clip(
    a: Any,
    axis: Axis = None,
    *,
    where: ArrayLike = True,
    nan_policy: NanPolicy = "propagate",
    delta: float = 0.01,
    outliers: float = 0,
    gentle: bool = False,
    workers: int | None = None,
) -> Any:
    """The values, drawn in toward their center so that their plain mean is `mean` of `a`.

    Use it to tame a feature, or to see what `mean` does to each value. Do not test clipped values
    for a difference in means: arms of equal mean but different shape would differ. Use `compare`.

    Parameters
    ----------
    a, delta, outliers, gentle, workers
        As in `mean`.
    where : array_like of bool, optional
        Values that it leaves out, like masked ones, come back as they were.
    axis : None, int or tuple of ints
        Each slice along these axes has its own center and scale. By default all values share them,
        so pass ``axis=0`` to clip each column of a frame by itself.
    nan_policy : str
        With "propagate", NaN makes its whole slice NaN. "omit" leaves it where it is, and "raise"
        raises ValueError.

    Returns
    -------
    array_like
        With the shape, the labels and the container of `a`, and the dtype that `mean` gives. It is
        lazy for Dask data.

    Raises
    ------
    ValueError
        If an option is out of range, or the data has NaN and `nan_policy` is "raise".
    TypeError
        If `a` does not hold real numbers or timedeltas.

    Warns
    -----
    ClippingWarning
        If a slice that varies comes back constant, as rare events among zeros may.

    Notes
    -----
    x becomes c + s·ψ((x − c)/s), with the center c and the scale s that `estimate` reports. Order
    is kept, values near c hardly move, and none ends farther than 0.943·s from c.

    With ``gentle=True``, values within the reach come back as they were. One beyond it moves
    toward c, and ends the nearer the farther out it was, so order is not kept.

    Examples
    --------
    >>> import smoothmean as sm
    >>> x = [1.2, 0.8, 1.1, 0.9, 1.0, 1.3, 0.7, 1.0, 1.1, 1e9]
    >>> sm.soft_clip(x).round(2)
    array([1.2 , 0.82, 1.1 , 0.9 , 1.  , 1.28, 0.76, 1.  , 1.1 , 1.37])
    >>> print(sm.soft_clip(x).mean().round(6), sm.mean(x).round(6))
    1.053281 1.053281
    """
    options = parse_options(
        nan_policy=nan_policy, delta=delta, outliers=outliers, gentle=gentle, workers=workers
    )
    data = Input(a, keep_lazy=True)
    axes = data.axes(axis)
    # The warning comes from the terms, which can tell whether a slice has become constant.
    options = data.adapt(options, axes.kept)._replace(is_watched=False)
    if data.is_lazy:
        from smoothmean._dask.clipping import lazy_soft_clip

        return lazy_soft_clip(data, axes, where, options)
    operands, dtype = data.operands(where), data.result_dtype
    statistic = clipping.CENTER_AND_REACH
    # An empty slice has nothing to clip, and so needs no warning.
    fit = reduce(operands, axes, options, statistic, statistic.dtypes(dtype), masked=True)
    center, reach = (np.expand_dims(fit[name], axes.reduced) for name in ("value", "reach"))
    return data.like(clipping.soft_clip(operands, center, reach, dtype, options.gentle))
