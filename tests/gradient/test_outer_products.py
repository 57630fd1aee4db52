"""linear_gradient with a matrix of residuals, against the products that it does not form."""

import tracemalloc

import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import smoothmean as sm
from smoothmean.gradient import _linear, linear_gradient

# Much of the data here is awkward on purpose. test_clipping_warning.py tests when that warns.
pytestmark = pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")

FORMS = {"dense": np.asarray, "fortran": np.asfortranarray, "sparse": sparse.csr_array}
every_form = pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)


def factors(rng, n, width, dtype="d"):
    """From an empty column to a full one."""
    kept = rng.random((n, width)) < np.linspace(0, 1.2, width) ** 2
    return (rng.standard_t(2, (n, width)) * kept).astype(dtype)


def assert_is_mean_of_products(got, X, R, tolerance=1e-12, **options):
    """Within the tolerance of each coordinate's own estimate and scale, however small those are."""
    with np.errstate(all="ignore"):
        products = X[:, :, None].astype(float) * R[:, None, :]
    expected = sm.estimate(products, 0, **options)
    finite = np.isfinite(expected.value)
    assert_array_equal(got[~finite], expected.value[~finite])
    room = tolerance * (np.abs(expected.value) + expected.scale)[finite]
    assert np.all(np.abs(got[finite] - expected.value[finite]) <= room)


@every_form
@pytest.mark.parametrize("name", plain.ESTIMATORS)
def test_every_estimator(rng, name, form):
    X, R, options = factors(rng, 120, 9), factors(rng, 120, 5), plain.ESTIMATORS[name]
    got = linear_gradient(form(X), R, **options)
    assert got.shape == (9, 5)
    for k, j in [(0, 0), (2, 4), (5, 2), (8, 4), (8, 1)]:
        plain.assert_matches(got[k, j], X[:, k] * R[:, j], **options)


@pytest.mark.parametrize("dtype", "fd")
@pytest.mark.parametrize(
    "options",
    [{}, {"center": 0}, {"delta": 0.4}, {"delta": 0.1}, {"delta": 0.001}, {"outliers": 0.1}],
    ids=str,
)
def test_every_length_and_width(instruction_set, rng, options, dtype):
    shapes = [(n, 19, 5) for n in (*range(1, 14), 47, 48, 130)] + [(33, 3, 300), (2100, 33, 3)]
    for n, d, m in shapes:
        X, R = factors(rng, n, d, dtype), factors(rng, n, m, dtype)
        for form in (np.asarray, sparse.csc_array):
            got = linear_gradient(form(X), R, **options)
            assert_is_mean_of_products(got, X, R, 1e-12 if dtype == "d" else 3e-7, **options)


@every_form
@pytest.mark.parametrize("dtype", "fd")
def test_ordinary_data_and_huge_outliers_need_only_the_fused_kernel(monkeypatch, rng, form, dtype):
    X, R = factors(rng, 64, 40, dtype), factors(rng, 64, 20, dtype)
    R[[0, 40]] = [[1e30], [-1e25]]
    monkeypatch.setattr(_linear, "_column_means", None)
    monkeypatch.setattr(_linear, "column_means", None)
    assert_is_mean_of_products(linear_gradient(form(X), R), X, R, 1e-12 if dtype == "d" else 3e-7)


AWKWARD = {
    "constant": lambda X, R: (np.full_like(X, 0.1), np.full_like(R, 3)),
    "far from zero": lambda X, R: (X + 1e9, R / 1e9 + 1),
    "tiny": lambda X, R: (X * 1e-150, R * 1e-150),
    "huge": lambda X, R: (X * 1e150, R * 1e140),
    "tiny but for one row": lambda X, R: (X * np.where(np.arange(40), 1e-200, 1)[:, None], R),
    "sorted": lambda X, R: (np.sort(X, 0), np.sort(R, 0)),
    "ties": lambda X, R: (np.sign(X), np.sign(R)),
}


@every_form
@pytest.mark.parametrize("center", ["auto", 0])
@pytest.mark.parametrize("name", AWKWARD)
def test_awkward_magnitudes(instruction_set, rng, name, center, form):
    X, R = AWKWARD[name](factors(rng, 40, 18), factors(rng, 40, 4))
    assert_is_mean_of_products(linear_gradient(form(X), R, center=center), X, R, center=center)


