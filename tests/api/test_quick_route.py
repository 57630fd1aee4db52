"""The quick route gives what the general one does, and steps aside where it cannot."""

import warnings

import numpy as np
import pandas as pd
import plain
import polars as pl
import pyarrow as pa
import pytest

import smoothmean as sm
from smoothmean._api import estimate, mean
from smoothmean._hosts.adapters import pandas as pandas_adapter

ESTIMATORS = plain.ESTIMATORS | {
    "gentle": {"gentle": True},
    "known_centered": {"second_moment": np.float64(4), "center": 0.5, "delta": 0.1},
    "uneven_split": {"center": "split", "split": 0.3, "second_moment": 4.0, "variance": 3.0},
    "tuned_split_share": {"center": "split", "split": 0.3, "outliers": 0.1},
    "tuned_split_noise": {"center": "split", "noise": "mult_w", "outliers": 2, "delta": 0.1},
    "tuned_centered_noise": {"center": 0.5, "noise": "mult_g", "outliers": 0.2},
    "no_moment": {"second_moment": 0},
}
every_estimator = pytest.mark.parametrize("options", ESTIMATORS.values(), ids=ESTIMATORS)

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


def outcome(function, *arguments, **options):
    """The result or the error, and the warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            result = function(*arguments, **options)
        except (TypeError, ValueError) as error:
            result = error
    return result, [(warning.category, str(warning.message)) for warning in caught]


def assert_identical(got, expected):
    assert type(got) is type(expected)
    if isinstance(got, Exception):
        assert got.args == expected.args
    elif isinstance(got, pd.Series):
        pd.testing.assert_series_equal(got, expected, check_exact=True)
    elif isinstance(got, sm.Estimate):
        for name, field in vars(got).items():
            assert_identical(field, getattr(expected, name))
    else:
        np.testing.assert_array_equal(got, expected, strict=True)


@pytest.fixture
def both_routes(monkeypatch):
    """Checks a call against the general route's. If `quick`, it must not have needed that route."""

    def check(function, *arguments, quick=True, **options):
        with monkeypatch.context() as patch:
            patch.setattr(mean, "quick_mean", lambda *_: None)
            patch.setattr(estimate, "quick_details", lambda *_: None)
            expected, expected_warnings = outcome(function, *arguments, **options)
        with monkeypatch.context() as patch:
            if quick:
                patch.setattr(mean, "reduce_input", refuse)
                patch.setattr(estimate, "reduce_input", refuse)
            got, got_warnings = outcome(function, *arguments, **options)
        assert_identical(got, expected)
        assert got_warnings == expected_warnings
        return got

    return check


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"gentle": True},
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


@every_estimator
def test_every_estimator_on_one_sample(rng, both_routes, options):
    for n in (9, 10, 100, 9000):
        x = rng.standard_t(2, n)
        for a in (x, x.astype("f4"), x[::-1], x.astype(">f8"), (10 * x).astype("i2"), x > 0):
            both_routes(sm.mean, a, **options)
            both_routes(sm.estimate, a, **options)
        both_routes(sm.estimate, x, -1, **options)
        both_routes(sm.mean, x, 0, np.float32, keepdims=True, **options)
        both_routes(sm.mean, x, where=np.arange(n) % 5 > 0, **options)
        holes = np.where(np.arange(n) % 5 > 0, x, np.nan)
        both_routes(sm.nanmean, holes, **options)
        both_routes(sm.estimate, holes, nan_policy="omit", **options)
    # A split goes by the order of the indices, and not by that of memory.
    matrix = np.asfortranarray(x.reshape(90, 100))
    both_routes(sm.mean, matrix, **options)
    both_routes(sm.estimate, matrix, **options)


@every_estimator
@pytest.mark.parametrize("function", [sm.mean, sm.estimate])
def test_errors_and_warnings_are_those_of_the_general_route(both_routes, function, options):
    ordinary = np.arange(12.0)
    for a in ([], [1.0], [np.nan] * 3, [*ordinary, np.nan], [np.inf] * 12, ordinary * 1e307):
        for nan_policy in ("propagate", "omit", "raise"):
            both_routes(function, np.array(a), quick=False, nan_policy=nan_policy, **options)
    # A NaN that needs no report is not worth a second reading of the data.
    both_routes(function, np.append(ordinary, np.nan), **options)
    for axis in (1, -2, True, 0.0):
        both_routes(function, ordinary, axis, quick=False, **options)
    both_routes(function, ordinary, where=ordinary < 0, quick=False, **options)
    both_routes(function, ordinary, quick=False, deltas=0.1, **options)


@pytest.mark.parametrize("options", [{}, {"second_moment": 1.0}, {"noise": "mult_g"}], ids=str)
def test_a_result_that_overflows_float32(both_routes, options):
    for function in (sm.mean, sm.estimate):
        both_routes(function, np.ones(9, np.float32), quick=False, center=1e100, **options)


