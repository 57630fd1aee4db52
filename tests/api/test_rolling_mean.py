"""rolling_mean's arguments, types and containers. tests/engine checks its values."""

import signal
import threading
import time

import awkward
import numpy as np
import pandas as pd
import plain
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr

import smoothmean as sm

# Much of the data here is awkward on purpose. test_clipping_warning.py tests when that warns.
pytestmark = pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")


@pytest.fixture
def x(rng):
    x = rng.standard_t(1.5, (40, 3))
    x[[5, 20, 21], 1] = np.nan
    return x


def test_every_dtype_and_layout(rng):
    for description, x in awkward.arrays(0.2):
        for axis in range(-x.ndim, 0):
            got = sm.rolling_mean(x, 6, axis, min_count=1)
            assert (got.shape, got.dtype) == (x.shape, sm.mean(x).dtype), description
            series, results = awkward.samples(x, axis)[1], awkward.samples(got, axis)[1]
            i, stop = rng.integers(len(series)), rng.integers(x.shape[axis]) + 1
            tolerance = max(np.finfo(got.dtype).eps, 1e-12)
            plain.assert_matches(results[i, stop - 1], series[i, :stop][-6:], tolerance)


@pytest.mark.parametrize("window", [1, 4, 40, 41, 10**30])
@pytest.mark.parametrize("min_count", [None, 1, 3])
def test_nan_stands_where_too_few_values_remain(x, window, min_count):
    min_count = min_count and min(min_count, window)
    counts = np.array([np.isfinite(x[:stop][-window:]).sum(0) for stop in range(1, 41)])
    got = sm.rolling_mean(x, window, 0, min_count=min_count)
    np.testing.assert_array_equal(np.isnan(got), counts < float(min_count or window))


@pytest.mark.parametrize("shape", [(0,), (0, 5), (5, 0)], ids=str)
def test_empty_arrays(shape):
    assert sm.rolling_mean(np.zeros(shape), 2).shape == shape


def test_a_long_opening_of_nan():
    got = sm.rolling_mean(np.ones(5001, np.float32), 5000)
    np.testing.assert_array_equal(got, np.float32([np.nan] * 4999 + [1, 1]), strict=True)


@pytest.mark.parametrize("dtype", ["f8", "f4", "i2", "O"])
def test_masked_values_are_left_out(x, dtype):
    hidden = np.isnan(x)
    masked = np.ma.array(np.where(hidden, 999, x).astype(dtype), mask=hidden)
    got = sm.rolling_mean(masked, 5, 0, min_count=4)
    expected = sm.rolling_mean(masked.astype(float).filled(np.nan), 5, 0, min_count=4)
    assert got.dtype == sm.mean(masked).dtype
    np.testing.assert_array_equal(got.mask, np.isnan(expected))
    np.testing.assert_array_equal(got.filled(np.nan), expected)


def test_a_masked_array_without_a_mask_gets_one():
    assert sm.rolling_mean(np.ma.array([1, 2, 3]), 2).tolist() == [None, 1.5, 2.5]


def test_timedeltas():
    got = sm.rolling_mean(np.array([10, 20, "NaT", 40], "m8[s]"), 3, min_count=2)
    np.testing.assert_array_equal(got, np.array(["NaT", 15, 15, 30], "m8[s]"), strict=True)


@pytest.mark.parametrize("dtype", ["float64", "Float64", "float64[pyarrow]"])
def test_pandas_in_gives_pandas_out(x, dtype):
    index = pd.date_range("2020", periods=len(x), name="day")
    frame = pd.DataFrame(x, index, list("abc")).astype(dtype)[::-1][:30]
    expected = frame.astype(float).rolling(7, min_periods=6).apply(sm.nanmean, raw=True)
    got = sm.rolling_mean(frame, 7, axis=0, min_count=6)
    pd.testing.assert_frame_equal(got, expected.astype(dtype), rtol=1e-12)
    pd.testing.assert_series_equal(sm.rolling_mean(frame["b"], 7, min_count=6), got["b"])


def test_within_groups_of_any_length(x):
    groups = pd.Series(x[:, 0]).groupby(np.minimum(np.arange(40) % 20, 4) * (np.arange(40) > 1))
    expected = groups.transform(lambda part: part.rolling(5).apply(sm.mean, raw=True))
    pd.testing.assert_series_equal(groups.transform(sm.rolling_mean, 5), expected, rtol=1e-12)


def test_a_frame_is_not_silently_all_nan(x):
    for frame in (pd.DataFrame(x), pl.DataFrame(x)):
        with pytest.raises(ValueError, match=r"3 columns.*pass axis=0"):
            sm.rolling_mean(frame, 7)
        with pytest.warns(RuntimeWarning, match="across the columns"):
            np.testing.assert_array_equal(sm.rolling_mean(frame, 2), sm.rolling_mean(x, 2))
        np.testing.assert_array_equal(sm.rolling_mean(frame, 2, -1), sm.rolling_mean(x, 2))


def test_other_containers(x):
    expected = sm.rolling_mean(x, 4, 0)
    labelled = xr.DataArray(x, {"day": range(40), "site": list("abc")}, name="flow")
    xr.testing.assert_identical(sm.rolling_mean(labelled, 4, 0), labelled.copy(data=expected))
    column = pa.array(x[:, 1], from_pandas=True)
    assert sm.rolling_mean(column, 4) == pa.array(expected[:, 1], from_pandas=True)
    got = sm.rolling_mean(pl.Series("flow", column), 4)
    assert got.equals(pl.Series("flow", expected[:, 1], nan_to_null=True), check_names=True)
    np.testing.assert_array_equal(sm.rolling_mean(x.tolist(), 4, 0), expected)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        ({"window": 0}, ValueError, "window must be"),
        ({"window": 2.5}, ValueError, "window must be"),
        ({"window": "3D"}, TypeError, "window must be"),
        ({"min_count": 0}, ValueError, "min_count must be"),
        ({"min_count": 4}, ValueError, "min_count must be at most the window of 3"),
        ({"axis": None}, TypeError, "axis must be an int"),
        ({"axis": (0,)}, TypeError, "axis must be an int"),
        ({"axis": 1}, np.exceptions.AxisError, "axis 1 is out of bounds"),
        ({"a": 1.0}, np.exceptions.AxisError, "dimension 0"),
        ({"a": ["x", "y"]}, TypeError, "real numbers"),
        ({"a": np.array([1, 2, {}], object)}, TypeError, "real numbers"),
        ({"delta": 1}, ValueError, "delta must be"),
        ({"outliers": 0.5}, ValueError, "outliers must be"),
        ({"workers": 0}, ValueError, "workers must be"),
    ],
)
def test_bad_arguments(given, error, message):
    with pytest.raises(error, match=message):
        sm.rolling_mean(**{"a": np.ones(9), "window": 3} | given)


@pytest.mark.parametrize("workers", [1, 2])
def test_a_signal_stops_a_long_call(rng, workers):
    x = rng.standard_normal(3 * 10**7, np.float32)  # with these options, a minute of work or more
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        start = time.process_time()
        with pytest.raises(KeyboardInterrupt):
            threading.Timer(0.5, signal.raise_signal, [signal.SIGINT]).start()
            sm.rolling_mean(x, 1_000_000, outliers=0.3, workers=workers)
        assert time.process_time() - start < 10
    finally:
        signal.signal(signal.SIGINT, before)
