"""What the speed benchmarks share: their data, and the race against np.mean."""

import os
import sys
from functools import partial

import numpy as np
import pytest

import smoothmean as sm
from bench.rivals import RIVALS
from bench.speed import plain_numpy

NOISES = ["mult_b", "mult_g", "add_g", "mult_w", "add_w", "mult_s", "add_s"]
# Of Student's t with 3 degrees of freedom, whose third and higher moments do not exist.
VARIANCE = 3.0

on_linux = pytest.mark.skipif(sys.platform != "linux", reason="the gauge of memory reads /proc")


@pytest.fixture
def rng():
    return np.random.default_rng(2019)


def heavy_tailed(rng, shape, dtype=np.float64):
    return rng.standard_t(3, shape).astype(dtype)


def skewed(rng, shape, dtype=np.float64):
    return rng.lognormal(0, 1.35, shape).astype(dtype)


def against_np_mean(race, label, x, axis=None, **options):
    ours = partial(sm.mean, x, axis, workers=1, **options)
    others = {"two threads": partial(ours, workers=2)} if x.size >= 10**6 else {}
    if not os.environ.get("BENCH_OURS_ONLY"):
        others |= {name: partial(RIVALS[name], x, axis) for name in ("np.median", "trim_mean")}
        others["plain NumPy"] = partial(plain_numpy.mean, x, axis, **options)
        # A race between different answers would mean nothing.
        np.testing.assert_allclose(ours(), others["plain NumPy"](), atol=1e-4, rtol=1e-4)
    race(label, ours, partial(np.mean, x, axis), others=others)
