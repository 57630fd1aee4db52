"""Dask Series and DataFrames give, lazily, what their pandas counterparts give."""

import numpy as np
import plain
import pytest

import smoothmean as sm

dask = pytest.importorskip("dask")
pd = pytest.importorskip("pandas")
dd = pytest.importorskip("dask.dataframe")

NAMES = ["default", "many_outliers", "centered", "tuned_split", "variance", "known_split_add_g"]
both_ways = pytest.mark.parametrize("options", [{}, {"center": "split"}], ids=["tree", "passes"])


@pytest.fixture(autouse=True)
def untouched_strings():
    with dask.config.set({"dataframe.convert-string": False}):
        yield


@pytest.fixture
def frame(rng):
    # Falling labels, so that each partition has only some of the groups.
    key = np.sort(rng.integers(0, 6, 600))[::-1] + rng.integers(0, 2, 600)
    return pd.DataFrame({"x": key + rng.standard_t(2, 600), "y": rng.normal(size=600), "key": key})


def partitioned(frame, *cuts):
    edges = zip((0, *cuts), (*cuts, len(frame)), strict=True)
    return dd.from_map(lambda edge: frame.iloc[slice(*edge)], list(edges), meta=frame.iloc[:0])


def assert_same(lazy, expected):
    compare = pd.testing.assert_series_equal if lazy.ndim == 1 else pd.testing.assert_frame_equal
    compare(lazy.compute(), expected, rtol=1e-12, atol=1e-12)
    assert np.all(lazy.dtypes == expected.dtypes)


def check(frame, columns="x", **options):
    parts = partitioned(frame, 0, 1, 200, 200, 450)
    lazy = sm.group_mean(parts[columns], parts["key"], **options)
    assert_same(lazy, sm.group_mean(frame[columns], frame["key"], **options))


@pytest.mark.parametrize("name", NAMES)
def test_each_group_matches_the_definition(frame, name):
    options = plain.ESTIMATORS[name]
    frame.loc[[5, 300], "x"] = 1e250, -1e9
    parts = partitioned(frame, *range(0, 600, 70))
    got = sm.group_mean(parts[["x", "y"]], parts["key"], **options).compute()
    assert list(got.index) == sorted(set(frame["key"]))
    for key, rows in frame.groupby("key"):
        for column in "xy":
            plain.assert_matches(got.loc[key, column], rows[column], **options)


LABELS = {
    "far integers": lambda key: key * 10**15,
    "floats": lambda key: key.where(key != 2) / 2,
    "nullable": lambda key: key.astype("Int64").where(key != 2),
    "strings": lambda key: key.map("k{}".format).where(key != 2),
    "objects": lambda key: key.map("k{}".format).astype(object).where(key < 4, None),
    "booleans": lambda key: key > 3,
    "dates": lambda key: pd.to_datetime(key, unit="D"),
    "ordered": lambda key: key.astype(pd.CategoricalDtype(range(9, -1, -1), ordered=True)),
}


@both_ways
@pytest.mark.parametrize("kind", LABELS)
def test_labels(frame, kind, options):
    check(frame.assign(key=LABELS[kind](frame["key"])), **options)


@both_ways
def test_categories_that_each_partition_finds_for_itself(frame, options):
    parts = partitioned(frame, 200, 400)
    labels = parts["key"].astype("category")
    lazy = sm.group_mean(parts["x"], labels, **options)
    assert_same(lazy, sm.group_mean(frame["x"], labels.compute(), **options))


@both_ways
@pytest.mark.parametrize("dtype", ["float32", "Int64", "timedelta64[ms]"])
def test_dtypes(frame, dtype, options):
    check(frame.assign(x=frame["x"].astype(int).astype(dtype)), **options)


@both_ways
def test_nan_policies(frame, options):
    frame.loc[[7, 390], "x"] = np.nan
    check(frame, ["x", "y"], **options)
    check(frame, ["x", "y"], nan_policy="omit", **options)
    with pytest.raises(ValueError, match="contains NaN"):
        check(frame, nan_policy="raise", **options)
    frame.loc[frame["key"] == 3, "x"] = np.nan
    parts = partitioned(frame, 300)
    with pytest.warns(RuntimeWarning, match="empty slice"):
        got = sm.group_mean(parts["x"], parts["key"], nan_policy="omit", **options).compute()
    assert list(got.index[got.isna()]) == [3]


@both_ways
def test_nan_is_refused_only_in_rows_with_a_label(frame, options):
    frame = frame.astype(float)
    frame.loc[10], frame.loc[20:40, "x"] = np.nan, np.inf
    check(frame, nan_policy="raise", **options)
    frame.loc[50, "x"] = np.nan
    parts = partitioned(frame, 300)
    with pytest.raises(ValueError, match="contains NaN"):
        sm.group_mean(parts["x"], parts["key"], nan_policy="raise", **options).compute()


@pytest.mark.parametrize("name", ["center", "variance"])
def test_options_for_each_group_and_column(frame, rng, name):
    check(frame, ["x", "y"], **{name: 1 + rng.random((frame["key"].nunique(), 2))})


