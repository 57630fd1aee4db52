"""What a program written for np.mean may pass, and expects back."""

from decimal import Decimal
from fractions import Fraction

import numpy as np
import plain
import pytest

import smoothmean as sm

X = np.random.default_rng(0).standard_t(2, (6, 40))


@pytest.mark.parametrize("dtype", ["f2", "f4", "f8", "g", "i4", "c16"])
def test_dtype_sets_only_the_results_type(dtype):
    got = sm.mean(X * 10, 1, dtype)
    assert got.dtype == dtype
    np.testing.assert_array_equal(got, sm.mean(X * 10, 1).astype(dtype))


@pytest.mark.parametrize("x", [[300.0] * 3, [np.nan], [np.inf]])
def test_an_integer_type_never_wraps(x):
    with pytest.raises(ValueError, match="int8 cannot hold"):
        sm.mean(x, dtype=np.int8)


@pytest.mark.parametrize("options", plain.ESTIMATORS.values(), ids=plain.ESTIMATORS)
def test_out_is_filled_and_returned(options):
    for out, arguments in [
        (np.zeros(6), {"axis": 1}),
        (np.zeros(12, "f4")[::-2], {"axis": 1}),
        (np.zeros((1, 40), ">f8"), {"axis": 0, "keepdims": True}),
        (np.zeros(()), {}),
    ]:
        assert sm.mean(X, out=out, **arguments, **options) is out
        np.testing.assert_array_equal(out, sm.mean(X, **arguments, **options).astype(out.dtype))


def test_out_may_overlap_the_data():
    x = X.copy()
    sm.mean(x, 0, out=x[0], noise="mult_g")
    np.testing.assert_array_equal(x[0], sm.mean(X, 0, noise="mult_g"))


def test_out_survives_an_error():
    x, out = X.copy(), np.full(6, 7.0)
    x[-1, -1] = np.nan
    with pytest.raises(ValueError, match="NaN"):
        sm.mean(x, 1, out=out, nan_policy="raise")
    assert (out == 7).all()


def test_where_broadcasts():
    columns = np.arange(40) % 3 > 0
    np.testing.assert_allclose(sm.mean(X, 1, where=columns), sm.mean(X[:, columns], 1), 1e-13)
    assert sm.mean([1.0, 9.0, 3.0], where=[1, 0, 1]) == 2
    assert sm.mean([1.0, np.nan, 3.0], where=[True, False, True], nan_policy="raise") == 2


def test_more_slices_than_one_block(rng):
    x = rng.normal(size=(3, 2, 40_000, 4)).astype("f4").transpose(2, 0, 3, 1)
    moment = rng.exponential(size=(40_000, 1, 2))
    for options in ({"center": "split", "variance": 1.0}, {"noise": "add_g"}):
        got = sm.mean(x, 2, float, second_moment=moment, **options)
        for i, j, k in [(0, 0, 0), (39_999, 2, 1), (16_384, 1, 0), (32_768, 0, 1)]:
            plain.assert_matches(
                got[i, j, k], x[i, j, :, k], second_moment=moment[i, 0, k], **options
            )


def test_per_slice_options_may_keep_dims():
    center = X.mean(1, keepdims=True)
    got = sm.mean(X, 1, keepdims=True, center=center)
    np.testing.assert_array_equal(got[:, 0], sm.mean(X, 1, center=center[:, 0]))


def test_memory_mapped_file(tmp_path):
    np.save(tmp_path / "x.npy", X)
    np.testing.assert_array_equal(sm.mean(np.load(tmp_path / "x.npy", "r"), 0), sm.mean(X, 0))


@pytest.mark.parametrize(
    "given",
    [
        [1, 5, 2, 90],
        (1.0, 5, 2, 90),
        range(3, 50, 4),
        range(10**20, 10**20 + 5),
        [10**30, 1, 2, 3, 4],
        [Fraction(1, 3), Decimal("2.5"), True, np.float32(2), np.True_],
        [[1, 2], [3, 50]],
        7,
    ],
    ids=repr,
)
def test_python_numbers(given):
    got = sm.mean(given)
    assert type(got) is np.float64
    plain.assert_matches(got, np.array(given, object).astype(float))


@pytest.mark.parametrize("options", [{}, {"center": "split"}, {"variance": 1e11}], ids=str)
def test_long_sequences_are_read_in_blocks(options):
    numbers = range(300_000, 0, -1)
    for given, same in [(numbers, np.array(numbers)), ([*numbers, 0.5], [*numbers, 0.5])]:
        expected = sm.mean(np.array(same), **options)
        assert sm.mean(given, **options) == pytest.approx(expected, rel=1e-13)


@pytest.mark.parametrize("late", ["1", [1.0], 1j, np.timedelta64(1, "s")], ids=repr)
def test_a_bad_item_late_in_a_long_list(late):
    with pytest.raises((TypeError, ValueError), match="a must"):
        sm.mean([1.0] * 300_000 + [late])


