"""The metrics give what sm.compare gives, in tea-tasting's own frames and reports."""

import pickle

import numpy as np
import pytest

import smoothmean as sm

tt = pytest.importorskip("tea_tasting")

import pandas as pd  # noqa: E402
import polars as pl  # noqa: E402
import pyarrow as pa  # noqa: E402

from smoothmean.tea_tasting import Mean, RatioOfMeans  # noqa: E402


@pytest.fixture
def users(rng):
    n = 9000
    habit, variant = rng.lognormal(0, 1.4, n), rng.choice(list("abc"), n)
    columns = {"variant": variant, "before": habit, "sessions": 1 + rng.poisson(2, n)}
    columns["revenue"] = habit * rng.lognormal(0, 0.8, n) * np.where(variant == "b", 1.3, 1)
    columns["rare"] = rng.lognormal(3, 1, n) * (rng.random(n) < 0.004)
    return pd.DataFrame(columns)


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_each_metric_and_pair_of_arms_is_compared_on_its_own(users, convert):
    experiment = tt.Experiment(
        adjusted=Mean("revenue", "before"),
        ratio=RatioOfMeans("revenue", "sessions"),
        rare=Mean("rare", planned=20_000),
    )
    results = experiment.analyze(convert(users), control="a", all_variants=True)
    for arm in "bc":
        pairs = {name: [users[name][users.variant == x] for x in ("a", arm)] for name in users}
        for name, expected in {
            "adjusted": sm.compare(*pairs["revenue"], covariates=pairs["before"]),
            "ratio": sm.compare(*pairs["revenue"], denominators=pairs["sessions"]),
            "rare": sm.compare(*pairs["rare"], planned=20_000),
        }.items():
            got = results["a", arm][name]
            assert (got.effect_size_ci_lower, got.rel_effect_size, got.pvalue) == pytest.approx(
                (expected.low, expected.relative, expected.pvalue)
            )
    assert results["a", "b"]["rare"].control > 0
    assert tt.adjust_fwer(results)["a", "b"]["adjusted"]["null_rejected"]


@pytest.mark.parametrize("alternative", ["two-sided", "greater", "less"])
def test_with_nothing_to_clip_they_are_tea_tastings_own(rng, alternative):
    data = pd.DataFrame(rng.normal(10, 1, (8000, 2)), columns=["x", "y"]).assign(
        variant=[0, 1] * 4000
    )
    with tt.config_context(alternative=alternative, confidence_level=0.9):
        pairs = [(Mean("x"), tt.Mean("x")), (RatioOfMeans("x", "y"), tt.RatioOfMeans("x", "y"))]
    for pair in pairs:
        ours, theirs = (metric.analyze(data, 0, 1, "variant") for metric in pair)
        for field in set(ours._fields) & set(theirs._fields):
            # Their relative interval is by the delta method, and ours is Fieller's. The pooled
            # test, which we also consult, has slightly other degrees of freedom than Welch's.
            slack = 1e-4 if field.startswith("rel") else 1e-7
            assert getattr(ours, field) == pytest.approx(getattr(theirs, field), abs=slack), field


def test_missing_values(users):
    users.loc[::9, "revenue"] = np.nan

    def pvalue(data, **options):
        return Mean("revenue", **options).analyze(data, "a", "b", "variant").pvalue

    assert pvalue(users) == pytest.approx(pvalue(users.dropna()))
    assert pvalue(users, nan_policy="omit") == pytest.approx(pvalue(users.dropna()))
    with pytest.raises(ValueError, match="'revenue': control"):
        pvalue(users, nan_policy="raise")


@pytest.fixture
def three_metrics(rng):
    """The first has a p-value near 0.03, and the others have no effect."""
    arm = np.arange(4000) % 2
    noise = rng.normal(size=(3, 2000)).repeat(2, axis=1)  # the same in both arms
    columns = 10 + noise + np.array([[0.068], [0.02], [0.01]]) * arm
    return dict(zip("abc", columns, strict=True), variant=arm)


def adjusted(metric, data, correct=tt.adjust_fdr, order="abc"):
    result = tt.Experiment({name: metric(name) for name in order}).analyze(data)
    return {row["metric"]: row["pvalue_adj"] for row in correct(result).to_dicts()}


