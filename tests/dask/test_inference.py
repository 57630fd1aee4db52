"""`interval`, `compare`, `soft_clip` and weighted means of Dask data are those in memory."""

import dataclasses

import numpy as np
import pytest

import smoothmean as sm

dask = pytest.importorskip("dask")
da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")
pd = pytest.importorskip("pandas")

# Some weights here are heavy on purpose. test_gentle.py tests when that warns.
pytestmark = pytest.mark.filterwarnings("ignore:the default has clipped a row")

# The reduced axes in several chunks, and in one.
layouts = pytest.mark.parametrize(
    ("chunks", "axis"), [((40, 2), None), (((50, 0, 70), 2), 0), ((50, 3), 1), (-1, 0)]
)


@pytest.fixture
def x(rng):
    return rng.lognormal(0, 2, (120, 3))


@pytest.fixture
def table(rng):
    columns = {name: rng.lognormal(0, 1.5, 200) for name in "xyw"}
    return pd.DataFrame({**columns, "g": rng.integers(0, 4, 200)})


def assert_same(lazy, expected):
    if isinstance(expected, tuple):
        for pair in zip(lazy, expected, strict=True):
            assert_same(*pair)
        return
    got = lazy.compute()
    if isinstance(got, pd.Series | pd.DataFrame):
        assert np.all(lazy.dtypes == expected.dtypes)
        pd.testing.assert_frame_equal(pd.DataFrame(got), pd.DataFrame(expected), rtol=1e-12)
        return
    expected = expected.to_numpy() if isinstance(expected, pd.Series) else expected
    assert lazy.dtype == got.dtype == expected.dtype
    np.testing.assert_array_equal(np.ma.getmaskarray(got), np.ma.getmaskarray(expected))
    rtol = 1e-6 if got.dtype == np.float32 else 1e-12
    got, expected = (np.ma.filled(own, 0).astype(float) for own in (got, expected))
    np.testing.assert_allclose(got, expected, rtol=rtol, strict=True)


@layouts
@pytest.mark.parametrize("method", ["cautious", "tail"])
def test_interval(x, chunks, axis, method):
    lazy = sm.interval(da.from_array(x, chunks), axis, method=method)
    assert_same(lazy, sm.interval(x, axis, method=method))


def test_intervals_of_two_confidences_in_one_graph(x):
    lazy = da.stack([sm.interval(da.from_array(x, 50), confidence=c).high for c in (0.5, 0.99)])
    assert_same(lazy, np.array([sm.interval(x, confidence=c).high for c in (0.5, 0.99)]))


@layouts
@pytest.mark.parametrize("options", [{}, {"outliers": 0.1}], ids=["default", "share"])
def test_average(rng, x, chunks, axis, options):
    weights = rng.lognormal(size=x.shape) * (rng.random(x.shape) < 0.8) + [1, 0, 0]
    lazy = sm.average(da.from_array(x, chunks), axis, da.from_array(weights, 45), True, **options)
    assert_same(lazy, sm.average(x, axis, weights, True, **options))


def test_average_by_its_definition(rng):
    x, weights = rng.lognormal(0, 2, (2, 300))
    center = sm.mean(x)
    expected = center + sm.mean(weights * (x - center)) / sm.mean(weights)
    for scale in (1, 1e-320 * 2**60, 1e300):
        got = sm.average(da.from_array(1e10 * x, 70), weights=scale * weights).compute()
        assert got == pytest.approx(1e10 * expected, rel=1e-12)


@pytest.mark.parametrize("dtype", ["f4", "i4", "m8[ms]"])
def test_average_along_an_axis_with_gaps(rng, x, dtype):
    x, weights = np.ma.masked_less((100 * x).astype(dtype), np.ones((), dtype)), rng.random(120)
    x[:, 1], where = np.ma.masked, weights > 0.2
    weights[~where] = np.nan
    given = {"returned": True, "keepdims": True, "where": where[:, None]}
    lazy = da.from_array(x, 50)
    assert_same(sm.average(lazy, 0, weights, **given), sm.average(x, 0, weights, **given))
    assert_same(sm.average(lazy, 0, **given), sm.average(x, 0, **given))


