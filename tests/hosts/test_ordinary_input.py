"""Input that users pass without a thought, and errors that say where the fault is."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest

import smoothmean as sm


@pytest.mark.parametrize("repeats", [1, 100_000])
def test_none_in_a_list_is_missing(repeats):
    values = [1, None, 2.5, 4] * repeats
    assert sm.mean(values, nan_policy="omit") == pytest.approx(sm.mean([1, 2.5, 4] * repeats))
    assert np.isnan(sm.mean(values))
    with pytest.raises(ValueError, match="contains NaN"):
        sm.mean(values, nan_policy="raise")


def test_a_masked_weight_drops_its_row(rng):
    x, kept = rng.normal(size=(40, 3)), rng.random(40) < 0.7
    weights = np.ma.array(np.where(kept, rng.uniform(1, 2, 40), -1), mask=~kept)
    expected = sm.average(x[kept], 0, weights.data[kept], returned=True)
    np.testing.assert_allclose(sm.average(x, 0, weights, returned=True), expected)
    np.testing.assert_allclose(sm.group_mean(x, [0] * 40, weights=weights)[1][0], expected[0])
    da = pytest.importorskip("dask.array")
    lazy = sm.average(da.from_array(x, 15), 0, da.from_array(weights, 15))
    np.testing.assert_allclose(lazy.compute(), expected[0])


def test_a_bfloat16_tensor(rng):
    torch = pytest.importorskip("torch")
    x = torch.tensor(rng.standard_t(2, (30, 2))).bfloat16()
    np.testing.assert_array_equal(sm.mean(x, 0), sm.mean(x.float().numpy(), 0), strict=True)


@pytest.mark.parametrize("rows", [3, 200_000])
@pytest.mark.parametrize("table", [pd.DataFrame, pl.DataFrame, pa.table])
def test_an_error_about_a_frame_names_the_column(table, rows):
    with pytest.raises(TypeError, match="column 'city'"):
        sm.mean(table({"x": [1.0] * rows, "city": ["Oslo"] * rows}), 0)


@pytest.mark.parametrize("bad", [["a", "b"], [[1, 2], [3]], [1, 10**400], None])
def test_an_error_from_compare_names_the_arm(bad):
    with pytest.raises((TypeError, ValueError), match=r"^treatment"):
        sm.compare([1, 2], bad)


@pytest.mark.parametrize("code", "efdg")
def test_each_type_of_float_keeps_its_own_name(code):
    """Where long double is double, the two types are equal, and only their codes differ."""
    values = np.arange(12, dtype=code).reshape(6, 2)
    assert sm.mean(values, 0).dtype.char == np.mean(values, 0).dtype.char
    values[1, 0] = np.nan
    assert sm.nanmean(values, 0).dtype.char == np.nanmean(values, 0).dtype.char
