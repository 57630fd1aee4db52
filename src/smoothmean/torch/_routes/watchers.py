"""What may be watching the operations on a tensor, and so decides which routes it can take."""

import contextlib

import torch
from torch import Tensor
from torch.autograd import forward_ad

from smoothmean.torch import _private


def is_unwatched(x: Tensor) -> bool:
    """Whether nothing but a backward pass, or `torch.compile`, needs to see what is done to `x`.

    Transforms, forward derivatives, tracers and subclasses know only PyTorch's own operations.
    """
    if type(x) not in (Tensor, torch.nn.Parameter) or _private.is_exporting():
        return False
    if is_transformed(x):
        return False
    try:
        return torch.compiler.is_compiling() or not (
            torch.jit.is_tracing()  # type: ignore[attr-defined, no-untyped-call]
            or _private.dispatch_modes_in_force()
            or _private.is_zerotensor(x)
        )
    except _private.MissingNameError:  # PyTorch's own operations give the same result
        return False


def is_transformed(x: Tensor) -> bool:
    """Whether it may be batched, or carry a forward derivative."""
    try:
        return (
            _private.are_functorch_transforms_active()
            or _has_tangent(x)
            or (not torch.compiler.is_compiling() and _private.is_legacy_batchedtensor(x))
        )
    except _private.MissingNameError:
        return True


def may_be_differentiated(x: Tensor) -> bool:
    """False only if it is certain that no derivative in `x` will be asked for."""
    # A traced program may be run later on tensors that need a gradient.
    if _private.is_exporting() or torch.jit.is_tracing():  # type: ignore[attr-defined, no-untyped-call]
        return True
    try:
        if torch.compiler.is_compiling():
            if _private.are_functorch_transforms_active():
                return True
        else:
            # A tensor under vmap does not show that the one inside it needs a gradient.
            x = without_vmap(x)
            if _private.is_functorch_wrapped_tensor(x) or _private.dispatch_modes_in_force():
                return True
    except _private.MissingNameError:
        return True
    is_subclass = type(x) not in (Tensor, torch.nn.Parameter)
    return is_subclass or (x.requires_grad and torch.is_grad_enabled()) or _has_tangent(x)


def without_vmap(x: Tensor) -> Tensor:
    """The whole batch, of which vmap shows a function only one member."""
    if torch.compiler.is_compiling():
        return x
    with contextlib.suppress(_private.MissingNameError):
        while _private.is_batchedtensor(x):
            x = _private.get_unwrapped(x)
    return x


def _has_tangent(x: Tensor) -> bool:
    return forward_ad.unpack_dual(x).tangent is not None  # type: ignore[no-untyped-call]