def test_average_of_a_frame(table):
    table.loc[::7, "x"] = np.nan
    frame, omit = dd.from_pandas(table, 3), {"nan_policy": "omit"}
    expected = sm.average(table[["x", "y"]], 0, table["w"], **omit)
    for weights in (frame["w"], table["w"][::-1], frame["w"].values):
        assert_same(sm.average(frame[["x", "y"]], 0, weights, **omit), expected)
    by_column = pd.Series({"w": 1.0, "y": 3.0})
    assert_same(
        sm.average(frame[["y", "w"]], 1, by_column), sm.average(table[["y", "w"]], 1, [3, 1])
    )


@pytest.mark.parametrize("chunks", [50, -1])
@pytest.mark.parametrize(
    ("arguments", "error"),
    [
        ({"weights": -np.ones((120, 3))}, ValueError),
        ({"weights": np.full((120, 3), np.inf)}, ValueError),
        ({"weights": np.ones((120, 3)) * [1, 0, 1], "axis": 0}, ZeroDivisionError),
        ({"weights": np.ones(120)}, TypeError),
        ({"weights": np.ones(3), "axis": 0}, ValueError),
        ({"weights": np.ones((120, 3)), "nan_policy": "raise"}, ValueError),
    ],
)
def test_errors_of_average_are_those_in_memory(x, chunks, arguments, error):
    x[100, 0] = np.nan
    with pytest.raises(error) as expected:
        sm.average(x, **arguments)
    with pytest.raises(error) as got:
        sm.average(da.from_array(x, chunks), **arguments).compute()
    assert str(got.value) == str(expected.value)


@pytest.mark.parametrize("options", [{}, {"outliers": 0.1}], ids=["default", "share"])
@pytest.mark.filterwarnings("ignore:clipping has taken over half")
def test_weighted_groups(table, options):
    table.loc[::9, "w"], table["g"] = 0, table["g"].where(table.index % 11 > 0)
    frame = dd.from_pandas(table, 3)
    got = sm.group_mean(frame[["x", "y"]], frame["g"], weights=frame["w"], **options).compute()
    assert list(got.index) == [0, 1, 2, 3]
    for key, rows in table.groupby("g"):
        expected = sm.average(rows[["x", "y"]].to_numpy(), 0, rows["w"].to_numpy(), **options)
        np.testing.assert_allclose(got.loc[key], expected, rtol=1e-12)


def test_weights_of_groups_are_aligned_and_checked(table):
    frame, values = dd.from_pandas(table, 3), ["x", "y"]
    for weights in (table["w"][::-1], table[["y", "x"]]):
        expected = sm.group_mean(table[values], table["g"], weights=weights)
        assert_same(sm.group_mean(frame[values], frame["g"], weights=weights), expected)
    with pytest.warns(RuntimeWarning, match="Mean of empty slice"):
        got = sm.group_mean(frame["x"], frame["g"], weights=frame["g"]).compute()
    np.testing.assert_allclose(got, [np.nan, *sm.group_mean(table["x"], table["g"])[1:]], 1e-12)
    with pytest.raises(ValueError, match="weights must be finite and at least 0"):
        sm.group_mean(frame["x"], frame["g"], weights=frame["w"] - 1).compute()


@layouts
def test_soft_clip(rng, x, chunks, axis):
    x[5, 1] = np.nan
    x, where = np.ma.masked_less(x, 0.05), rng.random(x.shape) < 0.9
    given = {"where": where, "nan_policy": "omit"}
    lazy = sm.soft_clip(da.from_array(x, chunks), axis, **given)
    assert lazy.chunks == da.from_array(x, chunks).chunks
    assert_same(lazy, sm.soft_clip(x, axis, **given))


@pytest.mark.parametrize("axis", [None, 0, 1])
def test_soft_clip_of_a_frame(table, axis):
    table["g"] = table["g"].astype("Int64").where(table.x > 0.1)
    given = {"nan_policy": "omit", "outliers": 0.1}
    lazy = sm.soft_clip(dd.from_pandas(table, 3), axis, **given)
    assert lazy.known_divisions
    assert_same(lazy, sm.soft_clip(table, axis, **given))