@pytest.mark.parametrize("convert", [pd.DataFrame, pl.from_pandas, pa.Table.from_pandas])
def test_a_null_changes_no_other_metrics_verdict(three_metrics, convert):
    three_metrics["b"][7] = np.nan
    data = convert(pd.DataFrame(three_metrics))
    ours = adjusted(Mean, data)
    assert ours == pytest.approx(adjusted(tt.Mean, data), rel=1e-3)
    assert ours["a"] / 3 < 0.05 < ours["a"]


@pytest.mark.filterwarnings("ignore:.*has infinite values")
@pytest.mark.parametrize("wild", [np.nan, np.inf])
@pytest.mark.parametrize("correct", [tt.adjust_fdr, tt.adjust_fwer])
@pytest.mark.parametrize("order", ["abc", "bac", "cba", "acb"])
def test_no_nan_reaches_the_corrections(three_metrics, wild, correct, order):
    three_metrics["b"][7] = wild
    data = pl.DataFrame(three_metrics)  # in which NaN is no null
    with pytest.warns(RuntimeWarning, match="metric of 'b' has no result"):
        got = adjusted(Mean, data, correct, order)
        assert np.isnan(Mean("b").analyze(data, 0, 1, "variant").effect_size)
    alone = Mean("a").analyze(data, 0, 1, "variant").pvalue
    assert got["a"] == pytest.approx(3 * alone, rel=0.04)  # Šidák's correction is a little lower
    assert got["b"] == 1


def test_a_unit_with_a_null_denominator_is_left_out(users):
    users["sessions"] = users["sessions"].astype("Int64").mask(users.index % 7 == 0)
    metric = RatioOfMeans("revenue", "sessions")
    got, expected = (metric.analyze(x, "a", "b", "variant") for x in (users, users.dropna()))
    assert got == expected


def test_new_users_with_a_null_covariate_still_count(rng):
    """The treatment works on new users alone."""
    arm, is_new, before = np.arange(8000) % 2, rng.random(8000) < 0.2, rng.normal(5, 1, 8000)
    columns = {"x": before + rng.normal(size=8000) + arm * is_new, "variant": arm}
    data = pd.DataFrame(columns).assign(before=np.where(is_new, np.nan, before))
    ours, theirs = (kind("x", "before").analyze(data, 0, 1, "variant") for kind in (Mean, tt.Mean))
    assert ours.effect_size_ci_lower < 0.2 < ours.effect_size_ci_upper
    assert ours.effect_size == pytest.approx(theirs.effect_size, abs=0.01)
    assert Mean("x", "before", nan_policy="omit").analyze(data, 0, 1, "variant").pvalue > 0.01
    unknown = Mean("x", "before").analyze(data.assign(before=np.nan), 0, 1, "variant")
    assert unknown.pvalue == pytest.approx(Mean("x").analyze(data, 0, 1, "variant").pvalue, abs=0)


def test_null_covariates_raise_no_false_alarms(rng):
    def pvalue():
        before = rng.normal(size=(2, 200))
        after = before + 0.3 * rng.normal(size=(2, 200))
        known = [pa.array(x, mask=rng.random(200) < 0.7) for x in before]
        arms = [pa.table({"x": x, "before": y}) for x, y in zip(after, known, strict=True)]
        return Mean("x", "before").analyze_granular(*arms).pvalue

    # The limit is 5% and three standard errors.
    assert sum(pvalue() < 0.05 for _ in range(300)) <= 26


def test_one_price_in_both_arms_is_no_effect(rng):
    orders = rng.poisson(2, 2000)
    data = pd.DataFrame({"revenue": 19.99 * orders, "orders": orders, "variant": [0, 1] * 1000})
    assert RatioOfMeans("revenue", "orders").analyze(data, 0, 1, "variant").pvalue == 1


def test_a_metric_prints_and_pickles():
    metric = pickle.loads(pickle.dumps(Mean("revenue", "before", planned=100)))
    assert repr(metric).startswith("Mean(value='revenue', covariate='before'")
    with pytest.raises(TypeError, match="name must be a string"):
        Mean(np.ones(3))
