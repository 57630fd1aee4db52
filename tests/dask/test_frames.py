"""Declared types are guesses, and the rows of several collections must be paired."""

import numpy as np
import pytest

import smoothmean as sm
from smoothmean.gradient import linear_gradient

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
pd = pytest.importorskip("pandas")

both_ways = pytest.mark.parametrize("options", [{}, {"noise": "mult_g"}], ids=["tree", "passes"])


@pytest.fixture
def table(rng):
    g = rng.integers(0, 3, 300)
    columns = {"k": rng.integers(0, 8, 300), "g": g, "v": 10.0 * g, "x": rng.standard_t(2, 300)}
    return pd.DataFrame(columns)


def from_parts(*parts, meta=None):
    """With unknown divisions, and partitions that nothing holds to the metadata."""
    meta = parts[0].iloc[:0] if meta is None else meta
    return dd.from_delayed(list(map(dask.delayed, parts)), meta, verify_meta=False)


def cut(data, *cuts):
    edges = zip((0, *cuts), (*cuts, len(data)), strict=True)
    return from_parts(*(data.iloc[slice(*edge)] for edge in edges))


def assert_same(lazy, expected):
    got = lazy.compute()
    if isinstance(got, pd.Series):
        pd.testing.assert_series_equal(got, expected, rtol=1e-12)
    elif got.dtype.kind == "m":
        np.testing.assert_array_equal(got, expected, strict=True)
    else:
        np.testing.assert_allclose(got, np.asarray(expected), rtol=1e-12, strict=True)


@both_ways
def test_integers_that_turn_out_to_be_floats(options):
    ids = dd.from_pandas(pd.DataFrame({"id": range(10)}), 3)
    other = dd.from_pandas(pd.DataFrame({"id": range(6), "qty": 4}), 2)
    assert sm.nanmean(ids.merge(other, how="left").qty, **options).compute() == 4
    clipped = np.minimum(np.arange(10), 4.9)
    assert_same(sm.mean(ids.id.clip(upper=4.9), **options), sm.mean(clipped, **options))


@both_ways
@pytest.mark.parametrize("chunks", [100, 300])
@pytest.mark.parametrize(
    ("declared", "actual"),
    [("f2", "f8"), ("f8", "f4"), ("i1", "f8"), ("m8[D]", "m8[s]"), ("m8[ns]", "m8[s]")],
)
def test_the_chunks_decide_the_results_type(rng, declared, actual, chunks, options):
    x = (1e6 * rng.random(300)).astype(actual)
    array = da.from_array(x, chunks).map_blocks(np.copy, meta=np.empty(0, declared))
    lazy, expected = sm.estimate(array, **options), sm.estimate(x, **options)
    for name in ("value", "low", "high", "scale"):
        got, wanted = getattr(lazy, name).compute(), getattr(expected, name)
        assert got.dtype == wanted.dtype
        assert abs(float(got.astype(float) - wanted.astype(float))) <= 1e-7


@both_ways
def test_partitions_of_several_types(table, options):
    narrow, wide = table[:100].astype("float32"), table[100:].astype({"x": "Float64"})
    nothing = table[:0].astype(object)
    parts, whole = from_parts(narrow, nothing, wide), pd.concat([narrow, table[100:]])
    assert_same(sm.mean(parts["x"], **options), sm.mean(whole["x"], **options))
    assert_same(
        sm.group_mean(parts["x"], parts["g"], **options),
        sm.group_mean(whole["x"], whole["g"], **options),
    )


@both_ways
def test_partitions_of_timedeltas_with_ticks_of_their_own(table, options):
    seconds = pd.to_timedelta(table["k"], unit="s").astype("m8[s]")
    finer = seconds[100:].astype("m8[ms]") + pd.Timedelta(250, "ms").as_unit("ms")
    parts = from_parts(seconds[:5], seconds[5:9].astype("m8[ms]"), seconds[9:100], finer)
    whole, center = pd.concat([seconds[:100], finer]), np.timedelta64(1500, "ms")
    assert_same(sm.mean(parts, center=center, **options), sm.mean(whole, center=center, **options))
    assert_same(
        sm.group_mean(parts, table["g"], **options), sm.group_mean(whole, table["g"], **options)
    )