@every_form
@pytest.mark.parametrize("rows", [1, 2, 3])
def test_products_that_overflow_float32_count_as_in_float64(instruction_set, rng, form, rows):
    X, R = (1e18 * np.abs(rng.normal(size=(400, width)).astype("f")) for width in (18, 4))
    X[:rows], R[:rows] = 2e19, 2e19
    got = linear_gradient(form(X), R)
    assert np.isfinite(got).all()
    assert_is_mean_of_products(got, X, R, 3e-7)


@every_form
@pytest.mark.parametrize("bad", [np.nan, np.inf])
@pytest.mark.parametrize("side", [0, 1])
@pytest.mark.parametrize("shape", [(18, 4), (3, 40)], ids=str)
def test_zero_times_infinity_is_nan_as_in_the_product(rng, form, bad, side, shape):
    X, R = pair = [factors(rng, 40, width) for width in shape]
    pair[side][[4, 7, 7], [1, 1, 2]] = bad
    for policy in ("propagate", "omit"):
        got = linear_gradient(form(X), R, nan_policy=policy)
        assert_is_mean_of_products(got, X, R, nan_policy=policy)
    with pytest.raises(ValueError, match="NaN"):
        linear_gradient(form(X), R, nan_policy="raise")


@every_form
def test_options_for_each_coordinate(rng, form):
    X, R = factors(rng, 50, 7), factors(rng, 50, 4)
    for options in (
        {"center": rng.normal(size=(7, 4))},
        {"center": rng.normal(size=4), "second_moment": rng.exponential(size=(7, 1))},
    ):
        assert_is_mean_of_products(linear_gradient(form(X), R, **options), X, R, **options)


@pytest.mark.parametrize("types", ["ff", "fd", "df", "bf", "ef", "ee", "?f", "ll", "gd", "Od"])
@pytest.mark.parametrize("m", [1, 5])
def test_each_pair_of_types(rng, types, m):
    X = rng.integers(-9, 9, (30, 40)).astype(types[0])[:, ::-2]
    R = rng.integers(-9, 9, (60, m)).astype(types[1])[::2]
    expected = sm.mean(X[:, :, None] * R[:, None, :], 0)
    assert_allclose(
        linear_gradient(X, R), expected, 4 * np.finfo(expected.dtype).eps, 1e-13, strict=True
    )


def test_masked_features_are_left_out(rng):
    X, R = np.ma.masked_greater(factors(rng, 30, 5), 1), factors(rng, 30, 4)
    assert_allclose(linear_gradient(X, R), sm.mean(X[:, :, None] * R[:, None], 0), atol=1e-14)


@pytest.mark.parametrize("form", [np.asarray, sparse.csc_array])
def test_workers_change_no_bit(rng, form):
    X, R = factors(rng, 200, 301, "f"), factors(rng, 200, 203, "f")
    one = linear_gradient(form(X), R, workers=1)
    for workers in (2, 5):
        assert_array_equal(linear_gradient(form(X), R, workers=workers), one)


@pytest.mark.parametrize("options", [{}, {"second_moment": 4.0}], ids=str)
def test_the_products_are_never_formed(rng, options):
    X, R = factors(rng, 500, 250, "f"), factors(rng, 500, 200, "f")
    tracemalloc.start()
    linear_gradient(X, R, **options)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < X.nbytes * R.shape[1] / 8


@every_form
def test_empty_input(form):
    with pytest.warns(RuntimeWarning, match="Mean of empty slice"):
        assert np.isnan(linear_gradient(form(np.ones((0, 2))), np.ones((0, 3)))).all()
    for d, m in [(0, 3), (2, 0)]:
        assert linear_gradient(form(np.ones((20, d))), np.ones((20, m))).shape == (d, m)


def test_a_damaged_sparse_matrix_is_refused():
    X = sparse.csc_array(np.eye(20))
    X.indices[3] = 20
    with pytest.raises(ValueError, match="out of range"):
        linear_gradient(X, np.ones((20, 3)))
