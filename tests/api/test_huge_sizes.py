"""Arrays that are far longer than any memory: sparse ones, and broadcast ones."""

import numpy as np
import pytest
from scipy import sparse

import smoothmean as sm

# Much of the data here is awkward on purpose. test_clipping_warning.py tests when that warns.
pytestmark = pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")


def scattered(rng, shape, stored):
    places = tuple(rng.integers(length, size=stored) for length in shape)
    return sparse.coo_array((rng.standard_t(2, stored), places), shape)


@pytest.mark.parametrize("shape", [(2**31, 2**31), (10**6, 10**5)], ids=str)
@pytest.mark.parametrize("outliers", [0.2, 0.01, 10**9])
def test_zeros_are_counted_and_not_stored(rng, shape, outliers):
    """Every stored value is trimmed, so only zeros are left."""
    a = scattered(rng, shape, 1000)
    assert sm.mean(a, outliers=outliers) == 0
    assert sm.estimate(a, outliers=outliers).n_clipped == 1000


@pytest.mark.parametrize("center", ["trimmed", 0.0, 0.3, -50.0, "split"])
@pytest.mark.parametrize("stored", [0, 5, 40, 300, 900])
def test_fewer_stored_values_than_outliers_give_the_dense_result(rng, center, stored):
    a = scattered(rng, (2000, 2), stored)
    options = {"outliers": 0.1} | ({} if center == "trimmed" else {"center": center})
    for axis in (0, None):
        got, expected = (sm.estimate(x, axis, **options) for x in (a, a.toarray()))
        for name in ("value", "scale", "bound"):
            np.testing.assert_allclose(getattr(got, name), getattr(expected, name), 1e-10, 1e-12)


def test_more_values_than_can_be_counted(rng):
    with pytest.raises(ValueError, match="too many values to count"):
        sm.mean(scattered(rng, (2**40, 2**40), 10))


@pytest.mark.parametrize("dtype", [np.int8, np.float32])
@pytest.mark.parametrize("shape", [(2**60,), (2, 2**59)], ids=str)
def test_a_broadcast_array_with_too_many_outliers_for_memory(dtype, shape):
    for function in (sm.mean, sm.estimate, sm.interval):
        with pytest.raises(MemoryError):
            function(np.broadcast_to(dtype(1), shape), -1, outliers=0.2)


def test_options_that_dwarf_the_data(rng):
    x = rng.normal(size=50)
    expected = sm.mean(x, outliers=25)
    for outliers in (10**18, 1e300):
        assert sm.mean(x, outliers=outliers) == pytest.approx(expected)
        assert sm.group_mean(x, [0] * 50, outliers=outliers)[1] == pytest.approx([expected])
        rolled = sm.rolling_mean(x, 2**62, min_count=1, outliers=outliers)
        assert rolled[-1] == pytest.approx(expected)
    assert sm.Summary(outliers=10**15).update(x).mean() == pytest.approx(expected)