@pytest.mark.parametrize("dtype", ["m8[ns]", "m8[D]", ">m8[ms]"])
def test_timedeltas(dtype):
    ticks = np.rint(X * 1000).astype(np.int64)
    x = ticks.astype(dtype)
    got = sm.mean(x, 1)
    assert got.dtype == x.dtype.newbyteorder("=")
    np.testing.assert_array_equal(got.astype(np.int64), np.rint(sm.mean(ticks, 1)))
    assert sm.estimate(x).high > sm.mean(x) > sm.estimate(x).low

    x[0, 0] = np.timedelta64("NaT")
    assert np.isnat(sm.mean(x, 1)).tolist() == [True] + [False] * 5
    assert sm.nanmean(x[0]) == sm.mean(x[0, 1:])
    with pytest.raises(ValueError, match="NaN"):
        sm.mean(x, nan_policy="raise")


def test_long_timedeltas_neither_wrap_nor_become_nat():
    for ticks in (2**62 + 1, -(2**63) + 1, 2**63 - 1):
        x = np.full(9, ticks, "m8[ns]")
        assert abs(int(sm.mean(x).astype(np.int64)) - ticks) <= 1024  # the spacing of float64
    assert sm.mean(np.full(9, 2**53 - 1, "m8[ns]")).astype(np.int64) == 2**53 - 1


@pytest.mark.parametrize("dtype", ["f8", "f4", "f2", "i4"])
@pytest.mark.parametrize("options", plain.ESTIMATORS.values(), ids=plain.ESTIMATORS)
@pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")
def test_a_wholly_masked_slice_is_masked(dtype, options):
    x = np.ma.array(X.astype(dtype), mask=False)
    x[2] = np.ma.masked
    for keepdims in (False, True):
        got, expected = (
            sm.mean(x, 1, keepdims=keepdims, **options),
            np.mean(x, 1, keepdims=keepdims),
        )
        assert (type(got), got.dtype) == (type(expected), expected.dtype)
        np.testing.assert_array_equal(got.mask, expected.mask)
    assert sm.mean(x[2], **options) is np.ma.masked
    assert type(sm.mean(x, **options)) is type(np.mean(x))
    assert sm.estimate(x, 1, **options).n.tolist() == [40, 40, 0, 40, 40, 40]


def test_nan_under_a_mask_is_not_seen_and_out_gets_the_mask():
    x = np.ma.masked_invalid([[1.0, np.nan, 3.0], [np.nan] * 3])
    out = np.ma.zeros(2)
    assert sm.mean(x, 1, out=out, nan_policy="raise").tolist() == [2.0, None]


@pytest.mark.filterwarnings("ignore::PendingDeprecationWarning")
def test_matrix_stays_two_dimensional():
    for axis in (None, 0, 1):
        got, expected = sm.mean(np.matrix(X), axis), np.mean(np.matrix(X), axis)
        assert (type(got), got.shape) == (type(expected), expected.shape)


@pytest.mark.parametrize(
    ("given", "error", "message"),
    [
        (np.ones(3, complex), TypeError, "a must hold real.*complex128"),
        (["1", "2"], TypeError, "a must hold real.*U1"),
        (np.array(["2020-01-01"], "M8[D]"), TypeError, "a must hold real.*datetime64"),
        (np.zeros(2, [("x", float)]), TypeError, "a must hold real"),
        ([[1, 2], [3]], ValueError, "a must be a rectangular"),
        (np.array([1, "2"], object), TypeError, "a must hold real numbers, got '2'"),
        (np.array([1, np.complex64(2)], object), TypeError, "a must hold real"),
        (None, TypeError, "got None"),
        ((x for x in [1]), TypeError, "generator"),
        ([10**400], ValueError, "beyond the range of float64"),
    ],
)
def test_data_that_has_no_mean(given, error, message):
    for function in (sm.mean, sm.nanmean, sm.estimate):
        with pytest.raises(error, match=message):
            function(given)


@pytest.mark.skipif(np.finfo("g").maxexp <= 1024, reason="longdouble is double here")
def test_a_longdouble_too_large_is_not_taken_for_infinity():
    with pytest.raises(ValueError, match="longdouble beyond the range"):
        sm.mean(np.full(5, np.longdouble("1e400")))


@pytest.mark.parametrize("code", "dgd")
def test_long_double_and_float64_keep_their_names_even_where_they_are_equal(code):
    x = np.array([[1, 2, 4], [3, np.nan, 5], [2, 2, 2]], code)
    for result in (
        sm.nanmean(x, 0),
        sm.nanmean(x, 0, noise="mult_g", center=x[0]),
        sm.nanmean(x.astype("f"), 0, out=np.empty(3, code)),
        sm.estimate(x, 0).value,
        sm.average(x, 0, x[0]),
        sm.group_mean(x[0], [0, 0, 1])[1],
        sm.rolling_mean(x, 2),
        sm.soft_clip(x[0]),
    ):
        assert result.dtype.char == code
