"""What `accuracy` measures, against known answers, and what it does with bad input."""

import math
from functools import partial

import numpy as np
import pytest
from scipy import stats

import smoothmean as sm
from smoothmean.benchmark import _display, accuracy
from smoothmean.benchmark._errors import rmse_ratio, summarize

quick = partial(accuracy, sizes=[10], trials=100)


def by_name(table):
    return {row["estimator"]: row for row in table.rows}


def test_errors_of_known_estimators_on_a_die():
    estimators = {"zero": lambda a, axis: np.zeros(len(a)), "first": lambda a, axis: a[:, 0]}
    rows = by_name(accuracy(range(1, 7), estimators, sizes=[25]))
    assert list(rows) == ["np.mean", "sm.mean", "gentle", "zero", "first"]
    assert [rows["zero"][key] for key in ("bias", "rmse", "q99")] == [-3.5, 3.5, 3.5]
    plain, first = rows["np.mean"], rows["first"]
    assert plain["rmse"] == pytest.approx(math.sqrt(35 / 12 / 25), abs=3 * plain["rmse_se"])
    assert plain["bias"] == pytest.approx(0, abs=3 * plain["bias_se"])
    assert first["rmse_ratio"] == pytest.approx(5, abs=3 * first["rmse_ratio_se"])
    assert first["q99"] == 2.5


def test_built_in_estimators_are_the_public_calls_on_the_same_samples(rng):
    column, seen = rng.lognormal(0, 2, 500), []

    def spy(samples, axis):
        seen.append(samples.copy())
        samples[:] = 0  # which no other estimator may notice
        return samples.mean(axis)

    rows = by_name(accuracy(column, {"spy": spy, "after": np.mean}, sizes=[1000], trials=150))
    samples = np.vstack(seen)
    assert samples.shape == (150, 1000)
    assert np.isin(samples, column).all()
    for name, estimates in {
        "after": samples.mean(1),
        "sm.mean": sm.mean(samples, 1),
        "gentle": sm.mean(samples, 1, gentle=True),
    }.items():
        errors = estimates - column.mean()
        assert rows[name]["rmse"] == pytest.approx(math.sqrt(np.mean(errors**2)))
        assert rows[name]["q99"] == pytest.approx(
            np.quantile(np.abs(errors), 0.99, method="inverted_cdf")
        )


def test_monte_carlo_uncertainty_is_calibrated(rng):
    runs = []
    for _ in range(400):
        plain = rng.normal(size=2000)
        errors = 1 + plain + math.sqrt(3) * rng.normal(size=2000)  # Normal(1, 2)
        runs.append(summarize(errors) | rmse_ratio(errors, plain))
    found = {key: np.array([run[key] for run in runs]) for key in runs[0]}
    for statistic, truth in (("bias", 1), ("rmse", math.sqrt(5)), ("rmse_ratio", math.sqrt(5))):
        scores = (found[statistic] - truth) / found[f"{statistic}_se"]
        assert abs(scores.mean()) < 0.2
        assert scores.std() == pytest.approx(1, abs=0.12)
    truth = stats.foldnorm(0.5, scale=2).ppf(0.99)
    assert np.median(found["q99"]) == pytest.approx(truth, rel=0.01)
    assert 0.93 < np.mean((found["q99_low"] <= truth) & (truth <= found["q99_high"])) < 0.99


def test_a_column_has_the_same_samples_alone_as_among_others(rng):
    x, y = rng.lognormal(size=(2, 300))
    alone = quick({"x": x}).rows
    among = quick({"y": y, "x": x}, sizes=[5, 10]).rows
    assert alone == [row for row in among if (row["data"], row["n"]) == ("x", 10)]
    assert alone != quick({"x": x}, seed=1).rows


@pytest.mark.parametrize("factor", [2.0**-900, 2.0**900])
def test_any_magnitude(rng, factor):
    x = rng.lognormal(size=300)
    for usual, scaled in zip(quick(x).rows, quick(x * factor).rows, strict=True):
        for key in ("bias", "bias_se", "rmse", "rmse_se", "q99"):
            assert scaled[key] / factor == pytest.approx(usual[key])
        assert scaled["rmse_ratio"] == pytest.approx(usual["rmse_ratio"])


