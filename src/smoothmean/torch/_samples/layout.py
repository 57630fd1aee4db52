"""Where each sample lies in the model's outputs, learned from a rehearsal on one row and on two.

The rehearsal also finds the models in which one sample's output depends on another sample.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from smoothmean.torch import _private
from smoothmean.torch._errors import must_come_through
from smoothmean.torch._samples.batch import Batch, tensors_in
from smoothmean.torch._samples.refusals import unsupported

# A model may have a generator of its own, so evidence against it must recur this often.
_CONFIRMATIONS = 8
_CONSTANTS = (type(None), bool, int, float, str)


class Place(NamedTuple):
    """Samples lie along this axis of a batch's output: one after another, or `interleaved`."""

    axis: int
    squeezed: bool = False  # a batch of one lacks the axis
    interleaved: bool = False

    def as_batch(self, of_one: Tensor) -> Tensor:
        return of_one.unsqueeze(self.axis) if self.squeezed else of_one

    @property
    def _sample_axis(self) -> int:
        """Where the samples are, once `axis` is split into them and each one's own entries."""
        return self.axis + 1 if self.interleaved else self.axis

    def joined(self, stacked: Tensor) -> Tensor:
        """From batches of one, stacked along a first axis."""
        return stacked.movedim(0, self._sample_axis).flatten(self.axis, self.axis + 1)

    def one_of_two(self, output: Tensor, which: int) -> Tensor:
        half = output.shape[self.axis] // 2
        pair = torch.unflatten(output, self.axis, (half, 2) if self.interleaved else (2, half))
        return pair.select(self._sample_axis, which)


