"""linear_gradient against the product that it does not form."""

import numpy as np
import plain
import pytest
from scipy import sparse

import smoothmean as sm
from smoothmean.gradient import linear_gradient

# Much of the data here is awkward on purpose. test_clipping_warning.py tests when that warns.
pytestmark = pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")

every_estimator = pytest.mark.parametrize(
    "options", plain.ESTIMATORS.values(), ids=plain.ESTIMATORS
)


def design(rng, n=120, d=21):
    """From an empty column to a full one."""
    X = rng.standard_t(2, (n, d)) * (rng.random((n, d)) < np.linspace(0, 1, d) ** 3)
    return X, rng.standard_t(2, n)


@every_estimator
@pytest.mark.parametrize("n", [120, 5000])
def test_dense_and_sparse(instruction_set, rng, options, n):
    X, residual = design(rng, n)
    for given in (X, np.asfortranarray(X), sparse.csr_array(X)):
        got = linear_gradient(given, residual, **options)
        for j in (0, 2, 5, 20):
            plain.assert_matches(got[j], X[:, j] * residual, **options)


@pytest.mark.parametrize("options", [{}, {"second_moment": 4.0}, {"noise": "mult_g"}], ids=str)
@pytest.mark.parametrize("types", ["ff", "fd", "df", "bf"])
@pytest.mark.parametrize("shape", [(7, 64), (301, 150), (4999, 33)], ids=str)
def test_each_pair_of_types(instruction_set, rng, options, types, shape):
    X = rng.standard_t(2, shape).clip(-99, 99).astype(types[0])
    residual = rng.standard_t(2, 2 * shape[0]).astype(types[1])[::2]
    expected = sm.mean(X * residual[:, None], 0, **options)
    tolerance = 1e-12 if "d" in types else 5e-7
    for given in (X, np.asfortranarray(X)):
        got = linear_gradient(given, residual, **options)
        assert got.dtype == expected.dtype
        np.testing.assert_allclose(got, expected, tolerance, tolerance)


@pytest.mark.parametrize("form", ["csr", "csc", "coo", "lil", "dok", "bsr"])
@pytest.mark.parametrize("dtype", ["f4", "i2", "?"])
def test_every_sparse_format(rng, form, dtype):
    X, residual = design(rng)
    X, residual = X.astype(dtype), residual.astype("f4")
    for kind in (sparse.coo_array, sparse.coo_matrix):
        got = linear_gradient(kind(X).asformat(form), residual)
        assert (type(got), got.dtype) == (np.ndarray, (X * residual[:, None]).dtype)
        np.testing.assert_allclose(got, sm.mean(X * residual[:, None].astype(float), 0), 1e-6)


def test_duplicate_unsorted_and_explicit_zero_entries_stay_as_they_were():
    rows, data = np.array([7, 0, 7, 3, 5, 1]), np.array([1.0, 2, 4, 0, 8, 3])
    X = sparse.csc_array((data.copy(), rows.copy(), [0, 6]), shape=(9, 1))
    residual = np.arange(1.0, 10)
    got = linear_gradient(X, residual, center="split")
    assert (X.indices.tolist(), X.data.tolist()) == (rows.tolist(), data.tolist())
    plain.assert_matches(got[0], X.toarray()[:, 0] * residual, center="split")


@every_estimator
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("in_residual", [True, False])
@pytest.mark.parametrize("nan_policy", ["propagate", "omit"])
def test_zero_times_infinity_is_nan_as_in_the_product(rng, options, bad, in_residual, nan_policy):
    X, residual = design(rng)
    if in_residual:
        residual[[4, 70]] = bad
    else:
        X[[4, 70, 71], [3, 3, 20]] = bad
    with np.errstate(invalid="ignore"):
        product = X * residual[:, None]
    expected = sm.mean(product, 0, nan_policy=nan_policy, **options)
    for given in (X, sparse.csr_array(X)):
        got = linear_gradient(given, residual, nan_policy=nan_policy, **options)
        np.testing.assert_allclose(got, expected, 1e-10, 1e-12)
        if np.isnan(product).any():
            with pytest.raises(ValueError, match="NaN"):
                linear_gradient(given, residual, nan_policy="raise", **options)


def test_options_for_each_coordinate(rng):
    X, residual = design(rng)
    center, moment = rng.normal(size=21), rng.exponential(size=21)
    for given in (X, sparse.csc_array(X)):
        got = linear_gradient(given, residual, center=center, second_moment=moment, noise="add_w")
        options = {"center": center[4], "second_moment": moment[4], "noise": "add_w"}
        plain.assert_matches(got[4], X[:, 4] * residual, **options)


def test_a_matrix_far_too_large_to_be_dense(rng):
    n, rows = 10**6, rng.choice(10**6, 50, replace=False)
    X = sparse.coo_array((np.arange(50.0), (rows, np.full(50, 7))), shape=(n, 200_000))
    got = linear_gradient(X, np.ones(n))
    assert np.flatnonzero(got).tolist() == [7]
    plain.assert_matches(got[7], np.bincount(rows, np.arange(50.0), n), 1e-15)


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_array])
def test_mistakes_and_empty_input(form):
    with pytest.raises(ValueError, match=r"residual must have shape \(3,\)"):
        linear_gradient(form(np.ones((3, 2))), np.ones((3, 1, 1)))
    with pytest.raises(ValueError, match=r"X must have shape \(n, d\)"):
        linear_gradient(form(np.ones(3)), np.ones(3))
    with pytest.raises(TypeError, match="must hold real numbers"):
        linear_gradient(form(np.ones((3, 2), complex)), np.ones(3))
    with pytest.warns(RuntimeWarning, match="Mean of empty slice"):
        assert np.isnan(linear_gradient(form(np.ones((0, 2))), [])).all()
    assert linear_gradient(form(np.ones((3, 0))), np.ones(3)).shape == (0,)
