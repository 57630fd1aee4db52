"""sm.compare where the metric hardly varies, or its denominators hardly exist."""

import math

import numpy as np
import pytest
from scipy import stats

import smoothmean as sm

every_method = pytest.mark.parametrize("method", ["auto", "clipped", "plain"])


def orders(rng, n=1000):
    return rng.poisson(2, (2, n))


def amounts(rng):
    return rng.lognormal(0, 2, (2, 1000))


# Each takes orders and amounts, and gives arms that differ by rounding alone, and their options.
EQUAL_BUT_FOR_ROUNDING = {
    "one price": lambda o, h: (19.99 * o, {"denominators": o}),
    "one rate": lambda o, h: (0.1 * h, {"denominators": h}),
    "float32": lambda o, h: (np.float32(19.99) * o.astype(np.float32), {"denominators": o}),
    "float32 beside float64": lambda o, h: (
        [(19.99 * o[0]).astype(np.float32), 19.99 * o[1]],
        {"denominators": o},
    ),
    "float32 denominators": lambda o, h: (0.1 * h, {"denominators": h.astype(np.float32)}),
    "more orders at one price": lambda o, h: (
        (19.99 * (o + np.array([[0], [3]]))).astype(np.float32),
        {"denominators": o + np.array([[0], [3]])},
    ),
    "tiny": lambda o, h: (19.99e-200 * o, {"denominators": o}),
    "huge": lambda o, h: (19.99e200 * o, {"denominators": 1e-50 * o}),
    "covariate": lambda o, h: (19.99 * o, {"covariates": o}),
    "heavy covariate": lambda o, h: (1.1 * h + 7, {"covariates": h}),
    "distant covariate": lambda o, h: (1.1 * h, {"covariates": h + 1e9}),
    "both": lambda o, h: (19.99 * o, {"denominators": o, "covariates": h}),
    "no other column": lambda o, h: (np.full(o.shape, 0.1) + 0.2 - [[0], [2**-54]], {}),
}


@every_method
@pytest.mark.parametrize("case", EQUAL_BUT_FOR_ROUNDING)
def test_rounding_is_no_evidence(rng, case, method):
    for _ in range(12):
        arms, columns = EQUAL_BUT_FOR_ROUNDING[case](orders(rng), amounts(rng))
        got = sm.compare(*arms, **columns, method=method)
        assert (got.pvalue, got.plain_pvalue, got.tail_pvalue) == (1, 1, 1)
        assert got.low <= min(got.difference, 0) <= max(got.difference, 0) <= got.high
        assert got.relative_low <= 0 <= got.relative_high


def test_rounding_is_no_evidence_for_one_side_or_at_any_look(rng):
    o = orders(rng)
    for options in ({"alternative": "less"}, {"alternative": "greater"}, {"planned": 2000}):
        assert sm.compare(*19.99 * o, denominators=o, **options).pvalue >= 0.5


def test_every_container_tells_how_coarse_its_type_is(rng):
    pd, pl, pa, da = map(pytest.importorskip, ("pandas", "polars", "pyarrow", "dask.array"))
    o = 1 + orders(rng)
    narrow = np.full(1000, 19.99, np.float32)
    holed = pa.array(narrow, mask=np.arange(1000) == 3)
    converted = [convert(narrow) for convert in (pd.Series, pl.Series, pa.array)]
    converted += [holed, pl.Series(holed), pd.Series(holed, dtype="Float32"), da.from_array(narrow)]
    for arm in converted:
        assert sm.compare(arm, [19.99] * 1000, nan_policy="omit").pvalue == 1
        columns = {"denominators": (arm, [19.99] * 1000), "nan_policy": "omit"}
        assert sm.compare(*np.ones((2, 1000)), **columns).pvalue == 1
    lazy = [da.from_array(arm, 300) for arm in 19.99 * o]
    assert sm.compare(*lazy, denominators=o).pvalue == 1


@every_method
@pytest.mark.parametrize(
    ("price", "dtype"), [(19.99, np.float32), (19.99, np.float64), (1e9, np.float64)]
)
def test_a_cent_is_found(rng, method, price, dtype):
    o, prices = orders(rng), np.array([[price], [price + 0.01]])
    for arms, columns in [
        (prices * o, {"denominators": o}),
        (prices * o, {"denominators": o, "planned": 2000}),
        (price * o + [[0], [0.01]], {"covariates": o}),
        (prices + 0 * o, {}),
    ]:
        got = sm.compare(*arms.astype(dtype), **columns, method=method)
        assert got.pvalue < 1e-9
        assert got.low > 0
        assert got.difference == pytest.approx(0.01, rel=1e-3)


def test_a_narrow_type_hides_no_difference_that_noise_reveals(rng):
    """Neighbouring float16 lie 0.5 apart here, but the rounding of noisy values averages out."""
    arms = (rng.normal(1000, 5, (2, 50_000)) + np.array([[0], [0.2]])).astype(np.float16)
    expected = stats.ttest_ind(*arms.astype(float), equal_var=False).pvalue
    assert sm.compare(*arms).pvalue == pytest.approx(expected, rel=1e-6, abs=0)
    assert expected < 1e-6