def _places_by_shape(one: torch.Size, two: torch.Size) -> list[Place]:
    """Those that fit the shapes of an output for one sample and for two, the likeliest first."""
    places = []
    for axis, extent in enumerate(two):
        before, after = two[:axis], two[axis + 1 :]
        if extent == 2 and one == (*before, *after):
            places.append(Place(axis, squeezed=True))
        elif extent % 2 == 0 and one == (*before, extent // 2, *after):
            places.append(Place(axis))
            if extent > 2:  # with one entry for each sample, the two orders are the same
                places.append(Place(axis, interleaved=True))
    return places


def is_inexact(tensor: Tensor) -> bool:
    return tensor.is_floating_point() or tensor.is_complex()


def precision(*tensors: Tensor) -> float:
    """A relative difference beyond this is not rounding."""
    types = [tensor.dtype for tensor in tensors if tensor.is_floating_point()]
    device = tensors[0].device.type
    if torch.amp.is_autocast_available(device) and torch.is_autocast_enabled(device):
        types.append(torch.get_autocast_dtype(device))
    return float(max(torch.finfo(dtype).eps for dtype in [*types, torch.float32]) ** 0.5)


def differ(a: Tensor, b: Tensor, share: float = 0.0, margin: float = 0.0) -> bool:
    """By more than rounding, and than this share of a's largest entry, plus the margin."""
    if not is_inexact(a) or a.numel() == 0:
        return False
    a, b = a.detach(), b.detach()
    size = float(a.abs().nan_to_num_(0, 0).max())
    return float((a - b).abs().nan_to_num_(0).max()) > max(share, precision(a)) * size + margin


class Layout(NamedTuple):
    """For each tensor among the outputs, in order, its place; None where it has no sample axis."""

    places: list[Place | None]
    is_known: bool  # the model takes batches, and returns tensors in containers that can be rebuilt

    @property
    def is_by_sample(self) -> bool:
        return self.is_known and None not in self.places


def _unlike_the_first(batch: Batch) -> int:
    """The last row that differs from the first, if any does. Twins would show no dependence."""
    tensors = tensors_in(batch.inputs)
    rows = range(batch.size - 1, 0, -1)
    return next((i for i in rows if not all(torch.equal(t[0], t[i]) for t in tensors)), 0)


class _Rehearsal:
    """Runs the model on a `pair` of rows, alone and together, and remembers what it gave."""

    def __init__(self, rehearse: Callable[[Batch], tuple[Any, bool]], batch: Batch) -> None:
        self._rehearse, self._batch = rehearse, batch
        self._latest: dict[tuple[int, ...], list[Tensor]] = {}
        self.is_random = self.is_opaque = False
        self.pair = 0, _unlike_the_first(batch)

    def on(self, *rows: int, again: bool = False) -> list[Tensor]:
        """The output tensors for a batch of these rows."""
        if again or rows not in self._latest:
            outputs, self.is_random = self._rehearse(self._batch.rows(list(rows)))
            leaves = _private.tree_leaves(outputs)
            self.is_opaque = not all(isinstance(leaf, (Tensor, *_CONSTANTS)) for leaf in leaves)
            self._latest[rows] = [leaf.detach() for leaf in leaves if isinstance(leaf, Tensor)]
        return self._latest[rows]

    def _depends_on_the_batch(self, index: int, place: Place, again: bool) -> bool:
        """Both are tried, as a recurrence along the wrong axis leaves the first as it was."""
        return any(self._depends_on_the_other(index, place, which, again) for which in (0, 1))

    def _depends_on_the_other(self, index: int, place: Place, which: int, again: bool) -> bool:
        row, both = self.pair[which], self.on(*self.pair, again=again)[index]
        alone = place.as_batch(self.on(row, again=again)[index])
        paired = place.one_of_two(both, which)
        if alone.shape != paired.shape or not differ(alone, paired):
            return False
        # A difference may come from the batch's size alone. But batches of one size round alike,
        # and draw the same random numbers, so the row is also tried beside a copy of itself.
        twins = self.on(row, row, again=again)[index]
        if twins.shape != both.shape:
            return False
        if differ(paired, place.one_of_two(twins, which)):
            return True
        # The other row does not matter. The size still may, as in x / len(x), and a difference of
        # a tenth is then more than rounding can explain.
        return not self.is_random and differ(alone, paired, 0.1, precision(alone))

    def place(self, index: int) -> Place | None:
        """Of this output: the first place at which a sample is the same alone and in a pair."""
        places = _places_by_shape(self.on(0)[index].shape, self.on(*self.pair)[index].shape)
        for place in places:
            trials = range(1 + _CONFIRMATIONS)
            if not all(self._depends_on_the_batch(index, place, trial > 0) for trial in trials):
                return place
        # If the output changes from run to run anyway, its differences prove nothing.
        if places and self._repeats(index):
            raise unsupported(
                "the model's output for one sample depends on the rest of the batch, so a sample "
                "has no gradient of its own"
            )
        return places[0] if places else None

    def _repeats(self, index: int) -> bool:
        first = self.on(*self.pair)[index]
        repeats = (self.on(*self.pair, again=True)[index] for _ in range(_CONFIRMATIONS))
        return not any(differ(first, repeat) for repeat in repeats)


def find_layout(rehearse: Callable[[Batch], tuple[Any, bool]], batch: Batch) -> Layout:
    """`rehearse` gives the model's outputs, and whether it drew random numbers for them."""
    rehearsal = _Rehearsal(rehearse, batch)
    try:
        count, other_count = (len(rehearsal.on(row)) for row in rehearsal.pair)
    except Exception as error:
        if must_come_through(error):
            raise
        rehearse(batch.copy())  # raises the model's own error, if it takes no batch at all
        raise unsupported(f"the model fails on a batch of one sample ({error})") from error
    try:
        takes_batches = len(rehearsal.on(*rehearsal.pair)) == count == other_count
    except Exception as error:
        if must_come_through(error):
            raise
        takes_batches = False
    if not takes_batches:
        return Layout([None] * count, False)
    return Layout([rehearsal.place(index) for index in range(count)], not rehearsal.is_opaque)
