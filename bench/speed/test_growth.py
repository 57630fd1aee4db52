"""Time per value and extra memory, as the data grows."""

from functools import partial

import numpy as np
import pandas as pd
import pytest

import smoothmean as sm
from bench.speed.cases import heavy_tailed, on_linux
from bench.speed.memory import extra_megabytes


def many_values(rng, n):
    """Rescaled copies of a million draws, which are quicker to make and have no ties."""
    draws = heavy_tailed(rng, min(n, 10**6))
    return np.multiply.outer(rng.uniform(0.9, 1.1, n // len(draws)), draws).ravel()


@pytest.mark.parametrize("power", [3, 4, 5, 8])
def test_time_against_n(race, rng, power):
    x = many_values(rng, 10**power)
    race(f"default, n = 1e{power}", partial(sm.mean, x, workers=1), partial(np.mean, x))


@pytest.mark.parametrize("power", [6, 7, 8])
def test_time_against_n_with_many_outliers(race, rng, power):
    x = many_values(rng, 10**power)
    ours = partial(sm.mean, x, outliers=len(x) // 100, workers=1)
    race(f"outliers = n/100, n = 1e{power}", ours, partial(np.mean, x))


@pytest.mark.parametrize("power", [3, 4, 5, 6])
def test_time_against_d(race, rng, power):
    x = heavy_tailed(rng, (32, 10**power), np.float32)
    race(
        f"default, float32, 32 x 1e{power}",
        partial(sm.mean, x, 0, workers=1),
        partial(np.mean, x, 0),
    )


def call_on(data, *arguments, **options):
    return partial(sm.mean, data, *arguments, **options)


# Each prepares its input from x, and gives the call to measure.
CALLS = {
    "float64": call_on,
    "float16": lambda x: call_on(x.astype("f2")),
    "int8": lambda x: call_on(np.sign(x).astype("i1")),
    "byte-swapped": lambda x: call_on(x.astype(">f4")),
    "strided": lambda x: call_on(x.reshape(1000, -1).T[::-1, 1:]),
    "where": lambda x: call_on(x, where=x < 2),
    "masked": lambda x: call_on(np.ma.array(x, mask=x > 2)),
    "omit and split": lambda x: call_on(x, nan_policy="omit", center="split"),
    "nullable pandas": lambda x: call_on(pd.Series(x.astype("i4"), dtype="Int32")),
    "range": lambda x: call_on(range(len(x))),
    "32 rows": lambda x: call_on(x.reshape(32, -1), 0),
    "2000 columns": lambda x: call_on(x.reshape(-1, 2000), 0),
    "rows of 10": lambda x: call_on(x.astype("f4").reshape(-1, 10), 1),
    "mult_g, rows of 10": lambda x: call_on(x.reshape(-1, 10), 1, noise="mult_g"),
    "variance, 100 rows": lambda x: call_on(x.reshape(100, -1), 0, variance=3),
    "outliers=0.2, 300 rows": lambda x: call_on(
        x[: len(x) // 300 * 300].reshape(300, -1), 0, outliers=0.2
    ),
    "outliers = n/100": lambda x: call_on(x, outliers=len(x) // 100),
}


@pytest.fixture(scope="module", params=[7, 8], ids=["1e7", "1e8"])
def x(request):
    values = many_values(np.random.default_rng(2019), 10**request.param)
    sm.mean(values[:9999], noise="mult_g")  # loading SciPy is no cost of a call
    return values


@on_linux
@pytest.mark.parametrize("name", CALLS)
def test_extra_memory(figure, x, name):
    figure(f"extra memory, {name}, n = {len(x):.0e}", max(extra_megabytes(CALLS[name](x)), 0), "MB")


@on_linux
def test_the_gauge_sees_a_copy(x):
    assert extra_megabytes(partial(np.median, x)) == pytest.approx(x.nbytes / 1e6, rel=0.05)


@on_linux
@pytest.mark.parametrize("windows", [11, 10**6])
def test_memory_of_huge_windows(figure, rng, windows):
    x = heavy_tailed(rng, 10**6 + windows - 1)
    extra = extra_megabytes(partial(sm.rolling_mean, x, 10**6, outliers=0.1, workers=1))
    figure(f"extra memory, {windows:,} windows of 1e6, outliers=0.1", extra, "MB")
