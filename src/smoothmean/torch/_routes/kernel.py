"""The mean of a wide tensor on a GPU, by the Triton kernel, for as long as that can be trusted.

Triton compiles the kernel on the user's machine, with a compiler and for a device that we may never
have seen. So each variant is checked against the portable form before its first use. Once a check
or a compilation has failed, that device gets one warning, and the portable form from then on.
"""

import functools
import importlib
import importlib.util
import math
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np
import torch
from torch import Tensor

from smoothmean._for_integrations.array_api import Axes, Rule
from smoothmean._util.warn import warn_caller
from smoothmean.torch._errors import must_come_through
from smoothmean.torch._routes import portable
from smoothmean.torch._routes.watchers import is_transformed, is_unwatched

# ROCm's devices have the type "cuda" too. On Linux, PyTorch's builds for both bring Triton.
DEVICE_TYPES = ("cuda",) if importlib.util.find_spec("triton") else ()
_DTYPES = (torch.float32, torch.bfloat16, torch.float16)
# One thread reads a whole slice, so the slices must be short, and enough to fill a block.
_MOST_ROWS, _FEWEST_SLICES = 1024, 128
# The extremes stay in registers.
_MOST_EXTREMES = 8

_checked: set[tuple[Any, ...]] = set()
_failed: set[torch.device] = set()


def takes(x: Tensor, axes: Axes, rule: Rule) -> bool:
    if x.device.type not in DEVICE_TYPES or x.dtype not in _DTYPES or rule.omits_nan:
        return False
    n = math.prod([x.shape[axis] for axis in axes])
    return (
        is_unwatched(x)
        and 2 <= n <= _MOST_ROWS
        and x.numel() >= n * _FEWEST_SLICES
        and rule.trimmed(n) <= _MOST_EXTREMES
    )


def mean(x: Tensor, axes: Axes, rule: Rule) -> Tensor:
    # The kernel takes the axes (stack, row, column), with any strides, and averages the rows. Kept
    # axes before the reduced ones become the stack, unless that would leave too few columns.
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    n = math.prod([x.shape[axis] for axis in axes])
    stacked, columns = kept[: axes[0]], kept[axes[0] :]
    if math.prod([x.shape[axis] for axis in columns]) < _FEWEST_SLICES:
        stacked, columns = [], kept
    width = math.prod([x.shape[axis] for axis in columns])
    # This copies only if the strides of neighbouring axes cannot be merged.
    arranged = x.permute(*stacked, *axes, *columns).reshape(-1, n, width).resolve_neg()

    means: Tensor
    if torch.compiler.is_compiling() or (x.requires_grad and torch.is_grad_enabled()):
        means = _means_operator(arranged, rule.delta, float(rule.outliers), rule.gentle)
    else:  # an operator's dispatch can take as long as the kernel
        means = _means(arranged, rule)
    return means.reshape([x.shape[axis] for axis in kept])


# Running a kernel, or else the portable form.


def _means(x: Tensor, rule: Rule) -> Tensor:
    def in_tensors(x: Tensor) -> Tensor:
        return portable.mean(x, (1,), rule).contiguous()

    return _run("means_of", in_tensors, rule, x)


def _slopes(x: Tensor, gradient: Tensor, rule: Rule, in_operator: bool) -> Tensor:
    def in_tensors(x: Tensor, gradient: Tensor) -> Tensor:
        if in_operator:  # where autograd records nothing, though torch.func does
            (slopes,) = torch.func.vjp(lambda x: portable.mean(x, (1,), rule), x)[1](gradient)
        else:
            slopes = portable.slopes(x, gradient, (1,), rule)
        return torch.empty_like(x).copy_(slopes)  # laid out as the kernel's are

    return _run("slopes_of", in_tensors, rule, x, gradient)


def _run(name: str, in_tensors: Callable[..., Tensor], rule: Rule, *tensors: Tensor) -> Tensor:
    """Calls the launcher of this name, if it gives what `in_tensors` does."""
    x = tensors[0]
    if x.device in _failed:
        return in_tensors(*tensors)
    try:
        launch = getattr(kernels(), name)
        variant = (name, x.device, x.dtype, *kernels().settings(x.shape[1], rule).values())
        if variant not in _checked:
            # A check waits for the device, which is not allowed while a CUDA graph is recorded.
            if x.is_cuda and torch.cuda.is_current_stream_capturing():
                return in_tensors(*tensors)
            _check(launch, in_tensors, rule, x, with_gradient=len(tensors) == 2)
            _checked.add(variant)
        result: Tensor = launch(*tensors, rule)
        return result
    except Exception as error:  # Triton and the compilers that it calls raise all kinds
        if must_come_through(error):
            raise  # the kernel is not at fault, and the portable form would need more memory
        reason = f"{type(error).__name__}: {str(error).strip()[-300:]}"
    _failed.add(x.device)
    warn_caller(
        f"smoothmean's Triton kernel does not work on {x.device} ({reason}). "
        "The means there are taken with PyTorch's own operations, which are slower."
    )
    return in_tensors(*tensors)


