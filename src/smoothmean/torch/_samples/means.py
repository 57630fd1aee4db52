"""Where and when each parameter's per-sample gradients are averaged."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from smoothmean._for_integrations import Averager
from smoothmean.torch._mean import mean
from smoothmean.torch._samples.gradients import Block, Gradient, joined, on_host
from smoothmean.torch._samples.switches import without_autocast

# On a device, fewer values a call would waste launches, and more would take too much memory.
_VALUES_AT_A_TIME = 1 << 23


def _is_on_host(gradient: Gradient) -> bool:
    return gradient.device.type == "cpu"


class Means:
    """Takes the parameters' gradients as the backward pass yields them, and keeps little of each.

    A whole batch is averaged at once, on its device if it can be and otherwise on the host. Chunks
    wait on the host for the rest of the batch.
    """

    def __init__(self, averager: Averager) -> None:
        self.averager = averager
        options = averager.options_for_tensors
        self._on_device = None if options is None else _DeviceMeans(options)
        self._in_chunks: dict[str, _Chunks] = {}
        self._finished: dict[str, NDArray[Any]] = {}

    def add(self, name: str, gradient: Gradient) -> None:
        if gradient.count < self.averager.count:
            if name not in self._in_chunks:
                self._in_chunks[name] = _Chunks(self.averager, name)
            self._in_chunks[name].add(gradient)
        elif self._on_device is not None and gradient.suits_devices and not _is_on_host(gradient):
            self._on_device.add(name, gradient.blocks(_VALUES_AT_A_TIME))
        else:
            self._finished[name] = gradient.mean_on_host(self.averager, name)

    def finish(self) -> dict[str, Tensor]:
        """The mean of each parameter that has had a gradient, flat or in its shape."""
        while self._in_chunks:  # each is dropped as soon as its mean is known
            name, chunks = self._in_chunks.popitem()
            self._finished[name] = chunks.mean()
        means = {name: torch.from_numpy(array) for name, array in self._finished.items()}
        return means if self._on_device is None else means | self._on_device.finish()


class _Chunks:
    """One parameter's gradients from the chunks so far.

    Compact ones, which are hardly more than activations, are kept as they are. The others are
    formed, and go into a running mean.
    """

    def __init__(self, averager: Averager, name: str) -> None:
        self._averager, self._name = averager, name
        self._kept: list[Gradient] = []
        self._running = averager.start_chunks(name)
        self._samples_in_running = 0

    def add(self, chunk: Gradient) -> None:
        if chunk.is_compact:
            self._kept.append(chunk.holding(*(tensor.cpu() for tensor in chunk.tensors)))
        else:
            self._add_rows(on_host(chunk.rows()))

    def _add_rows(self, rows: NDArray[Any]) -> None:
        self._running.add(rows)
        self._samples_in_running += len(rows)

    def mean(self) -> NDArray[Any]:
        """A model may skip a layer in some chunks. Their samples then have a gradient of 0."""
        count, forms = self._averager.count, {type(chunk) for chunk in self._kept}
        if self._samples_in_running == 0 and len(forms) == 1:
            whole, self._kept = joined(self._kept, count), []
            return whole.mean_on_host(self._averager, self._name)

        # The model branches, and has given one form in one chunk and another in the next. So all
        # become rows, in float64, where a product of two floats cannot overflow.
        for chunk in self._kept:
            wide = (each.double() if each.is_floating_point() else each for each in chunk.tensors)
            self._add_rows(on_host(chunk.holding(*wide).rows()))
        if missing := count - self._samples_in_running:
            self._add_rows(np.broadcast_to(0.0, (missing, *self._averager.shapes[self._name])))
        return self._running.mean()


class _DeviceMeans:
    """Averages blocks where they are, by `smoothmean.torch.mean` with these `options`.

    A call costs a device much the same however small it is, so small blocks wait for each other.
    """

    def __init__(self, options: dict[str, Any]) -> None:
        self._options = options
        self._waiting: list[tuple[str, Block]] = []
        self._means: dict[str, list[Tensor]] = {}  # of each parameter's blocks, in order

    def add(self, name: str, blocks: Iterable[Block]) -> None:
        for block in blocks:
            if not self._can_join_the_waiting(block):
                self._average_the_waiting()
            self._waiting.append((name, block))

    def _can_join_the_waiting(self, block: Block) -> bool:
        together = [block.samples, *(other.samples for _, other in self._waiting)]
        kinds = {(samples.device, samples.dtype) for samples in together}
        return len(kinds) == 1 and sum(map(Tensor.numel, together)) <= _VALUES_AT_A_TIME

    def _average_the_waiting(self) -> None:
        if not self._waiting:
            return
        parts = [block.samples for _, block in self._waiting]
        with without_autocast(parts[0].device):
            samples = parts[0] if len(parts) == 1 else torch.cat(parts, 1)
            robust = mean(samples, 0, **self._options)
        # The estimator would clip a few infinite values, but a gradient must show them.
        flags = torch.cat([block.flags for _, block in self._waiting])
        means = torch.where(flags.isfinite(), robust, flags)
        each = means.split_with_sizes([part.shape[1] for part in parts])
        for (name, _), own in zip(self._waiting, each, strict=True):
            self._means.setdefault(name, []).append(own)
        self._waiting = []

    def finish(self) -> dict[str, Tensor]:
        self._average_the_waiting()
        return {name: torch.cat(parts) for name, parts in self._means.items()}
