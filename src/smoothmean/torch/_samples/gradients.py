"""The three forms of one parameter's per-sample gradients: `Rows`, `Outer` and `Lookups`.

A form knows all that depends on it: how to form its rows, and how to have them averaged without
doing so. `means.py` decides where and when that happens.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any, NamedTuple, Self

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from smoothmean._for_integrations import VALUES_IN_A_BLOCK, Averager
from smoothmean.torch._samples.switches import without_autocast


class Block(NamedTuple):
    """Some neighbouring coordinates of a parameter, on its device."""

    samples: Tensor  # with a column for each coordinate
    # For each coordinate, a number that is finite if all its samples are, and else their mean.
    flags: Tensor

    @classmethod
    def of(cls, samples: Tensor) -> Self:
        least, greatest = samples.aminmax(dim=0)
        return cls(samples, least / 2 + greatest / 2)


class Gradient(ABC):
    """The gradients of one parameter for each of n samples."""

    # Whether `blocks` can form the samples on a device at a bearable cost.
    suits_devices = True

    @property
    @abstractmethod
    def tensors(self) -> tuple[Tensor, ...]:
        """What it is made of. The first axis of each numbers the samples."""

    @property
    def count(self) -> int:
        return len(self.tensors[0])

    @property
    def device(self) -> torch.device:
        return self.tensors[0].device

    @property
    @abstractmethod
    def is_compact(self) -> bool:
        """Whether it is worth keeping as it is until the rest of the batch has come."""

    @classmethod
    @abstractmethod
    def sum_of(cls, uses: Sequence[Self]) -> "Gradient":
        """Of several uses of a parameter, by the same samples."""

    @abstractmethod
    def holding(self, *tensors: Tensor) -> Self:
        """The same form around other tensors."""

    @abstractmethod
    def rows(self) -> Tensor:
        """The gradients themselves, stacked along a first axis."""

    @abstractmethod
    def mean_on_host(self, averager: Averager, name: str) -> NDArray[Any]:
        """The robust mean, by the C core."""

    def blocks(self, values: int) -> Iterator[Block]:
        """All the coordinates in C order, in blocks that have about this many values."""
        rows = self.rows().reshape(self.count, -1)
        width = max(values // self.count, 1)
        for first in range(0, max(rows.shape[1], 1), width):  # an empty parameter has a block too
            yield Block.of(rows[:, first : first + width])


@dataclass(frozen=True)
class Rows(Gradient):
    """Any layer's: sample i has stacked[i]."""

    stacked: Tensor

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return (self.stacked,)

    @property
    def is_compact(self) -> bool:
        return False

    @classmethod
    def sum_of(cls, uses: Sequence[Gradient]) -> Gradient:
        return cls(reduce(torch.add, (use.rows() for use in uses)))

    def holding(self, *tensors: Tensor) -> Self:
        return type(self)(*tensors)

    def rows(self) -> Tensor:
        return self.stacked

    def mean_on_host(self, averager: Averager, name: str) -> NDArray[Any]:
        return averager.of_rows(name, on_host(self.stacked))