@functools.cache
def kernels() -> ModuleType:
    """Imported at its first use, as Triton is optional, and slow to load."""
    return importlib.import_module("smoothmean.torch._routes.triton_kernels")


# The check.


def _awkward_columns(n: int, dtype: torch.dtype) -> Tensor:
    """16 columns of n rows. Each has something that a compiler or a device may get wrong."""
    limits, rng = torch.finfo(dtype), np.random.default_rng(0)
    x = rng.standard_t(3, (16, n))
    x[1] = np.sort(x[1])
    x[2] = rng.integers(0, 3, n)
    x[3] = -2.5
    x[4] += 1 / math.sqrt(limits.eps)
    x[5] = rng.uniform(-1, 1, n) * limits.max
    x[6] *= limits.smallest_normal * 2**12
    x[7, 0] = limits.max
    x[8, -1] = -math.inf
    x[9, n // 2 :] = math.inf
    x[10, 0] = x[11, -1] = math.nan
    x[12:14] = [[0], [5]]
    x[12:14, -1] = 1000
    return torch.tensor(x.T[None], dtype=dtype, device="cpu").contiguous()


def _check(
    launch: Callable[..., Tensor],
    in_tensors: Callable[..., Tensor],
    rule: Rule,
    like: Tensor,
    with_gradient: bool,
) -> None:
    x = _awkward_columns(like.shape[1], like.dtype).to(like.device)
    tensors = (x, torch.ones_like(x[:, 0])) if with_gradient else (x,)
    got, expected = launch(*tensors, rule).cpu().double(), in_tensors(*tensors).cpu().double()
    # The two round differently. A mean is judged beside its column's typical size, a slope beside
    # the column's greatest. This looks for faults, and leaves the last digits to the tests.
    if with_gradient:
        size = expected.abs().amax(1, keepdim=True)
    else:
        size = x.cpu().double().nan_to_num(0, 0, 0).abs().median(1).values + expected.abs()
    limits = torch.finfo(x.dtype)
    tolerance = max(2 * limits.eps, 1e-4) * (size.nan_to_num(0, 0, 0) + limits.smallest_normal)
    agrees = (got == expected) | ((got - expected).abs() <= tolerance)
    if not (agrees | (got.isnan() & expected.isnan())).all():
        raise ArithmeticError("its results on a test input are not those of the portable form")


# Operators, by which autograd and torch.compile know the kernels.


def _rule(delta: float, outliers: float, gentle: bool) -> Rule:
    return Rule(delta, outliers, gentle, omits_nan=False)


@torch.library.custom_op("smoothmean::column_means", mutates_args=())
def _means_operator(x: Tensor, delta: float, outliers: float, gentle: bool) -> Tensor:
    return _means(x.detach(), _rule(delta, outliers, gentle))


@torch.library.custom_op("smoothmean::column_slopes", mutates_args=())
def _slopes_operator(
    x: Tensor, gradient: Tensor, delta: float, outliers: float, gentle: bool
) -> Tensor:
    return _slopes(x.detach(), gradient, _rule(delta, outliers, gentle), in_operator=True)


def _remember(ctx: Any, inputs: tuple[Any, ...], output: Tensor) -> None:
    ctx.save_for_backward(inputs[0])
    ctx.options = inputs[1:]


def _backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None, None, None]:
    (x,), rule = ctx.saved_tensors, _rule(*ctx.options)
    # With gradients enabled, this pass is itself to be differentiated.
    if torch.is_grad_enabled() or is_transformed(gradient):
        slopes = portable.slopes(x, gradient, (1,), rule)
    elif is_unwatched(gradient) and not torch.compiler.is_compiling():
        slopes = _slopes(x, gradient.resolve_neg(), rule, in_operator=False)
    else:  # a compiler is tracing this pass
        slopes = _slopes_operator(x, gradient, *ctx.options)
    return slopes, None, None, None


_means_operator.register_autograd(_backward, setup_context=_remember)
_means_operator.register_fake(lambda x, *options: x.new_empty(x.shape[0], x.shape[2]))
_slopes_operator.register_fake(lambda x, gradient, *options: torch.empty_like(x))
