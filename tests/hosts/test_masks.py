"""A mask is honoured or refused, and a result shaped like the data gets it back."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import smoothmean as sm
from smoothmean._hosts.adapter import wrap_like
from smoothmean._hosts.inputs import Input
from tests.hosts.containers import NUMBERS, TABLES, TIMEDELTAS, VECTORS

VALUES, MASK = np.array([2.0] * 7 + [-999.0] * 3), np.arange(10) >= 7


class Flagged:
    def __init__(self, **attributes):
        vars(self).update(attributes)

    def __array__(self, dtype=None, copy=None):
        return VALUES


class FlaggedArray(np.ndarray):
    mask = MASK


@pytest.mark.parametrize(
    "given",
    [
        Flagged(mask=MASK),
        Flagged(null_count=3),
        Flagged(get_mask=MASK.copy),
        VALUES.view(FlaggedArray),
    ],
    ids=["mask", "null_count", "get_mask", "subclass"],
)
def test_a_mask_of_unknown_meaning_is_refused(given):
    for function in (sm.mean, lambda a: sm.mean([a, a]), sm.Summary().update):
        with pytest.raises(TypeError, match="with a mask, whose meaning is unknown"):
            function(given)
    with pytest.raises(TypeError, match="labels must be"):
        sm.group_mean(VALUES, given)
    with pytest.raises(TypeError, match="where must be"):
        sm.mean(VALUES, where=given)
    with pytest.raises(TypeError, match="center must be"):
        sm.mean(np.ones((10, 2)), 1, center=given)


def test_an_unknown_container_that_masks_nothing():
    for given in (Flagged(), Flagged(mask=None), Flagged(mask=MASK & False), Flagged(mask=print)):
        assert sm.mean(given) == sm.mean(VALUES)


def test_astropy_gives_plain_results():
    masked = pytest.importorskip("astropy.utils.masked").Masked
    assert sm.mean(masked(VALUES, MASK)) == 2
    with pytest.warns(RuntimeWarning, match="Mean of empty slice"):
        got = sm.mean(masked(VALUES.astype("f4"), MASK)[6:8, None], 1)
    np.testing.assert_array_equal(got, np.float32([2, np.nan]), strict=True)


@pytest.mark.parametrize(
    "family", [NUMBERS, TIMEDELTAS, TABLES], ids=["numbers", "times", "tables"]
)
def test_wrapping_what_was_read_changes_nothing(rng, family):
    shape = (30, 4) if family is TABLES else (30,)
    values, missing = rng.integers(100, size=shape), rng.random(shape) < 0.2
    for name, container in family.items():
        given = container.make(values, missing)
        operands, dtype = Input(given).operands(), Input(given).result_dtype
        again = wrap_like(operands.values.astype(dtype), given)
        read = Input(again).operands()
        np.testing.assert_array_equal(read.values, operands.values.astype(dtype), name)
        np.testing.assert_array_equal(read.hidden, operands.hidden, name)
        library = type(given).__module__.partition(".")[0]
        if library not in ("builtins", "tests"):
            assert type(again).__module__.partition(".")[0] == library, name


@pytest.mark.parametrize("name", VECTORS)
def test_wrapping_vectors(name):
    given = VECTORS[name](np.arange(80).reshape(20, 4), np.arange(20) == 1)
    rows = Input(given).operands().values
    np.testing.assert_array_equal(Input(wrap_like(rows, given)).operands().values, rows)


def test_nulls_stay_apart_from_nan():
    result = np.array([np.nan, np.nan, np.nan, 1.0])
    given = [None, np.nan, 5.0, 5.0]
    for got in (wrap_like(result, pl.Series(given)).to_arrow(), wrap_like(result, pa.array(given))):
        assert got.is_null().to_pylist() == [True, False, True, False]


def test_wrapping_keeps_labels():
    frame = pd.DataFrame([[1, 2.5], [None, 3.5]], ["r", "r"], ["c", "c"]).convert_dtypes()
    got = wrap_like(Input(frame).operands().values, frame)
    pd.testing.assert_frame_equal(got, frame.astype("Float64"))
    array = xr.DataArray([1.0, 2.0], {"x": [5, 6]}, name="n", attrs={"units": "m"})
    xr.testing.assert_identical(wrap_like(array.to_numpy(), array), array)
