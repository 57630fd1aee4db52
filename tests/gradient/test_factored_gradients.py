"""Gradients that come as factors have the means of the rows that they stand for."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from smoothmean._for_integrations import Averager
from smoothmean.gradient import Aggregator

N = 24
SETTINGS = {
    "default": lambda: (None, {}),
    "share": lambda: (None, {"outliers": 0.2}),
    "centered": lambda: (None, {"center": 1.0}),
    "known": lambda: (None, {"center": 1.0, "second_moment": 4.0}),
    "gentle": lambda: (None, {"gentle": True}),
    "gentle, share": lambda: (None, {"gentle": True, "outliers": 0.4}),
    "split": lambda: (None, {"center": "split"}),
    "aggregator": lambda: (Aggregator(), {}),
    "aggregator, a whole budget": lambda: (Aggregator(delta=np.exp(-4)), {}),
    "aggregator, too few rows": lambda: (Aggregator(delta=1e-12), {}),
}


def outer(rng, dtype, spoil, shape=(5, 37)):
    left, right = (rng.standard_t(2, (N, width)).astype(dtype) for width in shape)
    left *= rng.random(left.shape) < np.linspace(0, 1, shape[0])
    spoil(left)
    with np.errstate(invalid="ignore"):
        rows = left[:, :, None] * right[:, None]
    return rows, lambda averager: averager.of_outer("w", left, right)


def transposed(rng, dtype, spoil):
    return outer(rng, dtype, spoil, (37, 3))


def lookups(rng, dtype, spoil):
    words, values = rng.zipf(1.5, (N, 4)) % 37, rng.standard_t(2, (N, 4, 3)).astype(dtype)
    spoil(values)
    rows = np.zeros((N, 37, 3), dtype)
    np.add.at(rows, (np.arange(N)[:, None], words), values)
    return rows, lambda averager: averager.of_lookups("w", words, values)


def put(value):
    return lambda array: array.__setitem__((3, 2), value)


@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize("kind", [outer, transposed, lookups])
@pytest.mark.parametrize("name", SETTINGS)
def test_over_several_steps(instruction_set, rng, name, kind, dtype):
    (ours, options), (theirs, _) = SETTINGS[name](), SETTINGS[name]()
    tolerance = 1e-11 if dtype == "d" else 2e-6
    for value in (0, 1e30, 1, np.inf, np.nan, 1):
        rows, mean_by = kind(rng, dtype, put(value))
        shapes = {"w": rows.shape[1:]}
        got, expected = Averager(N, shapes, options, ours), Averager(N, shapes, options, theirs)
        assert_allclose(mean_by(got), expected.of_rows("w", rows), tolerance, tolerance)
        got.commit(), expected.commit()
        if ours:
            assert_allclose(ours.scale("w"), theirs.scale("w"), tolerance)


@pytest.mark.parametrize("name", SETTINGS)
def test_a_table_in_which_nothing_was_looked_up(name):
    aggregator, options = SETTINGS[name]()
    averager = Averager(N, {"w": (5, 3)}, options, aggregator)
    got = averager.of_lookups("w", np.zeros((N, 0), int), np.zeros((N, 0, 3)))
    assert_allclose(got, averager.of_rows("w", np.zeros((N, 5, 3))), strict=True)
