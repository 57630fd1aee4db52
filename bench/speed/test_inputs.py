"""Inputs that cannot be read in place."""

from functools import partial

import bottleneck
import numpy as np
import pytest

import smoothmean as sm
from bench.speed.cases import heavy_tailed

N = 10**7


def test_nanmean(race, rng):
    x = heavy_tailed(rng, N)
    x[rng.random(N) < 0.05] = np.nan
    race(
        "nanmean, 5% NaN, n = 1e7",
        partial(sm.nanmean, x, workers=1),
        partial(bottleneck.nanmean, x),
        name="bottleneck.nanmean",
        others={"np.nanmean": partial(np.nanmean, x)},
    )


INPUTS = {
    "int64": lambda rng: (heavy_tailed(rng, N) * 1000).astype(np.int64),
    "every second value": lambda rng: heavy_tailed(rng, 2 * N)[::2],
    "every second float32": lambda rng: heavy_tailed(rng, 2 * N, np.float32)[::2],
    "reversed": lambda rng: heavy_tailed(rng, N)[::-1],
    "byte-swapped": lambda rng: heavy_tailed(rng, N, np.dtype(float).newbyteorder()),
    "float16": lambda rng: heavy_tailed(rng, N, np.float16),
}


@pytest.mark.parametrize("name", INPUTS)
def test_converted(race, rng, name):
    x = INPUTS[name](rng)
    race(f"{name}, n = 1e7", partial(sm.mean, x, workers=1), partial(np.mean, x))


@pytest.mark.parametrize("share", [0.5, 0.999])
def test_where(race, rng, share):
    x, where = heavy_tailed(rng, N), rng.random(N) < share
    ours, theirs = partial(sm.mean, x, where=where, workers=1), partial(np.mean, x, where=where)
    race(f"where, {share:.1%} true, n = 1e7", ours, theirs)