@dataclass(frozen=True)
class Outer(Gradient):
    """A dense layer's: sample i has the sum over t of the terms left[i, t] ⊗ right[i, t]."""

    left: Tensor
    right: Tensor

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.left, self.right

    @property
    def terms(self) -> int:
        return self.left.shape[1]

    @property
    def is_compact(self) -> bool:
        return self.terms == 1

    @classmethod
    def sum_of(cls, uses: Sequence[Self]) -> Gradient:
        outer = cls(*_side_by_side(uses))
        height, width = outer.left.shape[2], outer.right.shape[2]
        saves_memory = 0 < outer.terms * (height + width) < height * width
        return outer if outer.terms == 1 or saves_memory else Rows(outer.rows())

    def holding(self, *tensors: Tensor) -> Self:
        return type(self)(*tensors)

    def rows(self) -> Tensor:
        with without_autocast(self.device):
            return self.left.mT @ self.right

    def _parts(self, values: int) -> Iterator[tuple[slice, "Outer"]]:
        """A few rows of the weight at a time, whose samples have about this many values.

        Each part reads all of `right`, so it is never smaller than that.
        """
        height, width = self.left.shape[2], self.right.shape[2]
        step = max(values // max(self.count * width, 1), self.terms)
        for first in range(0, max(height, 1), step):
            part = slice(first, first + step)
            yield part, Outer(self.left[:, :, part], self.right)

    def mean_on_host(self, averager: Averager, name: str) -> NDArray[Any]:
        if self.terms == 1:
            return averager.of_outer(name, on_host(self.left[:, 0]), on_host(self.right[:, 0]))
        # The C core has no kernel for a sum of products, so these are formed, a part at a time.
        means = [
            averager.of_rows(name, on_host(outer.rows()), part)
            for part, outer in self._parts(VALUES_IN_A_BLOCK)
        ]
        return np.concatenate(means)

    def blocks(self, values: int) -> Iterator[Block]:
        if self.terms > 1:
            for _, outer in self._parts(values):
                yield Block.of(outer.rows().flatten(1))
            return
        # As on the host, a product that overflows counts as finite, and is clipped like any other.
        # So only the factors can tell which coordinates are truly not finite.
        largest, right_signs = torch.finfo(self.left.dtype).max, _signs(self.right[:, 0])
        for _, outer in self._parts(values):
            samples = (outer.left.mT * outer.right).flatten(1).clamp_(-largest, largest)
            with without_autocast(self.device):  # in float16, 65,520 signs add up to infinity
                flags = _signs(outer.left[:, 0]).T @ right_signs
            yield Block(samples, flags.flatten())


@dataclass(frozen=True)
class Lookups(Gradient):
    """An embedding's: sample i has each values[i, t] added to row words[i, t] of a table."""

    words: Tensor
    values: Tensor
    height: int

    # The n tables are nearly all zeros, and only the host can cheaply pick out the rest.
    suits_devices = False

    @property
    def tensors(self) -> tuple[Tensor, ...]:
        return self.words, self.values

    @property
    def is_compact(self) -> bool:
        return True

    @classmethod
    def sum_of(cls, uses: Sequence[Self]) -> Gradient:
        return uses[0].holding(*_side_by_side(uses))

    def holding(self, *tensors: Tensor) -> Self:
        words, values = tensors
        return type(self)(words, values, self.height)

    def rows(self) -> Tensor:
        table = self.values.new_zeros(self.count, self.height, self.values.shape[2])
        return table.scatter_add_(1, self.words[..., None].expand_as(self.values), self.values)

    def mean_on_host(self, averager: Averager, name: str) -> NDArray[Any]:
        return averager.of_lookups(name, on_host(self.words), on_host(self.values))


def total(uses: Sequence[Gradient]) -> Gradient:
    """The sum over a parameter's uses. Only rows can hold the sum of two different forms."""
    sums = []
    for form in (Rows, Outer, Lookups):
        alike: list[Any] = [use for use in uses if type(use) is form]
        if alike:
            sums.append(form.sum_of(alike))
    return sums[0] if len(sums) == 1 else Rows.sum_of(sums)


def joined(chunks: Sequence[Gradient], count: int) -> Gradient:
    """Compact chunks of one form, one after another, and then zeros up to `count` samples.

    A chunk with fewer terms than another is filled up with zeros too, which add nothing.
    """
    wholes = []
    for pieces in zip(*(chunk.tensors for chunk in chunks), strict=True):
        terms = max(piece.shape[1] for piece in pieces)
        whole, first = pieces[0].new_zeros(count, terms, *pieces[0].shape[2:]), 0
        for piece in pieces:
            whole[first : first + len(piece), : piece.shape[1]] = piece
            first += len(piece)
        wholes.append(whole)
    return chunks[0].holding(*wholes)


def _side_by_side(uses: Sequence[Gradient]) -> Sequence[Tensor]:
    """Their tensors, with the terms of one use after those of another."""
    if len(uses) == 1:
        return uses[0].tensors
    return [torch.cat(pieces, 1) for pieces in zip(*(use.tensors for use in uses), strict=True)]


def _signs(tensor: Tensor) -> Tensor:
    """Small where the tensor is finite, so that a sum of these is non-finite only if a term is."""
    return torch.where(tensor.isfinite(), tensor.sign(), tensor)


def on_host(tensor: Tensor) -> NDArray[Any]:
    return tensor.numpy(force=True)


def widened(tensor: Tensor, scale: float = 1.0) -> Tensor:
    """Over `scale`, and at least float32, in which a sample's gradient cannot overflow as soon."""
    tensor = tensor.to(torch.promote_types(tensor.dtype, torch.float32))
    return tensor if scale == 1 else tensor / scale
