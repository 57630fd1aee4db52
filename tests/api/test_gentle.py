"""The gentle mean, on every route, against its plain statement in tests/support/plain.py."""

import math

import numpy as np
import plain
import pytest
from scipy import sparse

import smoothmean as sm
from smoothmean.gradient import linear_gradient


def mixed_columns(rng, n, count=96):
    """Columns of every kind that the rule tells apart, with wild values of many sizes in half."""
    kinds = [
        lambda: rng.normal(size=n),
        lambda: rng.lognormal(0, 2, n),
        lambda: 1000 + rng.standard_t(1.5, n),
        lambda: rng.exponential(size=n) * (rng.random(n) < min(3 / n, 0.5)),
        lambda: np.where(rng.random(n) < 1.5 / n, rng.integers(1, 6, n), 5.0),
        lambda: np.where(rng.random(n) < 0.5, 0.3, 0.1 + 0.2),
        lambda: np.zeros(n),
        lambda: -rng.poisson(0.7, n) * 0.37,
    ]
    x = np.stack([kinds[j % len(kinds)]() for j in range(count)], axis=1)
    for j in range(count // 2, count):
        rows = rng.choice(n, min(rng.integers(1, 3), n), replace=False)
        x[rows, j] = rng.choice([-1, 1], len(rows)) * 10 ** rng.uniform(0, 7, len(rows))
    return x


def assert_gentle(got, samples, **options):
    """`got` has a value for each sample. NaN is left out of those."""
    for value, x in zip(np.ravel(got), samples, strict=True):
        expected = plain.gentle(x[~np.isnan(x)], **options)
        size = np.abs(expected.counted).max() + abs(expected.center)
        tolerance = 1e-7 if np.asarray(got).dtype == np.float32 else 1e-12
        assert abs(value - expected.value) <= tolerance * size, (x, value, expected)


@pytest.mark.parametrize(
    ("x", "right"),
    [
        ([1, 1] + [0] * 8, 0.2),
        ([5] * 8 + [1] * 2, 4.2),
        ([1] * 8 + [10] * 2, 2.8),
        ([0, 0, 0, 2.5, 0, 0, 76.7], 79.2 / 7),
        ([0.3, 0.1 + 0.2] * 4 + [0.1, 0.1], 0.26),
        ([0] * 999 + [1e6], 1000),
        ([1, 1e9], 500000000.5),
    ],
)
def test_ordinary_small_samples_keep_their_plain_mean(x, right):
    assert sm.mean(x, gentle=True) == pytest.approx(right, rel=1e-15)


def test_a_bulk_that_is_constant_but_for_rounding_in_float32():
    x = np.array([5, np.nextafter(np.float32(5), np.float32(6))] * 4 + [1, 1], np.float32)
    for data in (x, np.ma.array(x, mask=False), np.tile(x, (40, 1)).T):
        np.testing.assert_allclose(sm.mean(data, axis=0, gentle=True), 4.2, rtol=1e-6)
    np.testing.assert_allclose(sm.rolling_mean(x, 10, gentle=True)[-1], 4.2, rtol=1e-6)
    np.testing.assert_allclose(sm.average(x, weights=np.ones(10), gentle=True), 4.2, rtol=1e-6)


@pytest.mark.parametrize(("n", "withstood"), [(2, 0), (3, 1), (4, 1), (8, 1), (9, 2), (100, 2)])
@pytest.mark.parametrize("wild", [1e9, -1e300, np.inf])
def test_how_many_wild_values_it_withstands(rng, n, withstood, wild):
    x = rng.uniform(0.9, 1.1, n)
    x[:withstood] = wild
    assert 0.9 < sm.mean(x, gentle=True) < 1.1
    x[withstood] = wild
    assert abs(sm.mean(x, gentle=True)) > 1e6


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("n", [1, 2, 3, 4, 5, 8, 9, 13, 48, 150, 700])
def test_columns_rows_and_single_samples(rng, instruction_set, n, dtype):
    x = mixed_columns(rng, n).astype(dtype)
    assert_gentle(sm.mean(x, axis=0, gentle=True), x.T)
    assert_gentle(sm.mean(x.T.copy(), axis=1, gentle=True), x.T)
    assert_gentle(np.array([sm.mean(column.copy(), gentle=True) for column in x.T]), x.T)


@pytest.mark.parametrize(
    "options",
    [{"outliers": 1}, {"outliers": 2}, {"outliers": 9}, {"outliers": 0.2}, {"delta": 0.3},
     {"delta": 1e-6}, {"center": 0}, {"center": 5.0, "outliers": 20}],
    ids=str,
)  # fmt: skip
@pytest.mark.parametrize("n", [4, 12, 200])
def test_options(rng, n, options):
    x = mixed_columns(rng, n)
    assert_gentle(sm.mean(x, axis=0, gentle=True, **options), x.T, **options)
    single = [sm.mean(column.copy(), gentle=True, **options) for column in x.T]
    assert_gentle(single, x.T, **options)


@pytest.mark.parametrize("n", [6, 12, 40])
def test_values_that_are_left_out(rng, instruction_set, n):
    x = mixed_columns(rng, n)
    used = rng.random(x.shape) < rng.uniform(0.3, 1, x.shape[1])
    used[0] = True
    holed = np.where(used, x, np.nan)
    assert_gentle(sm.nanmean(holed, axis=0, gentle=True), holed.T)
    assert_gentle(sm.nanmean(holed.T.copy(), axis=1, gentle=True), holed.T)
    assert_gentle(sm.mean(x, axis=0, where=used, gentle=True), holed.T)
    assert_gentle(sm.mean(np.ma.array(x, mask=~used), axis=0, gentle=True).data, holed.T)


@pytest.mark.parametrize("power", [-1000, -700, -300, 300, 700, 990])
@pytest.mark.parametrize("n", [4, 12, 100])
def test_every_magnitude(rng, power, n):
    x, scale = mixed_columns(rng, n), 2.0**power
    for options in ({}, {"outliers": 20}):
        assert_gentle(sm.mean(x * scale, axis=0, gentle=True, **options) / scale, x.T, **options)


def test_the_ends_of_the_range():
    most = np.finfo(float).max
    for axis_length in (1, 40):

        def of(x, width=axis_length):
            return sm.mean(np.tile(np.array(x, float)[:, None], width), axis=0, gentle=True)

        np.testing.assert_allclose(of([0] * 8 + [most] * 2), most / 5, rtol=1e-15)
        np.testing.assert_allclose(of([most] * 8 + [-most] * 2), most * 0.6, rtol=1e-15)
        np.testing.assert_allclose(of([1e-300] * 9 + [most]), 1e-300, rtol=1e-15)
        np.testing.assert_allclose(of([0] * 9 + [1e-300]), 1e-301, rtol=1e-15)
        np.testing.assert_allclose(of([1e-170] * 9 + [1e-165]), 1e-170 * (1 + 10 / 99999), 1e-12)
        assert np.all(of([0] * 9 + [np.inf]) == np.inf)
        assert np.isnan(of([1, 2, 3, 4, np.nan])).all()
        assert np.isnan(of([1, 2, 3, np.inf, -np.inf])).all()


def test_a_large_offset_costs_no_digits(rng):
    x = np.round(rng.normal(size=(30, 40)) * 1024) / 1024
    x[0] = 1e5
    got = sm.mean(x + 1e12, axis=0, gentle=True) - 1e12
    np.testing.assert_allclose(got, [plain.gentle(column).value for column in x.T], atol=2**-13)


@pytest.mark.parametrize("shape", [(8, 70_000), (48, 20_000), (9000, 100), (1_200_000, 1)])
def test_workers_change_no_bit(rng, shape):
    x = rng.standard_t(1.5, shape).astype(np.float32)
    one = sm.mean(x, axis=0, dtype=np.float64, gentle=True, workers=1)
    np.testing.assert_array_equal(sm.mean(x, axis=0, dtype=np.float64, gentle=True, workers=5), one)
    assert_gentle(one[-300:], x.T[-300:])


@pytest.mark.parametrize("n", [3, 10, 60])
def test_estimate_and_soft_clip_show_how_each_value_counts(rng, n):
    x = mixed_columns(rng, n)
    found, terms = sm.estimate(x, axis=0, gentle=True), sm.soft_clip(x, axis=0, gentle=True)
    assert_gentle(found.value, x.T)
    for j, column in enumerate(x.T):
        expected = plain.gentle(column)
        kept = expected.counted == column
        assert found.n_clipped[j] == np.count_nonzero(~kept)
        assert found.center[j] == pytest.approx(expected.center, rel=1e-12, abs=1e-14)
        assert found.scale[j] * math.sqrt(2) == pytest.approx(expected.reach, rel=1e-9)
        np.testing.assert_array_equal(terms[kept, j], column[kept])
        np.testing.assert_allclose(terms[:, j], expected.counted, rtol=1e-9)


@pytest.mark.parametrize("outliers", [0, 20])
def test_groups_of_every_size(rng, outliers):
    x = mixed_columns(rng, 60, 16)
    labels = rng.permutation(np.repeat(np.arange(7), [1, 2, 3, 4, 7, 9, 34]))
    for data in (x, sparse.csr_array(x)):
        _, means = sm.group_mean(data, labels, gentle=True, outliers=outliers)
        for label in range(7):
            assert_gentle(means[label], x[labels == label].T, outliers=outliers)


@pytest.mark.parametrize(
    ("window", "outliers"), [(3, 0), (4, 0), (7, 0), (30, 1), (300, 0), (120, 25), (200, 0.2)]
)
def test_windows(rng, window, outliers):
    x = mixed_columns(rng, 70, 16).T.ravel()
    x[rng.random(len(x)) < 0.05] = np.nan
    x[0] = 1
    got = sm.rolling_mean(x, window, min_count=1, gentle=True, outliers=outliers)
    windows = [x[max(i - window + 1, 0) : i + 1] for i in range(len(x))]
    has_values = np.array([not np.isnan(values).all() for values in windows])
    np.testing.assert_array_equal(np.isnan(got), ~has_values)
    filled = [values for values, wanted in zip(windows, has_values, strict=True) if wanted]
    assert_gentle(got[has_values], filled, outliers=outliers)


@pytest.mark.parametrize("n", [3, 4, 11, 300])
def test_summaries_in_parts_and_from_bytes(rng, n):
    x = mixed_columns(rng, n)
    parts = [sm.Summary(x.shape[1]).update(part) for part in np.array_split(x, 3)]
    whole = sm.Summary.from_bytes(parts[0].merge(parts[1]).merge(parts[2]).to_bytes())
    assert_gentle(whole.mean(gentle=True), x.T)
    expected = sm.estimate(x, axis=0, gentle=True)
    np.testing.assert_array_equal(whole.estimate(gentle=True).n_clipped, expected.n_clipped)


@pytest.mark.parametrize("n", [3, 10, 60])
def test_weights_are_trusted(rng, instruction_set, n):
    x = mixed_columns(rng, n)
    w = rng.lognormal(0, 3, x.shape) * (rng.random(x.shape) < 0.9)
    w[0] += 1
    by_columns = sm.average(x, axis=0, weights=w, gentle=True)
    _, (by_group,) = sm.group_mean(x, np.zeros(n), weights=w, gentle=True)
    for j, used in enumerate(w.T > 0):
        expected = plain.gentle(x[used, j])
        right = np.average(expected.counted, weights=w[used, j])
        single = sm.average(x[:, j], weights=w[:, j], gentle=True)
        size = np.abs(expected.counted).max()
        np.testing.assert_allclose([by_columns[j], by_group[j], single], right, 0, 1e-12 * size)


@pytest.mark.parametrize("outputs", [1, 20])
@pytest.mark.parametrize("n", [3, 4, 40])
def test_linear_gradient(rng, n, outputs):
    X, residual = mixed_columns(rng, n, 32), rng.normal(size=(n, outputs))
    products = (X[:, :, None] * residual[:, None, :]).reshape(n, -1)
    for features in (X, sparse.csc_array(X)):
        assert_gentle(linear_gradient(features, residual, gentle=True), products.T)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"variance": 1}, "a known moment"),
        ({"second_moment": 1}, "a known moment"),
        ({"noise": "mult_g"}, "noise='mult_g'"),
        ({"noise": sm.Bernoulli(0.5)}, "noise="),
        ({"center": "split"}, 'center="split"'),
    ],
)
def test_it_does_not_go_with_the_papers_estimators(options, cause):
    x = np.arange(10.0)
    for call in (
        sm.mean,
        sm.nanmean,
        sm.estimate,
        sm.average,
        lambda x, **k: sm.group_mean(x, x, **k),
    ):
        with pytest.raises(ValueError, match=f"gentle=True .* does not go with {cause}"):
            call(x, gentle=True, **options)


