"""One tensor of the model, as each sender has it: their sizes, and their means.

Everything is done a block at a time, so that no sender's tensor is ever copied whole.
"""

import math
import sys
from collections.abc import Iterator, Sequence
from typing import Any, TypeAlias

import numpy as np

from smoothmean._util.types import Floats
from smoothmean.gradient._senders.libraries import library_of
from smoothmean.gradient._senders.rule import Array

Block: TypeAlias = tuple[Any, ...]  # an index into a tensor

# Below this, a float32 sum of squares may have lost terms that were too small to square.
_LEAST_TRUSTED_SQUARES = 1e-24
# With fewer columns, a stack would cost more in calls than in arithmetic.
_NARROWEST_STACK = 1024


def _blocks(shape: tuple[int, ...], most: int) -> Iterator[Block]:
    """Indices that cut an array into views of at most so many values, whatever its strides."""
    if math.prod(shape) <= most:
        if math.prod(shape):
            yield (None,)  # a new axis, so that even a scalar's block is an array
    elif (in_a_row := math.prod(shape[1:])) <= most:
        rows = most // in_a_row
        for first in range(0, shape[0], rows):
            yield (slice(first, first + rows),)
    else:
        for row in range(shape[0]):
            for rest in _blocks(shape[1:], most):
                yield (row, *rest)


class SentTensor:
    """`leaves` has one leaf for each sender, followed by that of the start if there is one."""

    def __init__(self, leaves: Sequence[Any], names: Sequence[str], senders: int) -> None:
        self._like = leaves[0]
        self._library = library = library_of(leaves[0])
        arrays = []
        for index, (name, leaf) in enumerate(zip(names, leaves, strict=True)):
            own_library = library_of(leaf)
            arrays.append(array := own_library.read(name, leaf))
            traits = [
                ("is", own_library.place, library.place),
                ("has the shape", tuple(array.shape), tuple(arrays[0].shape)),
            ]
            # A server may keep its model in a wider type than its clients send.
            if index < senders:
                traits.append(("has the type", array.dtype, arrays[0].dtype))
            for verb, found, expected in traits:
                if found != expected:
                    raise ValueError(f"{name} {verb} {found}, but {names[0]} {verb} {expected}")

        self._arrays = arrays[:senders]
        self._start = arrays[senders] if len(arrays) > senders else None
        self._shape = tuple(arrays[0].shape)
        self._working_type = library.working_type(arrays[0])
        self.is_floating = library.is_floating(arrays[0])

    def _flat(self, array: Array, block: Block) -> Array:
        return self._library.convert(array[block], self._working_type).reshape(-1)

    def _origin(self, block: Block) -> Array | None:
        """What the senders' values are measured from."""
        if self._start is None:
            return None
        origin = self._flat(self._start, block)
        # A model may hold infinities, as in a mask. Subtracting those would turn them into NaN.
        return self._library.xp.nan_to_num(origin, nan=0.0, posinf=0.0, neginf=0.0)

    def _change(self, sender: int, block: Block, origin: Array | None) -> Array:
        values = self._flat(self._arrays[sender], block)
        return values if origin is None else values - origin

    def mean(self, weights: Floats) -> Any:
        """Senders of weight 0 are not read, as 0 times infinity would be NaN."""
        return self._mean_and_squares(weights, wants_squares=False)[0]

    def mean_and_sizes(self, weights: Floats) -> tuple[Any, list[float]]:
        """`mean`, and the norm of the change of each sender that it read.

        A norm is finite just if all of the values are.
        """
        mean, squares = self._mean_and_squares(weights, wants_squares=True)
        return mean, [
            math.sqrt(total)
            if _LEAST_TRUSTED_SQUARES < total < math.inf
            else self._size_in_any_range(sender)
            for sender, total in squares.items()
        ]

    def _mean_and_squares(
        self, weights: Floats, wants_squares: bool
    ) -> tuple[Any, dict[int, float]]:
        library, shares = self._library, (weights / weights.sum()).tolist()
        senders = np.flatnonzero(weights).tolist()
        squares = dict.fromkeys(senders, 0.0)
        result = library.xp.empty_like(self._arrays[0])
        for block in _blocks(self._shape, library.values_in_a_block):
            origin, shape = self._origin(block), result[block].shape
            total = library.xp.zeros(
                math.prod(shape), dtype=self._working_type, device=result.device
            )
            for sender in senders:
                change = self._change(sender, block, origin)
                library.add_multiple(total, shares[sender], change)
                if wants_squares:
                    squares[sender] += library.sum_of_squares(change)
            if origin is not None:
                total += origin
            total = total.reshape(shape)
            result[block] = total if self.is_floating else self._round(total, block, senders)
        return library.write(result, self._like), squares

    def _size_in_any_range(self, sender: int) -> float:
        """Squares overflow and vanish long before the values do, so this scales them first."""
        size = 0.0
        for block in _blocks(self._shape, self._library.values_in_a_block):
            change = self._change(sender, block, self._origin(block))
            greatest = self._library.number(abs(change).max())
            if not math.isfinite(greatest):
                return greatest
            if greatest > 0:
                # Devices divide by way of the reciprocal, which a tiny number does not have.
                scaled = change / math.sqrt(greatest) / math.sqrt(greatest)
                norm = greatest * math.sqrt(self._library.sum_of_squares(scaled))
                size = math.hypot(size, norm)
        return min(size, sys.float_info.max)

    def _round(self, mean: Array, block: Block, senders: Sequence[int]) -> Array:
        """Where the senders agree, their own value stands, as a float may not hold its digits."""
        library, first = self._library, self._arrays[senders[0]][block]
        agree = first == first
        for sender in senders[1:]:
            agree &= self._arrays[sender][block] == first
        return library.xp.where(agree, first, library.convert(mean.round(), first.dtype))

    def mean_per_coordinate(self, weights: Floats, outliers: float) -> Any:
        """`smoothmean.mean` across the senders whose weight is not 0.

        With unequal weights w, it is c + mean(w·(x − c)) / W, where c = mean(x), as in
        `smoothmean.average`. Here the weights are trusted, so W is their plain mean.
        """
        library, senders = self._library, np.flatnonzero(weights).tolist()
        relative = weights[senders] / weights[senders].mean()
        are_equal = relative.min() == relative.max()
        result = library.xp.empty_like(self._arrays[0])
        multiples = library.xp.asarray(
            relative[:, None], dtype=self._working_type, device=result.device
        )
        # A stack holds no more values than one sender's tensor, unless that is small.
        values = min(library.values_in_a_stack, math.prod(self._shape))
        for block in _blocks(self._shape, max(values // len(senders), _NARROWEST_STACK)):
            stack = library.xp.stack([self._arrays[sender][block] for sender in senders])
            rows = library.convert(stack, self._working_type).reshape(len(senders), -1)
            # The estimator moves with its data, so the start need not be subtracted.
            value = library.robust_mean(rows, outliers)
            if not are_equal:
                rows -= value
                rows *= multiples
                corrected = value + library.robust_mean(rows, outliers)
                value = library.xp.where(library.xp.isfinite(value), corrected, value)
            result[block] = value.reshape(stack.shape[1:])
        return library.write(result, self._like)
