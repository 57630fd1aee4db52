"""Intervals, comparisons, clipped values and weighted means, beside what they replace."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

import smoothmean as sm
from bench.intervals import INTERVALS


def skewed(rng, shape, dtype=np.float64):
    return rng.lognormal(0, 1.75, shape).astype(dtype)


def buyers(rng, shape):
    """Revenue for each visitor, of whom 3% buy."""
    revenue, buys = np.zeros(shape), rng.random(shape) < 0.03
    revenue[buys] = rng.lognormal(3, 1.2, np.count_nonzero(buys))
    return revenue


@pytest.mark.parametrize("shape", [(1, 100), (1, 1000), (1, 10**6), (10_000, 100)], ids=str)
def test_interval(race, rng, shape):
    samples = skewed(rng, shape)
    timed = {name: partial(interval, samples, rng) for name, interval in INTERVALS.items()}
    ours, t = timed.pop("sm.interval"), timed.pop("t")
    others = timed if samples.size <= 1000 else None  # a bootstrap of more takes minutes
    race(f"interval, {shape[0]:,} x {shape[1]:,}", ours, t, name="ttest_1samp", others=others)


@pytest.mark.parametrize(
    ("data", "n"), [("log-normal", 5000), ("log-normal", 10**7), ("3% buyers", 10**7)]
)
def test_compare(race, rng, data, n):
    arms = (skewed if data == "log-normal" else buyers)(rng, (2, n))
    race(
        f"compare, {data}, {n:,} a side",
        partial(sm.compare, *arms, workers=1),
        partial(stats.ttest_ind, *arms, equal_var=False),
        name="ttest_ind",
    )


def test_soft_clip(race, rng):
    x = skewed(rng, 10**6)
    race(
        "soft_clip, 1,000,000",
        partial(sm.soft_clip, x, workers=1),
        lambda: np.minimum(x, np.quantile(x, 0.99)),
        name="a 99% cap",
    )


def race_average(race, label, x, axis, weights):
    race(
        f"average, {label}",
        partial(sm.average, x, axis, weights, workers=1),
        partial(np.average, x, axis, weights),
        name="np.average",
    )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("n", [100, 10**4, 10**5, 10**6, 10**7])
def test_average(race, rng, n, dtype):
    weights = rng.lognormal(size=n).astype(dtype)
    race_average(race, f"{n:,} {dtype}", skewed(rng, n, dtype), None, weights)


@pytest.mark.parametrize("n", [10**4, 10**7])
@pytest.mark.parametrize("kind", ["integer", "10% zero"])
def test_average_with_other_weights(race, rng, kind, n):
    weights = rng.geometric(0.1, n)
    weights = weights if kind == "integer" else weights - 1.0
    race_average(race, f"{n:,}, {kind} weights", skewed(rng, n), None, weights)


@pytest.mark.parametrize("weights", ["shared", "own", "shared, 10% zero", "own, 10% zero"])
@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("shape", [(2000, 2000), (40_000, 100)], ids=str)
def test_average_along_an_axis(race, rng, shape, axis, weights):
    w = rng.lognormal(size=shape if "own" in weights else shape[axis])
    if "zero" in weights:
        w[rng.random(w.shape) < 0.1] = 0
    label = f"{shape[0]:,} x {shape[1]:,}, axis {axis}, {weights}"
    race_average(race, label, skewed(rng, shape), axis, w)


@pytest.mark.parametrize("axis", [0, 1])
def test_average_of_floats_along_an_axis(race, rng, axis):
    x, w = skewed(rng, (2000, 2000), np.float32), rng.lognormal(size=2000).astype(np.float32)
    race_average(race, f"2,000 x 2,000 float32, axis {axis}, shared", x, axis, w)
