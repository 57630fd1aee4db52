"""Weighs this rank's gradient against the other ranks', just before they are summed."""

import gc
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import torch
import torch.distributed as dist
from torch import Tensor

from smoothmean._for_integrations import Record
from smoothmean.torch import _private
from smoothmean.torch._ranks.log import Log

# Below this, a float32 norm may have lost terms that were too small to square.
_LEAST_TRUSTED_NORM = 1e-12


class Referee:
    """`groups` has the process group of each axis of the grid of ranks, and `ranks` the global
    rank at each place of that grid, row by row."""

    def __init__(
        self,
        groups: Sequence["dist.ProcessGroup"],
        ranks: list[int],
        device: torch.device,
        reach: float,
    ) -> None:
        self._groups, self._own_place = groups, ranks.index(dist.get_rank())
        self.count = len(ranks)
        # The rule is some hundred operations on tiny tables, which NumPy does far more quickly.
        self._xp: Any = np if _can_be_read_at_once(device) else torch
        zeros = self._as_table(torch.zeros(1, self.count, dtype=torch.float32, device=device))
        self._record = Record(self._xp, zeros, reach)
        self.log = Log(self._xp, zeros, ranks, self._record)
        self._parts_seen: set[int] = set()
        self._has_loss_scaler: bool | None = None

    def _as_table(self, tensor: Tensor) -> Any:
        return tensor.numpy() if self._xp is np else tensor

    @np.errstate(all="ignore")
    def weigh(
        self,
        part: int,
        layout: Hashable,
        tensors: list[Tensor],
        total: float,
        is_counted: bool = True,
    ) -> None:
        """Multiplies each tensor, in place, by this rank's share of `total`.

        A gradient comes in numbered parts, whose `layout` changes if they hold other tensors. A
        rank that is not counted gets no share, and leaves all of it to the others.
        """
        if not tensors:
            return
        # Nothing public marks the end of a step, but a part that comes again begins the next one.
        if part in self._parts_seen:
            self._parts_seen.clear()
            self._record.end_step()
            self.log.end_step()
        self._parts_seen.add(part)

        own = torch.nn.functional.pad(_sizes(tensors), (0, 1), value=is_counted)
        table = self._as_table(self._gather(own))
        sizes, counted = table[:-1], table[-1]
        if self._has_loss_scaler is None:
            self._has_loss_scaler = _is_a_loss_scaler_in_use()
        factors = self._record.judge(layout, sizes, self._has_loss_scaler)
        self.log.add(factors, is_broken=~self._xp.isfinite(sizes))

        weights = factors * counted
        _multiply(tensors, total * weights[:, self._own_place] / weights.sum(axis=1))

    def _gather(self, own: Tensor) -> Tensor:
        """A table with a column for each rank."""
        gathered = own
        for group in reversed(self._groups):
            sent, gathered = gathered, own.new_empty(len(gathered) * group.size())
            if self._xp is np:
                # gloo gathers round a ring, where each rank waits for the last. This takes one hop.
                dist.all_to_all_single(gathered, sent.repeat(group.size()), group=group)
            else:
                # PyTorch 2.13 renamed this function, and warns about the old name.
                gather = getattr(dist, "all_gather_single", None) or dist.all_gather_into_tensor
                gather(gathered, sent, group=group)
        return gathered.view(-1, len(own)).T


def _can_be_read_at_once(device: torch.device) -> bool:
    """On the CPU, looking at a number costs no wait, and can save a pass over the gradient."""
    return device.type == "cpu"


def _sizes(tensors: list[Tensor]) -> Tensor:
    """Each tensor's norm. It is finite just if the values are, and 0 just if they all are."""
    dtype = torch.promote_types(tensors[0].dtype, torch.float32)
    norms = torch.stack(_private.foreach_norm(tensors, 2, dtype=dtype))
    if _can_be_read_at_once(norms.device):
        doubtful = [not _LEAST_TRUSTED_NORM < norm < math.inf for norm in norms.numpy()]
        if not any(doubtful):
            return norms
        greatest = torch.zeros_like(norms)
        for index, tensor in enumerate(tensors):
            if doubtful[index]:
                greatest[index] = torch.maximum(tensor.amax(), -tensor.amin())
    else:
        greatest = torch.stack(_private.foreach_norm(tensors, math.inf, dtype=dtype))
    # Squares overflow and vanish long before the values do. The greatest value then stands in.
    return torch.maximum(norms.clamp(max=math.sqrt(torch.finfo(dtype).max)), greatest)


def _multiply(tensors: list[Tensor], multipliers: Any) -> None:
    """A multiplier of 0 gives zeros, though 0 times infinity is NaN."""
    if isinstance(multipliers, np.ndarray):
        for tensor, multiplier in zip(tensors, multipliers.tolist(), strict=True):
            if multiplier == 0:
                tensor.zero_()
            elif multiplier != 1:
                tensor.mul_(multiplier)
    else:
        for tensor, multiplier, is_zero in zip(tensors, multipliers, multipliers == 0, strict=True):
            tensor.masked_fill_(is_zero, 0).mul_(multiplier)


def _is_a_loss_scaler_in_use() -> bool:
    """Whether this process has an enabled `GradScaler`. It is asked once, in the first step.

    A scaler touches only the loss and the optimizer, so no hook of the model can see it, and
    trainers make theirs out of the user's sight. The garbage collector lists a class's instances.
    """
    kinds = [torch.amp.GradScaler]
    for kind in kinds:  # the list grows, and so reaches the subclasses of subclasses
        kinds.extend(kind.__subclasses__())
    return any(type(each) in kinds and each.is_enabled() for each in gc.get_referrers(*kinds))
