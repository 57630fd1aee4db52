"""The default estimator on a tensor in ordinary memory, by the C core."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.autograd import forward_ad

import smoothmean as sm
from smoothmean._for_integrations import slopes_of
from smoothmean._util.threads import threads_for
from smoothmean.torch import _private


def can_be_read(x: Tensor) -> bool:
    """Whether it has values on the CPU, and nothing needs to see the operations done on it."""
    if torch.compiler.is_compiling() or type(x) not in (Tensor, torch.nn.Parameter):
        return False
    try:
        return (
            x.is_cpu
            and not torch.jit.is_tracing()  # type: ignore[attr-defined, no-untyped-call]
            and not _private.are_functorch_transforms_active()
            and not _private.dispatch_modes_in_force()
            and not _private.is_legacy_batchedtensor(x)
            and not _private.is_zerotensor(x)
            and forward_ad.unpack_dual(x).tangent is None  # type: ignore[no-untyped-call]
        )
    except _private.MissingNameError:  # PyTorch's own operations give the same result
        return False


class _Call(NamedTuple):
    order: list[int]  # the kept axes, and then the reduced ones
    kept: int  # how many there are
    delta: float
    outliers: float
    in_tensors: Callable[[Tensor], Tensor]  # the same function, in PyTorch's own operations

    def value(self, x: Tensor) -> Tensor:
        arranged = x.numpy(force=True).transpose(self.order)
        axis: Any = tuple(range(self.kept, x.ndim))
        if len(axis) == 1:  # sm.mean is quickest if its axis is no tuple
            axis = -1
        workers = torch.get_num_threads()
        means = sm.mean(arranged, axis, delta=self.delta, outliers=self.outliers, workers=workers)
        return torch.from_numpy(np.asarray(means))

    def slopes(self, x: Tensor, gradient: Tensor) -> Tensor | None:
        """None for magnitudes near the ends of float64's range."""
        arranged = x.numpy(force=True).transpose(self.order)
        factors = gradient.numpy(force=True).reshape(-1)
        workers = threads_for(arranged.size, torch.get_num_threads())
        rows = arranged.reshape(len(factors), -1)
        slopes = slopes_of(rows, factors, -math.log(self.delta), self.outliers, workers)
        if slopes is None:
            return None
        back = [self.order.index(axis) for axis in range(x.ndim)]
        return torch.from_numpy(slopes.reshape(arranged.shape).transpose(back))


class _Mean(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, call: _Call) -> Tensor:
        ctx.call = call
        ctx.save_for_backward(x)
        return call.value(x)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        (x,), call = ctx.saved_tensors, ctx.call
        needs_graph = torch.is_grad_enabled()  # for a derivative of a higher order
        is_plain = not needs_graph and can_be_read(gradient) and can_be_read(x)
        if is_plain and (slopes := call.slopes(x, gradient)) is not None:
            return slopes, None
        with torch.enable_grad():
            # A view keeps this inner pass from running the hooks of x.
            x = x.view_as(x)
            value = call.in_tensors(x)
        return torch.autograd.grad(value, x, gradient, create_graph=needs_graph)[0], None


def mean_in_core(
    x: Tensor,
    axes: tuple[int, ...],
    delta: float,
    outliers: float,
    in_tensors: Callable[[Tensor], Tensor],
) -> Tensor:
    """`x` is float32 or float64, is not empty, and `can_be_read`. The `axes` are dropped."""
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    call = _Call([*kept, *axes], len(kept), delta, outliers, in_tensors)
    if x.requires_grad and torch.is_grad_enabled():
        value: Tensor = _Mean.apply(x, call)  # type: ignore[no-untyped-call]
        return value
    return call.value(x)
