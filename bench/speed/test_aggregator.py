"""A step of the mini-batch aggregator once its scales have settled, and of robust_backward."""

import itertools
import multiprocessing
import re
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import smoothmean as sm
from bench.speed.cases import heavy_tailed, on_linux
from smoothmean.gradient import Aggregator

SHAPE = (32, 300_000)


def sparse(rng, shape, dtype):
    return heavy_tailed(rng, shape, dtype) * (rng.random(shape, np.float32) < 0.01)


def stream(rng, draw):
    """Shifted views of one array, so that each coordinate meets new values at every step."""
    steps = 256
    wide = draw(rng, (SHAPE[0], SHAPE[1] + 16 * steps), np.float32)
    return itertools.cycle([wide[:, 16 * step :][:, : SHAPE[1]] for step in range(steps)])


@pytest.mark.parametrize("draw", [heavy_tailed, sparse])
def test_step(race, rng, draw):
    batches, aggregator = stream(rng, draw), Aggregator(workers=1)
    for batch in itertools.islice(batches, 100):
        aggregator.step(batch)
    race(
        f"aggregator, {draw.__name__}, 32 x 300000",
        lambda: aggregator.step(next(batches)),
        lambda: next(batches).mean(axis=0),
        others={
            "first step": lambda: Aggregator(workers=1).step(next(batches)),
            "sm.mean": lambda: sm.mean(next(batches), axis=0, workers=1),
        },
    )


@pytest.mark.parametrize("rows", [32, 256])
def test_memory(figure, rng, rows):
    batch = heavy_tailed(rng, (rows, 100_000), np.float32)
    tracemalloc.start()
    aggregator, peaks = Aggregator(workers=1), []
    for _ in range(20):
        tracemalloc.reset_peak()
        aggregator.step(batch)
        peaks.append(tracemalloc.get_traced_memory()[1] / batch.shape[1])
    tracemalloc.stop()
    label = f"aggregator, {rows} rows, peak memory with its state"
    figure(label, peaks[-1], "bytes a coordinate", f"{max(peaks):.0f} at the start")


def training_step(rows, kind="ReLU"):
    """A 256-512-512-10 network, its loss, and a source of batches."""
    torch = pytest.importorskip("torch")
    torch.manual_seed(2019)
    torch.set_num_threads(1)
    nn = torch.nn

    between = nn.Tanh if kind == "Tanh" else nn.ReLU
    layers = nn.Linear(256, 512), between(), nn.Linear(512, 512), between(), nn.Linear(512, 10)
    return (
        nn.Sequential(*layers),
        nn.CrossEntropyLoss(),
        lambda: (torch.randn(rows, 256), torch.randint(10, (rows,))),
    )


def race_backward(race, label, carries, model, loss_fn, draw):
    from smoothmean.torch import robust_backward

    batches = itertools.cycle([draw() for _ in range(16)])

    options = {"aggregator": Aggregator(workers=1)} if carries else {"workers": 1}

    def ours():
        model.zero_grad()
        robust_backward(model, loss_fn, *next(batches), **options)

    def plain():
        model.zero_grad()
        inputs, classes = next(batches)
        loss_fn(model(inputs), classes).backward()

    for _ in range(2 * carries):
        ours()
    race(label + ", aggregator" * carries, ours, plain, name="loss.backward()")


with_and_without = pytest.mark.parametrize("carries", [False, True], ids=["alone", "aggregator"])


@with_and_without
@pytest.mark.parametrize("rows", [32, 256, 1024])
@pytest.mark.parametrize("kind", ["ReLU", "Tanh"])
def test_dense_network(race, kind, rows, carries):
    label = f"robust_backward, {kind}, {rows} rows"
    race_backward(race, label, carries, *training_step(rows, kind))


@with_and_without
@pytest.mark.parametrize("kind", ["embedding", "sequences", "convolutions", "transformer", "LSTM"])
def test_other_layers(race, kind, carries):
    torch = pytest.importorskip("torch")
    torch.set_num_threads(1)
    nn = torch.nn

    class Pool(nn.Module):
        def forward(self, x):
            return (x[0] if isinstance(x, tuple) else x).mean(1)

    layers, draw = {
        "embedding": lambda: (
            [nn.Embedding(50_000, 64), Pool()],
            partial(torch.randint, 50_000, (64, 16)),
        ),
        "sequences": lambda: (
            [nn.Linear(256, 512), nn.ReLU(), nn.Linear(512, 64), Pool()],
            partial(torch.randn, 64, 16, 256),
        ),
        "convolutions": lambda: (
            [nn.Conv2d(3, 32, 3), nn.ReLU(), nn.Conv2d(32, 64, 3), nn.AvgPool2d(12), nn.Flatten()],
            partial(torch.randn, 64, 3, 16, 16),
        ),
        "transformer": lambda: (
            [nn.TransformerEncoderLayer(64, 4, 256, batch_first=True), Pool()],
            partial(torch.randn, 64, 16, 64),
        ),
        "LSTM": lambda: (
            [nn.LSTM(64, 64, batch_first=True), Pool()],
            partial(torch.randn, 64, 16, 64),
        ),
    }[kind]()
    race_backward(
        race,
        f"robust_backward, {kind}, 64 rows",
        carries,
        nn.Sequential(*layers, nn.Linear(64, 10)),
        nn.CrossEntropyLoss(),
        lambda: (draw(), torch.randint(10, (64,))),
    )


def peak_growth(rows):
    """How far one call raises the peak resident memory of a fresh process, in bytes, and the bytes
    of the parameters and of the layers' inputs and outputs."""
    from smoothmean.torch import robust_backward

    def resident(field):
        return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    model, loss_fn, draw = training_step(rows, "ReLU")
    inputs, targets = draw()
    robust_backward(model[-1:], loss_fn, inputs[:16].repeat(1, 2), targets[:16])  # loads the code
    before = resident("VmRSS")
    robust_backward(model, loss_fn, inputs, targets, workers=1)
    activations = rows * sum(sum(layer.weight.shape) for layer in model[::2])
    return resident("VmHWM") - before, 4 * (
        sum(p.numel() for p in model.parameters()) + activations
    )


@on_linux
@pytest.mark.parametrize("rows", [256, 4096])
def test_robust_backward_memory(figure, rows):
    pytest.importorskip("torch")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        growth, needed = pool.apply(peak_growth, (rows,))
    label = f"robust_backward, {rows} rows, memory"
    figure(label, growth / needed, "× weights, activations", f"{growth / 1e6:.0f} MB")
