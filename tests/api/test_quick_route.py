"""The quick route gives what the general one does, and steps aside where it cannot."""

import numpy as np
import plain
import pytest

import smoothmean as sm
from smoothmean._api import mean

SHAPES = [
    ((100,), None),
    ((100,), -1),
    ((5000,), 0),
    ((30, 40), None),
    ((30, 40), 0),
    ((30, 40), 1),
]


def refuse(*_):
    raise LookupError("took the general route")


def general_mean(x, *arguments, **options):
    """A subclass never takes the quick route."""
    return sm.mean(x.view(np.recarray), *arguments, **options)


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"center": 0.5, "delta": 0.2},
        {"outliers": 3, "workers": 1},
        {"outliers": 0.3},
        {"nan_policy": "raise"},
        {"nan_policy": "omit"},
    ],
    ids=str,
)
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_both_routes_give_the_same_bits(rng, monkeypatch, options, dtype):
    for shape, axis in SHAPES:
        x = rng.standard_t(2, shape).astype(dtype)
        if options.get("nan_policy") == "omit":
            x.flat[::7] = np.nan
        for more in ({}, {"keepdims": True}, {"dtype": float}, {"where": rng.random(shape) < 0.9}):
            expected = general_mean(x, axis, **more, **options)
            with monkeypatch.context() as patch:
                patch.setattr(mean, "reduce_input", refuse)
                got = sm.mean(x, axis, **more, **options)
            assert type(got) is type(expected)
            np.testing.assert_array_equal(got, expected, strict=True)


@pytest.mark.parametrize("options", plain.ESTIMATORS.values(), ids=plain.ESTIMATORS)
def test_remembered_options_never_meet_the_wrong_n(rng, options):
    x = rng.standard_t(2, 60)
    used = rng.random(60) < 0.7
    for got, sample in [
        (sm.mean(x, **options), x),
        (sm.mean(x[:41], **options), x[:41]),
        (sm.mean(x.reshape(2, 30), 1, **options)[1], x[30:]),
        (sm.mean(x, where=used, **options), x[used]),
        (sm.nanmean(x, **options), x),
        (sm.nanmean(np.where(used, x, np.nan), **options), x[used]),
    ]:
        plain.assert_matches(got, sample, **options)


@pytest.mark.parametrize("dtype", ["f4", "f8", ">f8"])
def test_out(rng, monkeypatch, dtype):
    x = rng.standard_t(2, (3, 50))
    expected = general_mean(x, 1, out=np.empty(3, dtype))
    with pytest.raises(ValueError, match="shape"):
        sm.mean(x, out=np.empty(3, dtype))
    monkeypatch.setattr(mean, "reduce_input", refuse)
    out = np.empty(6, dtype)[::2]
    assert sm.mean(x, 1, out=out) is out
    np.testing.assert_array_equal(out, expected, strict=True)


def test_an_option_that_only_equals_a_remembered_one_is_still_checked():
    x = np.arange(10.0)
    sm.mean(x, outliers=1)
    with pytest.raises(TypeError, match="outliers"):
        sm.mean(x, outliers=True)


def test_more_options_than_are_remembered(rng):
    x = rng.normal(size=20)
    for center in np.linspace(-1, 1, 600).tolist():
        plain.assert_matches(sm.mean(x, center=center), x, center=center)