def test_what_no_result_can_follow_is_refused(table):
    times = pd.to_timedelta(table["k"], unit="s")
    with pytest.raises(TypeError, match="declares float64 but holds timedelta64"):
        sm.mean(from_parts(times, meta=table["x"][:0])).compute()
    vectors = pd.Series(list(np.ones((4, 2))))
    with dask.config.set({"dataframe.convert-string": False}):
        lazy = sm.mean(from_parts(vectors))
    with pytest.raises(ValueError, match="column of vectors"):
        lazy.compute()


def test_large_integer_labels_that_meet_floats():
    first = pd.DataFrame({"x": [1.0, 2.0], "key": [2**60, 2**60 + 1]})
    parts = from_parts(first, pd.DataFrame({"x": [3.0, 4.0], "key": [0.5, np.nan]}))
    got = sm.group_mean(parts["x"], parts["key"]).compute()
    assert got.to_dict() == {0.5: 3.0, 2**60: 1.0, 2**60 + 1: 2.0}


@both_ways
def test_where_after_a_shuffle(table, options):
    y = dd.from_pandas(table, 6).set_index("k")
    assert sm.mean(y.v, where=y.g == 1, **options).compute() == 10
    assert list(sm.mean(y[["v", "g"]], 0, where=y.g == 1, **options).compute()) == [10, 1]
    assert list(sm.group_mean(y.v, y.g, **options).compute()) == [0, 10, 20]


def test_members_whose_shuffle_the_optimizer_would_repeat(table):
    y = dd.from_pandas(table.set_axis(table["g"].to_numpy()), 6, sort=False).shuffle("k")
    assert list(sm.group_mean(y.v, y.index).compute()) == [0, 10, 20]
    assert list(sm.group_mean(y.v, y.repartition(npartitions=2).g).compute()) == [0, 10, 20]


def test_each_pass_of_a_split_meets_shuffled_rows_in_one_order(table):
    frame = dd.from_pandas(table, 6)
    expected = sm.mean(frame.shuffle("k", shuffle_method="tasks").x.compute(), center="split")
    assert_same(sm.mean(frame.shuffle("k").x, center="split"), expected)


def test_only_the_needed_columns_are_read(table):
    asked = []

    def read(i, columns=None):
        asked.append(sorted(columns))
        return table[columns][i::3]

    y = dd.from_map(read, range(3), meta=table[:0]).shuffle("k")
    assert sm.mean(y.v, where=y.g == 1).compute() == 10
    assert asked == [["g", "k", "v"]] * 3


def test_a_nullable_boolean_as_where(table):
    names = pd.array(np.choose(table["g"], [None, "a", "b"]), "string")
    frame = dd.from_pandas(table.assign(name=names), 3)
    assert (frame.name == "a").compute().isna().any()
    assert sm.mean(frame.v, where=frame.name == "a").compute() == 10


def test_the_index_as_labels_and_as_where(table):
    table.index = pd.to_datetime(40 * table["k"], unit="D").rename("day")
    y = dd.from_pandas(table.reset_index(), 4).set_index("day")
    assert_same(sm.group_mean(y.x, y.index.month), sm.group_mean(table.x, table.index.month))
    # Dask makes an array of this comparison.
    assert_same(sm.mean(y.x, where=y.index.month < 4), sm.mean(table.x[table.index.month < 4]))
    with pytest.raises(ValueError, match="an Index has"):
        sm.group_mean(y.x[y.g > 0], y.index.month).compute()
    with pytest.raises(ValueError, match="Index of another collection"):
        sm.group_mean(y.x, dd.from_pandas(table, 3).index)


def test_arrays_cannot_be_paired_with_shuffled_rows(table):
    frame = dd.from_pandas(table, 4)
    assert sm.mean(frame.v, where=(frame.g == 1).values).compute() == 10
    assert sm.mean(frame.v.values, where=frame.g == 1).compute() == 10
    for y in (frame.set_index("k"), frame.shuffle("k")):
        with pytest.raises(ValueError, match="no fixed order"):
            sm.mean(y.v, where=(y.g == 1).values).compute()
        with pytest.raises(ValueError, match="no fixed order"):
            sm.mean(y.v.values, where=y.g == 1)


