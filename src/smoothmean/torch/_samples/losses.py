"""Whether a loss sees one sample at a time or the whole batch."""

from functools import partial
from typing import Any, Literal, TypeAlias

import torch
from torch import Tensor, nn

from smoothmean.torch import _private
from smoothmean.torch._samples.layout import precision
from smoothmean.torch._samples.objective import LossFunction

LossOn: TypeAlias = Literal["auto", "sample", "batch"]

_BY_CLASS = nn.CrossEntropyLoss, nn.NLLLoss
_FUNCTIONS_BY_CLASS = nn.functional.cross_entropy, nn.functional.nll_loss


def _setting(loss_fn: LossFunction, name: str) -> Any:
    if isinstance(loss_fn, partial):
        return loss_fn.keywords.get(name)
    return getattr(loss_fn, name, None)


def is_sum(loss_fn: LossFunction) -> bool:
    return bool(_setting(loss_fn, "reduction") == "sum")


def prefers_batch(loss_fn: LossFunction) -> bool:
    """Parameters of the loss have per-sample gradients only if it sees one sample at a time."""
    return isinstance(loss_fn, _private.Loss) and not any(
        p.requires_grad for p in loss_fn.parameters()
    )


def check_for_samples(loss_fn: LossFunction) -> None:
    """Refuses the losses that are known not to be a mean over samples."""
    if is_sum(loss_fn):
        raise ValueError(
            'loss_fn has reduction="sum", but the gradients of single samples are averaged; '
            'use "mean" or "none", or pass loss_on="batch"'
        )
    function = loss_fn.func if isinstance(loss_fn, partial) else None
    if (
        (isinstance(loss_fn, _BY_CLASS) or function in _FUNCTIONS_BY_CLASS)
        and _setting(loss_fn, "weight") is not None
        and _setting(loss_fn, "reduction") != "none"
    ):
        raise ValueError(
            'loss_fn has class weights, which reduction="mean" cancels in a batch of one sample; '
            'use reduction="none", or pass loss_on="batch"'
        )


def is_mean_or_sum(whole: Tensor, losses: Tensor, outputs: list[Tensor]) -> bool:
    """Whether the loss of a batch is that of its samples. An overflow proves nothing."""
    losses, count = losses.detach().cpu().double(), len(losses)
    if not torch.isfinite(whole) or losses.isinf().any():
        return True
    mean, margin = float(losses.mean()), precision(whole, *outputs) * float(losses.abs().mean())
    margin += torch.finfo(whole.dtype).eps
    return any(abs(float(whole) / divisor - mean) <= margin for divisor in (1, count))
