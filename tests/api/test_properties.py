"""Seeded property tests of what the estimators promise for any data."""

import math

import numpy as np
import plain
import pytest
from hypothesis import given
from hypothesis import strategies as st

import smoothmean as sm

# Much of the data here is awkward on purpose. test_clipping_warning.py tests when that warns.
pytestmark = pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")

# On a grid, so that shifts are exact. Short lists repeat values, and so exercise ties.
numbers = st.integers(-(2**30), 2**30).map(lambda k: k / 2**10) | st.sampled_from([0.0, 1.0])
samples = st.lists(numbers, min_size=2, max_size=80).map(np.array)
deltas = st.sampled_from([0.4, 0.1, math.exp(-4), 0.01, 1e-5, 1e-20])
multiplicative = st.sampled_from(["mult_b", "mult_g", "mult_w", "mult_s"])
noises = st.sampled_from(list(plain.NAMED))
estimators = st.sampled_from(list(plain.ESTIMATORS.values()))


def assert_equal_to_rounding(got, expected, x):
    assert abs(got - expected) <= 1e-11 * (abs(expected) + np.ptp(x) + 1)


@given(samples, deltas, estimators)
def test_the_definition(x, delta, options):
    plain.assert_matches(sm.mean(x, delta=delta, **options), x, delta=delta, **options)


@given(samples, deltas, noises, numbers)
def test_shift(x, delta, noise, shift):
    for options in (
        {"noise": noise},
        {"noise": noise, "center": "split"},
        {"variance": float(np.var(x))},
    ):
        moved = sm.mean(x + shift, delta=delta, **options)
        assert_equal_to_rounding(
            moved, sm.mean(x, delta=delta, **options) + shift, [*x, *(x + shift)]
        )
    known = {"noise": noise, "second_moment": 9.0}
    moved = sm.mean(x + shift, center=shift, **known)
    assert_equal_to_rounding(moved, sm.mean(x, **known) + shift, x)


@given(samples, deltas, multiplicative, st.floats(1e-100, 1e100), st.sampled_from([1, -1]))
def test_scale_and_sign(x, delta, noise, size, sign):
    factor = size * sign
    for moments in ({}, {"second_moment": 50.0}):
        scaled = {name: moment * size**2 for name, moment in moments.items()}
        got = sm.mean(x * factor, delta=delta, noise=noise, **scaled) / factor
        assert_equal_to_rounding(got, sm.mean(x, delta=delta, noise=noise, **moments), [*x, 0])


@given(samples, st.sampled_from(["add_g", "add_s"]))
def test_sign_with_symmetric_additive_noise(x, noise):
    assert_equal_to_rounding(-sm.mean(-x, noise=noise), sm.mean(x, noise=noise), x)


@given(samples, estimators.filter(lambda options: options.get("center") != "split"), st.randoms())
def test_order(x, options, random):
    shuffled = np.array(random.sample(list(x), len(x)))
    assert_equal_to_rounding(sm.mean(shuffled, **options), sm.mean(x, **options), x)


@given(samples, deltas, st.integers(0, 30), st.data())
def test_k_arbitrary_values_move_the_default_by_a_bounded_amount(x, delta, outliers, data):
    n = len(x)
    budget = min(min(-math.log(delta) / 2, n / 4) + outliers, n / 2)
    k = math.ceil(budget) - 1
    spoiled = x.copy()
    spoiled[:k] = data.draw(st.lists(st.floats(allow_nan=False), min_size=k, max_size=k))
    # The center stays within the clean range R, so τ² ≤ (n − k)·R²/(z − k). No value adds more
    # than 2τ/3 to the sum, and a clean one no more than R.
    reach = np.ptp(x)
    knee = reach * math.sqrt((n - k) / (budget - k))
    allowed = reach + ((n - k) * reach + k * 2 * knee / 3) / n
    moved = sm.mean(spoiled, delta=delta, outliers=outliers) - x[-1]
    assert abs(moved) <= allowed


@given(samples, estimators, st.integers(1, 40), st.sampled_from(["f4", "f8"]))
def test_layout(x, options, copies, dtype):
    x = x.astype(dtype)
    expected = sm.mean(x.astype(float), **options)
    table = np.stack([x] * copies)
    for got in (
        sm.mean(table, 1, float, **options),
        sm.mean(table.T.copy(), 0, float, **options),
        sm.mean(table[:, ::-1].copy()[::-1, ::-1], 1, float, **options),
    ):
        for value in got[[0, -1]]:
            assert_equal_to_rounding(value, expected, x)


@pytest.mark.parametrize("seed", range(3))
@given(st.lists(st.floats(), min_size=1, max_size=40), deltas, st.integers(0, 20))
def test_any_floats_at_all_give_one_answer_on_every_path(seed, values, delta, outliers):
    x = np.random.default_rng(seed).permutation(values)
    options = {"delta": delta, "outliers": outliers}
    expected = sm.estimate(x, **options)
    tolerance = 1e-12 * min(abs(expected.value) + expected.scale, 1e308) + 1e-320
    for got in (
        sm.mean(np.stack([x] * 16, axis=1), 0, **options)[3],
        sm.Summary(**options).update(x[::2]).update(x[1::2]).mean(),
        sm.group_mean(x, [0] * len(x), **options)[1][0],
    ):
        np.testing.assert_allclose(got, expected.value, 0, np.nan_to_num(tolerance))
    if np.isfinite(x).all():
        assert x.min() <= expected.value <= x.max()
