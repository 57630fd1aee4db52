"""group_mean against pandas' groups and the plain statement."""

import sys

import numpy as np
import pandas as pd
import plain
import polars as pl
import pytest

import smoothmean as sm

# Much of the data here is awkward on purpose. test_clipping_warning.py tests when that warns.
pytestmark = pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")


@pytest.mark.parametrize("name", plain.ESTIMATORS)
def test_every_estimator(rng, name):
    options = plain.ESTIMATORS[name]
    labels = rng.permutation(np.repeat([7, -2, 3, 9], [2, 6, 150, 3000]))
    values = rng.standard_t(1.5, (len(labels), 2))
    keys, means = sm.group_mean(values, labels, **options)
    assert keys.tolist() == [-2, 3, 7, 9]
    for key, row in zip(keys, means, strict=True):
        for column in (0, 1):
            plain.assert_matches(row[column], values[labels == key, column], 1e-12, **options)


def test_sorted_values_and_an_outlying_start(rng):
    labels = np.arange(30_000) % 3
    for values in (
        np.sort(rng.normal(size=30_000)),
        rng.normal(size=30_000) + 1e8 * (labels.cumsum() < 16),
    ):
        for key, got in zip(*sm.group_mean(values, labels), strict=True):
            plain.assert_matches(got, values[labels == key], 1e-13)


LABELS = {
    "int8 ends": np.int8([127, -128, 127, 0]),
    "int64 ends": np.array([2**63 - 1, -(2**63), 2**63 - 1, 0]),
    "near the top": np.array([3, 1, 3, 2]) + (2**63 - 4),
    "uint64": np.uint64([2**64 - 1, 2**64 - 3, 2**64 - 1, 2**64 - 2]),
    "big-endian": np.array([10**9, 1, 10**9, 5], ">i8"),
    "strided": np.array([3, 0, 1, 0, 3, 0, 2, 0])[::2],
    "bool": np.array([True, False, True, True]),
    "strings": np.array(["é", "a", "é", ""]),
    "bytes": np.array([b"z", b"a", b"z", b"b"]),
    "variable strings": np.array(["z", "a", "z", "b"], np.dtypes.StringDType()),
    "floats": np.array([2.5, np.nan, 2.5, -1]),
    "dates": np.array(["2020-02-01", "NaT", "2020-02-01", "2019-01-01"], "M8[s]"),
    "objects": np.array(["z", None, "z", np.nan], object),
    "list with NaN": ["z", np.nan, "z", "a"],
    "list of huge integers": [2**63 + 1, -1, 2**63 + 1, 2**63],
    "all missing": [None] * 4,
}


@pytest.mark.parametrize("name", LABELS)
@pytest.mark.parametrize("pandas_loaded", [True, False])
def test_labels_of_every_kind(monkeypatch, name, pandas_loaded):
    labels, values = LABELS[name], np.array([1.0, 10.0, 2.0, 3.0])
    plain_labels = labels.tolist() if isinstance(labels, np.ndarray) else labels
    expected = {}
    for label, value in zip(plain_labels, values, strict=True):
        if not pd.isna(label):
            expected.setdefault(label, []).append(value)
    if not pandas_loaded:
        monkeypatch.delitem(sys.modules, "pandas")
    for options in ({}, {"variance": 1.0}):
        keys, means = sm.group_mean(values, labels, **options)
        assert keys.tolist() == sorted(expected)
        assert means.tolist() == pytest.approx([np.mean(expected[key]) for key in sorted(expected)])
        if isinstance(labels, np.ndarray):
            assert keys.dtype == labels.dtype


@pytest.mark.parametrize(
    "labels",
    [
        pd.Series(["b", "a", None, "b"]),
        pd.Series(["b", "a", None, "b"], dtype="string[pyarrow]"),
        pd.Series([5, 1, None, 5], dtype="Int64"),
        pd.Series([5, 1, 2, 5], dtype="int16"),
        pd.Series([10**12, 1, 2, 10**12]),
        pd.Series(pd.Categorical(["b", "a", None, "b"], ["z", "b", "a"], ordered=True)),
        pd.Series(pd.to_datetime([2, 1, None, 2], utc=True)),
    ],
    ids=lambda labels: str(labels.dtype),
)
def test_pandas_in_gives_what_pandas_gives(labels):
    # With two values or fewer, the estimate is the plain mean.
    frame = pd.DataFrame({"x": [1.0, 2, 3, 5], "y": [4, 3, 2, 2]})
    labels = labels.rename("key")
    pd.testing.assert_frame_equal(
        sm.group_mean(frame, labels), frame.groupby(labels, observed=True).mean()
    )
    expected = frame["x"].groupby(labels, observed=True).mean()
    pd.testing.assert_series_equal(sm.group_mean(frame["x"], labels[::-1]), expected)
    unnamed = expected.rename_axis(None)
    pd.testing.assert_series_equal(sm.group_mean(frame["x"], labels.array), unnamed)


