"""What the portable form needs of a library, beyond the array API."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

Array: TypeAlias = Any


class Library(NamedTuple):
    """An array API namespace, and the operations that each library does best in its own way.

    The two reductions run down axis 0, and are never differentiated.
    """

    xp: Any
    stop_gradient: Callable[[Array], Array]
    # Zero, with the derivatives of its argument. If that is not finite, it may come back itself.
    change_in: Callable[[Array], Array]
    # The sum of each of several arrays of one shape.
    totals: Callable[[Sequence[Array]], Sequence[Array]]
    # `outermost(x, count, largest)` has the `count` largest or smallest values as its rows, the
    # outermost first. In a slice with NaN, the first row must be NaN on at least one of the sides.
    outermost: Callable[[Array, int, bool], Array]

    def least(self, x: Array) -> Array:
        return self.outermost(x, 1, False)[0]

    def greatest(self, x: Array) -> Array:
        return self.outermost(x, 1, True)[0]

    def places(self, x: Array) -> Array:
        """The numbers of the rows of `x`, from 0, in a shape that broadcasts against it."""
        column = (x.shape[0], *[1] * (x.ndim - 1))
        return self.xp.reshape(self.xp.arange(x.shape[0], device=device_of(x)), column)


def device_of(x: Array) -> Any:
    """None for an array that JAX is tracing, whose compiler places everything itself."""
    return getattr(x, "device", None)


def merge_outermost(
    xp: Any, first: Sequence[Array], second: Sequence[Array], count: int, largest: bool
) -> list[Array]:
    """The `count` outermost values of two lists, each of which has its outermost first.

    It takes only minima and maxima of whole arrays, which compilers fuse and run on vectors. For a
    few values, that is many times quicker than a library's `top_k`, which takes a slice at a time.
    """
    outer, inner = (xp.maximum, xp.minimum) if largest else (xp.minimum, xp.maximum)
    merged = []
    for place in range(min(count, len(first) + len(second))):
        # The values up to this place are the first few of one list and the first few of the other.
        # Each way to share them out has an innermost value, and the right way has the outermost.
        ways = [one[place] for one in (first, second) if place < len(one)]
        for i in range(min(place, len(first))):
            if place - 1 - i < len(second):
                ways.append(inner(first[i], second[place - 1 - i]))
        best = ways[0]
        for way in ways[1:]:
            best = outer(best, way)
        merged.append(best)
    return merged
