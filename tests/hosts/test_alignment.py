"""Options and `where` that have labels are matched to the data by them, or refused."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import smoothmean as sm
from smoothmean.baselines import gudermannian_mean
from smoothmean.gradient import linear_gradient

# Much of the data here is awkward on purpose. test_clipping_warning.py tests when that warns.
pytestmark = pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")


def assert_close(got, expected):
    np.testing.assert_allclose(got, expected, 1e-12)


@pytest.fixture
def frame(rng):
    values = rng.lognormal(size=(40, 3)) + np.array([0, 10, 100])
    return pd.DataFrame(values, rng.permutation(40) + 100, list("bca"))


@pytest.fixture
def cube(rng):
    coords = {"x": [30, 10, 20], "y": list("uvw"), "time": np.arange(30)}
    return xr.DataArray(rng.lognormal(size=(3, 3, 30)), coords, list(coords))


@pytest.mark.parametrize("name", ["center", "second_moment", "variance"])
@pytest.mark.parametrize("axis", [0, 1])
def test_a_series_as_an_option(frame, name, axis):
    option = frame.median(axis=axis)
    expected = sm.mean(frame.to_numpy(), axis, **{name: option.to_numpy()})
    with_a_spare = pd.concat([option, pd.Series({"spare": 1.0})])
    for given in (option[::-1], with_a_spare[::-1]):
        assert_close(sm.mean(frame, axis, **{name: given}), expected)
        assert_close(sm.estimate(frame, axis, **{name: given}).value, expected)
        assert_close(sm.mean(frame, axis, keepdims=True, **{name: given}).ravel(), expected)
    with pytest.raises(ValueError, match=f"{name} is aligned by label, and lacks the labels"):
        sm.mean(frame, axis, **{name: option.reset_index(drop=True)})


def test_column_names_of_other_tables_count_as_labels(frame):
    center = frame.median()
    expected = sm.mean(frame, 0, center=center)
    for table in (pl.from_pandas(frame), pa.Table.from_pandas(frame, preserve_index=False)):
        assert_close(sm.mean(table, 0, center=center.sort_index()), expected)
    table = pl.from_pandas(frame)
    got = sm.mean(table, 0, keepdims=True, center=table.median().select("a", "b", "c"))
    assert_close(got[0], expected)
    # Other names, as from an expression, leave only the positions to go by.
    where = table.select((pl.all() > pl.all().median()).name.suffix("_high"))
    assert_close(sm.mean(table, 0, where=where), sm.mean(frame, 0, where=where.to_numpy()))


def test_where_of_a_filtered_and_sorted_series(frame):
    where, part = frame["b"] > 1, frame["c"].iloc[5:].sort_values()
    assert_close(sm.mean(part, where=where), sm.mean(part[where[part.index]]))
    with pytest.raises(ValueError, match="where is aligned by label, and lacks"):
        sm.mean(frame["c"], where=where.iloc[5:])


def test_where_of_a_frame(frame):
    rows, columns, cells = frame["b"] > 1, frame.mean() > 5, frame > frame.median()
    assert_close(sm.mean(frame, 0, where=rows[::-1]), sm.mean(frame[rows], 0))
    assert_close(sm.mean(frame, 1, where=columns[::-1]), sm.mean(frame[["c", "a"]], 1))
    shuffled = cells.sort_index().sort_index(axis=1).astype("boolean")
    assert_close(sm.mean(frame, 0, where=shuffled), sm.mean(frame, 0, where=cells.to_numpy()))


def test_a_series_that_suits_both_axes(rng):
    square, where = pd.DataFrame(rng.normal(size=(3, 3))), pd.Series([True, False, True])
    assert_close(sm.mean(square, where=where), sm.mean(square.to_numpy(), where=where.to_numpy()))
    with pytest.raises(ValueError, match="more than one axis"):
        sm.mean(square, where=pd.Series([True] * 5))


def test_duplicates_pass_only_in_an_equal_index():
    joined = pd.Series([1.0, 5.0, 3.0], [0, 1, 0])
    assert sm.mean(joined, where=joined < 4) == 2
    with pytest.raises(ValueError, match="where has another index than the data, with duplicates"):
        sm.mean(joined, where=joined.sort_index() < 4)


def test_levels_are_matched_by_name():
    index = pd.MultiIndex.from_product([[0, 1], [0, 1]], names=["a", "b"])
    values = pd.Series([1.0, 2.0, 3.0, 4.0], index)
    assert sm.mean(values, where=(values == 2).swaplevel().sort_index()) == 2
    with pytest.raises(ValueError, match="lacks the labels"):
        sm.mean(values, where=pd.Series([True, False]))


def test_xarray_goes_by_dimension_and_coordinate(cube):
    plain, center, where = cube.to_numpy(), cube.median("time"), cube.isel(time=0, y=0) > 0.5
    expected = sm.mean(plain, 2, center=center.to_numpy())
    assert_close(sm.mean(cube, 2, center=center.T.sortby("x")), expected)
    kept = cube.median("time", keepdims=True).T
    assert_close(sm.mean(cube, 2, keepdims=True, center=kept)[..., 0], expected)
    for given in (where.sortby("x"), where.variable, where.to_pandas().sort_index()):
        assert_close(sm.mean(cube, where=given), sm.mean(plain[where.to_numpy()]))
    with pytest.raises(ValueError, match=r"center must have dimensions among \('x', 'y'\)"):
        sm.mean(cube, 2, center=cube.median("x"))


def test_options_of_groups_go_by_key_and_column(frame):
    labels = pd.Series(list("zyxw") * 10, frame.index)
    center = frame.groupby(labels).median()
    expected = sm.group_mean(frame, labels, center=center.to_numpy())
    assert_close(sm.group_mean(frame, labels, center=center.iloc[::-1, ::-1]), expected)
    by_key = center["c"][::-1]
    assert_close(sm.group_mean(frame["c"], labels, center=by_key), expected["c"])
    assert_close(sm.group_mean(frame, labels, center=by_key)["c"], expected["c"])
    _, means = sm.group_mean(frame["c"].to_numpy(), labels.to_numpy(), center=by_key)
    assert_close(means, expected["c"])
    by_column = sm.group_mean(frame, labels, center=center.loc["x"][::-1])
    assert_close(by_column.loc["x"], expected.loc["x"])

    keys = [labels, frame["b"] > 1]
    center = frame["c"].groupby(keys).median()
    expected = sm.group_mean(frame["c"], keys, center=center.to_numpy())
    assert_close(sm.group_mean(frame["c"], keys, center=center[::-1]), expected)


def test_xarray_labels(cube):
    values, month = cube.transpose("time", ...), (cube["time"] // 10).rename("month")
    center = values.groupby(month).median("time")
    _, expected = sm.group_mean(values.data, month.data, center=center.data)
    keys, means = sm.group_mean(values, month[::-1], center=center.T.isel(month=[2, 0, 1]))
    assert keys.tolist() == [0, 1, 2]
    assert_close(means, expected)
    with pytest.raises(ValueError, match="labels must lie along the first dimension"):
        sm.group_mean(cube, cube["y"])


def test_labels_that_lack_rows_stay_exact():
    got = sm.group_mean(pd.Series([1.0, 2.0, 3.0]), pd.Series([2**60, 2**60 + 1], [2, 0]))
    assert got.to_dict() == {2**60: 3, 2**60 + 1: 1}


def test_other_functions(frame):
    variance, residual = frame.var(), frame["b"]
    expected = gudermannian_mean(frame, 0, variance=variance.to_numpy())
    assert_close(gudermannian_mean(frame, 0, variance=variance[::-1]), expected)
    expected = linear_gradient(frame.to_numpy(), residual.to_numpy(), variance=variance.to_numpy())
    assert_close(linear_gradient(frame, residual[::-1], variance=variance[::-1]), expected)

    n = pd.Series([10, 100, 1000], frame.columns)
    expected = sm.deviation_bound(n.to_numpy(), variance=variance.to_numpy())
    assert_close(sm.deviation_bound(n, variance=variance[::-1]), expected)
    expected = sm.sample_size(1 / n.to_numpy(), variance=variance.to_numpy())
    assert_close(sm.sample_size(1 / n, variance=variance[::-1]), expected)
    expected = sm.expected_psi(1 / n.to_numpy(), variance.to_numpy(), "mult_g")
    assert_close(sm.expected_psi(1 / n, variance[::-1], "mult_g"), expected)


def test_weights_and_where_of_the_other_functions(frame, cube):
    plain, weights, where = frame.to_numpy(), frame["b"], frame["c"] > 11
    expected = sm.average(plain[where], 0, weights[where].to_numpy())
    assert_close(sm.average(frame, 0, weights[::-1], where=where[::-1]), expected)
    assert_close(sm.average(frame, 1, frame.iloc[::-1, ::-1]), sm.average(plain, 1, plain))
    assert_close(sm.interval(frame, 0, where=where[::-1]), sm.interval(plain[where], 0))
    assert_close(sm.soft_clip(frame, 0, where=where[::-1])[where], sm.soft_clip(plain[where], 0))
    labels = np.arange(40) % 2
    for given, same in ((weights[::-1], plain[:, 0]), (frame.iloc[::-1, ::-1], plain)):
        _, expected = sm.group_mean(plain, labels, weights=same)
        assert_close(sm.group_mean(frame, labels, weights=given), expected)

    by_x = np.broadcast_to(cube["x"].data[:, None, None], cube.shape)
    expected = sm.average(cube.data, (0, 1), by_x)
    assert_close(sm.average(cube, (0, 1), cube["x"].sortby("x")), expected)


def test_batches_go_by_their_columns(frame):
    summary = sm.Summary(3).update(frame[:20]).update(frame[20:].sort_index(axis=1))
    assert_close(summary.mean(), sm.mean(frame, 0))
    with pytest.raises(ValueError, match="cannot merge"):
        summary.merge(sm.Summary(3).update(frame.sort_index(axis=1)))


@pytest.mark.parametrize("missing", [pd.Index([2.0, np.nan, 1.0]), pd.array([2, None, 1])])
def test_batches_with_a_column_whose_label_is_missing(frame, missing):
    frame.columns = missing
    summary = sm.Summary(3).update(frame[:9]).update(frame[9:20]).update(frame.iloc[20:, ::-1])
    assert_close(summary.mean(), sm.mean(frame, 0))


def test_lazy_arguments_of_data_in_memory(frame):
    dd = pytest.importorskip("dask.dataframe")
    where, center = frame["b"] > 1, frame.median()
    assert_close(sm.mean(frame["c"], where=dd.from_pandas(where, 2)), sm.mean(frame["c"][where]))
    expected = sm.mean(frame, 0, center=center)
    assert_close(sm.mean(frame, 0, center=dd.from_pandas(center, 2)), expected)
