"""The mean of a tensor in ordinary memory, by the C core."""

import math
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

import smoothmean as sm
from smoothmean._for_integrations import CoreRule, slopes_of
from smoothmean._for_integrations.array_api import Axes, Rule
from smoothmean._util.threads import threads_for
from smoothmean._util.warn import clipping_unreported
from smoothmean.torch._routes import portable
from smoothmean.torch._routes.watchers import is_unwatched


def takes(x: Tensor, rule: Rule) -> bool:
    return _can_be_read(x) and x.numel() > 0 and not rule.omits_nan


def _can_be_read(x: Tensor) -> bool:
    return not torch.compiler.is_compiling() and x.is_cpu and is_unwatched(x)


def mean(x: Tensor, axes: Axes, rule: Rule) -> Tensor:
    if x.itemsize < 4:  # NumPy has no bfloat16
        return mean(x.float(), axes, rule).to(x.dtype)
    if x.requires_grad and torch.is_grad_enabled():
        value: Tensor = _Mean.apply(x, axes, rule)  # type: ignore[no-untyped-call]
        return value
    return _value(x, axes, rule)


class _Mean(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, axes: Axes, rule: Rule) -> Tensor:
        ctx.axes, ctx.rule = axes, rule
        ctx.save_for_backward(x)
        return _value(x, axes, rule)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None]:
        (x,), slopes = ctx.saved_tensors, None
        # With gradients enabled, this pass is itself to be differentiated.
        if not torch.is_grad_enabled() and _can_be_read(gradient) and _can_be_read(x):
            slopes = _slopes(x, gradient, ctx.axes, ctx.rule)
        if slopes is None:
            slopes = portable.slopes(x, gradient, ctx.axes, ctx.rule)
        return slopes, None, None


def _with_axes_last(x: Tensor, axes: Axes) -> tuple[NDArray[Any], list[int]]:
    """A view of the values, and the order of its axes."""
    order = [axis for axis in range(x.ndim) if axis not in axes] + list(axes)
    return x.numpy(force=True).transpose(order), order


def _value(x: Tensor, axes: Axes, rule: Rule) -> Tensor:
    arranged, _ = _with_axes_last(x, axes)
    # sm.mean is quickest if its axis is no tuple.
    axis = -1 if len(axes) == 1 else tuple(range(x.ndim - len(axes), x.ndim))
    workers = torch.get_num_threads()
    with clipping_unreported():
        means = sm.mean(
            arranged,
            axis,
            delta=rule.delta,
            outliers=rule.outliers,
            gentle=rule.gentle,
            workers=workers,
        )
    return torch.from_numpy(np.asarray(means))


def _slopes(x: Tensor, gradient: Tensor, axes: Axes, rule: Rule) -> Tensor | None:
    """None for magnitudes near the ends of float64's range."""
    arranged, order = _with_axes_last(x, axes)
    factors = gradient.numpy(force=True).reshape(-1)
    workers = threads_for(arranged.size, torch.get_num_threads())
    rows = arranged.reshape(len(factors), -1)
    of_core = CoreRule(gentle=rule.gentle, float32=x.dtype == torch.float32)
    slopes = slopes_of(rows, factors, -math.log(rule.delta), rule.outliers, of_core, workers)
    if slopes is None:
        return None
    back = [order.index(axis) for axis in range(x.ndim)]
    return torch.from_numpy(slopes.reshape(arranged.shape).transpose(back))
