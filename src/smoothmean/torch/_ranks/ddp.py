"""The guard as a communication hook of `DistributedDataParallel`."""

import weakref
from collections.abc import Callable
from typing import Any, TypeAlias

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.futures import Future
from torch.nn.parallel import DistributedDataParallel

from smoothmean._util.extras import is_instance
from smoothmean.torch import _private
from smoothmean.torch._ranks.referee import Referee

Bucket: TypeAlias = Any  # torch.distributed.GradBucket, which some builds of PyTorch lack
Hook: TypeAlias = Callable[[Any, Bucket], Future[Tensor]]


def attach(model: DistributedDataParallel, reach: float, hook: Hook | None, state: Any) -> Referee:
    parameters = [parameter for parameter in model.parameters() if parameter.requires_grad]
    _refuse_what_the_hook_would_miss(model, parameters)
    group, device = model.process_group, parameters[0].device
    referee = Referee([group], dist.get_process_group_ranks(group), device, reach)
    guarded = _GuardedHook(model, referee, device, hook, state)
    try:
        model.register_comm_hook(guarded, _run)
    except RuntimeError as error:
        if "only be called once" not in str(error):
            raise
        raise ValueError(
            "the model already has a communication hook, and can have only one; call guard_ranks "
            "once, and give it your own hook as guard_ranks(model, hook=..., state=...). "
            "DistributedDataParallel's option mixed_precision is a hook too: use torch.autocast"
        ) from error
    return referee


def _refuse_what_the_hook_would_miss(
    model: DistributedDataParallel, parameters: list[nn.Parameter]
) -> None:
    for name, module in model.module.named_modules():
        is_table = isinstance(module, nn.Embedding | nn.EmbeddingBag)
        if is_table and module.sparse and module.weight.requires_grad:
            raise ValueError(
                f"guard_ranks needs dense gradients, but the layer {name!r} has sparse=True"
            )
    if len({parameter.device for parameter in parameters}) > 1:
        raise ValueError("guard_ranks needs all of a rank's parameters on one device")
    if any(is_instance(each, "torch.distributed.tensor", "DTensor") for each in parameters):
        raise ValueError("guard_ranks does not cover tensor parallelism")
    if _private.attribute(model, "_delay_all_reduce_params"):
        raise ValueError(
            "guard_ranks cannot see the parameters in delay_all_reduce_named_params, which are "
            "reduced outside the communication hook; leave that option out"
        )
    if _private.attribute(model, "_use_python_reducer"):
        raise ValueError(
            'guard_ranks does not work with optimize_ddp = "python_reducer"; use the default'
        )


class _GuardedHook:
    def __init__(
        self,
        model: DistributedDataParallel,
        referee: Referee,
        device: torch.device,
        hook: Hook | None,
        state: Any,
    ) -> None:
        self._model, self._group = weakref.proxy(model), model.process_group
        self._referee, self._hook, self._state = referee, hook, state
        self._last_reduction: Future[Tensor] | None = None
        # Waiting for the other ranks' sizes must not hold up the rest of the backward pass.
        self._device, self._streams = device, torch.get_device_module(device)
        self._stream = torch.cpu.Stream() if device.type == "cpu" else self._streams.Stream(device)
        # A compiled training step would otherwise try to trace the hook too.
        self.reduce = torch.compiler.disable(_GuardedHook._reduce)  # type: ignore[no-untyped-call]

    def _reduce(self, bucket: Bucket) -> Future[Tensor]:
        self._stream.wait_stream(self._streams.current_stream(self._device))
        with self._streams.stream(self._stream):
            # `bucket.gradients()` would give only half of each complex gradient.
            parameters = bucket.parameters()
            lengths = [each.numel() * (2 if each.is_complex() else 1) for each in parameters]
            tensors = [tensor for tensor in bucket.buffer().split(lengths) if tensor.numel()]
            part = bucket.index(), tuple(map(id, parameters)), tensors
            if self._hook is None:
                self._referee.weigh(*part, total=1, is_counted=self._is_counted())
                work = dist.all_reduce(bucket.buffer(), group=self._group, async_op=True)
                reduction: Future[Tensor] = work.get_future().then(lambda done: done.value()[0])
            else:
                # A hook such as PowerSGD starts more collectives from other threads. Ours must not
                # fall between those in a different order on each rank.
                if self._last_reduction is not None:
                    self._last_reduction.wait()
                # The hook divides by the number of ranks itself.
                self._referee.weigh(*part, total=self._referee.count)
                reduction = self._last_reduction = self._hook(self._state, bucket)
            # This comes last, so that a warning which is raised as an error strands no other rank.
            self._referee.log.warn()
        return reduction

    def _is_counted(self) -> bool:
        """Under `join`, a rank that has run out of data sends zeros from outside a backward pass.

        They count in the mean, unless the user has asked otherwise.
        """
        if not _private.attribute(self._model, "_join_config").enable:
            return True
        counts_all = _private.attribute(self._model, "_divide_by_initial_world_size")
        return counts_all or _private.current_graph_task_id() != -1

    def __reduce__(self) -> tuple[Any, ...]:
        """A copy or a pickle of the model stores its hook's state, but never runs the hook."""
        return tuple, ()


def _run(guarded: _GuardedHook, bucket):  # type: ignore[no-untyped-def]
    # DistributedDataParallel accepts no annotation of the bucket but its very class.
    return guarded.reduce(guarded, bucket)