@both_ways
def test_no_rows(frame, options):
    check(frame.iloc[:0], **options)


def test_labels_are_aligned_by_index(frame):
    values, labels = frame["x"].iloc[50:], frame["key"]
    lazy = sm.group_mean(dd.from_pandas(values, 3), dd.from_pandas(labels, 5))
    assert_same(lazy, sm.group_mean(values, labels))
    parts = partitioned(frame, 200, 400)
    lazy = sm.group_mean(parts["x"][parts["y"] > 0], parts["key"])
    assert_same(lazy, sm.group_mean(frame["x"][frame["y"] > 0], labels))


@both_ways
@pytest.mark.parametrize("kind", ["floats", "strings", "ordered"])
def test_several_keys(frame, kind, options):
    frame["other"] = LABELS[kind](pd.Series(frame.index % 4))
    parts = partitioned(frame, 0, 1, 300)
    expected = sm.group_mean(frame["x"], frame[["other", "key"]], **options)
    assert expected.index.equals(frame.groupby(["other", "key"], observed=True).size().index)
    for labels in (parts[["other", "key"]], [parts["other"], parts["key"]]):
        assert_same(sm.group_mean(parts["x"], labels, **options), expected)


@pytest.mark.parametrize("names", [[1, 2], [1, 0]], ids=str)
def test_keys_whose_names_look_like_places(names):
    rows = [[0, 10, 1.0], [0, 20, 2.0], [1, 10, 5.0], [0, 10, 3.0]]
    table = pd.DataFrame(rows, columns=[*names, 3])
    parts = dd.from_pandas(table, 2)
    expected = {(0, 10): 2, (0, 20): 2, (1, 10): 5}
    for labels in (parts[names], table[names]):
        means = sm.group_mean(parts[3], labels).compute()
        assert (means.to_dict(), means.index.names) == (expected, names)


def test_the_levels_of_an_index_as_keys(frame):
    sums = partitioned(frame.assign(a=frame.index % 5), 300).groupby(["key", "a"])["x"].sum()
    assert_same(sm.group_mean(sums, sums.index), sums.compute().sort_index())


def test_a_share_of_each_group(frame):
    parts = partitioned(frame, 250)
    got = sm.group_mean(parts["x"], parts["key"], outliers=0.2).compute()
    for key, rows in frame.groupby("key"):
        plain.assert_matches(got[key], rows["x"], outliers=len(rows) // 5)


@pytest.mark.parametrize("name", ["center", "variance"])
def test_options_are_aligned_with_the_keys(frame, name):
    parts = partitioned(frame, 250)
    by_key = 1 + frame.groupby("key")["x"].median().abs()
    expected = sm.group_mean(frame["x"], frame["key"], **{name: by_key.to_numpy()})
    for given in (by_key[::-1], dd.from_pandas(by_key[::-1], 2, sort=False)):
        assert_same(sm.group_mean(parts["x"], parts["key"], **{name: given}), expected)


@both_ways
def test_parquet_files_whose_indexes_repeat(frame, tmp_path, options):
    pytest.importorskip("pyarrow")
    for i in range(6):
        frame.iloc[100 * i : 100 * (i + 1)].to_parquet(tmp_path / f"{i}.parquet", index=False)
    parts = dd.read_parquet(tmp_path)
    lazy = sm.group_mean(parts["x"], parts["key"], **options)
    assert_same(lazy, sm.group_mean(frame["x"], frame["key"], **options))


def test_lazy_and_read_once(frame):
    reads = []
    parts = dd.from_map(
        lambda i: reads.append(i) or frame.iloc[i::3], range(3), meta=frame.iloc[:0]
    )
    sm.group_mean(parts["x"], parts["key"], variance=1.0)
    sm.mean(parts["x"])
    lazy = sm.group_mean(parts["x"], parts["key"])
    assert reads == []
    lazy.compute()
    assert sorted(reads) == [0, 1, 2]


def test_bad_input_fails_at_once(frame):
    parts = partitioned(frame.assign(z=1j), 300)
    for values, labels in [
        (parts["x"], np.ones(600)),
        (parts["x"].values, parts["key"]),
        (parts[["x"]], "key"),
    ]:
        with pytest.raises(TypeError, match="must be a Dask Series or DataFrame"):
            sm.group_mean(values, labels)
    with pytest.raises(TypeError, match="real numbers"):
        sm.group_mean(parts["z"], parts["key"])


@both_ways
def test_mean_of_columns(frame, options):
    frame["key"] = frame["key"].astype("Int64").where(frame["y"] > 0)
    parts = partitioned(frame, 0, 250)
    got = dask.compute(sm.nanmean(parts, 0, **options), sm.nanmean(parts["key"], **options))
    expected = sm.nanmean(frame, 0, **options)
    np.testing.assert_allclose(np.hstack(got), [*expected, expected["key"]], rtol=1e-12)
