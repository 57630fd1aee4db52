"""On Dask, the gentle mean, booleans and the warning are as in memory."""

import numpy as np
import pandas as pd
import pytest

import smoothmean as sm
from tests.api.test_gentle import assert_gentle, mixed_columns

da = pytest.importorskip("dask.array")
dd = pytest.importorskip("dask.dataframe")


@pytest.mark.parametrize("outliers", [0, 0.1])
@pytest.mark.parametrize(("n", "rows"), [(3, 1), (4, 3), (12, 12), (200, 70)])
def test_arrays(rng, n, rows, outliers):
    x, w = mixed_columns(rng, n, 32), rng.lognormal(0, 2, n)
    lazy, options = da.from_array(x, (rows, 20)), {"gentle": True, "outliers": outliers}
    assert_gentle(sm.mean(lazy, 0, **options).compute(), x.T, outliers=outliers)
    for call in (
        lambda a: sm.estimate(a, 0, **options).n_clipped,
        lambda a: sm.soft_clip(a, 0, **options),
        lambda a: sm.average(a, 0, w, **options),
        lambda a: sm.rolling_mean(a, 3, 0, **options),
    ):
        np.testing.assert_allclose(call(lazy).compute(), call(x), 1e-10, 1e-12)


@pytest.mark.parametrize("options", [{}, {"outliers": 0.01}, {"gentle": True}], ids=str)
@pytest.mark.parametrize("partitions", [1, 3])
def test_a_frame_with_booleans_from_files(rng, tmp_path, partitions, options):
    frame = pd.DataFrame(
        {
            "paid": rng.random(300) < 0.01,
            "price": rng.lognormal(size=300),
            "returned": pd.array(
                np.where(rng.random(300) < 0.1, None, rng.random(300) < 0.02), "boolean"
            ),
            "shop": np.arange(300) % 4,
        }
    )
    dd.from_pandas(frame, partitions).to_parquet(tmp_path)
    lazy, omit = dd.read_parquet(tmp_path), {"nan_policy": "omit", **options}
    values = ["paid", "price", "returned"]
    assert sm.mean(lazy.paid, **options).compute() == frame.paid.mean()
    for call in (
        lambda f: sm.mean(f[values], 0, **omit),
        lambda f: sm.mean(f[f.shop > 0][values], 0, keepdims=True, **omit),
        lambda f: sm.average(f[values], 0, f.shop + 1, **omit),
        lambda f: sm.group_mean(f[values], f.shop, **omit),
        lambda f: sm.group_mean(f.returned, f.shop, **omit),
        lambda f: sm.group_mean(f[values], f.shop, weights=f.shop + 1, **omit),
        lambda f: sm.soft_clip(f[values], 0, **omit),
        lambda f: sm.rolling_mean(f[values], 7, 0, min_count=1, **options),
    ):
        got, expected = (pd.DataFrame(x).astype(float) for x in (call(lazy).compute(), call(frame)))
        np.testing.assert_allclose(got, expected, 1e-11, 1e-15)


def test_the_warning_comes_when_the_result_is_computed():
    ratings = np.array([5.0] * 8 + [1.0] * 2)
    lazy = da.from_array(ratings, 4)
    series = dd.from_pandas(pd.Series(ratings), 2)
    for result in (
        sm.mean(lazy),
        sm.average(lazy, weights=np.ones(10)),
        sm.group_mean(series, series * 0),
        sm.rolling_mean(lazy, 10),
    ):
        with pytest.warns(sm.ClippingWarning, match="gentle=True") as caught:
            result.compute()
        assert len(caught) == 1


def test_a_heavy_row(rng):
    rates, people = rng.gamma(2, 1, 80), np.ones(80)
    rates[0], people[0] = 8, 20
    with pytest.warns(sm.ClippingWarning, match="much of the weight"):
        sm.average(da.from_array(rates, 30), weights=people).compute()
