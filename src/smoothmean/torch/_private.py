"""Every private name of PyTorch that smoothmean uses.

A release of PyTorch may drop any of them. Each is looked up once, here, and is then PyTorch's own
object, so using it costs nothing extra and `torch.compile` traces it as usual. One that is missing
is replaced by a stand-in, which raises `MissingNameError` when it is used. So the import of
`smoothmean.torch` succeeds, and only the feature that needs the name fails.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

from torch import Tensor, compiler, nn

from smoothmean._util import private
from smoothmean._util.private import MissingNameError as MissingNameError


class _StandIn:
    """Takes the place of a missing function, or of a missing class in `isinstance`."""

    def __init__(self, path: str) -> None:
        self._path = path

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        raise MissingNameError.of("torch", self._path)

    __instancecheck__ = __call__


def _find(path: str) -> Any:
    try:
        return private.resolve(path)
    except MissingNameError:
        return _StandIn(path)


def is_exporting() -> bool:
    """PyTorch 2.11 traces the public function as true even under `torch.compile`, so the flag
    behind it has the last word. Later releases trace it rightly, and may drop the flag."""
    return compiler.is_exporting() and getattr(compiler, "_is_exporting_flag", True)


attribute = partial(private.attribute, "torch")

# Nested containers of tensors, with the classes that other libraries have registered as such.
tree_flatten: Callable[[Any], tuple[list[Any], Any]] = _find("torch.utils._pytree.tree_flatten")
tree_leaves: Callable[[Any], list[Any]] = _find("torch.utils._pytree.tree_leaves")
tree_unflatten: Callable[[list[Any], Any], Any] = _find("torch.utils._pytree.tree_unflatten")

# The base classes of families of layers.
BatchNorm: type[nn.BatchNorm1d] = _find("torch.nn.modules.batchnorm._BatchNorm")
ConvNd: type[nn.Conv1d] = _find("torch.nn.modules.conv._ConvNd")
InstanceNorm: type[nn.InstanceNorm1d] = _find("torch.nn.modules.instancenorm._InstanceNorm")
Loss: type[nn.Module] = _find("torch.nn.modules.loss._Loss")
NormBase: type[nn.BatchNorm1d] = _find("torch.nn.modules.batchnorm._NormBase")

# A tensor's version counts its changes in place. A "zero tensor" is all zeros, and has no memory.
is_view: Callable[[Tensor], bool] = _find("torch.Tensor._is_view")
is_zerotensor: Callable[[Tensor], bool] = _find("torch.Tensor._is_zerotensor")
version: Callable[[Tensor], int] = _find("torch.Tensor._version.__get__")

# The backward pass that is running.
current_autograd_node: Callable[[], Any] = _find("torch._C._current_autograd_node")
current_graph_task_id: Callable[[], int] = _find("torch._C._current_graph_task_id")
# It is true just when the pass wants every gradient: that is, of `backward()` with no `inputs`.
wants_every_gradient: Callable[[], bool] = _find("torch.autograd._is_checkpoint_valid")
queue_callback: Callable[[Callable[[], None]], None] = _find(
    "torch.autograd.Variable._execution_engine.queue_callback"
)
will_engine_execute_node: Callable[[Any], bool] = _find("torch._C._will_engine_execute_node")

# How many modes, such as a tracer or a counter, watch each operation.
dispatch_modes_in_force: Callable[[], int] = _find("torch._C._len_torch_dispatch_stack")

# vmap and the other transforms of torch.func.
are_functorch_transforms_active: Callable[[], bool] = _find(
    "torch._C._are_functorch_transforms_active"
)
add_batch_dim: Callable[[Tensor, int, int], Tensor] = _find("torch._C._functorch._add_batch_dim")
get_unwrapped: Callable[[Tensor], Tensor] = _find("torch._C._functorch.get_unwrapped")
is_batchedtensor: Callable[[Tensor], bool] = _find("torch._C._functorch.is_batchedtensor")
is_functorch_wrapped_tensor: Callable[[Tensor], bool] = _find(
    "torch._C._functorch.is_functorch_wrapped_tensor"
)
is_legacy_batchedtensor: Callable[[Tensor], bool] = _find(
    "torch._C._functorch.is_legacy_batchedtensor"
)
is_vmap_fallback_enabled: Callable[[], bool] = _find(
    "torch._C._functorch._is_vmap_fallback_enabled"
)
maybe_current_level: Callable[[], int | None] = _find("torch._C._functorch.maybe_current_level")
set_vmap_fallback_enabled: Callable[[bool], None] = _find(
    "torch._C._functorch._set_vmap_fallback_enabled"
)
unwrap_batched: Callable[[Tensor, int], tuple[Tensor, int | None]] = _find(
    "torch._C._functorch._unwrap_batched"
)

# The norms of many tensors, in one launch.
foreach_norm: Callable[..., list[Tensor]] = _find("torch._foreach_norm")

# What both of PyTorch's `weight_norm` wrappers call.
weight_norm: Callable[..., Tensor] = _find("torch._weight_norm")
