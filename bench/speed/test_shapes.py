"""Where robustness matters most: many samples of 50 to 20,000 values, on log-normal data."""

from functools import partial

import bottleneck
import numpy as np
import pytest

import smoothmean as sm
from bench.speed.cases import against_np_mean, skewed


@pytest.mark.parametrize("length", [50, 64, 100, 200, 500, 1000, 2000, 5000, 10_000, 20_000])
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_rows(race, rng, dtype, length):
    x = skewed(rng, (4 * 10**6 // length, length), dtype)
    against_np_mean(race, f"default, {dtype}, {len(x)} rows of {length}", x, 1)


def test_pareto(race, rng):
    x = rng.pareto(2.1, 10**6).astype(np.float32)
    against_np_mean(race, "default, float32, Pareto, n = 1e6", x)


def test_columns_in_cache(race, rng):
    against_np_mean(race, "default, 128 x 1000", skewed(rng, (128, 1000)), 0)


@pytest.mark.parametrize("outliers", [2, 6])
def test_columns_with_outliers(race, rng, outliers):
    x, label = skewed(rng, (64, 50_000), np.float32), f"outliers = {outliers}, float32, 64 x 50000"
    against_np_mean(race, label, x, 0, outliers=outliers)


@pytest.mark.parametrize(("shape", "axis"), [((100, 40_000), 0), ((40_000, 100), 1)], ids=str)
def test_nanmean(race, rng, shape, axis):
    x = np.where(rng.random(shape) < 0.05, np.nan, skewed(rng, shape))
    race(
        f"nanmean, 5% NaN, {shape[0]} x {shape[1]}, axis {axis}",
        partial(sm.nanmean, x, axis, workers=1),
        partial(bottleneck.nanmean, x, axis),
        name="bottleneck.nanmean",
        others={"np.nanmean": partial(np.nanmean, x, axis)},
    )


@pytest.mark.parametrize("share", [0.01, 0.1])
def test_share_of_outliers(race, rng, share):
    x, label = skewed(rng, 10**6), f"outliers = {share}, n = 1e6"
    against_np_mean(race, label, x, outliers=share)


def test_self_tuned_additive_noise(race, rng):
    x, label = skewed(rng, (10_000, 20)), "add_g, self-tuned, 10000 rows of 20"
    against_np_mean(race, label, x, 1, noise="add_g")
