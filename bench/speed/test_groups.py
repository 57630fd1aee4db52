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


def race_groups(race, rng, kind, groups, columns=1, **targets):
    labels = pd.Series(LABELS[kind](rng.integers(groups, size=ROWS)))
    values = pd.DataFrame(heavy_tailed(rng, (ROWS, columns))).squeeze()
    race(
        f"5e6 x {columns} in {groups:,} {kind} groups",
        lambda: sm.group_mean(values, labels, workers=1),
        lambda: values.groupby(labels).mean(),
        name="pandas groupby",
        **targets,
    )


@pytest.mark.parametrize("kind", LABELS)
def test_ten_thousand_groups(race, rng, kind):
    race_groups(race, rng, kind, 10_000, limit=1.5, aim=1.0)


def test_several_columns(race, rng):
    race_groups(race, rng, "integer", 10_000, columns=4)


def test_a_million_tiny_groups(race, rng):
    race_groups(race, rng, "integer", 10**6)
