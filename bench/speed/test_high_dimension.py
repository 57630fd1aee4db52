"""Per-coordinate means of about 12e6 float32 values in n rows, one option away from the default."""

from functools import partial

import numpy as np
import pytest

import smoothmean as sm
from bench.speed.cases import NOISES, heavy_tailed

VALUES = 12_000_000


@pytest.fixture(scope="module")
def in_rows():
    draws = heavy_tailed(np.random.default_rng(2019), VALUES, np.float32)
    return lambda n: draws[: VALUES // n * n].reshape(n, -1)


def race_rows(race, x, **options):
    label = ", ".join([f"n = {len(x)}", *(f"{name}={value}" for name, value in options.items())])
    ours = partial(sm.mean, x, 0, workers=1, **options)
    race(f"12e6 float32, {label}", ours, partial(np.mean, x, 0))


@pytest.mark.parametrize("n", [6, 12, 48])
def test_default(race, in_rows, n):
    race_rows(race, in_rows(n))


@pytest.mark.parametrize("n", [100, 300])
def test_many_outliers(race, in_rows, n):
    race_rows(race, in_rows(n), outliers=0.2)


@pytest.mark.parametrize("outliers", [2, 6, 7, 14, 15, 30])
def test_no_step_in_outliers(race, in_rows, outliers):
    race_rows(race, in_rows(300), outliers=outliers)


@pytest.mark.parametrize("noise", NOISES[1:])
def test_self_tuned_noise(race, in_rows, noise):
    race_rows(race, in_rows(48), noise=noise)


@pytest.mark.parametrize("n", [48, 480])
def test_rows_that_arrive_one_by_one(race, in_rows, monkeypatch, n):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    x = in_rows(n)

    def ours():
        summary = sm.Summary(x.shape[1])
        for row in x:
            summary.update(row[None])
        return summary.mean()

    race(f"12e6 float32, n = {n}, Summary row by row", ours, partial(np.mean, x, 0))
