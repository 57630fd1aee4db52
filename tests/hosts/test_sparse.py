"""SciPy's sparse arrays give the dense array's result, and are never made dense."""

import itertools
import warnings

import numpy as np
import plain
import pytest
from scipy import sparse

import smoothmean as sm
from smoothmean.baselines import median_of_means

# Much of the data here is awkward on purpose. test_clipping_warning.py tests when that warns.
pytestmark = pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")

FIELDS = ("value", "low", "high", "n", "n_clipped", "center", "scale")
ESTIMATORS = {
    name: options
    for name, options in plain.ESTIMATORS.items()
    if not name.endswith(("_w", "_s"))  # the families of noise share their route
}


def mostly_zeros(rng, shape):
    return rng.standard_t(2, shape) * (rng.random(shape) < 0.4)


def assert_agree(matrix, dense, axis, where=True, **options):
    dense_where = where.toarray() if sparse.issparse(where) else where
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Mean of")
        got = sm.estimate(matrix, axis, where=where, **options)
        expected = sm.estimate(dense, axis, where=dense_where, **options)
        value = sm.mean(matrix, axis, where=where, **options)
        if not options.keys() - {"nan_policy", "outliers"}:
            ends = sm.interval(dense, axis, where=dense_where, **options)
            np.testing.assert_allclose(
                sm.interval(matrix, axis, where=where, **options), ends, 1e-9
            )
    np.testing.assert_allclose(value, expected.value, 1e-10, 1e-13, strict=True)
    for name in FIELDS:
        ours, theirs = getattr(got, name), getattr(expected, name)
        np.testing.assert_allclose(ours, theirs, 1e-10, 1e-13, err_msg=name, strict=True)


@pytest.mark.parametrize("name", ESTIMATORS)
@pytest.mark.parametrize("axis", [None, 0, 1])
def test_every_estimator(rng, name, axis):
    dense = mostly_zeros(rng, (30, 24))
    dense[3], dense[:, 5], dense[7, 7], dense[9, 2] = 0, 0, np.nan, np.nan
    for policy in ("omit", "propagate"):
        assert_agree(sparse.csr_array(dense), dense, axis, nan_policy=policy, **ESTIMATORS[name])


@pytest.mark.parametrize("layout", ["csc", "coo", "lil", "dok", "bsr", "dia"])
@pytest.mark.parametrize("dtype", ["f4", "i2", "?"])
def test_every_format_and_dtype(rng, layout, dtype):
    dense = (9 * mostly_zeros(rng, (12, 10))).astype(dtype)
    matrix = sparse.coo_array(dense).asformat(layout)
    for axis in (None, 0, -1, (0, 1)):
        got, expected = sm.mean(matrix, axis), sm.mean(dense, axis)
        np.testing.assert_allclose(got, expected, 1e-6, 1e-13, strict=True)


@pytest.mark.parametrize("options", [{}, {"center": "split"}], ids=str)
def test_any_axes_and_any_where(rng, options):
    dense = mostly_zeros(rng, (4, 5, 6))
    dense[1, 2, 3] = np.nan
    wheres = [True, sparse.coo_array(dense > -0.5)]
    wheres += [rng.random(shape) < 0.7 for shape in (dense.shape, (6,), (4, 1, 1), (4, 1, 6), ())]
    for axis, where in itertools.product([None, 0, 2, (0, 2), (1, 2)], wheres):
        assert_agree(sparse.coo_array(dense), dense, axis, where, nan_policy="omit", **options)
    assert_agree(sparse.csr_array(dense[0, 0]), dense[0, 0], 0, **options)


@pytest.mark.parametrize("kind", [sparse.csr_array, sparse.csc_matrix])
@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_the_mean_of_the_stored_values(rng, kind):
    dense = mostly_zeros(rng, (40, 3))
    expected, matrix = sm.mean(dense, 0, where=dense != 0), kind(dense)
    got = sm.mean(matrix, 0, where=matrix != 0)
    assert (type(got), got.shape) == (type(matrix.mean(0)), matrix.mean(0).shape)
    np.testing.assert_allclose(np.ravel(got), expected, 1e-12)
    np.testing.assert_allclose(sm.mean(dense, 0, where=matrix != 0), expected, 1e-12)


def test_duplicates_add_up_and_the_input_is_unchanged():
    matrix = sparse.csr_array(([1.0, 2.0, 3.0, 0.0], [1, 0, 1, 0], [0, 3, 4]), (2, 2))
    for axis in (None, 0, 1):
        assert_agree(matrix, np.array([[2.0, 4.0], [0.0, 0.0]]), axis, second_moment=9.0)
    assert matrix.indices.tolist() == [1, 0, 1, 0]


@pytest.mark.parametrize("shape", [(0, 3), (3, 0), (3, 2)])
@pytest.mark.parametrize("axis", [None, 0, 1])
def test_nothing_stored(shape, axis):
    for where in (True, np.ones(shape, bool)):
        assert_agree(sparse.csr_array(shape), np.zeros(shape), axis, where)


def test_arguments(rng):
    dense, center, out = mostly_zeros(rng, (20, 3)), rng.normal(size=3), np.zeros((1, 3), "f4")
    assert sm.mean(sparse.csr_array(dense), 0, out=out, keepdims=True, center=center) is out
    np.testing.assert_allclose(out[0], sm.mean(dense, 0, center=center), 1e-6)
    with pytest.raises(ValueError, match="NaN"):
        sm.mean(sparse.csr_array([[np.nan, 0]]), nan_policy="raise")
    with pytest.raises(TypeError, match="a must hold real numbers"):
        sm.mean(sparse.csr_array([[1j]]))
    with pytest.raises(TypeError, match="a must be dense for this function"):
        median_of_means(sparse.csr_array(dense))


def test_an_array_that_no_memory_could_hold(rng):
    n = 200_000
    values = rng.lognormal(size=n)
    matrix = sparse.diags_array(values, format="csr")
    exact = {"second_moment": 1e30}  # which clips nothing
    np.testing.assert_allclose(sm.mean(matrix, 0, **exact), values / n, 1e-12)
    np.testing.assert_allclose(sm.mean(matrix, **exact), values.mean() / n, 1e-12)
    odd = np.arange(n) % 2 == 1
    np.testing.assert_allclose(sm.mean(matrix, where=odd, **exact), values[odd].mean() / n, 1e-12)
    _, means = sm.group_mean(matrix, odd, **exact)
    np.testing.assert_allclose(means[1], np.where(odd, 2 * values / n, 0), 1e-12)


@pytest.mark.parametrize("options", [{}, {"center": "split"}, {"variance": 2.0}], ids=str)
def test_groups(rng, options):
    dense, labels = mostly_zeros(rng, (90, 4)), rng.choice([7, 9, 12, np.nan], 90)
    dense[5, 1] = np.nan
    for values in (dense, dense[:, 1]):
        got = sm.group_mean(sparse.coo_array(values), labels, nan_policy="omit", **options)
        expected = sm.group_mean(values, labels, nan_policy="omit", **options)
        np.testing.assert_allclose(got[1], expected[1], 1e-11, 1e-14, strict=True)


def test_summary(rng):
    dense = mostly_zeros(rng, (3000, 50))
    got = sm.Summary(50).update(sparse.csc_array(dense)).mean()
    np.testing.assert_allclose(got, sm.mean(dense, 0), 1e-10, 1e-14)
