"""The default estimator in the operations of the Python array API.

Shapes alone decide what runs, and no value is ever read in Python. So the library behind `xp` can
differentiate, batch and compile it, and the data stays on its device.

Order statistics only sort the values into kinds: trimmed or not, clipped or not. Derivatives flow
through sums over all the values, so that equal values get equal derivatives.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

from numpy.exceptions import AxisError

from smoothmean._math.budget import budget, trimmed
from smoothmean._math.psi import KNEE
from smoothmean._util import checks

Array: TypeAlias = Any
Axes: TypeAlias = tuple[int, ...]

# In units of the spread, this lies beyond any knee, and its square is still a float32.
_FAR = 2.0**50
# Backward passes carry multiples of the unit, which therefore stays this far below overflow.
_HEADROOM = 2.0**16


class Library(NamedTuple):
    """An array API namespace, and the two operations that the standard lacks."""

    xp: Any
    largest: Callable[[Array, int], Array]  # so many along the last axis, descending
    stop_gradient: Callable[[Array], Array]


def parse_axes(name: str, axis: Any, ndim: int) -> Axes:
    """The reduced axes, ascending."""
    if axis is None:
        return tuple(range(ndim))
    axes = []
    for entry in axis if isinstance(axis, (tuple, list)) else [axis]:
        if isinstance(entry, bool) or not hasattr(entry, "__index__"):
            raise TypeError(checks.must_be(name, "None, an integer or a tuple of integers", axis))
        index = operator.index(entry)
        if not -ndim <= index < ndim:
            raise AxisError(index, ndim, name)
        axes.append(index % ndim)
    if len(set(axes)) < len(axes):
        raise ValueError(checks.must_be(name, "free of repeats", axis))
    return tuple(sorted(axes))


def mean(
    library: Library, x: Array, axes: Axes, keepdims: bool, delta: float, outliers: float
) -> Array:
    """`x` has a floating type, which the result keeps. Narrow types are summed as float32."""
    xp = library.xp
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    shape = [x.shape[axis] for axis in kept]
    n = math.prod([x.shape[axis] for axis in axes])
    slices = xp.reshape(xp.permute_dims(x, (*kept, *axes)), (*shape, n))
    if xp.finfo(x.dtype).bits < 32:
        slices = xp.astype(slices, xp.float32)

    if n == 0:
        value = _total(xp, slices) + math.nan
    else:
        log_delta = -math.log(delta)
        z, k = budget(log_delta, outliers, n), trimmed(log_delta, outliers, n)
        value = _mean_of_any(library, slices, z, k)
    if keepdims:
        shape = [1 if axis in axes else x.shape[axis] for axis in range(x.ndim)]
    return xp.reshape(xp.astype(value, x.dtype), tuple(shape))


def _total(xp: Any, x: Array) -> Array:
    return xp.sum(x, axis=-1, keepdims=True)


def _mean_of_any(library: Library, x: Array, z: float, k: int) -> Array:
    """NaN, or more than k infinities, leave a slice its plain mean, and that mean's derivatives."""
    xp, fixed = library.xp, library.stop_gradient(x)
    # NaN counts as the largest value, so both kinds show among the k + 1 ends of each side.
    ends = xp.concat([-library.largest(-fixed, k + 1), library.largest(fixed, k + 1)], axis=-1)
    defeated = xp.any(xp.isnan(ends), axis=-1, keepdims=True) | (_total(xp, xp.isinf(ends)) > k)
    x_or_0, ends = xp.where(defeated, 0.0, x), xp.where(defeated, 0.0, ends)
    # Divided first, so that finite values cannot overflow against the infinities.
    plain = _total(xp, x / x.shape[-1])
    return xp.where(defeated, plain, _self_tuned_mean(library, x_or_0, ends, z, k))