SEQUENCES = {
    "floats": [0.5, 2.25, -1.0, 40.0, 1.5, 0.0],
    "integers": (3, 1, 4, 1, 5, 9, 2**62),
    "both": [3, 0.5, np.float64(4), np.int64(1), 7],
    "float32": list(np.arange(7, dtype=np.float32) ** 3),
    "booleans": [True, np.True_] + [False] * 8,
    "ratings": [5] * 8 + [1] * 2,
    "long": [i * 7919 % 1000 for i in range(5000)],
}


@pytest.mark.parametrize("a", SEQUENCES.values(), ids=SEQUENCES)
@pytest.mark.parametrize("options", [{}, {"gentle": True}, {"second_moment": 9.0}], ids=str)
def test_lists_and_series(both_routes, a, options):
    for function in (sm.mean, sm.estimate):
        both_routes(function, a, **options)
        both_routes(function, pd.Series(a), **options)
    both_routes(sm.mean, a, 0, quick="second_moment" not in options, **options)


@pytest.mark.parametrize(
    "a",
    [
        [True, False, np.nan, False, False],
        [True, None, False, False, False],
        [True, 2, 0, 0, 0],
        [1, 2**70, 3],
        [1, 10**400],
        [1.0, "2"],
        [[1.0, 2.0], [3.0, 5.0]],
        [1.0, np.ma.masked],
        pd.Series([True, None, False, False, False], dtype="boolean"),
        pd.Series([1.0, 2.0], dtype="f2"),
        pl.Series([[1.0, 2.0], [3.0, 5.0]]),
    ],
    ids=lambda a: str(list(a))[:40],
)
def test_sequences_that_are_not_plain(both_routes, a):
    both_routes(sm.nanmean, a, quick=False)
    both_routes(sm.estimate, a, quick=False, nan_policy="omit")


def test_booleans_and_rare_events_on_each_quick_route(both_routes):
    flags = [True, True] + [False] * 8
    assert both_routes(sm.mean, flags) == both_routes(sm.estimate, flags).value == 0.2
    assert both_routes(sm.mean, np.array([flags] * 20), 1).tolist() == [0.2] * 20
    counts = [1, 1] + [0] * 8
    for call in (sm.mean, sm.estimate, lambda a, **more: sm.mean(pd.DataFrame(a), 0, **more)):
        assert [kind for kind, _ in outcome(call, counts)[1]] == [sm.ClippingWarning]
        assert outcome(call, counts, gentle=True)[1] == []
    assert both_routes(sm.estimate, counts, gentle=True).value == pytest.approx(0.2)


@pytest.fixture
def frame(rng, tmp_path):
    """Read from a file, so that each column has memory of its own."""
    pd.DataFrame(rng.standard_t(2, (60, 4)), columns=list("abcd")).to_csv(tmp_path / "frame.csv")
    return pd.read_csv(tmp_path / "frame.csv", index_col=0)


@pytest.mark.parametrize("axis", [None, 0, 1, -1, -2])
@pytest.mark.parametrize("options", [{}, {"gentle": True}, {"nan_policy": "omit"}], ids=str)
def test_frames(both_routes, frame, axis, options):
    with_holes = frame.assign(a=frame.a.where(frame.b > 0))
    for a in (
        frame,
        frame.copy(),
        frame[frame.a > 0][["c"]],
        frame.astype("f4"),
        frame.astype({"a": "i4", "b": "f4"}),
        frame.astype(int),
        with_holes,
        with_holes.astype("Float64"),
        pl.from_pandas(with_holes),
        pa.Table.from_pandas(with_holes, preserve_index=False),
    ):
        both_routes(sm.mean, a, axis, **options)
    for a in (
        frame.assign(a=frame.a > 2),
        frame.assign(a=(frame.a > 2).astype("boolean")),
        pl.from_pandas(frame.assign(a=frame.a > 2)),
        frame.round().astype("category"),
        frame.assign(a="text"),
        frame.astype("m8[s]"),
        frame.assign(a=np.nan),
        frame[:0],
        frame[[]],
    ):
        both_routes(sm.mean, a, axis, quick=False, **options)


def test_the_means_of_a_frame_are_labelled_and_are_its_own(frame):
    means = sm.mean(frame, 0)
    assert means.index.equals(frame.columns)
    for name, column in frame.items():
        plain.assert_matches(means[name], column)
    before, means[:] = frame.copy(), 0
    pd.testing.assert_frame_equal(frame, before)


def test_the_shortcut_to_a_frames_types(frame):
    mixed = frame.astype({"a": "Float64", "b": "i2", "c": "category"})
    assert pandas_adapter._dtypes(mixed) == list(mixed.dtypes)
    without_shortcut = type("Frame", (), {"dtypes": mixed.dtypes})
    assert pandas_adapter._dtypes(without_shortcut) == list(mixed.dtypes)
