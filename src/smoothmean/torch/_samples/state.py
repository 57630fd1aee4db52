"""What a forward pass can change, saved so that passes can be repeated and undone."""

import operator
import random
from collections.abc import Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from smoothmean.torch import _private

_OF_EVERY_MODULE = frozenset(vars(nn.Module()))


class RandomState:
    """The global generators of PyTorch, Python and NumPy."""

    def __init__(self, device: torch.device) -> None:
        self._device = device
        self._accelerator = None if device.type == "cpu" else getattr(torch, device.type, None)
        self._torch = self._of_torch()
        self._python, self._numpy = random.getstate(), np.random.get_state()  # noqa: NPY002

    def _of_torch(self) -> list[Tensor]:
        if self._accelerator is None:
            return [torch.get_rng_state()]
        return [torch.get_rng_state(), self._accelerator.get_rng_state(self._device)]

    def restore(self) -> None:
        torch.set_rng_state(self._torch[0])
        if self._accelerator is not None:
            self._accelerator.set_rng_state(self._torch[1], self._device)
        random.setstate(self._python)
        np.random.set_state(self._numpy)  # noqa: NPY002

    def was_drawn_from(self) -> bool:
        """Of PyTorch's generators, whose draws depend on the size of the batch."""
        return not all(map(torch.equal, self._torch, self._of_torch()))


def _same(ours: Collection[Any], theirs: Collection[Any]) -> bool:
    return len(ours) == len(theirs) and all(map(operator.is_, ours, theirs))


def _refill(holder: Any, entries: dict[Any, Any]) -> None:
    """TorchScript's holders can only be assigned to."""
    if not _same(holder.values(), entries.values()):
        for key in set(holder.keys()) - entries.keys():
            del holder[key]
        for key, value in entries.items():
            holder[key] = value


def _is_state(tensor: Tensor) -> bool:
    learned = tensor.requires_grad or isinstance(tensor, nn.Parameter)
    return not learned and tensor.layout is torch.strided


class ModuleState:
    """The attributes, buffers and parameters of some modules, and their own lists and dicts.

    A "holder" is any of the dicts in which those live. `_saved` has each holder with its entries at
    the start, and `_expected` has it with the entries that it was last given.
    """

    def __init__(self, modules: Iterable[nn.Module]) -> None:
        holders: list[Any] = []
        self._lists: list[tuple[list[Any], list[Any]]] = []
        for module in modules:
            own = [vars(module)[key] for key in vars(module).keys() - _OF_EVERY_MODULE]
            holders += [
                vars(module),
                *(_private.attribute(module, name) for name in ("_buffers", "_parameters")),
            ]
            holders += [value for value in own if isinstance(value, dict)]
            self._lists += [(value, value.copy()) for value in own if isinstance(value, list)]
        self._saved = [(holder, dict(holder.items())) for holder in holders]
        self._expected = self._saved
        self._tensors = {
            id(value): value
            for _, entries in self._saved
            for value in entries.values()
            if isinstance(value, Tensor) and _is_state(value)
        }
        self._copies: dict[int, Tensor] = {}

    def _set(self, replacements: Mapping[int, Tensor], keep_numbers: bool = False) -> None:
        self._expected = self._saved
        if replacements:
            self._expected = [
                (holder, {key: replacements.get(id(old), old) for key, old in entries.items()})
                for holder, entries in self._saved
            ]
        for holder, entries in self._expected:
            # Plain numbers that the last pass has changed then stay as it left them.
            if keep_numbers and not _same(holder.values(), entries.values()):
                entries = entries | {k: v for k, v in holder.items() if type(v) in (int, float)}
            _refill(holder, entries)
        for held, items in self._lists:
            held[:] = items

    def lend(self, stand_ins: Mapping[int, Tensor], keep_numbers: bool = False) -> None:
        """Goes back to the saved state, with copies of its tensors for a forward pass to change.

        `stand_ins` replace parameters, by id. With `keep_numbers`, a count of calls runs on.
        """
        self._copies = {key: tensor.clone() for key, tensor in self._tensors.items()}
        self._set({**self._copies, **stand_ins}, keep_numbers)

    def has_changed(self) -> bool:
        """Since `lend`. Values are compared, as a change through `.data` leaves no other trace."""
        return not (
            all(_same(holder.values(), entries.values()) for holder, entries in self._expected)
            and all(_same(held, items) for held, items in self._lists)
            and all(torch.equal(copy, self._tensors[key]) for key, copy in self._copies.items())
        )

    def restore(self) -> None:
        self._copies = {}
        self._set({})

    @contextmanager
    def undone_on_error(self) -> Iterator[None]:
        """For a pass that changes the modules' own tensors, and not copies of them."""
        before = {key: tensor.clone() for key, tensor in self._tensors.items()}
        try:
            yield
        except BaseException:
            self.restore()
            for key, tensor in self._tensors.items():
                if not torch.equal(tensor, before[key]):  # some, such as views, cannot be written
                    tensor.copy_(before[key])
            raise
