"""Means by group, beside pandas' plain ones. Both sides start from the raw labels."""

import numpy as np
import pandas as pd
import pytest

import smoothmean as sm
from bench.speed.cases import heavy_tailed

ROWS = 5_000_000
LABELS = {
    "integer": lambda codes: codes,
    "scattered integer": lambda codes: codes * 1_000_003,
    "categorical": lambda codes: pd.Categorical.from_codes(codes, np.arange(codes.max() + 1)),
    "string": lambda codes: pd.array(np.arange(codes.max() + 1).astype(str), "str").take(codes),
}


def race_groups(race, rng, kind, groups, columns=1):
    labels = pd.Series(LABELS[kind](rng.integers(groups, size=ROWS)))
    values = pd.DataFrame(heavy_tailed(rng, (ROWS, columns))).squeeze()
    race(
        f"5e6 x {columns} in {groups:,} {kind} groups",
        lambda: sm.group_mean(values, labels, workers=1),
        lambda: values.groupby(labels).mean(),
        name="pandas groupby",
    )


@pytest.mark.parametrize("kind", LABELS)
def test_ten_thousand_groups(race, rng, kind):
    race_groups(race, rng, kind, 10_000)


def test_several_columns(race, rng):
    race_groups(race, rng, "integer", 10_000, columns=4)


def test_a_million_tiny_groups(race, rng):
    race_groups(race, rng, "integer", 10**6)


def test_two_keys(race, rng):
    keys = pd.DataFrame(rng.integers(100, size=(ROWS, 2)), columns=["a", "b"])
    values = pd.Series(heavy_tailed(rng, ROWS))
    race(
        "5e6 in 10,000 groups of two integer keys",
        lambda: sm.group_mean(values, keys, workers=1),
        lambda: values.groupby([keys["a"], keys["b"]]).mean(),
        name="pandas groupby",
    )


@pytest.mark.parametrize("dtype", ["float64", "int64"])
def test_inside_agg(race, rng, dtype):
    values = pd.Series(1000 * heavy_tailed(rng, 100_000)).astype(dtype)
    groups = values.groupby(rng.integers(1000, size=len(values)))
    race(
        f"agg(sm.mean), 1,000 groups of 100 {dtype}",
        lambda: groups.agg(sm.mean),
        # Given np.mean itself, older pandas would run its own compiled mean.
        lambda: groups.agg(lambda part: np.mean(part)),
        name="agg(np.mean)",
    )


def test_weights(race, rng):
    labels = pd.Series(rng.integers(10_000, size=ROWS))
    values, weights = (pd.Series(np.abs(heavy_tailed(rng, ROWS))) for _ in range(2))
    race(
        "5e6 weighted in 10,000 integer groups",
        lambda: sm.group_mean(values, labels, weights=weights, workers=1),
        lambda: (values * weights).groupby(labels).sum() / weights.groupby(labels).sum(),
        name="pandas, two sums",
    )
