"""NaN, infinity, empty and constant data, and the ends of the range of floats."""

import math

import numpy as np
import plain
import pytest

import smoothmean as sm
from smoothmean._core import passes

pytestmark = pytest.mark.usefixtures("instruction_set")

every_estimator = pytest.mark.parametrize(
    "options", plain.ESTIMATORS.values(), ids=plain.ESTIMATORS
)


def in_every_layout(x, **options):
    """The estimate along a row, across columns, across transposed rows and in a group."""
    copies = np.stack([x] * 32)
    yield sm.mean(x, **options)
    yield sm.mean(copies.T.copy(), 0, **options)[17]
    yield sm.mean(copies, 1, **options)[17]
    yield sm.group_mean(x, np.zeros(len(x), int), **options)[1][0]


@every_estimator
@pytest.mark.parametrize("n", [30, 5000])
def test_nan_policies(rng, options, n):
    x = rng.standard_t(2, n)
    for place in (0, n // 2, n - 1):
        holed = np.insert(x, place, np.nan)
        assert np.isnan(list(in_every_layout(holed, **options))).all()
        for got in in_every_layout(holed, nan_policy="omit", **options):
            plain.assert_matches(got, x, **options)
        with pytest.raises(ValueError, match='NaN, and nan_policy is "raise"'):
            sm.mean(holed, nan_policy="raise", **options)
    assert sm.mean(x, nan_policy="raise", **options) == sm.mean(x, **options)


@pytest.mark.parametrize("noise", plain.NAMED)
def test_a_moment_of_zero_gives_the_center_but_does_not_hide_nan(noise):
    options = {"second_moment": 0, "center": 1.5, "noise": noise}
    assert set(in_every_layout(np.array([1, 2, np.inf, 4]), **options)) == {1.5}
    assert np.isnan(list(in_every_layout(np.array([1, np.nan]), **options))).all()
    assert sm.estimate([1, 2], **options).bound == 0


def test_nan_among_constant_values_is_not_trimmed():
    for place in range(20):
        x = np.where(np.arange(20) == place, np.nan, 3.0)
        for dtype in ("f4", "f8"):
            assert np.isnan(list(in_every_layout(x.astype(dtype)))).all()


@every_estimator
def test_infinity_is_the_limit_of_a_large_value(rng, options):
    x = rng.normal(size=60)
    x[[3, 40]] = np.inf, -np.inf
    for got in in_every_layout(x, **options):
        plain.assert_matches(got, np.clip(x, -1e100, 1e100), **options)


@pytest.mark.parametrize("noise", ["mult_b", "mult_w", "add_s"])
@pytest.mark.parametrize("n", [20, 3000])
@pytest.mark.parametrize(("up", "down"), [(3, 0), (0, 3), (2, 1), (2, 2), (3, 1), (20, 0)])
def test_more_infinities_than_the_default_withstands(rng, noise, n, up, down):
    x = rng.permutation([np.inf] * up + [-np.inf] * down + [*rng.normal(size=n - up - down)])
    with np.errstate(invalid="ignore"):
        expected = np.mean(x)
    for dtype in ("f4", "f8"):
        got = list(in_every_layout(x.astype(dtype), noise=noise, nan_policy="raise"))
        np.testing.assert_array_equal(got, expected)
    if up + down < n / 2 - 1:
        assert np.isfinite(sm.mean(x, noise=noise, outliers=up + down))


@every_estimator
def test_empty_slices(options):
    for given in ([], np.empty((0, 9), "f4"), np.full((3, 9), np.nan)):
        with pytest.warns(RuntimeWarning, match="Mean of empty slice") as caught:
            got = sm.nanmean(given, 0, **options)
        assert np.isnan(got).all()
        assert got.shape == np.shape(given)[1:]
        assert caught[0].filename == __file__
    with pytest.warns(RuntimeWarning, match="Mean of empty slice"):
        assert np.isnan(sm.mean(np.empty(0), **options))
    with pytest.warns(RuntimeWarning, match="Mean of empty slice"):
        result = sm.estimate([], **options)
    assert (result.n, result.n_clipped) == (0, 0)
    assert np.isnan([result.value, result.bound, result.low]).all()
    assert sm.mean(np.empty((0, 9)), 1, **options).shape == (0,)


def test_too_few_values_to_split():
    with pytest.raises(ValueError, match="needs at least 4 values, got 3"):
        sm.mean([1, 2, 3], center="split", split=0.25)
    with pytest.warns(RuntimeWarning, match="too few values"):
        got = sm.nanmean([[1, np.nan], [2, 2]], 1, center="split")
    np.testing.assert_array_equal(got, [np.nan, 2])


@pytest.mark.parametrize("value", [0.0, 0.1, -1e9 - 0.1, 1e-300, 5e-324, 1.7e308, np.float32(0.1)])
@pytest.mark.parametrize("n", [1, 2, 5, 100, 9001])
def test_constant_data_gives_exactly_that_value(value, n):
    assert set(in_every_layout(np.full(n, value))) == {value}
    assert set(in_every_layout(np.full(n, value), noise="add_s")) == {value}


@pytest.mark.parametrize("power", [-300, -200, -181, -120, -61, -58, 58, 61, 103, 155, 181, 300])
@pytest.mark.parametrize("n", [7, 200, 9000])
def test_any_magnitude_is_as_accurate_as_unit_scale(rng, power, n):
    x, factor = rng.standard_t(2, n), 2.0 ** round(power * math.log2(10))
    for options in ({}, {"outliers": 30}, {"noise": "mult_s"}, {"center": "split"}):
        for got in in_every_layout(x * factor, **options):
            plain.assert_matches(got / factor, x, 1e-12, **options)
    assert sm.estimate(x * factor).bound / factor == pytest.approx(sm.estimate(x).bound, 1e-13)
    if abs(power) < 150:
        for name in ("second_moment", "variance"):
            for got in in_every_layout(x * factor, **{name: 3 * factor**2}):
                plain.assert_matches(got / factor, x, 1e-12, **{name: 3})


@pytest.mark.parametrize("n", [20, 9000])
@pytest.mark.parametrize("outlier", [1.0, 1e300])
def test_a_tiny_bulk_beside_huge_outliers(rng, n, outlier):
    factor = 2.0**-1000
    for x in (rng.normal(size=n), np.resize([1.0, -1.0, 0.0, 0.0], n)):
        spoiled, at_unit_scale = x * factor, x.copy()
        spoiled[[1, 9]], at_unit_scale[[1, 9]] = outlier, 1e30
        for got in in_every_layout(spoiled):
            plain.assert_matches(got / factor, at_unit_scale, 1e-13)


def test_values_whose_differences_overflow(rng):
    x = rng.uniform(-1, 1, 3000)
    for got in in_every_layout(x * 2.0**1023 * 1.99):
        plain.assert_matches(got / 2.0**1023 / 1.99, x, 1e-13)
    with pytest.raises(ValueError, match="scale overflows"):
        sm.mean(x * 2.0**1023, noise="mult_g")


@pytest.mark.parametrize("n", [20, 9000])
def test_a_large_offset_costs_only_the_results_own_rounding(rng, n):
    x = rng.standard_t(3, n) + 1e9
    for options, moved in [
        ({}, {}),
        ({"noise": "mult_g"}, {}),
        ({"center": "split"}, {}),
        ({"variance": 3.0}, {}),
        ({"second_moment": 3.0}, {"center": 1e9}),
    ]:
        expected = plain.estimate(x - 1e9, **options).value
        for got in in_every_layout(x, **options, **moved):
            assert abs(got - 1e9 - expected) <= 2 * np.spacing(1e9)
    assert sm.estimate(x).bound == pytest.approx(sm.estimate(x - 1e9).bound, 1e-12)


@pytest.mark.parametrize("axis", [None, 0])
def test_float32_does_not_drift_over_1e8_values(axis):
    pattern = np.float32([0.1, 0.7] * 2048)
    rows = np.lib.stride_tricks.as_strided(pattern, (1526, 2048, 32), (0, 4, 4))
    got = sm.mean(rows, None if axis is None else (0, 1), float)
    np.testing.assert_allclose(got, pattern[:2].mean(dtype=float), 1e-13)


def test_every_float16(rng):
    every = np.arange(2**16, dtype=np.uint16).view(np.float16)
    with np.errstate(invalid="ignore"):  # on ARM, NumPy warns as it casts a signalling NaN
        expected = every.astype(float)
    np.testing.assert_array_equal(sm.mean(every[:, None], 1, float), expected)
    large = rng.uniform(-6e4, 6e4, 500).astype(np.float16)
    plain.assert_matches(sm.mean(large, dtype=float), large)


def test_the_ends_of_the_integer_types():
    for code in "bhilBHIL":
        for end in (np.iinfo(code).min, np.iinfo(code).max):
            assert sm.mean(np.full(40, end, code)) == float(end)


@pytest.mark.parametrize(
    ("x", "variance", "expected"),
    [
        ([0.0] * 10 + [100.0] * 10, 1.0, 50.0),
        ([*range(-9, 1), *range(40, 4000, 400)], 1.0, 20.0),
        ([-1e300] * 10 + [1e200] * 9 + [1e300], 1.0, -5e299),
        ([0.0] * 10 + [np.inf] * 10, 1.0, np.inf),
        ([0.0] * 9 + [-np.inf] * 10, 1.0, -np.inf),
        ([*range(10), *range(20, 31)], 0.0, 20.0),
        ([1e20 * 2**i for i in range(21)], 1.0, 1e20 * 2**10),
    ],
)
def test_flat_and_steep_roots_with_a_variance_that_is_far_too_small(x, variance, expected):
    assert sm.mean(x, variance=variance) == expected


def test_roots_for_any_variance(rng):
    x = rng.standard_t(1, (300, 24))
    variance = 10.0 ** rng.uniform(-12, 12, 300)
    for got, row, given in zip(sm.mean(x, 1, variance=variance), x, variance, strict=True):
        plain.assert_matches(got, row, variance=given)


@pytest.mark.parametrize("offset", [0, 1e9, 1e15])
def test_an_honest_variance_needs_few_passes_at_any_offset(rng, offset):
    x = offset + rng.standard_t(3, (50, 100))
    slices, thetas = passes.Slices(x, 1), []
    expected = [plain.estimate(row - offset, variance=3.0) for row in x]

    def tally_at(theta):
        thetas.append(theta)
        return slices.tally(theta, expected[0].scale)

    roots = passes.find_root(tally_at, len(x), np.median(x, 1), expected[0].scale)
    assert len(thetas) <= 4
    error = roots - offset - [one.value for one in expected]
    assert np.abs(error).max() <= max(np.spacing(offset), 1e-13)


def test_numpy_error_settings_change_nothing(rng):
    x = rng.normal(size=(30, 4)) * [0, 1e-300, 1, 1e300]
    with np.errstate(all="raise"):
        for options in plain.ESTIMATORS.values():
            assert np.isfinite(sm.estimate(x, 0, **options).value).all()


@pytest.mark.parametrize("variance", [1e-30, 1e-3, 0.1, 30.0])
def test_roots_that_newton_alone_cannot_find(rng, variance):
    gap = np.repeat([0.0, 10.0], 15) + rng.random(30)
    x = np.array([gap, rng.standard_cauchy(30), np.ones(30), np.append(gap[1:], np.inf)])
    for got, row in zip(sm.mean(x, 1, variance=variance), x, strict=True):
        plain.assert_matches(got, row, variance=variance)


def test_a_tiny_bulk_beside_just_as_many_ordinary_values_as_are_withstood(rng):
    """The bulk's sums have a small unit, while the search for the knee starts in the plain one."""
    x = np.append(1e-130 * rng.lognormal(size=200), np.ones(42))
    unit = 2.0**-400  # in which the plain statement can square both
    plain.assert_matches(sm.mean(x, outliers=40) / unit, x / unit, 1e-13, outliers=40)