@pytest.mark.parametrize("flag", ["yes", None, 0.5])
def test_gentle_must_be_a_flag(flag):
    for call in (lambda **k: sm.mean(np.ones(3), **k), sm.Summary().update([1.0]).mean):
        with pytest.raises(TypeError, match="gentle must be"):
            call(gentle=flag)


@pytest.mark.parametrize("n", [3, 4, 7, 8, 21, 48])
def test_wide_floats_that_are_mostly_clean(rng, instruction_set, n):
    """Here a shortcut proves most means plain. The columns that must fail it lie between those that
    it samples, and come on both sides of the reach."""
    x = rng.uniform(-1, 1, (n, 26_003)).astype(np.float32)
    x[:3] = np.array([[-1], [1], [0]])
    x[:, 100:196] = mixed_columns(rng, n)
    x[rng.integers(n, size=400), range(200, 600)] = np.geomspace(1, 200, 400)
    x[-2:, 600:1000] = np.geomspace(1, 200, 400)
    x[:, 1000:1096] = mixed_columns(rng, n) * 1e-30
    x[:, 1100:1196] = mixed_columns(rng, n) * 1e25
    x[:, 1200:1600] = x[:, 200:600] + 1e5
    x[0, -1], x[-1, -2], x[1, -3] = 1e9, np.inf, np.nan
    got = sm.nanmean(x, axis=0, dtype=np.float64, gentle=True)
    for checked in (slice(1600), slice(-40, None)):
        assert_gentle(got[checked], x.T[checked])
    assert np.isnan(sm.mean(x, axis=0, gentle=True)[-3])


@pytest.mark.parametrize("n", [3, 4, 8, 21])
def test_wide_floats_whose_squares_are_subnormal(rng, instruction_set, n):
    """Such squares can be rounded far up, which must not prove a mean plain."""
    x = np.tile(np.linspace(-1, 1, n, dtype=np.float32)[:, None], 26_000)
    tiny = slice(100, 1100)
    x[:, tiny] = rng.standard_t(1, (n, 1000)) * np.geomspace(1e-24, 1e-21, 1000)
    assert_gentle(sm.mean(x, axis=0, dtype=np.float64, gentle=True)[tiny], x.T[tiny])
