"""One long sample."""

from functools import partial

import numpy as np
import pytest

import smoothmean as sm
from bench.speed.cases import NOISES, VARIANCE, against_np_mean, heavy_tailed, skewed


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("power", [6, 7])
def test_default(race, rng, dtype, power):
    x = heavy_tailed(rng, 10**power, dtype)
    against_np_mean(race, f"default, {dtype}, n = 1e{power}", x)


@pytest.mark.parametrize("law", ["log-normal", "Normal with an offset"])
def test_default_where_the_ends_must_be_watched(race, rng, law):
    x = skewed(rng, 10**6) if law == "log-normal" else rng.normal(100, 1, 10**6)
    against_np_mean(race, f"default, {law}, n = 1e6", x)


def test_sorted(race, rng):
    x = np.sort(heavy_tailed(rng, 10**6))
    against_np_mean(race, "default, sorted, n = 1e6", x)


def test_worst_order(race):
    """Nearly every value is a new extreme, and reading the far end first does not help."""
    x = np.arange(1e6) * (-1.0) ** np.arange(1e6) * (np.arange(1e6) % 50_000 < 49_000)
    against_np_mean(race, "default, worst order, n = 1e6", x)


def test_split(race, rng):
    options = {"center": "split", "second_moment": VARIANCE, "variance": VARIANCE}
    x = heavy_tailed(rng, 10**6)
    against_np_mean(race, "split, known moments, n = 1e6", x, **options)


def test_variance(race, rng):
    x = heavy_tailed(rng, 10**6)
    race(
        "variance, n = 1e6", partial(sm.mean, x, variance=VARIANCE, workers=1), partial(np.mean, x)
    )


@pytest.mark.parametrize("noise", NOISES)
def test_noise_with_a_known_moment(race, rng, noise):
    x, label = heavy_tailed(rng, 10**6), f"{noise}, known moment, n = 1e6"
    against_np_mean(race, label, x, noise=noise, second_moment=VARIANCE)


@pytest.mark.parametrize("noise", NOISES[1:])
def test_self_tuned_noise(race, rng, noise):
    against_np_mean(race, f"{noise}, self-tuned, n = 1e6", heavy_tailed(rng, 10**6), noise=noise)
