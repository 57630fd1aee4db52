"""When the default says that it has hurt, and when it stays quiet. Other warnings are errors."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import smoothmean as sm
from smoothmean.gradient import Aggregator, linear_gradient

RATINGS = np.array([5.0] * 8 + [1.0] * 2)


def among_noise(column, count=700, at=517):
    x = np.random.default_rng(0).normal(size=(len(column), count))
    x[:, at] = column
    return x


ROUTES = {
    "mean": sm.mean,
    "list": lambda x, **k: sm.mean(x.tolist(), **k),
    "nanmean": lambda x, **k: sm.nanmean(np.append(x, np.nan), **k),
    "columns": lambda x, **k: sm.mean(among_noise(x), 0, **k),
    "float32 columns": lambda x, **k: sm.mean(among_noise(x).astype("f4"), 0, **k),
    "last column": lambda x, **k: sm.mean(among_noise(x, at=-1), 0, **k),
    "columns with gaps": lambda x, **k: sm.nanmean(among_noise(np.append(x, np.nan)), 0, **k),
    "rows": lambda x, **k: sm.mean(among_noise(x).T.copy(), 1, **k),
    "many blocks": lambda x, **k: sm.estimate(np.broadcast_to(x, (40_000, len(x))), 1, **k),
    "threads": lambda x, **k: sm.mean(np.tile(x[:, None], 20_000), 0, workers=4, **k),
    "frame": lambda x, **k: sm.mean(pd.DataFrame({"a": x, "b": x > 2}), 0, **k),
    "sparse": lambda x, **k: sm.mean(sparse.csr_array(x[:, None]), 0, **k),
    "estimate": sm.estimate,
    "average": lambda x, **k: sm.average(x, weights=1.0 + np.arange(len(x)) % 2, **k),
    "average of columns": lambda x, **k: sm.average(among_noise(x), 0, np.ones(len(x)), **k),
    "group_mean": lambda x, **k: sm.group_mean(np.tile(x, 3), np.repeat([0, 1, 2], len(x)), **k),
    "rolling_mean": lambda x, **k: sm.rolling_mean(np.tile(x, 50), len(x), **k),
    "Summary": lambda x, **k: sm.Summary().update(x).mean(**k),
    "Summary of columns": lambda x, **k: sm.Summary(700).update(among_noise(x)).estimate(**k),
}
ERASED = {
    "ratings": RATINGS,
    "an event among zeros": np.array([0.0] * 6 + [3.0]),
    "events in a long sample": np.array([0.0] * 198 + [1.0, 7.0]),
    "a bulk that is constant but for rounding": np.array([0.3, 0.1 + 0.2] * 4 + [0.1] * 2),
}
HARMLESS = {
    "constant": np.full(10, 5.0),
    "zeros": np.zeros(10),
    "only rounding is erased": np.array([0.3] * 9 + [0.1 + 0.2]),
    "the gentle mean would not keep it": np.array([5.0] * 9 + [1e9]),
    "too few to clip": np.array([0.0, 0.0, 0.0, 1.0]),
    "some variation stays": np.array([0.0] * 7 + [1.0] * 3),
    "a wild value": np.array([1.2, 0.8, 1.1, 0.9, 1.0, 1.3, 0.7, 1.0, 1.1, 1e9]),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", ERASED)
def test_one_warning_a_call_when_variation_is_erased(instruction_set, route, name):
    with pytest.warns(sm.ClippingWarning, match="erased all variation.*gentle=True") as caught:
        ROUTES[route](ERASED[name])
    assert [warning.filename for warning in caught] == [__file__]
    ROUTES[route](ERASED[name], gentle=True)


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("name", HARMLESS)
def test_no_warning_otherwise(route, name):
    ROUTES[route](HARMLESS[name])


def test_many_outliers_and_long_windows():
    x = np.where(np.arange(3000) % 100 == 99, 1.0, 0.0)
    x[:1500] = np.arange(1500)
    with pytest.warns(sm.ClippingWarning):
        sm.mean(x[1500:], outliers=0.05)
    with pytest.warns(sm.ClippingWarning):
        sm.rolling_mean(x[:2200], 500, outliers=0.05)


def test_windows_that_give_no_result_do_not_warn():
    sm.rolling_mean(np.array([0.0] * 5 + [1.0, 2, 3, 4, 5]), 10)


def test_ordinary_continuous_data_stays_quiet(rng):
    for n in (3, 5, 10, 30, 200):
        for x in (
            rng.normal(size=(n, 2000)),
            rng.pareto(1.1, (n, 2000)),
            1e9 + rng.random((n, 2000)),
        ):
            sm.mean(x, 0), sm.mean(x.astype("f4") if x.min() < 1e9 else x, 0)
            sm.rolling_mean(x[0], n)
            if n > 5:
                sm.average(x, 0, rng.uniform(0.5, 2, x.shape))


def test_other_functions_and_the_training_tools_stay_quiet():
    x = among_noise(RATINGS)
    sm.interval(x, 0), sm.compare(RATINGS, RATINGS), sm.mean(x, 0, variance=3.0)
    linear_gradient(x, np.ones(10)), linear_gradient(x, np.ones((10, 5))), Aggregator().step(x)


def test_as_an_error_it_leaves_out_as_it_was_and_the_next_call_warns_too():
    for x in (among_noise(RATINGS), among_noise(RATINGS).astype(int)):
        out = np.full(700, 7.0)
        for _ in range(2):
            with pytest.raises(sm.ClippingWarning):
                sm.mean(x, 0, out=out)
        assert np.all(out == 7)


def test_it_is_a_runtime_warning_that_can_be_pickled():
    assert issubclass(sm.ClippingWarning, RuntimeWarning)
    assert type(pickle.loads(pickle.dumps(sm.ClippingWarning("x")))) is sm.ClippingWarning


def test_soft_clip_warns_in_this_category():
    with pytest.warns(sm.ClippingWarning, match="constant.*gentle=True") as caught:
        sm.soft_clip(RATINGS)
    assert len(caught) == 1


@pytest.fixture
def counties(rng):
    """Rates and populations. The first county is a city with a fifth of the people."""
    rates, people = rng.gamma(2, 1, 80), rng.uniform(1e4, 5e4, 80)
    rates[0], people[0] = 8, people[1:].sum() / 4
    return rates, people


def test_a_heavy_row_whose_value_does_not_stand_out(counties):
    rates, people = counties
    for call in (
        lambda **k: sm.average(rates, weights=people, **k),
        lambda **k: sm.average(np.tile(rates, (9, 1)), 1, people, **k)[0],
        lambda **k: sm.group_mean(rates, np.zeros(80), weights=people, **k)[1][0],
    ):
        with pytest.warns(sm.ClippingWarning, match="much of the weight.*gentle=True") as caught:
            assert call() < 0.8 * np.average(rates, weights=people)
        assert [warning.filename for warning in caught] == [__file__]
        assert call(gentle=True) == pytest.approx(np.average(rates, weights=people), rel=1e-13)


@pytest.mark.parametrize("rate", [1e6, 2.0], ids=["wild", "at the center"])
def test_a_heavy_row_that_clipping_does_not_wrong(counties, rate):
    rates, people = counties
    rates[0] = rate
    assert sm.average(rates, weights=people) == pytest.approx(rates[1:].mean(), rel=0.1)


def test_two_causes_give_one_warning():
    with warnings.catch_warnings(record=True, action="always") as caught:
        sm.average(RATINGS, weights=[1] * 9 + [1000])
    assert [warning.category for warning in caught] == [sm.ClippingWarning]


def test_a_vector_and_a_matrix_warn_about_the_same_weights(rng):
    def warnings_of(*arguments):
        with warnings.catch_warnings(record=True, action="always") as caught:
            sm.average(*arguments)
        return [str(warning.message) for warning in caught]

    said = []
    for x, w in zip(rng.standard_t(1, (300, 20)), rng.lognormal(0, 1.2, (300, 20)), strict=True):
        said += warnings_of(x, 0, w)
        assert warnings_of(x, 0, w) == warnings_of(x[None], 1, w)
    assert 5 < sum("much of the weight" in message for message in said) < 150


@pytest.mark.parametrize("at", [0, -1])
def test_one_heavy_row_among_very_many_slices(counties, at):
    rates, people = (np.tile(column, (6000, 1)) for column in counties)
    people[:, 0] = 3e4
    people[at] = counties[1]
    with pytest.warns(sm.ClippingWarning, match="much of the weight") as caught:
        sm.average(rates, 1, people)
    assert len(caught) == 1
