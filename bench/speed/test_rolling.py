"""Rolling means, beside bottleneck's rolling median, which is the usual robust choice."""

import bottleneck as bn
import numpy as np
import pytest

import smoothmean as sm
from bench.speed.cases import heavy_tailed

LENGTH = 10**6


def race_windows(race, label, x, window, axis=-1, min_count=None, outliers=0):
    def ours():
        return sm.rolling_mean(x, window, axis, min_count=min_count, outliers=outliers, workers=1)

    race(
        f"window {window:,}, {label}",
        ours,
        lambda: bn.move_median(x, window, min_count, axis),
        name="bn.move_median",
        others={"bn.move_mean": lambda: bn.move_mean(x, window, min_count, axis)},
    )


@pytest.mark.parametrize("window", [5, 10, 30, 100, 1000, 100_000])
def test_windows(race, rng, window):
    race_windows(race, "1e6 values", heavy_tailed(rng, LENGTH), window)


def test_float32(race, rng):
    race_windows(race, "float32", heavy_tailed(rng, LENGTH).astype(np.float32), 1000)


def test_random_walk(race, rng):
    race_windows(race, "random walk", rng.normal(size=LENGTH).cumsum(), 1000)


@pytest.mark.parametrize("window", [10, 1000])
def test_nan(race, rng, window):
    x = np.where(rng.random(LENGTH) < 0.05, np.nan, heavy_tailed(rng, LENGTH))
    race_windows(race, "5% NaN", x, window, min_count=1)


def test_many_series(race, rng):
    race_windows(race, "axis 0 of 1,000 x 1,000", heavy_tailed(rng, (1000, 1000)), 60, 0, 1)


@pytest.mark.parametrize("share", [0.01, 0.05])
def test_outliers(race, rng, share):
    race_windows(race, f"outliers={share}", heavy_tailed(rng, LENGTH // 4), 1000, outliers=share)


@pytest.mark.parametrize("window", [1500, 12_000])
def test_many_outliers(race, rng, window):
    x = heavy_tailed(rng, LENGTH // 2)
    race_windows(race, "outliers=0.04", x, window, outliers=0.04)


def test_huge_values(race, rng):
    race_windows(race, "values near 1e200", heavy_tailed(rng, LENGTH // 4) * 1e200, 1000)


@pytest.mark.parametrize("window", [100, 10_000, 1_000_000])
def test_time_does_not_grow_with_the_window(race, rng, window):
    x = heavy_tailed(rng, 4 * LENGTH)
    race(
        f"window {window:,}, 4e6 values",
        lambda: sm.rolling_mean(x, window, min_count=1, workers=1),
        lambda: sm.rolling_mean(x, 1000, min_count=1, workers=1),
        name="window 1,000",
    )


@pytest.mark.parametrize("outliers", [0, 0.01])
@pytest.mark.parametrize(
    "values",
    ["1% at float64's least", "times 1e+57", "times 1e-60", "times 1e+300", "steep decay"],
)
def test_time_does_not_grow_with_the_window_at_any_magnitude(race, rng, values, outliers):
    from bench.speed.cliffs import VALUES  # not above, where an old build would lose every case

    x = VALUES[values](heavy_tailed(rng, (LENGTH // 5, 1)))[:, 0]
    race(
        f"window 30,000, {values}, outliers={outliers}",
        lambda: sm.rolling_mean(x, 30_000, min_count=1, outliers=outliers, workers=1),
        lambda: sm.rolling_mean(x, 3000, min_count=1, outliers=outliers, workers=1),
        name="window 3,000",
    )


def test_gentle_time_does_not_grow_with_the_far_values(race, rng):
    x = rng.normal(size=LENGTH // 2)
    x[::25] = rng.lognormal(8, 2, len(x[::25]))
    options = {"min_count": 1, "outliers": 0.05, "gentle": True, "workers": 1}
    race(
        "gentle, window 100,000, 4% wild",
        lambda: sm.rolling_mean(x, 100_000, **options),
        lambda: sm.rolling_mean(x, 3000, **options),
        name="window 3,000",
    )


def test_two_threads(race, rng):
    x = heavy_tailed(rng, 4 * LENGTH)
    race(
        "window 1,000, 4e6 values, two threads",
        lambda: sm.rolling_mean(x, 1000, workers=2),
        lambda: sm.rolling_mean(x, 1000, workers=1),
        name="one thread",
    )
