"""The gradient of a linear model, beside the plain one."""

import pytest
from scipy import sparse

import smoothmean as sm
from bench.speed.cases import heavy_tailed
from smoothmean.gradient import linear_gradient


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize("order", "CF")
def test_dense(race, rng, dtype, order):
    X, r = heavy_tailed(rng, (20_000, 500), dtype).copy(order), heavy_tailed(rng, 20_000, dtype)
    race(
        f"linear_gradient, {dtype}, {order} order, 20000 x 500",
        lambda: linear_gradient(X, r, workers=1),
        lambda: (X * r[:, None]).mean(0),
        name="product and mean",
    )


@pytest.mark.parametrize("n", [10**4, 10**6])
def test_sparse_cost_ignores_the_zeros(race, rng, n):
    X = sparse.random_array((n, 10_000), density=100 / n, format="csc", rng=rng)
    r = heavy_tailed(rng, n)
    race(
        f"linear_gradient, 1e6 non-zeros in {n} x 10000",
        lambda: linear_gradient(X, r, workers=1),
        lambda: X.T @ r / n,
        name="sparse product",
    )


@pytest.mark.parametrize("dtype", ["float64", "float32"])
@pytest.mark.parametrize(("n", "d", "m"), [(256, 256, 256), (5000, 300, 10)])
def test_many_outputs(race, rng, dtype, n, d, m):
    X, R = heavy_tailed(rng, (n, d), dtype), heavy_tailed(rng, (n, m), dtype)
    race(
        f"linear_gradient, {dtype}, {n} x {d} x {m}",
        lambda: linear_gradient(X, R, workers=1),
        lambda: sm.mean(X[:, :, None] * R[:, None, :], 0, workers=1),
        name="product and sm.mean",
        others={"X.T @ R": lambda: X.T @ R / n},
    )


def test_sparse_with_many_outputs(race, rng):
    X = sparse.random_array((10_000, 10_000), density=0.01, format="csc", rng=rng)
    R = heavy_tailed(rng, (10_000, 16))
    race(
        "linear_gradient, 1e6 non-zeros, 16 outputs",
        lambda: linear_gradient(X, R, workers=1),
        lambda: X.T @ R / len(R),
        name="sparse product",
    )