def _self_tuned_mean(library: Library, x: Array, ends: Array, z: float, k: int) -> Array:
    """`ends` has the k + 1 least values and then the k + 1 greatest, the outermost first."""
    xp, n = library.xp, x.shape[-1]
    extremes = xp.concat([ends[..., :k], ends[..., k + 1 : -1]], axis=-1)
    low, high = ends[..., k : k + 1], ends[..., -1:]
    in_bulk = _share_in_bulk(xp, library.stop_gradient(x), low, high, extremes)

    frame = _frame(library, low, high, extremes)
    measured = frame.measure(xp, x)
    center = _total(xp, in_bulk * measured) / (n - 2 * k)
    distances = measured - center
    squares = distances * distances
    knee_squared = _knee_squared(
        library, squares, in_bulk, (frame.measure(xp, extremes) - center) ** 2, z, k
    )
    # A knee of 0 gives the center. Any other stands in for it, to keep the derivatives finite.
    varies = knee_squared > 0
    scale = xp.sqrt(xp.where(varies, knee_squared, 1.0)) / KNEE
    u = xp.clip(distances / scale, -KNEE, KNEE)
    correction = scale / n * (_total(xp, u) - _total(xp, u**3) / 6)
    return frame.restore(center + xp.where(varies, correction, 0.0))


def _share_in_bulk(xp: Any, x: Array, low: Array, high: Array, extremes: Array) -> Array:
    """Each value's weight in the trimmed mean. Values tied at an end share what is left there."""
    share = xp.clip(x, low, high) == x
    for end in (low, high):
        at_end = x == end
        ties = _total(xp, at_end)
        left = ties - _total(xp, extremes == end)
        share = xp.where(at_end, xp.astype(left, x.dtype) / xp.astype(ties, x.dtype), share)
    return share


class _Frame(NamedTuple):
    """An origin and a unit for each slice. The estimate moves with both, so they are constants."""

    origin: Array
    shrink: Array  # ½ where a distance from the origin could overflow, else 1
    unit: Array  # of shrunk distances

    def offsets(self, x: Array) -> Array:
        return x * self.shrink - self.origin * self.shrink

    def measure(self, xp: Any, x: Array) -> Array:
        return xp.clip(self.offsets(x) / self.unit, -_FAR, _FAR)

    def restore(self, measured: Array) -> Array:
        return self.origin + measured * self.unit / self.shrink


def _frame(library: Library, low: Array, high: Array, extremes: Array) -> _Frame:
    """One in which the knee is near 1 or above, so that no square that matters leaves the range."""
    xp = library.xp
    # The point of the bulk's range that is nearest to 0 makes no value of the bulk larger.
    origin = xp.clip(xp.zeros_like(low), low, high)
    one = xp.ones_like(origin)
    frame = _Frame(origin, xp.where(xp.abs(origin) > 1, 0.5, one), one)
    ends = xp.concat([extremes, low, high], axis=-1)
    # The greatest distance but for the k that may be clipped.
    spread = library.largest(xp.abs(frame.offsets(ends)), ends.shape[-1] // 2)[..., -1:]
    # Compilers divide by way of the reciprocal, and flush denormal numbers to 0.
    tiny = float(xp.finfo(origin.dtype).smallest_normal)
    unit = xp.clip(spread, tiny, 1 / (tiny * _HEADROOM))
    return _Frame(origin, frame.shrink, xp.where(spread > 0, unit, one))


def _knee_squared(
    library: Library, squares: Array, in_bulk: Array, extreme_squares: Array, z: float, k: int
) -> Array:
    """τ²: the least, over j, of the sum of all but the j largest squares, divided by z − j."""
    xp, stop_gradient = library.xp, library.stop_gradient
    bulk = _total(xp, in_bulk * stop_gradient(squares))
    ascending = -library.largest(-stop_gradient(extreme_squares), 2 * k)
    sums = xp.cumulative_sum(xp.concat([bulk, ascending], axis=-1), axis=-1)[..., k:]
    # From j = k down. z − k is formed in Python, as it may be far below z's rounding in float32.
    remaining = (xp.cumulative_sum(xp.ones_like(sums), axis=-1) - 1) + (z - k)
    least = xp.min(sums / remaining, axis=-1, keepdims=True)

    # The same quotient again, for its derivatives alone. A value at the knee is inside it.
    reach = least * (1 + 4 * float(xp.finfo(least.dtype).eps))
    inside = _total(xp, xp.where(stop_gradient(squares) > reach, 0.0, squares))
    spare = xp.astype(xp.clip(k - _total(xp, ascending > reach), 0, None), least.dtype)
    return least + (inside - stop_gradient(inside)) / (spare + (z - k))
