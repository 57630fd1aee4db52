"""Every public function on every dtype and layout: NumPy's shapes and types, and right values."""

import awkward
import numpy as np
import plain
import pytest

import smoothmean as sm
from smoothmean.gradient import linear_gradient

# Much of the data here is awkward on purpose. test_clipping_warning.py tests when that warns.
pytestmark = pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")


def numpy_mean(x, *arguments, **options):
    # For objects np.mean returns objects; ours are float64.
    return np.mean(x.astype(float) if x.dtype == object else x, *arguments, **options)


def assert_same_kind(got, expected, description):
    assert type(got) is type(expected), description
    assert (got.shape, got.dtype) == (expected.shape, expected.dtype), description


def assert_close(got, expected, description):
    """To the precision of `got`, on data of about unit scale."""
    tolerance = max(np.finfo(got.dtype).eps, 1e-11)
    np.testing.assert_allclose(got, expected, tolerance, tolerance, err_msg=description)


def test_shapes_and_types_are_numpys():
    for description, x in awkward.arrays(0.3):
        for axis in awkward.axes(x.ndim):
            keepdims = bool(hash(axis or 0) % 2)
            expected = numpy_mean(x, axis, keepdims=keepdims)
            assert_same_kind(sm.mean(x, axis, keepdims=keepdims), expected, description)
            assert_same_kind(sm.nanmean(x, axis, keepdims=keepdims), expected, description)
            result = sm.estimate(x, axis, keepdims=keepdims)
            assert_same_kind(result.value, expected, description)
            assert result.low.shape == result.n.shape == result.scale.shape == expected.shape


@pytest.mark.parametrize("name", plain.ESTIMATORS)
def test_values_are_those_of_the_definition(instruction_set, rng, name):
    options = plain.ESTIMATORS[name]
    for description, x in awkward.arrays(0.015, seed=list(f"{name}{instruction_set}".encode())):
        for axis in awkward.axes(x.ndim):
            shape, rows = awkward.samples(x, axis) if x.ndim else ((), x.reshape(1, 1))
            if rows.shape[1] == 1 and "split" in name:
                continue
            got = sm.mean(x, axis, float, **options)
            assert got.shape == shape, description
            for i in {len(rows) - 1, rng.integers(len(rows))}:
                plain.assert_matches(np.ravel(got)[i], rows[i], **options)


@pytest.mark.filterwarnings("ignore:Mean of:RuntimeWarning")
@pytest.mark.parametrize("name", plain.ESTIMATORS)
def test_where_masks_and_nan_each_leave_values_out(rng, name):
    options = plain.ESTIMATORS[name]
    for description, x in awkward.arrays(0.012, seed=list(name.encode())):
        if x.ndim == 0:
            continue
        kept, shown = rng.random(x.shape) < 0.8, (rng.random(x.shape[::-1]) < 0.8).T
        for axis in [None, *range(x.ndim)]:
            rows, used = awkward.samples(x, axis)[1], awkward.samples(kept & shown, axis)[1]
            holed = np.where(shown, x.astype(float), np.nan)
            results = [
                sm.mean(x, axis, float, where=kept & shown, **options),
                sm.mean(np.ma.array(x, mask=~shown), axis, float, where=kept, **options),
                sm.nanmean(holed, axis, where=kept, **options),
                sm.estimate(holed, axis, where=kept & shown, **options).value,
            ]
            i = rng.integers(len(rows))
            # The last two results are of floats, even where x has booleans.
            for result, row in zip(
                results, [rows[i]] * 2 + [rows[i].astype(float)] * 2, strict=True
            ):
                got = np.ravel(np.ma.filled(result, np.nan))[i]
                if used[i].sum() > ("split" in name):
                    plain.assert_matches(got, row[used[i]], **options)
                else:
                    assert np.isnan(got), description


def test_summary():
    for description, x in awkward.arrays(0.2):
        if x.ndim:
            got = sm.Summary(x.shape[1:]).update(x[:3]).update(x[3:]).mean()
            assert_same_kind(got, np.mean(x.astype(float), 0), description)
            assert_close(got, sm.mean(x.astype(float), 0), description)


@pytest.mark.parametrize("options", [{}, {"center": "split", "split": 0.7}], ids=str)
@pytest.mark.filterwarnings("ignore:Mean of a slice with too few")
def test_group_mean(options):
    for description, x in awkward.arrays(0.1):
        if x.ndim and len(x) > 3:
            _, got = sm.group_mean(x, np.arange(len(x)) % 2, **options)
            wide = x if x.dtype == bool else x.astype(float)
            expected = [sm.mean(wide[first::2], 0, **options) for first in (0, 1)]
            assert got.dtype == numpy_mean(x).dtype, description
            assert_close(got, expected, description)


def test_linear_gradient(rng):
    for description, x in awkward.arrays(0.5, ndim=2):
        residual = rng.normal(size=2 * len(x))[::-2]
        got = linear_gradient(x, residual)
        assert_same_kind(got, numpy_mean(x * residual[:, None], 0), description)
        assert_close(got, sm.mean(x.astype(float) * residual[:, None], 0), description)


def test_psi_and_expected_psi():
    for description, x in awkward.arrays(0.1):
        if x.dtype != object:
            expected = plain.psi(x.astype(float))
            assert_same_kind(sm.psi(x), expected, description)
            assert_close(sm.psi(x), expected, description)
            assert_close(sm.expected_psi(x, 0, "mult_g"), expected, description)


def test_psi_of_an_array_that_takes_many_blocks():
    x = np.random.default_rng(0).standard_t(3, (700, 301)).T[::-1, ::2]
    assert_close(sm.psi(x), plain.psi(x), "transposed, reversed and strided")


def test_per_slice_options_in_any_layout(rng):
    for description, center in awkward.arrays(0.1):
        if center.dtype != object:
            x = rng.normal(size=(*center.shape, 12)).copy(order="F")
            got = sm.mean(x, -1, center=center, second_moment=np.abs(center))
            index = tuple(rng.integers(extent) for extent in center.shape)
            given = float(center[index])
            assert got.shape == center.shape, description
            plain.assert_matches(got[index], x[index], center=given, second_moment=abs(given))
