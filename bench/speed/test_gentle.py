"""The gentle mean on clean data, where it should cost no more than the default."""

from functools import partial

import numpy as np
import pytest

import smoothmean as sm
from bench.speed.cases import on_linux
from bench.speed.memory import extra_megabytes

# Each has a shape, an axis and a type.
LAYOUTS = {
    "100 values": (100, None, np.float64),
    "1e6 values": (10**6, None, np.float64),
    "1e6 float32 values": (10**6, None, np.float32),
    "rows of 4": ((250_000, 4), 1, np.float64),
    "rows of 20": ((50_000, 20), 1, np.float64),
    "rows of 1,000": ((4000, 1000), 1, np.float64),
    "columns of 4": ((4, 10**6), 0, np.float32),
    "columns of 48": ((48, 100_000), 0, np.float32),
    "columns of 1,000": ((1000, 4000), 0, np.float64),
}


def default_and_gentle(rng, layout):
    shape, axis, dtype = LAYOUTS[layout]
    mean = partial(sm.mean, rng.standard_normal(shape, dtype), axis, workers=1)
    return partial(mean, gentle=False), partial(mean, gentle=True)


@pytest.mark.parametrize("layout", LAYOUTS)
def test_beside_the_default(race, rng, layout):
    default, gentle = default_and_gentle(rng, layout)
    race(f"gentle, {layout}", gentle, default, name="the default")


@pytest.mark.parametrize("rows", [8, 48])
def test_gradients(race, rng, rows):
    x = rng.standard_normal((rows, 12 * 10**6 // rows), np.float32)
    ours = partial(sm.mean, x, 0, gentle=True, workers=1)
    race(f"gentle, 12e6 float32, n = {rows}", ours, partial(np.mean, x, 0))


@on_linux
@pytest.mark.parametrize("layout", ["1e6 values", "rows of 4", "columns of 4", "columns of 48"])
def test_memory(figure, rng, layout):
    default, gentle = map(extra_megabytes, default_and_gentle(rng, layout))
    # The gauge counts pages, and wavers by a few of them.
    figure(f"gentle, {layout}", round(gentle - default), "MB over the default")