def test_soft_clip_keeps_its_rows_beside_any_where(table):
    frame, flags = dd.from_pandas(table, 3), table["g"] > 0
    expected = sm.soft_clip(table["x"], where=flags)
    for where in (frame["g"] > 0, (frame["g"] > 0).values, flags, flags[::-1]):
        assert_same(sm.soft_clip(frame["x"], where=where), expected)


@pytest.mark.parametrize(
    "first",
    [sm.soft_clip, lambda x: sm.rolling_mean(x, 9, min_count=1)],
    ids=["soft_clip", "rolling_mean"],
)
def test_results_feed_other_functions(table, first):
    calls = [
        lambda x, f: x.values.sum(),
        lambda x, f: sm.mean(x, where=f["g"] == 1),
        lambda x, f: sm.mean(x, center="split"),
        lambda x, f: sm.group_mean(x, f["g"], weights=f["w"]),
        lambda x, f: sm.mean(sm.group_mean(x, f["g"])),
        lambda x, f: sm.soft_clip(x),
        lambda x, f: sm.rolling_mean(x, 4),
    ]
    frame = dd.from_pandas(table, 3)
    for call in calls:
        assert_same(call(first(frame["x"]), frame), call(first(table["x"]), table))
    got, expected = (sm.compare(first(f["x"]), f["y"]) for f in (frame, table))
    np.testing.assert_allclose(fields(got), fields(expected), rtol=1e-11)


def test_soft_clip_of_timedeltas_with_undeclared_ticks(x):
    times = (1000 * x).astype("m8[ms]")
    lazy = da.from_array(times, 50).map_blocks(np.copy, meta=np.empty((0, 0), "m8[s]"))
    np.testing.assert_array_equal(sm.soft_clip(lazy).compute(), sm.soft_clip(times), strict=True)


def test_xarray_keeps_its_labels(rng, x):
    xarray = pytest.importorskip("xarray")
    field = xarray.DataArray(x, {"time": range(120), "site": list("abc")}, name="rain")
    clipped = sm.soft_clip(field.chunk(50), 0)
    assert clipped.chunks == field.chunk(50).chunks
    xarray.testing.assert_allclose(clipped, field.copy(data=sm.soft_clip(x, 0)), rtol=1e-12)
    areas = xarray.DataArray([1.0, 2.0, 4.0], {"site": list("cba")})
    assert_same(sm.average(field.chunk(2), 1, areas), sm.average(x, 1, [4, 2, 1]))


def fields(comparison):
    numbers = [x for x in dataclasses.astuple(comparison) if not isinstance(x, str | None)]
    return np.hstack([np.ravel(field).astype(float) for field in numbers])


@pytest.mark.parametrize("options", [{}, {"outliers": 0.02}], ids=["tuned", "share"])
def test_compare(rng, options):
    control, treatment = rng.lognormal(0, 2, (2, 900)) * (rng.random((2, 900)) < 0.3)
    control[::50] = np.nan
    expected = fields(sm.compare(control, treatment, nan_policy="omit", **options))
    lazy = da.from_array(control, 80), dd.from_pandas(pd.DataFrame(treatment), 3)
    for arms in (lazy, (control, lazy[1][0])):
        got = sm.compare(*arms, nan_policy="omit", **options)
        np.testing.assert_allclose(fields(got), expected, rtol=1e-11)


def test_compare_timedeltas(x):
    control, treatment = (1000 * x[:, 0]).astype("m8[ms]"), x[:, 1].astype("m8[s]")
    undeclared = da.from_array(control, 50).map_blocks(np.copy, meta=treatment[:0])
    got, expected = sm.compare(undeclared, da.from_array(treatment)), sm.compare(control, treatment)
    assert got.low.dtype == control.dtype
    np.testing.assert_allclose(fields(got), fields(expected), rtol=1e-11)


def test_errors_of_compare(x):
    with pytest.raises(ValueError, match="treatment must be one column"):
        sm.compare(x[:, 0], da.from_array(x))
    with pytest.raises(ValueError, match="control must have at least 2 values"):
        sm.compare(da.empty(0), x[:, 0])
    with pytest.raises(TypeError, match="control must hold real numbers"):
        sm.compare(da.ones(5, dtype=complex), x[:, 0])
