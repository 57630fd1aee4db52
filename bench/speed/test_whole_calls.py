"""Calls on a few values, whose time goes to reading the arguments and not to arithmetic."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import smoothmean as sm
from bench.rivals import RIVALS
from bench.speed.cases import NOISES, heavy_tailed, skewed

# Each call meets a fresh sample, so that the branch predictor cannot learn one by heart.
CALLS = 1000
# Bounds on the moments of `skewed`.
SECOND_MOMENT, VARIANCE = 40.0, 30.0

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
SELF_TUNED = {"split": {"center": "split"}, **{noise: {"noise": noise} for noise in NOISES[1:]}}
WITH_A_SECOND_MOMENT = {
    "split": {"center": "split", "variance": VARIANCE},
    **{noise: {"noise": noise} for noise in NOISES},
}


def on_each(samples, function):
    return lambda: [function(x) for x in samples]


def race_calls(race, rng, label, ours):
    samples = list(skewed(rng, (CALLS, 100)))
    race(f"{CALLS:,} calls at n = 100, {label}", on_each(samples, ours), on_each(samples, np.mean))


def test_default(race, rng):
    samples = list(heavy_tailed(rng, (CALLS, 100)))
    rivals = {name: partial(RIVALS[name], axis=None) for name in ("np.median", "trim_mean")}
    race(
        f"{CALLS:,} calls at n = 100",
        on_each(samples, sm.mean),
        on_each(samples, np.mean),
        others={name: on_each(samples, rival) for name, rival in rivals.items()},
    )


@pytest.mark.parametrize("name", OPTIONS)
def test_option(race, rng, name):
    race_calls(race, rng, name, partial(sm.mean, **OPTIONS[name]))


@pytest.mark.parametrize("name", SELF_TUNED)
def test_self_tuned(race, rng, name):
    race_calls(race, rng, f"{name}, self-tuned", partial(sm.mean, **SELF_TUNED[name]))


@pytest.mark.parametrize("name", WITH_A_SECOND_MOMENT)
def test_known_second_moment(race, rng, name):
    ours = partial(sm.mean, second_moment=SECOND_MOMENT, **WITH_A_SECOND_MOMENT[name])
    race_calls(race, rng, f"{name}, known moment", ours)


def test_variance(race, rng):
    race_calls(race, rng, "variance", partial(sm.mean, variance=VARIANCE))


def test_estimate(race, rng):
    race_calls(race, rng, "estimate", sm.estimate)


def test_list(race, rng):
    lists = skewed(rng, (CALLS, 20)).tolist()
    race(f"{CALLS:,} calls on a list of 20", on_each(lists, sm.mean), on_each(lists, np.mean))


def test_frame(race, rng):
    frames = [pd.DataFrame(values, columns=list("abcde")) for values in skewed(rng, (50, 1000, 5))]
    race(
        "50 calls on a frame of 1,000 x 5, axis 0",
        on_each(frames, partial(sm.mean, axis=0)),
        on_each(frames, pd.DataFrame.mean),
        name="DataFrame.mean",
    )
