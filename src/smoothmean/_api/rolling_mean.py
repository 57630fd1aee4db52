"""The default or the gentle mean over a moving window."""

from functools import partial
from typing import Any

import numpy as np

from smoothmean._engine.options import parse_options
from smoothmean._engine.rolling import Rolling, roll
from smoothmean._hosts.contents import with_nan
from smoothmean._hosts.inputs import Input
from smoothmean._hosts.lazy import is_frame
from smoothmean._util import checks
from smoothmean._util.warn import warn_caller


class _DefaultAxis(int):
    """Equal to the int, but tells that the caller named no axis."""


_LAST_AXIS = _DefaultAxis(-1)


def rolling_mean(
    a: Any,
    window: int,
    axis: int = _LAST_AXIS,
    *,
    min_count: int | None = None,
    delta: float = 0.01,
    outliers: float = 0,
    gentle: bool = False,
    workers: int | None = None,
) -> Any:
    """`nanmean` of the trailing window at each position along an axis.

    The conventions are those of `bottleneck.move_mean`. A wild value leaves no trace once it has
    left the window. See docs/guide/tables.md.

    Parameters
    ----------
    a : array_like
        Any data that `mean` takes. NaN, nulls and masked values are left out of each window.
    window : int
        How many positions a window covers, its own included. It may exceed the axis's length.
    axis : int
        The axis along which the window moves. Pass 0 to move down the rows of a frame.
    min_count : int, optional
        A window with fewer values gives NaN. From 1 to `window`, which is the default.
    delta : float
        In (0, 0.5). A smaller δ clips more.
    outliers : int or float
        How many more arbitrary values to withstand in each window, as in `mean`. Between 0 and 0.5
        it is a share of the values in the window.
    gentle : bool
        As in `mean`. Short windows usually want it, and so do series with many zeros.
    workers : int, optional
        The most threads to use; by default, the process's cores. The result does not depend on it.

    Returns
    -------
    array_like
        Of the shape and container of `a`, and of the type that `mean` gives. A masked array is
        masked where the result is NaN. Dask data gives a lazy result.

    Raises
    ------
    TypeError
        If `a` does not hold real numbers or timedeltas, or an argument has the wrong type.
    ValueError
        If an argument is out of range, or a frame has too few columns for any window across them.

    Warns
    -----
    RuntimeWarning
        If `a` is a frame and `axis` is not given, as the window then moves across the columns.
    ClippingWarning
        If the default erases all variation from a window, and ``gentle=True`` would have kept it.

    Notes
    -----
    Entry i is ``nanmean(a[max(i - window + 1, 0) : i + 1])``, to rounding.

    References
    ----------
    M. J. Holland (2019), Distribution-robust mean estimation via smoothed random perturbations.

    Examples
    --------
    >>> import smoothmean as sm
    >>> sm.rolling_mean([1, 2, 3, 4, 5, 6, 1e200, 8, 9], 5).round(1)
    array([nan, nan, nan, nan, 3. , 4. , 5.3, 6.7, 8.1])
    """
    window = checks.whole("window", window, 1)
    min_count = checks.whole("min_count", window if min_count is None else min_count, 1)
    if min_count > window:
        raise ValueError(checks.must_be("min_count", f"at most the window of {window}", min_count))
    options = parse_options(delta=delta, outliers=outliers, gentle=gentle, workers=workers)
    if isinstance(axis, bool) or not isinstance(axis, int | np.integer):
        raise TypeError(checks.must_be("axis", "an int", axis))
    data = Input(a, keep_lazy=True)
    axes = data.axes(int(axis))
    (along,), options = axes.reduced, data.adapt(options, axes.kept)
    # The default axis is NumPy's, which users of pandas' `rolling` do not expect.
    if along == 1 and (is_frame(a) or data.adapter.columns(a)):
        if 0 < data.shape[1] < min_count:
            raise ValueError(
                f"the window moves across the frame's {data.shape[1]} columns, too few for "
                f"{min_count} values; pass axis=0 to move it down the rows"
            )
        if axis is _LAST_AXIS and window > 1:
            warn_caller(
                "rolling_mean moves its window across the columns of this frame; pass axis=0 to "
                "move it down the rows, as pandas does, or axis=1 to keep this result"
            )
    if not data.is_lazy:
        return _roll(data, along, Rolling(window, min_count, options))
    from smoothmean._dask.graphs import for_tasks
    from smoothmean._dask.rolling import with_overlap

    of_chunk = partial(_roll_chunk, along, Rolling(window, min_count, for_tasks(options)))
    return with_overlap(of_chunk, a, along, window - 1)


def _roll(data: Input, axis: int, rolling: Rolling) -> Any:
    operands = data.operands()
    result = roll(with_nan(operands.values, operands.hidden), axis, rolling, data.result_dtype)
    masked = operands.hidden is not None or data.masks_result
    return data.like(result, np.isnan(result) if masked else None)


def _roll_chunk(axis: int, rolling: Rolling, chunk: Any) -> Any:
    return _roll(Input(chunk), axis, rolling)
