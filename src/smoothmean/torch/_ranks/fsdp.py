"""The guard as the reduce-scatter of a model that `fully_shard` has sharded (FSDP2)."""

from collections.abc import Sequence
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn

from smoothmean._util.extras import is_instance
from smoothmean.torch._ranks.referee import Referee


def attach(model: nn.Module, units: list[Any], reach: float) -> Referee:
    """The `units` are the modules that were given to `fully_shard`."""
    for unit in units:
        unit.reshard()  # after a forward pass, the parameters may be whole, and show no mesh
    mesh = _mesh_of(model)
    groups, ranks = mesh.get_all_groups(), mesh.mesh.flatten().tolist()
    referee = Referee(groups, ranks, torch.device(mesh.device_type), reach)
    for part, unit in enumerate(units):
        unit.set_custom_reduce_scatter(_GuardedReduceScatter(referee, part))
    return referee


def _mesh_of(model: nn.Module) -> Any:
    """The grid of ranks: one axis of shards, after one of replicas if sharding is hybrid."""
    meshes = set()
    parameter: Any
    for name, parameter in model.named_parameters():
        if is_instance(parameter, "torch.distributed.tensor", "DTensor"):
            # Were a parameter split in any other way, its replicas could get different factors.
            *outer, inner = parameter.placements
            if not inner.is_shard() or [each.is_replicate() for each in outer] not in ([], [True]):
                raise ValueError(
                    "guard_ranks covers fully_shard alone, with no tensor parallelism, but the "
                    f"parameter {name!r} has the placements {parameter.placements}"
                )
            meshes.add(parameter.device_mesh)
    if len(meshes) != 1:
        raise ValueError(f"guard_ranks needs all parameters on one mesh, but found {len(meshes)}")
    (mesh,) = meshes
    if mesh.shape[-1] == 1 < mesh.size():
        raise ValueError(
            "with one shard for each replica, fully_shard never calls the hook that guard_ranks "
            "needs; use DistributedDataParallel"
        )
    # A process group sorts its ranks, so in another order the wrong one would be blamed.
    if any((mesh.mesh.diff(dim=axis) < 0).any() for axis in range(mesh.ndim)):
        raise ValueError("guard_ranks needs a mesh whose ranks rise along each axis")
    return mesh


class _GuardedReduceScatter:
    """FSDP2 hands over a unit's gradients in one buffer, so they are judged as one tensor."""

    def __init__(self, referee: Referee, part: int) -> None:
        self._referee, self._part = referee, part

    def allocate(self, size: Sequence[int], *, dtype: torch.dtype, device: torch.device) -> Tensor:
        return torch.empty(size, dtype=dtype, device=device)

    def __call__(
        self,
        output_tensor: Tensor,
        input_tensor: Tensor,
        group: "dist.ProcessGroup",
        op: Any,
        async_op: bool = False,
    ) -> Any:
        # FSDP2 divides by the number of ranks itself.
        self._referee.weigh(self._part, self._part, [input_tensor], total=self._referee.count)
        # PyTorch 2.13 renamed this function, and warns about the old name.
        scatter = getattr(dist, "reduce_scatter_single", None) or dist.reduce_scatter_tensor
        work = scatter(output_tensor, input_tensor, op=op, group=group, async_op=async_op)
        self._referee.log.warn()
        return work