@pytest.mark.parametrize("pandas_loaded", [True, False])
def test_numbers_among_strings_sort_as_in_pandas(monkeypatch, pandas_loaded):
    labels = ["b", 10, "a", 2.5, None, True, 1]
    expected = pd.Series(np.arange(7.0)).groupby(np.array(labels, object)).mean()
    if not pandas_loaded:
        monkeypatch.delitem(sys.modules, "pandas")
    keys, means = sm.group_mean(np.arange(7.0), labels)
    assert (keys.tolist(), means.tolist()) == (expected.index.tolist(), expected.tolist())
    assert [part.tolist() for part in sm.group_mean([1, 2], [1, "a"])] == [[1, "a"], [1, 2]]


@pytest.fixture
def keyed(rng):
    def choose(*keys):
        return rng.choice(np.array([*keys, None], object), 300)

    return pd.DataFrame(
        {
            "x": rng.lognormal(size=300),
            "y": rng.normal(size=300),
            "word": choose("b", "a", "c"),
            "huge": pd.array(choose(2**60 + 1, 2**60), "Int64"),
            "size": pd.Categorical(choose("S", "L"), ["S", "M", "L"], ordered=True),
            "day": pd.to_datetime(choose("2020-01-02", "2020-01-01"), utc=True),
            "small": rng.integers(5, 7, 300, "i1"),
        },
        rng.permutation(300),
    )


@pytest.mark.parametrize(
    "names",
    [["word"], ["word", "huge"], ["size", "small", "day"], ["small", "size", "word", "huge"]],
    ids=str,
)
def test_several_keys_give_what_pandas_gives(keyed, names):
    expected = keyed.groupby(names, observed=True)[["x", "y"]].agg(sm.mean)
    for labels in (
        keyed[names],
        keyed[names][::-1],
        [keyed[name].sample(frac=1, random_state=1) for name in names],
        (keyed[names[:1]], *(keyed[name] for name in names[1:])),
        pd.MultiIndex.from_frame(keyed[names]),
    ):
        pd.testing.assert_frame_equal(sm.group_mean(keyed[["x", "y"]], labels), expected)
        pd.testing.assert_series_equal(sm.group_mean(keyed["x"], labels), expected["x"])


def test_several_keys_outside_pandas(keyed):
    keys = keyed[["word", "huge"]]
    expected = keyed.groupby(["word", "huge"])["x"].agg(sm.mean)
    table = pl.from_pandas(keys)
    for labels in (
        keys,
        table,
        table.to_arrow(),
        table.get_columns(),
        table.to_struct(),
        table.to_struct().to_arrow(),
    ):
        got, means = sm.group_mean(keyed["x"].to_numpy(), labels)
        assert (got.dtype.names, got.tolist()) == (("word", "huge"), expected.index.tolist())
        np.testing.assert_allclose(means, expected, 1e-13)
        index = sm.group_mean(keyed["x"], labels).index
        assert (index.names, index.tolist()) == (["word", "huge"], expected.index.tolist())


def test_keys_without_names():
    values, first, second = [1.0, 2.0, 5.0], ["b", "a", "b"], [0, 1, 0]
    records = np.rec.fromarrays([first, second])
    for labels in ([first, second], records, list(zip(first, second, strict=True))):
        keys, means = sm.group_mean(values, labels)
        assert (keys.tolist(), means.tolist()) == ([("a", 1), ("b", 0)], [2, 3])
    assert sm.group_mean(pd.Series(values), [first, second]).index.names == [None, None]


