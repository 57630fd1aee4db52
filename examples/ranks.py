"""Trains on several ranks, one of which flips a bit of its gradient now and then.

Needs the extra "torch". Run: torchrun --standalone --nproc-per-node 3 examples/ranks.py
Started by plain python, it runs that command itself, on this machine alone.
"""

import os
import subprocess
import sys

FAULTY_RANK = 1


def launch():
    loopback = {"GLOO_SOCKET_IFNAME": "lo" if sys.platform == "linux" else "lo0"}
    torchrun = [sys.executable, "-m", "torch.distributed.run"]
    options = ["--standalone", "--local-addr", "127.0.0.1", "--nproc-per-node", "3"]
    return subprocess.call([*torchrun, *options, __file__], env=loopback | os.environ)


def train():
    import torch
    import torch.distributed as dist

    from smoothmean.torch import guard_ranks

    def flip_a_bit(gradient):
        """Flipping the top bit of its exponent turns a small number into about 1e37."""
        gradient = gradient.clone()
        if dist.get_rank() == FAULTY_RANK and step % 10 == 9:
            gradient.view(torch.int32)[0, 0] ^= 1 << 30
        return gradient

    dist.init_process_group("gloo")
    torch.manual_seed(dist.get_rank())
    layer, truth = torch.nn.Linear(8, 1), torch.linspace(-1, 1, 8)[None]
    layer.weight.register_hook(flip_a_bit)

    model = torch.nn.parallel.DistributedDataParallel(layer)
    guard = guard_ranks(model)  # the loop below is the usual one

    optimizer = torch.optim.SGD(model.parameters(), lr=0.05)
    for step in range(50):  # noqa: B007
        X = torch.randn(32, 8)
        y = X @ truth.T + 0.1 * torch.randn(32, 1)
        optimizer.zero_grad()
        torch.nn.functional.mse_loss(model(X), y).backward()
        optimizer.step()

    report, error = guard.report(), (layer.weight - truth).abs().max().item()
    if dist.get_rank() == 0:
        print(f"{report}\nThe weights are within {error:.2f} of the truth.")
    assert error < 0.05
    assert [rank for rank, row in report.ranks.items() if row.left_out] == [FAULTY_RANK]
    dist.barrier()
    dist.destroy_process_group()


if __name__ == "__main__":
    sys.exit(train() if "RANK" in os.environ else launch())