@pytest.mark.parametrize("column", [[0.1] * 7, [0.0], [1e300] * 3])
def test_rounding_is_no_error(column):
    assert {(row["rmse"], row["rmse_ratio"]) for row in accuracy(column).rows} == {(0, 1)}


def test_clipping_is_not_warned_of_but_an_estimators_own_warning_is():
    rare = [1.0] + [0.0] * 20
    quick(rare, {"more": partial(sm.mean, outliers=1)})  # warnings are errors here
    with pytest.warns(sm.ClippingWarning):
        sm.mean(rare)
    with pytest.warns(RuntimeWarning, match="divide by zero"):
        quick(rare, {"geometric": lambda a, axis: np.exp(np.log(a).mean(axis))})


@pytest.mark.parametrize(
    "median",
    [partial(np.quantile, q=0.5), lambda x, dimension: np.median(x, dimension), np.ma.median],
)
def test_the_axis_reaches_any_signature(rng, median):
    rows = by_name(quick(rng.normal(size=50), {"mine": median, "median": np.median}))
    assert rows["mine"]["rmse"] == pytest.approx(rows["median"]["rmse"])


@pytest.mark.parametrize(
    ("broken", "fault"),
    [
        (lambda a, axis: a.mean(), r"the shape \(\) instead of \(100,\)"),
        (lambda a, axis: a[:, 0] * np.nan, "NaN or infinity"),
        (lambda a, axis: np.ma.masked_all(len(a)), "NaN or infinity"),
        (lambda a, axis: None, "values of type object"),
        (lambda a, axis: a[:, 0] + 1j, "values of type complex128"),
        (lambda a: a.mean(), "TypeError"),
        (lambda a, axis: {}["key"], "KeyError: 'key'"),
    ],
)
def test_a_broken_estimator_is_named(broken, fault):
    with pytest.raises(ValueError, match=fault) as caught:
        quick({"price": [1, 2, 3]}, {"mine": broken})
    assert "estimator 'mine'" in str(caught.value)
    assert "samples of 10 from column 'price'" in str(caught.value)


def test_running_out_of_memory_stays_that():
    def greedy(samples, axis):
        raise MemoryError

    with pytest.raises(MemoryError):
        quick([1, 2], {"greedy": greedy})


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"estimators": [np.median]}, TypeError, "estimators must be a dict"),
        ({"estimators": {"mine": 3}}, TypeError, "estimator 'mine' must be a function"),
        ({"estimators": {3: np.median}}, TypeError, "name must be a string"),
        ({"estimators": {"np.mean": np.median}}, ValueError, "'np.mean' is a built-in"),
        ({"sizes": 10}, TypeError, "sizes must be whole numbers"),
        ({"sizes": []}, ValueError, "sizes must be at least one"),
        ({"sizes": [10, 0]}, ValueError, "each of sizes must be a whole number"),
        ({"trials": 99}, ValueError, "trials must be a whole number, at least 100"),
        ({"seed": None}, TypeError, "seed must be a whole number"),
    ],
)
def test_bad_options(options, error, message):
    with pytest.raises(error, match=message):
        quick([1, 2, 3], **options)


def test_the_text_shows_the_rows_and_their_limits(capsys):
    table = quick({"price": [1, 2, None, 6]}, {"zero": lambda a, axis: 0 * a[:, 0]})
    text = " ".join(str(table).split())
    assert "price: 3 values with mean 3, and 1 missing that are left out" in text
    ratio = by_name(table)["zero"]["rmse_ratio"]
    assert f"zero -3 ± 0 3 ± 0 3 [3 to inf] {ratio:.2f} ±" in text
    assert "Resampling cannot see a tail that the data lacks" in text
    assert capsys.readouterr() == ("", "")


def test_a_long_run_shows_its_progress_and_wipes_it(monkeypatch, capsys):
    monkeypatch.setattr(_display, "QUIET_SECONDS", 0)
    quick({"a": [1, 2], "b": [3, 4]})
    out, err = capsys.readouterr()
    _, half, whole, wiped, after = err.split("\r")
    assert half.startswith("accuracy: 50% done")
    assert whole.startswith("accuracy: 100% done")
    assert (wiped, after, out) == (" " * len(whole.rstrip()), "", "")
