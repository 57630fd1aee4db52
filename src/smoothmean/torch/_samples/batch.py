"""Inputs and targets, with a row for each sample."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple, Self

from torch import Tensor

from smoothmean._util import checks


def map_tensors(change: Callable[[Tensor], Any], data: Any) -> Any:
    """Applies `change` to the tensors in nested tuples, lists and dicts, and keeps the rest."""
    if isinstance(data, Tensor):
        return change(data)
    if isinstance(data, Mapping):
        return {key: map_tensors(change, item) for key, item in data.items()}
    if isinstance(data, tuple | list):
        items = [map_tensors(change, item) for item in data]
        # A named tuple takes its items one by one, unless it is built by `_make`.
        return data._make(items) if hasattr(data, "_make") else type(data)(items)
    return data


def tensors_in(data: Any) -> list[Tensor]:
    found: list[Tensor] = []
    map_tensors(found.append, data)
    return found


class Batch(NamedTuple):
    inputs: Any
    targets: Any
    size: int

    @classmethod
    def checked(cls, inputs: Any, targets: Any) -> Self:
        accepted = "a tensor, or a tuple or dict of tensors"
        if not tensors_in(inputs):
            raise TypeError(checks.must_be("inputs", accepted, inputs))
        if targets is not None and not tensors_in(targets):
            raise TypeError(checks.must_be("targets", f"None, {accepted}", targets))
        shapes = [tuple(tensor.shape) for tensor in tensors_in((inputs, targets))]
        if () in shapes or len({shape[0] for shape in shapes}) > 1:
            raise ValueError(
                f"inputs and targets must have one row for each sample, got shapes {shapes}"
            )
        return cls(inputs, targets, shapes[0][0])

    def tensors(self) -> list[Tensor]:
        return tensors_in((self.inputs, self.targets))

    def holding(self, tensors: Iterable[Tensor], size: int) -> "Batch":
        """The same structure around other tensors."""
        others = iter(tensors)
        inputs, targets = map_tensors(lambda _: next(others), (self.inputs, self.targets))
        return Batch(inputs, targets, size)

    def rows(self, chosen: range | list[int]) -> "Batch":
        """A list gives copies, which a model may then change in place."""
        index = slice(chosen.start, chosen.stop) if isinstance(chosen, range) else chosen
        return self.holding((tensor[index] for tensor in self.tensors()), len(chosen))

    def copy(self) -> "Batch":
        return self.holding((tensor.clone() for tensor in self.tensors()), self.size)

    def chunks(self, size: int) -> list["Batch"]:
        if size >= self.size:
            return [self]
        firsts = range(0, self.size, size)
        return [self.rows(range(first, min(first + size, self.size))) for first in firsts]
