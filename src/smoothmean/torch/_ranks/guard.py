"""`guard_ranks`, and what it returns."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from smoothmean._for_integrations import check_reach
from smoothmean._util import checks
from smoothmean._util.extras import is_instance
from smoothmean.torch._ranks import ddp, fsdp
from smoothmean.torch._ranks.log import Log, Report, as_tensor


class RankGuard:
    """What `guard_ranks` returns. Its docstring describes `factors` and `report`."""

    def __init__(self, log: Log) -> None:
        self._log = log

    @property
    def factors(self) -> Tensor:
        return as_tensor(self._log.factors).to(torch.float32, copy=True)

    def report(self) -> Report:
        return self._log.report()

    def __repr__(self) -> str:
        return f"<guard of {len(self._log.factors)} ranks>"


def guard_ranks(
    model: nn.Module, *, reach: float = 12, hook: ddp.Hook | None = None, state: Any = None
) -> RankGuard:
    """Keeps a rank whose gradient is huge or not finite out of the ranks' mean, and names it.

    The training loop stays as it is. The ranks exchange one number for each tensor, scale their own
    gradients in place, and then reduce them as usual, so they always agree. If no rank stands out,
    the gradients are the plain ones. See docs/guide/senders.md.

    Parameters
    ----------
    model : torch.nn.Module
        A `DistributedDataParallel` model, or one that `fully_shard` has sharded. It may be
        compiled. Call this once on every rank, with the same options, before training.
    reach : float, default 12
        How many times the median rank's norm a rank may have before it fades. With `math.inf`, a
        rank is only held if it is not finite, or stands out step after step.
    hook : callable, optional
        A communication hook of `DistributedDataParallel`, such as `fp16_compress_hook`. It reduces
        the gradients once they are scaled.
    state : object, optional
        The first argument of `hook`.

    Returns
    -------
    RankGuard
        Its ``factors`` is a tensor, on the device, of each rank's least factor in the last step: 1
        is untouched, and 0 is left out. Its ``report()`` waits for the device, and prints as a
        table. That has the count of ``steps``, and ``ranks``, which maps each global rank to the
        steps in which it was ``faded``, ``left_out`` or ``not_finite``, its ``least_factor``, and
        whether it ``is_held``. Both are the same on all ranks, and need no communication.

    Raises
    ------
    TypeError, ValueError
        If an option is invalid, or the model is parallel in a way that is not covered.

    Warns
    -----
    RuntimeWarning
        Once for a rank, when it is first left out or is found to stand out step after step.

    Notes
    -----
    The rule is that of `smoothmean.gradient.combine`, with a memory. A size that most ranks reach
    in turn is let in, as a rare class needs. A rank that is large out of turn is held closer.

    It takes three ranks to outvote a huge one. Of two, one that is not finite is left out, and with
    one nothing changes. If half of the ranks or more are bad, the fault reaches `.grad`. So does an
    overflow under a `torch.amp.GradScaler`, which must see it, unless the same rank keeps failing.

    Examples
    --------
    Every process that `torchrun` starts calls this. `examples/ranks.py` has a whole run.

    >>> from torch.nn.parallel import DistributedDataParallel
    >>> from smoothmean.torch import guard_ranks
    >>> def set_up(module):
    ...     model = DistributedDataParallel(module)
    ...     return model, guard_ranks(model)
    """
    if not isinstance(model, nn.Module):
        raise TypeError(checks.must_be("model", "a torch.nn.Module", model))
    reach = check_reach(reach)
    if hook is not None and not callable(hook):
        raise TypeError(checks.must_be("hook", "a function of a state and a bucket", hook))
    if hook is None and state is not None:
        raise ValueError("state is the first argument of hook, but there is no hook")

    # Searching the modules also finds a model inside the wrapper that torch.compile puts round it.
    replicated = [each for each in model.modules() if isinstance(each, DistributedDataParallel)]
    sharded = [
        each
        for each in model.modules()
        if is_instance(each, "torch.distributed.fsdp", "FSDPModule")
    ]
    if not (replicated or sharded):
        raise TypeError(
            "model must be the DistributedDataParallel wrapper itself, or a model that fully_shard "
            f"(FSDP2) has sharded, got a {type(model).__name__}"
        )
    if len(replicated) + bool(sharded) > 1:
        raise ValueError("model has several parallel models in it; give each its own guard_ranks")
    if replicated:
        return RankGuard(ddp.attach(replicated[0], reach, hook, state).log)
    if hook is not None:
        raise ValueError("hook is for DistributedDataParallel; fully_shard has no such hooks")
    return RankGuard(fsdp.attach(model, sharded, reach).log)
