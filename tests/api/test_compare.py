"""sm.compare, against a plain statement with SciPy's tests, and against its promises."""

import contextlib
import dataclasses
import math
import pickle

import awkward
import numpy as np
import pytest
from scipy import optimize, stats

import smoothmean as sm


def plain_knee(residuals, z):
    squares = np.sort(residuals**2)
    return math.sqrt(min(squares[: len(squares) - j].sum() / (z - j) for j in range(math.ceil(z))))


def varied(x):
    most = np.unique(x, return_counts=True)[1].max()
    return len(x) - most if most > len(x) / 2 else len(x)


def by_definition(control, treatment, confidence=0.95, delta=0.01, outliers=None):
    arms = [np.sort(np.ravel(arm).astype(np.float64)) for arm in (control, treatment)]
    n, half_log, tuned = sum(map(len, arms)), -math.log(delta) / 2, outliers is None
    if tuned:
        outliers = max(math.floor(math.sqrt(sum(map(varied, arms))) - half_log), 0)
    outliers = math.floor(outliers * n) if outliers < 1 else outliers
    z = min(min(half_log, n / 4) + outliers, n / 2)
    cuts = [min(math.ceil(z) - 1, len(x) // 4) for x in arms]
    centers = [x[cut : len(x) - cut].mean() for x, cut in zip(arms, cuts, strict=True)]
    residuals = [x - center for x, center in zip(arms, centers, strict=True)]
    knee = max(
        plain_knee(np.concatenate(residuals), z),
        *(np.sort(abs(d))[-1 - len(d) // 4] for d in residuals),
    )
    knee = math.inf if tuned and knee == 0 else knee
    clipped = [int(np.sum(abs(d) > knee)) for d in residuals]
    c, t = (
        center + d.clip(-knee, knee).mean() for center, d in zip(centers, residuals, strict=True)
    )
    s = [
        d.clip(-knee, knee).std(ddof=1) / (1 - count / len(d))
        for d, count in zip(residuals, clipped, strict=True)
    ]

    def pvalue(difference, ratio=1):
        summaries = 0, abs(ratio) * s[0], len(arms[0]), difference, s[1], len(arms[1])
        return max(stats.ttest_ind_from_stats(*summaries, equal_var=same)[1] for same in (0, 1))

    reach = optimize.brentq(
        lambda d: pvalue(d) - (1 - confidence), 0, 1e4 * max(s), xtol=1e-14 * max(s)
    )
    return {
        "control": c,
        "treatment": t,
        "difference": t - c,
        "low": t - c - reach,
        "high": t - c + reach,
        "pvalue": pvalue(t - c),
        "relative": (t - c) / abs(c) if c else math.nan,
        "plain_difference": arms[1].mean() - arms[0].mean(),
        "scale": knee / math.sqrt(2),
        "outliers": outliers,
        "n": tuple(map(len, arms)),
        "n_clipped": tuple(clipped),
    }


def assert_matches(got, *arms, **options):
    for name, expected in by_definition(*arms, **options).items():
        np.testing.assert_allclose(getattr(got, name), expected, 1e-8, 1e-10, err_msg=name)


def revenue(rng, n, rate=0.1):
    return rng.lognormal(0, 1.5, n) * (rng.random(n) < rate)


LAWS = {
    "normal": lambda rng, n: rng.normal(5, 1, n),
    "lognormal": lambda rng, n: rng.lognormal(0, 2, n),
    "cauchy": lambda rng, n: rng.standard_cauchy(n),
    "mostly zeros": lambda rng, n: np.append(revenue(rng, n - 2, 0.3), [1.5, 2.5]),
    "mostly a price": lambda rng, n: (
        8 + np.append(revenue(rng, n - 2) - revenue(rng, n - 2), [1, 2])
    ),
}


@pytest.mark.parametrize("law", LAWS)
@pytest.mark.parametrize("sizes", [(2, 3), (7, 5), (900, 30), (3000, 5000)], ids=str)
def test_fields_are_those_of_the_definition(rng, law, sizes):
    arms = [LAWS[law](rng, n) for n in sizes]
    for options in ({}, {"confidence": 0.8, "delta": 0.2}, {"outliers": 0}, {"outliers": 0.01}):
        clipped, chosen = (sm.compare(*arms, method=x, **options) for x in ("clipped", "auto"))
        assert_matches(clipped, *arms, **options)
        named = sm.compare(*arms, method=chosen.method, **options)
        np.testing.assert_equal(vars(chosen), vars(named) | {"reason": chosen.reason})


def test_awkward_arrays(rng):
    other = rng.standard_t(2, 50)
    for description, x in awkward.arrays(0.15):
        if x.size > 1 and x.size in x.shape:
            assert_matches(sm.compare(x, other, method="clipped"), x, other)
        else:
            with pytest.raises(ValueError, match=r"treatment must (be one column|have at least 2)"):
                sm.compare(other, x)
                pytest.fail(description)


@pytest.mark.parametrize("copies", [2500, 2501, 4000])
@pytest.mark.parametrize("order", [np.sort, np.flip, np.random.default_rng(0).permutation])
def test_a_majority_is_found_in_any_order_and_any_parts(rng, copies, order):
    x = order(np.append(np.full(copies, 0.25), rng.standard_t(2, 5000 - copies)))
    expected = math.floor(math.sqrt(2 * varied(x)) - math.log(100) / 2)
    assert sm.compare(x, x.astype(np.float32)).outliers == expected
    da = pytest.importorskip("dask.array")
    parts = da.from_array(x, ((0, 3, 1297, 1200, *[250] * 10),))
    assert_matches(sm.compare(parts, parts, method="clipped"), x, x)


def test_threads_change_no_bit(rng):
    arms = revenue(rng, (2, 2_100_000))
    assert sm.compare(*arms, workers=1) == sm.compare(*arms, workers=2)


@pytest.mark.parametrize("events", [(0, 2), (3, 9), (100, 130), (2400, 2600), (4990, 4999)])
def test_conversions_get_welchs_test(events):
    arms = [np.arange(5000) < count for count in events]
    got, welch = sm.compare(*arms), stats.ttest_ind(arms[1] * 1.0, arms[0] * 1.0, equal_var=False)
    assert got.n_clipped == (0, 0)
    assert (got.control, got.treatment) == pytest.approx(np.divide(events, 5000))
    assert (got.pvalue, got.low, got.high) == pytest.approx(
        (welch.pvalue, *welch.confidence_interval())
    )


@pytest.mark.parametrize("sign", [1, -1])
def test_the_relative_interval_is_fiellers(rng, sign):
    control, treatment = sign * rng.normal(3, 1, (2, 4000)) * [[1], [1.1]]
    got = sm.compare(control, treatment)
    assert got.n_clipped == (0, 0)
    assert got.relative_low < got.relative < got.relative_high
    assert np.sign(got.relative) == np.sign(got.difference) == sign
    for end in (got.relative_low, got.relative_high):
        test = stats.ttest_ind(control * (1 + sign * end), treatment, equal_var=False)
        assert test.pvalue == pytest.approx(0.05, rel=1e-4)


def test_the_intervals_and_the_pvalue_agree(rng):
    for _ in range(200):
        got = sm.compare(rng.lognormal(0, 1, 400), rng.lognormal(0.25, 1, 150), confidence=0.9)
        assert (got.pvalue < 0.1) == (got.low * got.high > 0)
        assert (got.pvalue < 0.1) == (got.relative_low * got.relative_high > 0)


def test_the_relative_interval_allows_for_the_lift_that_clipping_hides(rng):
    results = [sm.compare(*rng.pareto(1.2, (2, 2000)) * [[1], [2]]) for _ in range(300)]
    assert np.median([got.relative for got in results]) < 0.85
    assert np.mean([got.relative_low < 1 < got.relative_high for got in results]) > 0.92


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: (rng.lognormal(0, 1.75, 900), rng.lognormal(0, 1.75, 100)),
        lambda rng: (rng.standard_t(2.5, 100), rng.standard_t(2.5, 100)),
        lambda rng: (rng.normal(0, 1, 2000), rng.normal(0, 300, 24)),
    ],
    ids=["skewed and unequal", "heavy and small", "a small arm with a far wider spread"],
)
def test_false_alarms(rng, draw):
    # The limit is 5% and three standard errors.
    assert sum(sm.compare(*draw(rng)).pvalue < 0.05 for _ in range(800)) <= 58


def test_a_small_distant_arm_is_not_clipped_whole(rng):
    got = sm.compare(rng.normal(size=10_000), rng.normal(1e6, 1, 10))
    assert got.n_clipped == (0, 0)
    assert got.low < 1e6 < got.high
    assert "clipped mean" in repr(got)


@pytest.mark.parametrize("wild", [1e9, -1e300, np.inf])
def test_wild_values_are_clipped_and_show_in_the_plain_difference(rng, wild):
    control, treatment = rng.normal(10, 1, (2, 1000))
    treatment[:3] = wild
    with pytest.warns(match="infinite") if wild == np.inf else contextlib.nullcontext():
        got = sm.compare(control, treatment, method="clipped")
    assert got.n_clipped == (0, 3)
    assert abs(got.difference) < 0.2
    assert got.plain_difference == pytest.approx(0.003 * wild, rel=1e-6)


@pytest.mark.parametrize("factor", [1e-250, 1e250])
def test_any_magnitude(rng, factor):
    arms = rng.lognormal(0, 2, (2, 300))
    got, expected = sm.compare(*arms * factor), sm.compare(*arms)
    assert (got.high / factor, got.pvalue, got.relative_high) == pytest.approx(
        (expected.high, expected.pvalue, expected.relative_high)
    )


def test_constant_arms():
    same, apart = sm.compare([0.1] * 50, [0.1] * 7), sm.compare([2] * 50, [3] * 7)
    assert (same.difference, same.low, same.high, same.pvalue, same.relative) == (0, 0, 0, 1, 0)
    assert (apart.low, apart.high, apart.pvalue, apart.relative_low) == (1, 1, 0, 0.5)
    assert "neither arm varies" in repr(same)


def test_a_baseline_that_is_or_may_be_zero(rng):
    zeros, noise = np.zeros(200), np.tile([-1.0, 1.01], 100)
    for control, treatment in (
        (zeros, zeros),
        (zeros, rng.lognormal(size=200)),
        (noise, noise + 1),
    ):
        got = sm.compare(control, treatment)
        assert math.isnan(got.relative) == (control is zeros)
        assert (got.relative_low, got.relative_high) == (-math.inf, math.inf)
        assert (got.pvalue == 1) if treatment is zeros else (got.pvalue < 1e-6)
        assert "the control's mean may be 0" in repr(got)


def test_missing_values(rng):
    control, treatment = rng.lognormal(size=(2, 100))
    holed = np.append(control, np.nan)
    assert_matches(sm.compare(holed, treatment, nan_policy="omit"), control, treatment)
    assert_matches(sm.compare(np.ma.masked_invalid(holed), treatment), control, treatment)
    with pytest.warns(RuntimeWarning, match="control has infinite values"):
        infinite = sm.compare([1, 2, np.inf, np.inf], treatment)
    for got in (sm.compare(holed, treatment), infinite):
        assert np.isnan([got.difference, got.low, got.pvalue, got.relative_high]).all()
        assert "NaN or infinite" in repr(got)
    with pytest.raises(ValueError, match="contains NaN"):
        sm.compare(treatment, holed, nan_policy="raise")
    with pytest.raises(ValueError, match="control must have at least 2 values, got 1"):
        sm.compare([1, np.nan], treatment, nan_policy="omit")


def test_timedeltas_share_a_unit_and_round_outward():
    seconds, minutes = np.array([50, 61, 75, 58]), np.array([1, 2, 2, 3, 2])
    got = sm.compare(seconds.astype("m8[s]"), minutes.astype("m8[m]"))
    expected = by_definition(seconds, 60 * minutes)
    assert got.low == np.timedelta64(math.floor(expected["low"]), "s")
    assert got.high == np.timedelta64(math.ceil(expected["high"]), "s")
    assert got.pvalue == pytest.approx(expected["pvalue"])
    assert "59 seconds" in repr(got)


def test_a_long_column_of_timedeltas_that_is_read_in_pieces():
    pl = pytest.importorskip("polars")
    ticks = np.arange(600_000) % 7
    column = pl.Series([*ticks.tolist(), None]).cast(pl.Duration("ms"))
    got = sm.compare(column, (1000 * ticks + 5).astype("m8[us]"), nan_policy="omit")
    assert got.difference == np.timedelta64(5, "us")


@pytest.mark.parametrize(
    ("control", "options", "error", "message"),
    [
        ([], {}, ValueError, "control must have at least 2 values, got 0"),
        (["a", "b"], {}, TypeError, "control.* real numbers"),
        (np.arange(3).astype("m8[s]"), {}, TypeError, "both hold timedeltas, or neither"),
        ([1, 2], {"confidence": 95}, ValueError, "confidence must be"),
        ([1, 2], {"outliers": -1}, ValueError, "outliers must be"),
    ],
)
def test_bad_input(control, options, error, message):
    with pytest.raises(error, match=message):
        sm.compare(control, [1, 2, 3], **options)


def test_the_result_is_frozen_and_pickles_under_its_public_name():
    result = sm.compare([1, 2, 4], [2, 3, 9])
    assert pickle.loads(stored := pickle.dumps(result)) == result
    assert b"_api" not in stored
    with pytest.raises(dataclasses.FrozenInstanceError):
        result.pvalue = 0


def test_the_table_shows_means_that_differ_far_from_zero():
    table = repr(sm.compare(1e9 + np.array([1, 2, 3]), 1e9 + np.array([2, 3, 4.5])))
    assert table.split("clipped mean")[1].split()[:2] == ["1,000,000,002", "1,000,000,003.2"]