@pytest.mark.parametrize("noise", [1e-7, 1e-9])
def test_a_faint_noise_beside_a_column_that_cancels_keeps_its_size(rng, noise):
    o, errors = orders(rng), noise * rng.normal(size=(2, 1000))
    # The delta method's terms, worked out from the noise alone.
    shifts = errors.sum(1, keepdims=True) / o.sum(1, keepdims=True)
    terms = shifts + (errors - shifts * o) / o.mean(1, keepdims=True)
    expected = stats.ttest_ind(*terms, equal_var=False).confidence_interval()
    got = sm.compare(*([[19.99], [19.99 + 1e-6]] * o + errors), denominators=o, method="plain")
    assert got.high - got.low == pytest.approx(expected.high - expected.low, rel=1e-4, abs=0)


def test_a_covariate_that_varies_by_rounding_alone_is_ignored(rng):
    arms, o = rng.normal(size=(2, 1000)) + np.array([[0], [0.2]]), 1 + orders(rng) + [[0], [1]]
    covariates = 0.1 * o / o
    assert len(np.unique(covariates)) > 1
    got, expected = sm.compare(*arms, covariates=covariates), sm.compare(*arms)
    assert (got.low, got.high) == pytest.approx((expected.low, expected.high))


@pytest.mark.parametrize(
    ("options", "equal", "higher", "lower"),
    [
        ({}, 1, 0, 0),
        ({"alternative": "greater"}, 0.5, 0, 1),
        ({"alternative": "less"}, 0.5, 1, 0),
        ({"planned": 100}, 1, 1, 1),
        ({"planned": 100, "alternative": "less"}, 1, 1, 1),
    ],
)
def test_the_docstrings_rule_for_constant_arms(options, equal, higher, lower):
    results = [sm.compare([2] * 9, [level] * 7, **options) for level in (2, 3, 1)]
    assert [got.pvalue for got in results] == [equal, higher, lower]
    assert not any("may be 0" in repr(got) for got in results)


@pytest.mark.parametrize("method", ["auto", "clipped"])
def test_outliers_that_outnumber_the_denominators_give_way_to_the_default(rng, method):
    o = rng.poisson(0.02, (2, 5000))
    revenue = o * rng.lognormal(3, 1, o.shape)
    with pytest.warns(RuntimeWarning, match="500 values, which would clip away every denominator"):
        got = sm.compare(*revenue, denominators=o, outliers=0.05, method=method)
    default = sm.compare(*revenue, denominators=o, method=method)
    for name in ("control", "low", "high", "pvalue", "outliers"):
        assert getattr(got, name) == pytest.approx(getattr(default, name), rel=1e-12)
    assert got.low < 0 < got.high
    assert got.control == pytest.approx(revenue[0].sum() / o[0].sum(), rel=0.25)
    plain = sm.compare(*revenue, denominators=o, outliers=0.05, method="plain")
    assert plain.control == pytest.approx(revenue[0].sum() / o[0].sum())


def test_dense_values_over_sparse_denominators_keep_their_outliers(rng):
    spent, sales = rng.normal(10, 1, (2, 5000)), rng.poisson(0.02, (2, 5000))
    spent[1, :300] = 1e9
    with pytest.warns(RuntimeWarning, match="clip away every denominator"):
        got = sm.compare(*spent, denominators=sales, outliers=0.05, method="clipped")
    assert got.outliers == 500
    assert got.treatment == pytest.approx(10 / sales[1].mean(), rel=0.05)


@pytest.mark.parametrize("marker", [-9999, -3.4e38, np.finfo(float).min])
@pytest.mark.parametrize("column", range(3), ids=["value", "denominator", "covariate"])
def test_the_clipped_method_withstands_a_marker_in_any_column(rng, marker, column):
    o, before = 1.0 + orders(rng), rng.lognormal(0, 0.5, (2, 1000))
    columns = np.array([o * before * rng.lognormal(0, 0.5, o.shape) * [[1], [1.2]], o, before])

    def compare():
        return sm.compare(
            *columns[0], denominators=columns[1], covariates=columns[2], method="clipped"
        )

    clean = compare()
    columns[column, 0, 5] = marker
    got = compare()
    assert got.difference == pytest.approx(clean.difference, abs=0.2 * (clean.high - clean.low))
    assert got.pvalue < 1e-3
    assert math.isnan(got.plain_pvalue) == (column == 1)
    assert "NaN" not in repr(got)


@pytest.mark.parametrize("method", ["auto", "plain"])
def test_the_other_methods_name_the_remedy_for_such_a_denominator(rng, method):
    o = orders(rng)
    o[0, 5] = -9999
    with pytest.raises(ValueError, match=r'control\'s denominator must .* pass method="clipped"'):
        sm.compare(*amounts(rng), denominators=o, method=method)


def test_denominators_that_are_positive_only_by_their_extremes(rng):
    arms, denominators = amounts(rng), rng.normal(-1, 1, (2, 1000))
    denominators[:, 0] = 1e4
    got = sm.compare(*arms, denominators=denominators)
    assert got.control == pytest.approx(arms[0].sum() / denominators[0].sum())
    assert (got.method, "NaN" in repr(got)) == ("plain", False)
    with pytest.raises(ValueError, match="positive mean once clipped"):
        sm.compare(*arms, denominators=denominators, method="clipped")


def test_an_overflow_is_not_blamed_on_nan(rng):
    with pytest.raises(ValueError, match="finite, but the comparison overflows"):
        sm.compare(*1e200 * amounts(rng), denominators=1e-200 * amounts(rng))
