"""sm.soft_clip: each term against the definition, and their mean against sm.mean."""

import awkward
import numpy as np
import plain
import pytest

import smoothmean as sm

# Much of the data here is awkward on purpose. test_clipping_warning.py tests when that warns.
pytestmark = pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")


def by_definition(x, **options):
    if np.asarray(x).dtype == bool:
        return x
    x = np.asarray(x, np.float64)
    fit = plain.estimate(x, **options)
    return fit.center + (
        fit.scale * plain.psi((x - fit.center) / fit.scale) if fit.scale else 0 * x
    )


@pytest.mark.parametrize("options", [{}, {"delta": 0.2}, {"outliers": 40}], ids=str)
@pytest.mark.parametrize("n", [1, 2, 9, 20_000])
def test_terms_and_their_mean(rng, n, options):
    x = rng.standard_t(1.5, n)
    got = sm.soft_clip(x, **options)
    np.testing.assert_allclose(got, by_definition(x, **options), rtol=1e-11, atol=1e-11)
    assert got.mean() == pytest.approx(sm.mean(x, **options), rel=1e-11)


def test_a_share_of_outliers(rng):
    x = rng.standard_t(1.5, 250)
    np.testing.assert_allclose(sm.soft_clip(x, outliers=0.1), by_definition(x, outliers=25))


@pytest.mark.filterwarnings("ignore:soft_clip has made a slice constant")
def test_awkward_arrays(rng):
    for description, x in awkward.arrays(0.04):
        for axis in awkward.axes(x.ndim) if x.ndim else [None]:
            got = sm.soft_clip(x, axis)
            assert (got.shape, got.dtype) == (x.shape, sm.mean(x).dtype), description
            rows, terms = (awkward.samples(np.atleast_1d(y), axis)[1] for y in (x, got))
            i, tolerance = rng.integers(len(rows)), max(np.finfo(got.dtype).eps, 1e-11)
            np.testing.assert_allclose(
                terms[i], by_definition(rows[i]), tolerance, tolerance, err_msg=description
            )


def test_values_that_are_left_out_come_back_as_they_were(rng):
    x, used = rng.standard_t(1, (3, 40)), rng.random((3, 40)) < 0.7
    used[2] = False
    expected = x.copy()
    for i in range(2):
        expected[i, used[i]] = by_definition(x[i, used[i]])
    np.testing.assert_allclose(sm.soft_clip(x, 1, where=used), expected)
    np.testing.assert_allclose(
        sm.soft_clip(np.where(used, x, np.nan), 1, nan_policy="omit"),
        np.where(used, expected, np.nan),
    )
    masked = sm.soft_clip(np.ma.array(x, mask=~used), 1)
    np.testing.assert_allclose(masked.data, expected)
    assert np.array_equal(masked.mask, ~used)


def test_nan_and_infinities():
    x = np.array([[1, 2, 3, 4, 5, 6, 7, 8, 9, last] for last in (np.nan, np.inf, 1e300)])
    got = sm.soft_clip(x, 1)
    assert np.isnan(got[0]).all()
    np.testing.assert_allclose(got[1], got[2])
    assert got[1].mean() == pytest.approx(sm.mean(x[1]))
    assert sm.soft_clip([1, np.inf]).mean() == sm.mean([1, np.inf]) == np.inf
    with pytest.raises(ValueError, match="contains NaN"):
        sm.soft_clip(x, nan_policy="raise")


def test_no_values_and_no_spread():
    assert sm.soft_clip(np.empty((0, 3)), 0).shape == (0, 3)
    assert list(sm.soft_clip([0.1] * 20)) == [0.1] * 20
    assert list(sm.soft_clip([0.1] * 19 + [5], where=np.arange(20) < 19)) == [0.1] * 19 + [5]
    with pytest.warns(RuntimeWarning, match="made a slice constant"):
        assert list(sm.soft_clip([0.1] * 19 + [5])) == [0.1] * 20


def test_a_warning_says_that_a_sparse_metric_was_erased(rng):
    table = rng.lognormal(size=(30_000, 2))
    table[120:, 1] = 0
    assert sm.soft_clip(table, 0)[:, 1].any()
    with pytest.warns(RuntimeWarning, match="lower `outliers`"):
        assert not sm.soft_clip(table, 0, outliers=173)[:, 1].any()


@pytest.mark.parametrize("factor", [1e-300, 1e300])
def test_any_magnitude(rng, factor):
    x = rng.standard_t(2, 50)
    np.testing.assert_allclose(sm.soft_clip(x * factor) / factor, by_definition(x), rtol=1e-10)
    with pytest.raises(ValueError, match="scale overflows"):
        sm.soft_clip(np.tile([1e308, -1e308], 50))


def test_timedeltas():
    seconds = np.array([10, 30, 20, 50, 40, 25, 35, 15, 45, 10**6])
    got = sm.soft_clip(np.append(seconds.astype("m8[s]"), np.timedelta64("NaT")), nan_policy="omit")
    assert np.array_equal(got[:-1], np.rint(by_definition(seconds)).astype("m8[s]"))
    assert np.isnat(got[-1])
