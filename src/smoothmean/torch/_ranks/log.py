"""What each rank's factors have been: the counts, the report and the warnings."""

import warnings
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from smoothmean._for_integrations import LEFT_OUT, Record

# When this many ranks have been left out, the cause is the data, and more warnings are only noise.
_MOST_RANKS_TO_WARN_OF = 3


def as_tensor(array: Any) -> Tensor:
    """Unlike `torch.as_tensor`, this never moves it to the default device."""
    return array if isinstance(array, Tensor) else torch.from_numpy(array)


class RankReport(NamedTuple):
    faded: int  # the steps in which it had a factor below 1
    left_out: int
    not_finite: int
    least_factor: float
    is_held: bool


class Report(NamedTuple):
    steps: int
    ranks: dict[int, RankReport]

    def __repr__(self) -> str:
        lines = ["rank  steps faded  left out  not finite  least factor  held closer"]
        lines += [
            f"{rank:<4}  {faded:>11,}  {left_out:>8,}  {not_finite:>10,}  {least:>12.2g}  "
            f"{'yes' if is_held else 'no':>11}"
            for rank, (faded, left_out, not_finite, least, is_held) in self.ranks.items()
        ]
        lines.append(f"Steps in all: {self.steps:,}")
        if len(self.ranks) < 3:
            lines.append("It takes three ranks to outvote a huge one.")
        return "\n".join(lines)


class Log:
    """Its arrays have an entry for each rank, and belong to the record's library, `xp`."""

    def __init__(self, xp: Any, zeros: Any, ranks: list[int], record: Record) -> None:
        self._xp, self._ranks, self._record = xp, ranks, record
        self._ones = zeros[0] + 1
        # Of the step that is under way, or was the last.
        self.factors, self._is_broken, self._has_begun = self._ones, self._ones == 0, False
        # Of the steps before that one: their number, and the first three columns of the report.
        self._steps, self._counts = 0, xp.zeros_like(zeros, dtype=xp.int64)
        self._least_factors = self._ones  # of all steps

        self._alarms_on_the_way: tuple[Tensor, Any] | None = None
        self._warned_of: set[int] = set()

    def add(self, factors: Any, is_broken: Any) -> None:
        """Both have a row for each tensor of one part of the gradient."""
        self.factors = self._xp.minimum(self.factors, self._xp.amin(factors, axis=0))
        self._least_factors = self._xp.minimum(self._least_factors, self.factors)
        self._is_broken = self._is_broken | is_broken.any(axis=0)
        self._has_begun = True

    def _counts_so_far(self) -> Any:
        events = [self.factors < 1, self.factors < LEFT_OUT, self._is_broken]
        return self._counts + self._xp.stack(events)

    def end_step(self) -> None:
        self._steps, self._counts = self._steps + 1, self._counts_so_far()
        self.factors, self._is_broken, self._has_begun = self._ones, self._ones == 0, False

    def report(self) -> Report:
        columns = [*self._counts_so_far(), self._least_factors, self._record.is_held[0]]
        rows = map(RankReport, *(column.tolist() for column in columns))
        return Report(self._steps + self._has_begun, dict(zip(self._ranks, rows, strict=True)))

    def warn(self) -> None:
        """Names the ranks that have newly gone wrong, without waiting for the device.

        It starts a copy of the alarms to the host, and reads it in the first call that finds it
        there. On the CPU that is this call.
        """
        if self._alarms_on_the_way is None:
            reasons = [self._record.has_been_wild, self._record.has_stood_out]
            alarms = as_tensor(self._xp.concatenate(reasons))
            on_host = alarms.to("cpu", non_blocking=True)
            arrival = torch.get_device_module(alarms.device).Event()
            arrival.record()
            self._alarms_on_the_way = on_host, arrival
        on_host, arrival = self._alarms_on_the_way
        if not arrival.query():
            return
        self._alarms_on_the_way = None

        has_been_wild, has_stood_out = on_host.numpy()
        for place in np.flatnonzero(has_been_wild | has_stood_out):
            rank = self._ranks[place]
            is_noise = len(self._warned_of) >= _MOST_RANKS_TO_WARN_OF and not has_stood_out[place]
            if rank not in self._warned_of and not is_noise:
                self._warned_of.add(rank)
                # The callers are all inside PyTorch, and often on a thread of its own.
                warnings.warn(_message(rank, has_stood_out[place]), RuntimeWarning, stacklevel=1)


def _message(rank: int, stands_out_often: bool) -> str:
    if stands_out_often:
        return (
            f"the gradient of rank {rank} is far larger than the others' step after step, so "
            "guard_ranks now gives it little weight; check its device, and whether its data or "
            "batch size differs from theirs. guard.report() keeps count"
        )
    return (
        f"guard_ranks left rank {rank} out of a step, as its gradient was huge or not finite; if "
        "guard.report() shows that again and again, check its device and its data. If the ranks "
        "take turns, and rare rows matter to you, raise reach"
    )