@pytest.mark.parametrize("names", [[1, 2], [1, 0], [None, 0], [2, 2], ["shop", pd.NA]], ids=str)
def test_keys_whose_names_look_like_places(names):
    """A file without a header gives columns such names."""
    values = pd.Series([1.0, 2.0, 5.0, 3.0])
    keys = pd.DataFrame([[0, 10], [0, 20], [1, 10], [0, 10]], columns=pd.Index(names, object))
    expected = {(0, 10): 2, (0, 20): 2, (1, 10): 5}
    for labels in (keys, pd.MultiIndex.from_frame(keys)):
        assert sm.group_mean(values, labels).to_dict() == expected
        found, means = sm.group_mean(values.to_numpy(), labels)
        assert dict(zip(found.tolist(), means, strict=True)) == expected


def test_several_keys_and_no_complete_row():
    for rows in (0, 2):
        keys = pd.DataFrame({"a": [1, None], "b": [None, "x"]})[:rows]
        got = sm.group_mean(pd.Series(np.ones(rows)), keys)
        assert (len(got), got.index.names) == (0, ["a", "b"])


def test_more_combinations_than_int64_holds(rng):
    keys = [rng.permutation(300) for _ in range(9)]
    got, means = sm.group_mean(keys[0] * 2.0, keys)
    np.testing.assert_array_equal(means, 2 * got["f0"])
    assert got.tolist() == sorted(zip(*keys, strict=True))


def test_polars_keys_with_a_null_are_python_objects():
    hours = pl.Series([1636261200, None, 1636264800]) * 10**9  # both 1 a.m. in New York
    labels = hours.cast(pl.Datetime("ns", "America/New_York"))
    keys, means = sm.group_mean([1.0, 2.0, 3.0], labels)
    assert [(key.hour, key.fold) for key in keys] == [(1, 0), (1, 1)]
    assert means.tolist() == [1, 3]
    assert sm.group_mean([1.0, 2.0, 3.0], hours)[0].dtype == object
    nanoseconds = pl.Series([1, None, 2]).cast(pl.Datetime("ns"))
    assert sm.group_mean([1.0, 2.0, 3.0], nanoseconds)[0].astype(int).tolist() == [1, 2]


def test_polars_and_masked_labels():
    for labels in (
        pl.Series([2**60 + 1, None, 2**60]),
        np.ma.masked_less([2**60 + 1, 0, 2**60], 1),
    ):
        keys, means = sm.group_mean(pl.Series([1.0, 2.0, 3.0]), labels)
        assert (keys.tolist(), means.tolist()) == ([2**60, 2**60 + 1], [3, 1])


@pytest.mark.parametrize("options", [{}, {"noise": "mult_g"}], ids=str)
def test_missing_values(options):
    values, labels = np.array([1, np.nan, np.nan, 4, np.nan]), [0, 0, 1, 2, None]
    np.testing.assert_array_equal(sm.group_mean(values, labels, **options)[1], [np.nan, np.nan, 4])
    with pytest.warns(RuntimeWarning, match="Mean of empty slice"):
        _, means = sm.group_mean(values, labels, nan_policy="omit", **options)
    np.testing.assert_array_equal(means, [1, np.nan, 4])
    assert sm.group_mean(np.ma.masked_invalid(values), labels, **options)[1].tolist() == [
        1,
        None,
        4,
    ]
    with pytest.raises(ValueError, match="NaN"):
        sm.group_mean(values, labels, nan_policy="raise", **options)
    assert sm.group_mean(values[3:], labels[3:], nan_policy="raise", **options)[1].tolist() == [4]


def test_options_for_each_group_and_column(rng):
    values, labels, center = rng.normal(size=(90, 2)), np.arange(90) % 3, rng.normal(size=(3, 2))
    for options in ({}, {"second_moment": 2.0}):
        _, means = sm.group_mean(values, labels, center=center, **options)
        plain.assert_matches(means[2, 0], values[2::3, 0], center=center[2, 0], **options)


def weighted_plainly(x, w, **options):
    x, w = x[w > 0], w[w > 0]
    if 0 < (share := options.get("outliers", 0)) < 1:
        options["outliers"] = int(share * len(x))
    center = plain.estimate(x, **options).value
    terms, weight = (plain.estimate(v, **options).value for v in (w * (x - center), w))
    return center + terms / weight


