"""A training step on four gloo ranks with guard_ranks, over the same step without it."""

import copy
import os
import sys
import time

import numpy as np
import pytest

torch = pytest.importorskip("torch")

RANKS, WIDTH = 4, 1024
WARM_UP, ROUNDS = 3, 21


def wrap(model, kind):
    if kind == "DDP":
        return torch.nn.parallel.DistributedDataParallel(model)
    from torch.distributed.device_mesh import init_device_mesh
    from torch.distributed.fsdp import fully_shard

    mesh = init_device_mesh("cpu", (RANKS,))
    for unit in [*model[::2], model]:
        fully_shard(unit, mesh=mesh)
    return model


def time_steps(rank, kind, rows, folder):
    """Plain and guarded steps alternate. SGD leaves the guard little to hide behind."""
    from smoothmean.torch import guard_ranks

    os.environ["GLOO_SOCKET_IFNAME"] = "lo" if sys.platform == "linux" else "lo0"
    torch.set_num_threads(1)
    torch.distributed.init_process_group("gloo", (folder / "store").as_uri(), None, RANKS, rank)
    layers = [each for _ in range(4) for each in (torch.nn.Linear(WIDTH, WIDTH), torch.nn.ReLU())]
    models = [wrap(copy.deepcopy(torch.nn.Sequential(*layers[:-1])), kind) for _ in range(2)]
    guard_ranks(models[1])
    optimizers = [torch.optim.SGD(model.parameters(), 0.01) for model in models]

    def seconds(model, optimizer):
        inputs = torch.randn(rows, WIDTH)
        torch.distributed.barrier()
        start = time.perf_counter()
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(model(inputs), inputs).backward()
        optimizer.step()
        torch.distributed.barrier()
        return time.perf_counter() - start

    rounds = [list(map(seconds, models, optimizers)) for _ in range(WARM_UP + ROUNDS)]
    if rank == 0:
        np.save(folder / "seconds.npy", rounds[WARM_UP:])
    torch.distributed.destroy_process_group()


@pytest.mark.parametrize(("kind", "rows"), [("DDP", 32), ("DDP", 128), ("FSDP2", 32)])
def test_guarded_step(figure, tmp_path, kind, rows):
    torch.multiprocessing.spawn(time_steps, (kind, rows, tmp_path), RANKS)
    plain, guarded = np.load(tmp_path / "seconds.npy").T
    figure(
        f"guard_ranks, {kind}, 4.2e6 parameters, {RANKS} × {rows} rows",
        float(np.median(guarded / plain)),
        "× plain step",
        f"a plain step takes {np.median(plain) * 1e3:.0f} ms",
    )
