"""No boolean is an outlier, so booleans give the plain mean. NumPy and pandas say what that is."""

import io

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
import xarray as xr
from scipy import sparse

import smoothmean as sm

HITS = np.arange(100) < 98
WITH_NULL = [*HITS.tolist(), None]


@pytest.mark.parametrize(
    "data",
    [
        HITS, HITS.tolist(), list(HITS), tuple(HITS.tolist()), HITS.reshape(4, 25).tolist(),
        list(HITS.reshape(4, 25)), HITS.astype(object),
        np.ma.array([*HITS, 0], bool, mask=[0] * 100 + [1]),
        pd.Series(HITS), pd.Index(HITS), pd.DataFrame(HITS.reshape(-1, 2)), xr.DataArray(HITS),
        sparse.csr_array(HITS.reshape(4, 25)), WITH_NULL, WITH_NULL * 3000, pd.Series(WITH_NULL),
        pd.array(WITH_NULL, "boolean"), pd.Series(WITH_NULL * 3000, dtype="boolean"),
        pd.Series(WITH_NULL, dtype="bool[pyarrow]"), pd.Series(HITS, dtype="Sparse[bool]"),
        pl.Series(WITH_NULL), pl.DataFrame({"a": WITH_NULL, "b": WITH_NULL}), pa.array(WITH_NULL),
        pa.array(WITH_NULL).dictionary_encode(), pa.table({"a": WITH_NULL}),
    ],
    ids=lambda data: type(data).__name__,
)  # fmt: skip
def test_an_accuracy_in_every_container(data):
    for options in ({}, {"gentle": True}, {"outliers": 0.2}, {"center": 1.0}):
        assert sm.nanmean(data, **options) == 0.98


def test_columns_of_boolean_vectors():
    rows = np.stack([HITS, ~HITS], axis=1)
    for column in (pl.Series(rows), pa.array(rows.tolist()), pd.Series(list(rows))):
        np.testing.assert_array_equal(sm.mean(column), [0.98, 0.02])


@pytest.mark.parametrize("shape", [(3, 50), (10, 700), (700, 10), (9000, 40)])
def test_each_axis_gives_numpys_bits(rng, instruction_set, shape):
    x = rng.random(shape) < rng.random(shape[1]) ** 4
    for axis in (None, 0, 1):
        np.testing.assert_array_equal(sm.mean(x, axis), np.mean(x, axis))
    used = rng.random(shape) < 0.8
    used[0] = True
    np.testing.assert_array_equal(sm.mean(x, 0, where=used), np.mean(x, 0, where=used))


def test_nothing_is_clipped():
    found = sm.estimate(HITS)
    assert (found.value, found.n_clipped, found.scale) == (0.98, 0, np.inf)
    np.testing.assert_array_equal(sm.soft_clip(HITS), HITS)


def test_zeros_and_ones_of_another_type_keep_the_default():
    for data in (
        HITS.astype(int),
        [1, *HITS[1:].tolist()],
        pd.Series([1.0, *HITS[1:]], dtype=object),
    ):
        with pytest.warns(sm.ClippingWarning):
            assert sm.mean(data) == 1


@pytest.mark.parametrize("options", [{"variance": 0.25}, {"noise": "mult_g"}, {"center": "split"}])
def test_the_papers_estimators_stay_as_they_are(rng, options):
    x = rng.random(200) < 0.3
    assert sm.mean(x, **options) == pytest.approx(sm.mean(x.astype(float), **options), rel=1e-13)


@pytest.fixture
def orders(rng):
    """Read back from a file and joined, so that one column of booleans holds objects and NaN."""
    n = 400
    frame = pd.DataFrame(
        {"id": range(n), "paid": rng.random(n) < 0.01, "price": rng.lognormal(size=n)}
    )
    returns = pd.DataFrame({"id": range(20, n), "returned": rng.random(n - 20) < 0.05})
    joined = pd.read_csv(io.StringIO(frame.to_csv(index=False))).merge(returns, how="left")
    assert joined.returned.dtype == object
    return joined.drop(columns="id")


@pytest.mark.parametrize("copies", [1, 300])  # the second is read in pieces
def test_a_frame_treats_each_column_by_its_type(orders, copies):
    orders = pd.concat([orders] * copies, ignore_index=True)
    flags, labels = orders[["paid", "returned"]].astype(float), np.arange(len(orders)) % 7
    omit = {"nan_policy": "omit"}

    got = sm.nanmean(orders, axis=0)
    pd.testing.assert_series_equal(got[flags.columns], flags.mean(), rtol=1e-14)
    assert got.price == pytest.approx(sm.mean(orders.price), rel=1e-12)
    in_polars = pl.from_pandas(orders.astype({"returned": "boolean"}))
    np.testing.assert_allclose(sm.nanmean(in_polars, 0, keepdims=True)[0], got, rtol=1e-12)

    got = sm.group_mean(orders, labels, **omit)
    np.testing.assert_allclose(got[flags.columns], flags.groupby(labels).mean(), rtol=1e-14)
    np.testing.assert_allclose(got.price, sm.group_mean(orders.price, labels), rtol=1e-12)

    got = sm.rolling_mean(orders, 7, axis=0, min_count=1)
    np.testing.assert_allclose(got[flags.columns], flags.rolling(7, 1).mean(), atol=1e-15)
    np.testing.assert_array_equal(got.price, sm.rolling_mean(orders.price, 7, min_count=1))

    got = sm.soft_clip(orders, axis=0, **omit)
    np.testing.assert_array_equal(got[flags.columns], flags)
    np.testing.assert_allclose(got.price, sm.soft_clip(orders.price), rtol=1e-12)

    w = 1.0 + labels
    got = sm.average(orders, 0, w, **omit)
    np.testing.assert_allclose(
        got[flags.columns], flags.mul(w, axis=0).sum() / (flags.notna().T @ w)
    )
    assert got.price == pytest.approx(sm.average(orders.price, weights=w), rel=1e-12)


def test_a_wide_frame_of_both_kinds(rng):
    numbers, flags = rng.normal(size=(30, 20)), rng.random((30, 20)) < 0.05
    frame = pd.concat([pd.DataFrame(flags), pd.DataFrame(numbers)], axis=1, ignore_index=True)
    np.testing.assert_allclose(sm.mean(frame, 0), [*flags.mean(0), *sm.mean(numbers, 0)], 1e-12)
    np.testing.assert_array_equal(sm.mean(frame, 1), sm.mean(frame.astype(float), 1))


@pytest.mark.parametrize("window", [2, 7, 100, 1000])
def test_windows_with_long_gaps(rng, window):
    x = pd.Series(rng.random(5000) < 0.02, dtype="boolean")
    x[rng.random(5000) < 0.1] = x[1000:2500] = None
    got = sm.rolling_mean(x, window, min_count=1).to_numpy(float, na_value=np.nan)
    windows = x.astype(float).rolling(window, 1)
    np.testing.assert_array_equal(got, windows.sum() / windows.count())


def test_weights_are_trusted_and_nothing_warns(rng):
    x, w = rng.random(60) < 0.1, rng.lognormal(0, 5, 60)
    assert sm.average(x, weights=w) == pytest.approx(np.average(x, weights=w), rel=1e-14)
    _, means = sm.group_mean(x, np.arange(60) % 2, weights=w)
    np.testing.assert_allclose(means, [np.average(x[i::2], weights=w[i::2]) for i in (0, 1)], 1e-14)