@pytest.mark.parametrize(
    "options", [{}, {"outliers": 20, "delta": 0.1}, {"outliers": 0.05}], ids=str
)
@pytest.mark.parametrize("shape", [(900,), (900, 2)])
def test_weights(rng, options, shape):
    values, labels = rng.standard_t(2, (900, 2)), rng.choice([4, 6, 5], 900, p=[0.8, 0.18, 0.02])
    weights = rng.lognormal(size=shape) * (rng.random(shape) < 0.9)
    keys, means = sm.group_mean(values, labels, weights=weights, **options)
    for key, row in zip(keys, means, strict=True):
        for column in (0, 1):
            x, w = values[labels == key, column], weights[labels == key]
            expected = weighted_plainly(x, w if w.ndim == 1 else w[:, column], **options)
            assert row[column] == pytest.approx(expected, rel=1e-11)


def test_only_the_ratios_of_weights_within_a_group_matter(rng):
    values, weights, labels = rng.normal(size=90), rng.exponential(size=90), np.arange(90) % 3
    scaled = weights * np.array([1e300, 1, 1e-300])[labels]
    _, expected = sm.group_mean(values, labels, weights=weights)
    np.testing.assert_allclose(sm.group_mean(values, labels, weights=scaled)[1], expected, 1e-12)
    _, got = sm.group_mean(
        1e-40 * values, labels, weights=np.where(labels, weights, 1e-300 * weights)
    )
    np.testing.assert_allclose(got, 1e-40 * expected, 1e-12)
    for equal in (np.full(90, 7), np.ones(90, bool)):
        _, got = sm.group_mean(values, labels, weights=equal)
        np.testing.assert_allclose(got, sm.group_mean(values, labels)[1], 1e-12)


def test_weights_of_rows_that_are_left_out():
    values, labels, weights = [1, 5, np.nan, 7, 9], [0, 0, 0, None, 1], [3, 1, np.nan, -1, 0]
    with pytest.warns(RuntimeWarning, match="Mean of empty slice"):
        _, means = sm.group_mean(values, labels, weights=weights, nan_policy="omit")
    np.testing.assert_allclose(means, [2, np.nan])
    masked = np.ma.masked_invalid(values)
    assert sm.group_mean(masked, labels, weights=weights)[1].tolist() == [pytest.approx(2), None]
    with pytest.raises(ValueError, match="NaN"):
        sm.group_mean(values, labels, weights=[1] * 5, nan_policy="raise")
    assert sm.group_mean([], [], weights=[])[1].shape == (0,)


@pytest.mark.parametrize("bad", [-1, np.inf, np.nan, None], ids=str)
def test_bad_weights(bad):
    with pytest.raises(ValueError, match="weights must be finite and at least 0"):
        sm.group_mean([1.0, 2.0], [0, 1], weights=pd.Series([1, bad], dtype=object))


def test_timedeltas_and_no_rows():
    assert sm.group_mean(np.array([1, 3], "m8[s]"), [0, 0])[1] == np.timedelta64(2, "s")
    for options in ({}, {"center": "split"}):
        keys, means = sm.group_mean(np.empty((0, 3)), np.empty(0, int), **options)
        assert (keys.shape, means.shape) == ((0,), (0, 3))


def test_mistakes():
    with pytest.raises(ValueError, match="labels must have one entry for each of the 3 rows"):
        sm.group_mean([1, 2, 3], [0, 1])
    with pytest.raises(ValueError, match="labels must have one entry for each of the 2 rows"):
        sm.group_mean([1, 2], [[0, 1], [0, 1, 2]])
    with pytest.raises(ValueError, match="weights must have one entry for each of the 2 rows"):
        sm.group_mean([1, 2], [0, 1], weights=[1])
    with pytest.raises(TypeError, match="'variance' does not go with weights"):
        sm.group_mean([1, 2], [0, 1], weights=[1, 1], variance=1.0)
    with pytest.raises(ValueError, match="at least one column"):
        sm.group_mean([1, 2], pd.DataFrame(index=[0, 1]))
    with pytest.raises(TypeError, match="labels must be integers, strings"):
        sm.group_mean([1, 2], [{1: 2}, {2: 1}])
    with pytest.raises(ValueError, match="values must have a row for each label"):
        sm.group_mean(1.0, [0])
    with pytest.raises(ValueError, match="another index"):
        sm.group_mean(pd.Series([1, 2]), pd.Series([1, 2], index=[0, 0]))
