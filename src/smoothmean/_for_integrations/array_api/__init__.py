"""The default and the gentle mean in the operations of the Python array API: the portable form.

Shapes alone decide what runs, and no value is ever read in Python. So the library behind `xp` can
differentiate, batch and compile it, and the data stays on its device.

It takes the C core's two steps. `summary.py` reduces each slice to a few numbers, and `fit.py`
turns those into the estimate. Neither is differentiated: `derivatives.py` adds the derivatives
afterwards, where they are wanted.
"""

import math
import operator
from typing import Any, Literal, TypeAlias

from numpy.exceptions import AxisError

from smoothmean._for_integrations.array_api.budget import Rule, budget_of
from smoothmean._for_integrations.array_api.derivatives import with_derivatives
from smoothmean._for_integrations.array_api.fit import fit_summary
from smoothmean._for_integrations.array_api.library import Array, Library
from smoothmean._for_integrations.array_api.summary import summarize
from smoothmean._util import checks

__all__ = ["Axes", "Library", "NanPolicy", "Rule", "mean", "parse_axes", "parse_rule"]

Axes: TypeAlias = tuple[int, ...]
NanPolicy: TypeAlias = Literal["propagate", "omit"]


def parse_axes(name: str, axis: Any, ndim: int) -> Axes:
    """The reduced axes, ascending."""
    if axis is None:
        return tuple(range(ndim))
    axes = []
    for entry in axis if isinstance(axis, (tuple, list)) else [axis]:
        if isinstance(entry, bool) or not (isinstance(entry, int) or hasattr(entry, "__index__")):
            raise TypeError(checks.must_be(name, "None, an integer or a tuple of integers", axis))
        index = operator.index(entry)
        if not -ndim <= index < ndim:
            raise AxisError(index, ndim, name)
        axes.append(index % ndim)
    if len(set(axes)) < len(axes):
        raise ValueError(checks.must_be(name, "free of repeats", axis))
    return tuple(sorted(axes))


def parse_rule(delta: Any, outliers: Any, gentle: Any, nan_policy: Any) -> Rule:
    if not (isinstance(nan_policy, str) and nan_policy in ("propagate", "omit")):
        accepted = '"propagate" or "omit" (to raise, it would have to wait for the device)'
        raise ValueError(checks.must_be("nan_policy", accepted, nan_policy))
    gentle, omits_nan = checks.flag("gentle", gentle), nan_policy == "omit"
    return Rule(checks.delta(delta), checks.outliers(outliers), gentle, omits_nan)


def mean(library: Library, x: Array, axes: Axes, rule: Rule, *, differentiable: bool) -> Array:
    """The estimates over `axes`, which are dropped.

    `x` has a floating type, which the result keeps. Narrow types are summed as float32. Unless it
    is `differentiable`, the result counts as a constant, and takes much less work.
    """
    xp = library.xp
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    n = math.prod([x.shape[axis] for axis in axes])
    # From here on, each slice runs down axis 0, and what is known of it broadcasts against that.
    slices = xp.reshape(xp.permute_dims(x, (*axes, *kept)), (n, *[x.shape[axis] for axis in kept]))
    if xp.finfo(x.dtype).bits < 32:
        slices = xp.astype(slices, xp.float32)
    if n == 0:
        return xp.astype(xp.sum(slices, axis=0) + math.nan, x.dtype)

    constants = library.stop_gradient(slices)
    summary = summarize(library, constants, budget_of(library, constants, rule))
    fitted = fit_summary(library, summary, rule.gentle)
    value = fitted.value
    if differentiable:
        value = with_derivatives(library, slices, summary, fitted, rule.gentle)
    return xp.astype(value, x.dtype)
