"""Many samples at once: per-coordinate gradients, and the paper's many short trials."""

import numpy as np
import pytest

from bench.speed.cases import NOISES, VARIANCE, against_np_mean, heavy_tailed

gradients = pytest.mark.parametrize("shape", [(32, 300_000), (64, 262_144), (4096, 4096)], ids=str)


def race_columns(race, rng, name, shape, **options):
    label = f"{name}, float32, {shape[0]} x {shape[1]}"
    against_np_mean(race, label, heavy_tailed(rng, shape, np.float32), 0, **options)


def per_coordinate(rng, shape):
    center = rng.normal(0, 0.1, shape[1]).astype(np.float32)
    return {"center": center, "second_moment": VARIANCE + center**2}


@gradients
def test_default(race, rng, shape):
    race_columns(race, rng, "default", shape)


@gradients
def test_known_moments(race, rng, shape):
    options = per_coordinate(rng, shape)
    race_columns(race, rng, "mult_b, known moments", shape, **options)


@gradients
@pytest.mark.parametrize("known", [True, False])
def test_normal_noise(race, rng, shape, known):
    options = per_coordinate(rng, shape) if known else {}
    name = f"mult_g, {'known moments' if known else 'self-tuned'}"
    race_columns(race, rng, name, shape, noise="mult_g", **options)


def test_short_rows_default(race, rng):
    against_np_mean(race, "default, 10000 rows of 20", heavy_tailed(rng, (10_000, 20)), 1)


@pytest.mark.parametrize("noise", NOISES)
def test_short_rows(race, rng, noise):
    x, label = heavy_tailed(rng, (10_000, 20)), f"{noise}, known moment, 10000 rows of 20"
    against_np_mean(race, label, x, 1, noise=noise, second_moment=VARIANCE)
