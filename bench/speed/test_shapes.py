"""Where robustness matters most: many samples of 50 to 20,000 values, on log-normal data."""

from functools import partial

import bottleneck
import numpy as np
import pytest

import smoothmean as sm
from bench.speed.cases import NOISES, against_np_mean, skewed


@pytest.mark.parametrize("length", [50, 64, 100, 200, 500, 1000, 2000, 5000, 10_000, 20_000])
@pytest.mark.parametrize(("dtype", "limit"), [("float64", 1.5), ("float32", 2.0)])
def test_rows(race, rng, dtype, limit, length):
    x = skewed(rng, (4 * 10**6 // length, length), dtype)
    against_np_mean(race, f"default, {dtype}, {len(x)} rows of {length}", x, 1, limit=limit, aim=1)


def test_pareto(race, rng):
    x = rng.pareto(2.1, 10**6).astype(np.float32)
    against_np_mean(race, "default, float32, Pareto, n = 1e6", x, limit=1.0, aim=0.7)


def test_columns_in_cache(race, rng):
    against_np_mean(race, "default, 128 x 1000", skewed(rng, (128, 1000)), 0, limit=2.0, aim=1.2)


@pytest.mark.parametrize(("outliers", "limit", "aim"), [(2, 4, 2.5), (6, 7, 4)])
def test_columns_with_outliers(race, rng, outliers, limit, aim):
    x, label = skewed(rng, (64, 50_000), np.float32), f"outliers = {outliers}, float32, 64 x 50000"
    against_np_mean(race, label, x, 0, limit=limit, aim=aim, outliers=outliers)


@pytest.mark.parametrize(("shape", "axis"), [((100, 40_000), 0), ((40_000, 100), 1)], ids=str)
def test_nanmean(race, rng, shape, axis):
    x = np.where(rng.random(shape) < 0.05, np.nan, skewed(rng, shape))
    race(
        f"nanmean, 5% NaN, {shape[0]} x {shape[1]}, axis {axis}",
        partial(sm.nanmean, x, axis, workers=1),
        partial(bottleneck.nanmean, x, axis),
        name="bottleneck.nanmean",
        limit=1.5,
        aim=0.8,
        others={"np.nanmean": partial(np.nanmean, x, axis)},
    )


@pytest.mark.parametrize(("share", "limit", "aim"), [(0.01, 3, 2), (0.1, 6, 3)])
def test_share_of_outliers(race, rng, share, limit, aim):
    x, label = skewed(rng, 10**6), f"outliers = {share}, n = 1e6"
    against_np_mean(race, label, x, limit=limit, aim=aim, outliers=share)


def test_self_tuned_additive_noise(race, rng):
    x, label = skewed(rng, (10_000, 20)), "add_g, self-tuned, 10000 rows of 20"
    against_np_mean(race, label, x, 1, limit=12, aim=4, noise="add_g")


def race_whole_calls(race, rng, label, ours, **targets):
    # Fresh samples, so that the branch predictor cannot learn one by heart.
    samples = list(skewed(rng, (1000, 100)))
    race(
        f"1,000 calls at n = 100, {label}",
        lambda: [ours(x) for x in samples],
        lambda: [np.mean(x) for x in samples],
        **targets,
    )


OPTIONS = {
    "axis": {"axis": 0},
    "keepdims": {"keepdims": True},
    "dtype": {"dtype": np.float32},
    "where": {"where": np.arange(100) % 10 > 0},
    "out": {"out": np.empty(())},
    "nan_policy": {"nan_policy": "omit"},
    "delta": {"delta": 0.001},
    "outliers": {"outliers": 3},
    "a share of outliers": {"outliers": 0.05},
    "workers": {"workers": 1},
    "center": {"center": 1.0},
}
# These take the general route, whose Python costs far more than reading 100 values.
OTHER_ESTIMATORS = {
    "second_moment": {"second_moment": 40.0},
    "variance": {"variance": 30.0},
    "split": {"center": "split"},
    "split, known moments": {"center": "split", "second_moment": 40.0, "variance": 30.0},
    **{noise: {"noise": noise} for noise in NOISES[1:]},
    **{f"{noise}, known moment": {"noise": noise, "second_moment": 40.0} for noise in NOISES[1:]},
}


@pytest.mark.parametrize("name", OPTIONS)
def test_whole_call_with_an_option(race, rng, name):
    race_whole_calls(race, rng, name, partial(sm.mean, **OPTIONS[name]), limit=1.5, aim=0.7)


@pytest.mark.parametrize("name", OTHER_ESTIMATORS)
def test_whole_call_of_another_estimator(race, rng, name):
    limit = 70 if name == "variance" else 22  # each step of its search for a root is in NumPy
    race_whole_calls(race, rng, name, partial(sm.mean, **OTHER_ESTIMATORS[name]), limit=limit)


def test_whole_call_of_estimate(race, rng):
    race_whole_calls(race, rng, "estimate", sm.estimate, limit=22)
