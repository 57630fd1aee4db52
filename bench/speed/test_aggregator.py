"""A step of the mini-batch aggregator once its scales have settled, and of robust_backward."""

import itertools
import multiprocessing
import re
import sys
import tracemalloc
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import smoothmean as sm
from bench.speed.cases import heavy_tailed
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
def test_memory(note, rng, rows):
    batch = heavy_tailed(rng, (rows, 100_000), np.float32)
    tracemalloc.start()
    aggregator, peaks = Aggregator(workers=1), []
    for _ in range(20):
        tracemalloc.reset_peak()
        aggregator.step(batch)
        peaks.append(tracemalloc.get_traced_memory()[1] / batch.shape[1])
    tracemalloc.stop()
    note(
        f"aggregator, {rows} rows: peak bytes per coordinate, state included: "
        f"{max(peaks):.0f} at the start, {peaks[-1]:.0f} later"
    )


def training_step(rows):
    """A network with about 300,000 parameters, its loss, and a source of batches."""
    torch = pytest.importorskip("torch")
    torch.manual_seed(2019)
    torch.set_num_threads(1)
    nn = torch.nn
    layers = nn.Linear(256, 512), nn.ReLU(), nn.Linear(512, 320), nn.ReLU(), nn.Linear(320, 10)
    return (
        nn.Sequential(*layers),
        nn.CrossEntropyLoss(),
        lambda: (torch.randn(rows, 256), torch.randint(10, (rows,))),
    )


@pytest.mark.parametrize(("rows", "chunk_size"), [(32, None), (256, None), (256, 64)])
def test_robust_backward(race, rows, chunk_size):
    model, loss_fn, draw = training_step(rows)
    from smoothmean.torch import robust_backward

    def ours(**options):
        robust_backward(model, loss_fn, *draw(), chunk_size=chunk_size, **options)

    def plain():
        inputs, targets = draw()
        loss_fn(model(inputs), targets).backward()

    others = {}
    if rows == 32:
        others["with an aggregator"] = partial(ours, aggregator=Aggregator(workers=1))
        for _ in range(50):
            others["with an aggregator"]()
    label = f"robust_backward, {rows} rows, chunk_size={chunk_size}"
    race(label, partial(ours, workers=1), plain, name="loss.backward()", others=others)


def peak_growth(rows, chunk_size):
    """How far one call raises the peak resident memory of a fresh process, in bytes a parameter."""
    from smoothmean.torch import robust_backward

    def resident(field):
        return 1024 * int(re.search(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[1])

    model, loss_fn, draw = training_step(rows)
    inputs, targets = draw()
    robust_backward(model, loss_fn, inputs[:1], targets[:1])  # loads what is loaded on first use
    before = resident("VmRSS")
    robust_backward(model, loss_fn, inputs, targets, chunk_size=chunk_size, workers=1)
    return (resident("VmHWM") - before) / sum(p.numel() for p in model.parameters())


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("chunk_size", [None, 64])
def test_robust_backward_memory(note, chunk_size):
    pytest.importorskip("torch")
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        growth = pool.apply(peak_growth, (512, chunk_size))
    note(f"robust_backward, 512 rows, chunk_size={chunk_size}: {growth:.0f} bytes per parameter")