PAIRS = {
    "where": lambda v, g: sm.mean(v, where=g == 1),
    "labels": lambda v, g: sm.group_mean(v, g),
    "weights": lambda v, g: sm.average(v, weights=g),
    "soft_clip": lambda v, g: sm.soft_clip(v, where=g == 1).sum(),
    "residual": lambda v, g: linear_gradient(v.to_frame(), g),
}


@pytest.mark.parametrize("name", PAIRS)
def test_tied_rows_pair_only_within_one_run_of_a_shuffle(table, name):
    frame, call = dd.from_pandas(table, 3), PAIRS[name]
    y, apart = frame.set_index("k"), frame[["g", "k"]].set_index("k")
    np.testing.assert_allclose(dask.compute(call(y.v, y.g))[0], call(table.v, table.g), 1e-12)
    rows = y.compute()
    for v, g in ((rows.v, y.g), (y.v, rows.g), (y.v, apart.g)):
        with pytest.raises(ValueError, match="no fixed order"):
            dask.compute(call(v, g))


def test_shuffled_rows_beside_rows_in_memory(table):
    frame = dd.from_pandas(table, 3)
    y = frame.shuffle("k")  # whose index still tells the rows apart
    assert sm.mean(table.v, where=y.g == 1) == sm.mean(y.v, where=table.g == 1).compute() == 10
    with pytest.raises(ValueError, match="no fixed order"):
        sm.mean(y.v.compute().to_numpy(), where=y.g == 1)
    with pytest.raises(ValueError, match="no fixed order"):
        linear_gradient(y[["v"]], table.g.to_numpy())
    by_g = frame.set_index("g", drop=False)  # whose ties are alike in g, but not in x
    rows = by_g.compute()
    for labels in (by_g.g, by_g.index):
        assert list(sm.group_mean(rows.v, labels)) == [0, 10, 20]
    with pytest.raises(ValueError, match="no fixed order"):
        sm.mean(rows[["v", "k"]], 1, center=by_g.x)
    with pytest.raises(ValueError, match="no fixed order"):
        sm.expected_psi(by_g.x, by_g.k, "mult_g")


@pytest.mark.parametrize(("divisions", "options"), [(False, {}), (True, {"center": "split"})])
def test_labels_from_another_source(table, tmp_path, divisions, options):
    pytest.importorskip("pyarrow")
    dd.from_pandas(table, 5).to_parquet(tmp_path / "all")
    dd.from_pandas(table[["g"]], 3).to_parquet(tmp_path / "labels")

    def read(name, *columns):
        return dd.read_parquet(tmp_path / name, list(columns), calculate_divisions=divisions)

    expected = sm.group_mean(table["x"], table["g"], **options)
    for labels in (
        read("all", "g", "k", "v"),
        read("labels", "g"),
        dd.from_pandas(table, 2),
        table,
    ):
        assert_same(sm.group_mean(read("all", "x")["x"], labels["g"], **options), expected)


def test_an_array_from_files_that_dask_reads_several_at_a_time(table, tmp_path):
    pytest.importorskip("pyarrow")
    dd.from_pandas(table, 4).to_parquet(tmp_path)
    frame = dd.read_parquet(tmp_path)
    assert sm.mean(frame.v, where=(frame.g == 1).values).compute() == 10


def by_shop_and_day(n):
    return pd.MultiIndex.from_arrays(np.divmod(np.arange(n), 7), names=["shop", "day"])


INDEXES = {
    "levels in another order": lambda n: (by_shop_and_day(n), by_shop_and_day(n).swaplevel()),
    "numbers and a word": lambda n: (pd.Index([*range(n - 1), "total"]),) * 2,
    "repeating": lambda n: (pd.Index(np.arange(n) % 7),) * 2,
    "strings": lambda n: (pd.Index(np.arange(n)).astype(str),) * 2,
    "integers and floats": lambda n: (pd.RangeIndex(n), pd.Index(np.arange(n, dtype=float))),
    "ticks": lambda n: tuple(pd.date_range("2020", periods=n, unit=unit) for unit in ("s", "ns")),
}


