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
_ROWS_IN_A_MERGE = {1: 16, 2: 16, 3: 16, 4: 8, 5: 4, 6: 4}  # by the length of the lists
# Each stage adds to the time that compiling takes, and longer slices suit XLA's own reductions.
_MOST_STAGES = 3
# A lone slice has no neighbours to fill vectors with, so stages gain it nothing. A short one gets
# them all the same, since vmap may be hiding its neighbours, as with a gradient for each sample.
_LONGEST_LONE_SLICE_IN_STAGES = 64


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

    def reduce(arrays: Arrays, axis: int) -> Arrays:
        start = tuple(np.array(neutral, array.dtype) for array in arrays)
        reduced: Arrays = jax.lax.reduce(
            tuple(arrays), start, lambda a, b: tuple(combine(a, b)), (axis,)
        )
        return reduced

    def in_stages(arrays: Arrays) -> Arrays:
        return _reduce_in_stages(arrays, neutral, combine, most_rows)

    length, others = len(arrays[0]), arrays[0].shape[1:]
    if length <= most_rows:
        return reduce(arrays, 0)
    # Padding would keep XLA from using vectors, so rows that fill no group are reduced apart.
    divisors = [rows for rows in range(most_rows // 2 + 1, most_rows + 1) if length % rows == 0]
    rows = max(divisors, default=most_rows)
    groups = length // rows
    if length > groups * rows:
        whole = in_stages([array[: groups * rows] for array in arrays])
        return combine(whole, in_stages([array[groups * rows :] for array in arrays]))
    return in_stages(reduce([array.reshape(groups, rows, *others) for array in arrays], 1))


def _suits_stages(x: jax.Array, most_rows: int) -> bool:
    is_long_and_alone = x.size == len(x) > _LONGEST_LONE_SLICE_IN_STAGES
    return 0 < len(x) <= most_rows**_MOST_STAGES and not is_long_and_alone


def _totals(arrays: Arrays) -> Arrays:
    if not _suits_stages(arrays[0], _ROWS_IN_A_SUM):
        return [jnp.sum(array, 0, array.dtype) for array in arrays]

    def add(first: Arrays, second: Arrays) -> Arrays:
        return [a + b for a, b in zip(first, second, strict=True)]

    return _reduce_in_stages(arrays, 0, add, _ROWS_IN_A_SUM)


def _outermost(x: jax.Array, count: int, largest: bool) -> jax.Array:
    most_rows = _ROWS_IN_A_MERGE.get(count, 0)
    if _suits_stages(x, most_rows):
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


@jax.custom_jvp
def _change_in(x: jax.Array) -> jax.Array:
    """Unlike x − stop_gradient(x), this lets the compiler drop whatever serves only to form x."""
    return jnp.zeros_like(x)


_change_in.defjvp(lambda x, change: (_change_in(x[0]), change[0]))

LIBRARY = Library(jnp, jax.lax.stop_gradient, _change_in, _totals, _outermost)
