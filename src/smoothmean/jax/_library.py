"""The reductions that the portable form needs, in the shapes that XLA compiles well."""

import math
from collections.abc import Callable, Sequence

import jax
import jax.numpy as jnp
import numpy as np

from smoothmean._for_integrations.array_api import Library
from smoothmean._for_integrations.array_api.library import merge_outermost

Arrays = Sequence[jax.Array]

# On the CPU, XLA runs a reduction on vectors only if it can unroll it, which it does while the rows
# times the operations for each stay small. So rows are reduced a few at a time, in stages.
_ROWS_IN_A_SUM = 16
_ROWS_IN_A_MERGE = {
    1: 16,
    2: 16,
    3: 16,
    4: 8,
    5: 4,
    6: 4,
    7: 2,
    8: 2,
    9: 2,
}  # by the length of the lists
# Each stage adds to the time that compiling takes, and longer slices suit XLA's own reductions.
_MOST_STAGES = 3


def _reduce_in_stages(
    arrays: Arrays, neutral: float, combine: Callable[[Arrays, Arrays], Arrays], most_rows: int
) -> Arrays:
    """Combines the rows of several arrays at once. A row of `neutral` values changes nothing."""
    if len(arrays[0]) <= 2:
        # Plain operations on so few rows fuse with their neighbours, where a reduction would not.
        first, *rest = zip(*arrays, strict=True)
        return combine(first, rest[0]) if rest else first
    if len(arrays) == 1:
        # XLA hands a lone reduction to a library, which cannot fuse it with the steps before, and
        # takes twenty times as long down columns. It keeps a pair for itself, if both are used.
        def combine_twice(first: Arrays, second: Arrays) -> Arrays:
            return [*combine(first[:1], second[:1]), *combine(first[1:], second[1:])]

        return [jnp.maximum(*_reduce_in_stages([*arrays] * 2, neutral, combine_twice, most_rows))]
    start = tuple(np.array(neutral, array.dtype) for array in arrays)

    def reduce(arrays: Arrays, axis: int) -> Arrays:
        reduced: Arrays = jax.lax.reduce(
            tuple(arrays), start, lambda a, b: tuple(combine(a, b)), (axis,)
        )
        return reduced

    while (length := len(arrays[0])) > most_rows:
        groups = math.ceil(length / most_rows)
        rows = math.ceil(length / groups)
        padding = [(0, groups * rows - length, 0)] + [(0, 0, 0)] * (arrays[0].ndim - 1)
        padded = [jax.lax.pad(array, start[0], padding) for array in arrays]
        arrays = reduce([array.reshape(groups, rows, *array.shape[1:]) for array in padded], 1)
    return reduce(arrays, 0)


def _totals(arrays: Arrays) -> Arrays:
    if not 0 < len(arrays[0]) <= _ROWS_IN_A_SUM**_MOST_STAGES:
        return [jnp.sum(array, 0, array.dtype) for array in arrays]

    def add(first: Arrays, second: Arrays) -> Arrays:
        return [a + b for a, b in zip(first, second, strict=True)]

    return _reduce_in_stages(arrays, 0, add, _ROWS_IN_A_SUM)


def _outermost(x: jax.Array, count: int, largest: bool) -> jax.Array:
    most_rows = _ROWS_IN_A_MERGE.get(count, 0)
    if len(x) <= most_rows**_MOST_STAGES:
        # Each value starts as a list of its own, filled up with values that any other beats.
        beaten = -math.inf if largest else math.inf
        lists = [x] + [jnp.full_like(x, beaten)] * (count - 1)

        def merge(first: Arrays, second: Arrays) -> Arrays:
            return merge_outermost(jnp, first, second, count, largest)

        return jnp.stack(_reduce_in_stages(lists, beaten, merge, most_rows))

    values, _ = jax.lax.top_k(jnp.moveaxis(x if largest else -x, 0, -1), count)
    # Once XLA has merged later slices into a top_k, it sorts the whole axis instead. The barrier
    # must not take the indices too: on several devices, that aborts the process inside XLA.
    values = jnp.moveaxis(jax.lax.optimization_barrier(values), -1, 0)  # type: ignore[no-untyped-call]
    return values if largest else -values


LIBRARY = Library(jnp, jax.lax.stop_gradient, _totals, _outermost)