@pytest.mark.parametrize("kind", INDEXES)
def test_rows_in_other_partitions_are_aligned_by_index(table, kind):
    own, other = INDEXES[kind](len(table))
    values, labels = table["x"].set_axis(own), table["g"].set_axis(other)
    if kind != "repeating":
        labels = labels.iloc[::-1]
    with dask.config.set({"dataframe.convert-string": kind != "numbers and a word"}):
        lazy = cut(values, 100, 100), cut(labels, 170)
    assert_same(sm.group_mean(*lazy), sm.group_mean(values, labels))
    if kind == "repeating":  # only the order of the rows tells their labels, and their halves
        expected = sm.group_mean(values, labels, center="split")
        assert_same(sm.group_mean(*lazy, center="split"), expected)
    assert_same(sm.mean(lazy[0], where=lazy[1] > 0), sm.mean(values, where=labels > 0))


@pytest.mark.parametrize("split", [lambda x: cut(x, 70), lambda x: dd.from_pandas(x, 3)])
def test_rows_that_a_companion_lacks_or_repeats(table, split):
    values, labels = split(table["x"]), 2**60 + table["g"][50:]
    assert_same(sm.group_mean(values, split(labels)), sm.group_mean(table["x"], labels))
    with pytest.raises(ValueError, match="where is aligned by label, and lacks"):
        sm.mean(values, where=split(labels > 0)).compute()
    with pytest.raises(ValueError, match="with duplicates"):
        sm.group_mean(values, split(pd.concat([labels, labels]))).compute()


def test_a_column_whose_index_was_changed_is_aligned_by_the_new_one(table):
    frame = dd.from_pandas(table, 2)
    for values in (frame["x"].reset_index(drop=True), frame["x"].rename(lambda row: 299 - row)):
        assert_same(sm.group_mean(values, frame["g"]), sm.group_mean(values.compute(), table["g"]))


def test_where_and_options_are_aligned_with_columns(table):
    values, frame = table[["x", "v"]], dd.from_pandas(table, 3)
    flags = pd.DataFrame({"v": table.g > 0, "x": table.k > 3})
    for where in (flags, flags["v"][::-1]):
        expected = sm.mean(values, 0, where=where)
        assert_same(sm.mean(frame[["x", "v"]], 0, where=where), expected)
        assert_same(sm.mean(frame[["x", "v"]], 0, where=dd.from_pandas(where, 2)), expected)
    by_column = pd.Series({"v": False, "x": True})
    assert_same(sm.mean(frame[["x", "v"]], where=by_column), sm.mean(table["x"]))
    center = pd.Series({"v": 9.0, "x": 1.0})
    assert_same(sm.mean(frame[["x", "v"]], 0, center=center), sm.mean(values, 0, center=[1, 9]))


def test_dimensions_and_coordinates_are_aligned(rng):
    xarray = pytest.importorskip("xarray")
    x, flags = rng.normal(size=(6, 6)), rng.random((6, 6)) < 0.8
    field = xarray.DataArray(x, {"time": range(6), "site": list("abcdef")})
    where = field.copy(data=flags).T.isel(site=slice(None, None, -1))
    lazy = field.chunk(4)
    for given in (where, where.chunk(5)):
        assert_same(sm.mean(lazy, 0, where=given), sm.mean(x, 0, where=flags))
    assert_same(sm.mean(lazy, 0, where=lazy.time > 1), sm.mean(x[2:], 0))
    with pytest.raises(ValueError, match="lacks the labels"):
        sm.mean(lazy, where=where[1:].chunk(2))


@both_ways
def test_units(rng, options):
    u = pytest.importorskip("astropy.units")
    km = 4 + rng.standard_t(3, 100)
    halves = [da.from_array(part, 30, asarray=False) for part in (km * u.km, 1000 * km * u.m)]
    assert_same(
        sm.mean(halves[0], center=4500 * u.m, **options), sm.mean(km, center=4.5, **options)
    )
    parts = [dask.delayed(km[:50] * u.km), dask.delayed(1000 * km[50:] * u.m)]

    def mixed(meta):
        chunks = [da.from_delayed(part, (50,), meta=meta) for part in parts]
        tasks = {("mixed", i): (chunk.name, 0) for i, chunk in enumerate(chunks)}
        return da.Array(
            {**chunks[0].dask, **chunks[1].dask, **tasks}, "mixed", ((50, 50),), meta=meta
        )

    assert_same(sm.mean(mixed(km[:0] * u.km), **options), sm.mean(km, **options))
    with pytest.raises(ValueError, match="one unit"):
        sm.mean(mixed(km[:0]), **options).compute()
