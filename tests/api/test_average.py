"""sm.average: np.average's shapes, types and errors, and the values of the definition."""

import tracemalloc
import warnings

import awkward
import numpy as np
import plain
import pytest

import smoothmean as sm

# Much of the data here is awkward on purpose. test_clipping_warning.py tests when that warns.
pytestmark = pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")


def by_definition(x, w, outliers=0, **options):
    if np.asarray(x).dtype == bool:
        return np.average(x, weights=np.asarray(w, np.float64))
    x, w = (np.asarray(y, np.float64)[np.asarray(w) > 0] for y in (x, w))
    options["outliers"] = int(outliers * len(x)) if outliers < 1 else outliers
    center = plain.estimate(x, **options).value
    terms, weight = (plain.estimate(y, **options).value for y in (w * (x - center), w))
    return center + terms / weight


def some_weights(rng, shape, zeros=0.2):
    return rng.lognormal(size=shape) * (rng.random(shape) >= zeros)


@pytest.mark.parametrize("n", [1, 2, 5, 37, 9000])
@pytest.mark.parametrize("dtypes", ["dd", "ff", "fd", "df", "di", "lf", "e?"])
def test_vectors(instruction_set, rng, n, dtypes):
    x = rng.standard_t(2, n).astype(dtypes[0])
    for zeros in (0, 0.3):
        w = np.append(np.ceil(4 * some_weights(rng, n - 1, zeros)), 1).astype(dtypes[1])
        for options in ({}, {"delta": 0.3}, {"outliers": 0.1}):
            got = sm.average(x, weights=w, **options)
            assert got.dtype == np.average(x, weights=w).dtype
            tolerance = max(float(np.finfo(got.dtype).eps), 1e-11)
            assert got == pytest.approx(by_definition(x, w, **options), tolerance, tolerance)


@pytest.mark.parametrize("shape", [(5, 300), (70, 41), (5000, 9), (3, 5000)], ids=str)
@pytest.mark.parametrize("dtype", ["f8", "f4", "i4"])
@pytest.mark.filterwarnings("ignore:clipping has taken over half")  # in a few short slices
def test_matrices(instruction_set, rng, shape, dtype):
    x = (10 * rng.standard_t(2, shape)).astype(dtype)
    for axis in (0, 1):
        own = np.ceil(some_weights(rng, shape, 0))
        holed = np.append(some_weights(rng, shape[axis] - 1), 1)
        for w in (own, np.asfortranarray(own, dtype), own.take(0, 1 - axis).astype(dtype), holed):
            got = sm.average(x, axis, w)
            for i in (0, len(got) // 2, len(got) - 1):
                weights = w.take(i, 1 - axis) if w.ndim == 2 else w
                expected = by_definition(x.take(i, 1 - axis), weights)
                tolerance = max(float(np.finfo(got.dtype).eps), 1e-11)
                assert got[i] == pytest.approx(expected, tolerance, tolerance)


@pytest.mark.parametrize(
    ("shape", "axis"),
    [
        ((37, 9), 1),
        ((70, 20), 1),
        ((33, 2048), 1),
        ((40, 2100), 0),
        ((2, 25, 35), 1),
        ((9000, 33), 0),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("ignore:clipping has taken over half")  # in a few short slices
def test_every_slice_of_many(instruction_set, rng, shape, axis):
    """Rows and columns, with ragged ends and segments, and some that the vectors cannot fit."""
    x = rng.standard_t(2, shape)
    slices = np.moveaxis(x, axis, -1)
    slices[..., 1, :], slices[..., 2, 0], slices[..., -2, :] = 0.1, 1e200, 1e9 + slices[..., -2, :]
    slices[..., 3, :] *= 1e-170
    shared = np.append(some_weights(rng, shape[axis] - 1), 1)
    few = np.ones(slices.shape, bool)
    few[..., 0, 7:] = False  # too few values for the budget of the other slices
    for w, options in [
        (some_weights(rng, shape, 0), {}),
        (some_weights(rng, shape, 0.1).astype("f4"), {"delta": 0.1}),
        (np.where(np.moveaxis(few, -1, axis), some_weights(rng, shape, 0), 0), {}),
        (shared, {"outliers": 2}),
        (shared, {"outliers": 0.001}),
        (np.ceil(shared).astype(int) + 1, {"outliers": 7}),
    ]:
        weights = np.broadcast_to(np.moveaxis(w, axis, -1) if w.ndim > 1 else w, slices.shape)
        got = sm.average(x, axis, w, **options)
        each = [sm.average(slices[i], 0, weights[i], **options) for i in np.ndindex(got.shape)]
        spread = np.median(abs(slices), -1)
        np.testing.assert_allclose(got / spread, np.reshape(each, got.shape) / spread, 1e-11, 1e-11)
        last = (-1,) * got.ndim
        assert got[last] == pytest.approx(by_definition(slices[last], weights[last], **options))


@pytest.mark.parametrize("axis", [0, 1])
@pytest.mark.parametrize("spot", [(0, 0), (20, 17), (49, 49)], ids=str)
def test_one_bad_entry_among_many_slices(instruction_set, rng, axis, spot):
    x, w = rng.lognormal(size=(2, 50, 50))
    for bad in (-1e-9, np.inf, np.nan):
        w[spot] = bad
        for weights in (w, w[spot[0]]):
            with pytest.raises(ValueError, match="weights must be finite and at least 0"):
                sm.average(x, axis, weights)
    x[spot], w[spot] = np.nan, 1
    assert list(np.flatnonzero(np.isnan(sm.average(x, axis, w)))) == [spot[1 - axis]]
    w[spot] = 0
    expected = by_definition(*(y.take(spot[1 - axis], 1 - axis) for y in (x, w)))
    assert sm.average(x, axis, w)[spot[1 - axis]] == pytest.approx(expected)
    with pytest.raises(ZeroDivisionError):
        sm.average(x, axis, np.zeros(50))


def test_awkward_values_and_awkward_weights(rng):
    def as_numpy_takes(y):
        return y.astype(float) if y.dtype == object else y

    for description, x in awkward.arrays(0.03):
        dtype = awkward.DTYPES[rng.integers(len(awkward.DTYPES))]
        layout = awkward.LAYOUTS[rng.choice(list(awkward.LAYOUTS))]
        for axis in awkward.axes(x.ndim):
            w, keepdims = layout(rng.integers(1, 9, x.shape).astype(dtype)), bool(rng.integers(2))
            if axis and rng.integers(2):
                w = rng.integers(1, 9, np.take(x.shape, np.atleast_1d(axis))).astype(dtype)
            got, total = sm.average(x, axis, w, True, keepdims=keepdims)
            theirs = np.average(as_numpy_takes(x), axis, as_numpy_takes(w), True, keepdims=keepdims)
            for ours, expected in zip((got, total), theirs, strict=True):
                assert type(ours) is type(expected), description
                assert (ours.shape, ours.dtype) == (expected.shape, expected.dtype), description
            np.testing.assert_allclose(total, theirs[1], np.finfo(total.dtype).eps * 50)
            if x.ndim:
                if w.shape != x.shape:
                    spread = np.moveaxis(every := np.empty(x.shape), axis, range(-w.ndim, 0))
                    spread[...], w = w, every
                rows, weights = (awkward.samples(y, axis)[1] for y in (x, w))
                i, tolerance = rng.integers(len(rows)), max(float(np.finfo(got.dtype).eps), 1e-11)
                expected = pytest.approx(by_definition(rows[i], weights[i]), tolerance, tolerance)
                assert np.ravel(got)[i] == expected, description


def test_without_weights_it_is_the_mean(rng):
    x = rng.lognormal(size=(4, 30)).astype(np.float32)
    assert sm.average(x, center="split") == sm.mean(x, center="split")
    x[0, :3] = np.nan
    value, count = sm.average(x, 1, returned=True, nan_policy="omit")
    assert np.array_equal(value, sm.nanmean(x, 1))
    assert (list(count), count.dtype) == ([27, 30, 30, 30], np.float32)


@pytest.mark.parametrize("factor", [1e-305, 1e-70, 3, 1e70, 1e305])
def test_the_scale_of_the_weights_does_not_matter(rng, factor):
    x, w = rng.lognormal(size=(2, 2, 50)) * np.reshape(
        [1e-30 if factor < 1 else 1e30, 1], (2, 1, 1)
    )
    expected = [by_definition(*pair) for pair in zip(x, w, strict=True)]
    np.testing.assert_allclose(sm.average(x, 1, w * [[factor], [1]]), expected, rtol=1e-11)
    np.testing.assert_allclose(sm.average(x[0], 0, w[0] * factor), expected[0], rtol=1e-11)
    np.testing.assert_allclose(sm.average(x, 1, np.full(50, factor)), sm.mean(x, 1), rtol=1e-11)


def test_rows_that_are_left_out_may_hold_anything(rng):
    x, w, used = *rng.lognormal(size=(2, 3, 40)), rng.random((3, 40)) < 0.7
    holed, bad = np.where(used, x, np.nan), np.where(used, w, np.nan)
    expected = [by_definition(*pair) for pair in zip(x, w * used, strict=True)], (w * used).sum(1)
    for a, weights, options in [
        (holed, w * used, {"nan_policy": "raise"}),
        (holed, bad, {"where": used}),
        (holed, w, {"nan_policy": "omit"}),
        (holed.astype(object), bad, {"nan_policy": "omit"}),
        (np.ma.masked_invalid(holed), np.ma.masked_invalid(bad), {}),
    ]:
        np.testing.assert_allclose(sm.average(a, 1, weights, True, **options), expected)
    np.testing.assert_allclose(sm.average(holed[0], 0, (w * used)[0]), expected[0][0])


def test_nan_infinities_and_empty_slices(rng):
    x, w = rng.lognormal(size=(2, 30))
    for wild in (np.inf, 1e300):
        x[0] = wild
        assert sm.average(x, weights=w) == pytest.approx(by_definition([1e30, *x[1:]], w))
    x[:5] = np.inf
    assert sm.average(x, weights=w) == np.inf
    x[0] = np.nan
    assert np.isnan(sm.average(x, weights=w))
    with pytest.raises(ValueError, match="contains NaN"):
        sm.average(x, weights=w, nan_policy="raise")
    with pytest.warns(RuntimeWarning, match="empty slice"):
        assert np.isnan(sm.average(x, weights=w, where=False))
    assert sm.average(np.ma.array(x, mask=True), weights=w) is np.ma.masked


@pytest.mark.parametrize("axis", [None, 0])
def test_a_masked_array_without_a_mask_keeps_its_kind(rng, axis):
    x, w = rng.lognormal(size=(2, 30, 40))
    got = sm.average(np.ma.array(x), axis, w)
    assert type(got) is type(np.ma.average(np.ma.array(x), axis, w))
    assert np.array_equal(got, sm.average(x, axis, w))


def test_timedeltas():
    seconds, w = np.array([100, 300, 200, 500, 400]), [1, 2.5, 1, 3, 1]
    expected = np.timedelta64(round(by_definition(seconds, w)), "s")
    assert sm.average(seconds.astype("m8[s]"), weights=w, returned=True) == (expected, 8.5)


@pytest.mark.parametrize(
    ("shape", "axis", "weights"),
    [
        ((3,), None, np.zeros(3)),
        ((0,), None, np.zeros(0)),
        ((2, 0), 1, np.zeros(0)),
        ((2, 2), 1, np.array([[1, 2], [0, 0]])),
        ((2, 3), None, np.ones(3)),
        ((2, 3), 0, np.ones(3)),
        ((2, 3), 1, np.ones((1, 3))),
        ((2, 3), (1, 0), np.ones((3, 1))),
        ((2, 3), 2, np.ones(3)),
        ((3,), 1, np.ones(3)),
        ((3,), None, 2.0),
    ],
)
def test_numpys_errors(shape, axis, weights):
    with pytest.raises((ZeroDivisionError, TypeError, ValueError)) as theirs:
        np.average(np.ones(shape), axis, weights)
    with pytest.raises(theirs.type):
        sm.average(np.ones(shape), axis, weights)


@pytest.mark.parametrize("bad", [-1e-300, -np.inf, np.inf, np.nan])
@pytest.mark.parametrize("n", [1, 4, 5000])
def test_bad_weights_are_refused(n, bad):
    w = np.ones(n)
    w[n // 2] = bad
    for x in (np.ones(n), np.ones((3, n))):
        with pytest.raises(ValueError, match=f"weights must be finite and at least 0, got {bad}"):
            sm.average(x, -1, w)


@pytest.mark.parametrize("weights", [["a", "b"], [1j, 2], [1, None], np.array([1, 2], "m8[s]")])
def test_weights_that_are_not_numbers(weights):
    with pytest.raises((TypeError, ValueError), match="weights must"):
        sm.average(np.ones(2), weights=weights)


def test_options_that_have_no_weighted_meaning():
    with pytest.raises(TypeError, match="'variance' does not go with weights"):
        sm.average([1, 2], weights=[1, 2], variance=1)


@pytest.mark.parametrize("axis", [None, 0, 1])
def test_no_product_array_and_no_bit_from_threads(rng, axis):
    x, w = rng.random((2, 1500, 1500))
    tracemalloc.start()
    got = sm.average(x, axis, w, workers=1)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < x.nbytes / 50
    assert np.array_equal(got, sm.average(x, axis, w, workers=2))


def test_weights_that_are_counts_get_a_warning():
    x, counts = np.arange(1.0, 6), np.array([40, 10, 30, 120, 800])
    table, lost = np.tile(x, (64, 1)), "over half of the weight.*np.average"
    among_others = np.vstack([np.ones((63, 5)), counts])
    for call in (
        lambda: sm.average(x, weights=counts),
        lambda: sm.average(list(x), weights=list(counts)),
        lambda: sm.average(table, 1, counts),
        lambda: sm.average(table, 1, among_others),
        lambda: sm.average(table.T.copy(), 0, among_others.T.copy()),
        lambda: sm.group_mean(x, [0] * 5, weights=counts),
    ):
        with pytest.warns(RuntimeWarning, match=lost) as caught:
            call()
        assert len(caught) == 1
    da = pytest.importorskip("dask.array")
    with pytest.warns(RuntimeWarning, match=lost):
        sm.average(da.from_array(x, 2), weights=counts).compute()


@pytest.mark.parametrize("axis", [0, 1])
def test_the_warning_comes_just_when_half_is_lost(axis):
    weights = np.tile(np.linspace(1, 2, 40), (40, 1))
    for largest in np.arange(50, 75, 3):
        weights[7, -1] = largest
        is_lost = sm.mean(weights[7]) < weights[7].mean() / 2
        with warnings.catch_warnings(record=True, action="always") as caught:
            sm.average(np.ones((40, 40)), axis, weights if axis else weights.T.copy())
        assert len(caught) == is_lost
    assert is_lost


@pytest.mark.parametrize("gentle", [False, True])
@pytest.mark.parametrize("weight_power", [-1040, -900, -90, 0, 30, 900])
@pytest.mark.parametrize("value_power", [-1010, -500, 0, 500, 1015])
def test_values_and_weights_of_every_magnitude(rng, value_power, weight_power, gentle):
    for n in (3, 30):
        x, w = rng.uniform(-100, 100, (n, 9)), rng.integers(1, 9, n).astype(float)
        expected = [np.average(c, weights=w) if gentle else by_definition(c, w) for c in x.T]
        x, w = np.ldexp(x, value_power), np.ldexp(w, weight_power)
        for got in (
            sm.average(x, 0, w, gentle=gentle),
            [sm.average(column, weights=w, gentle=gentle) for column in x.T],
            sm.group_mean(x, np.zeros(n), weights=w, gentle=gentle)[1][0],
        ):
            np.testing.assert_allclose(np.ldexp(got, -value_power), expected, 1e-9)


@pytest.mark.parametrize("gentle", [False, True])
def test_products_beyond_the_range_of_float64(gentle):
    most = np.finfo(float).max
    for x, weight in (([1e300, 2e300, 3e300], 1e9), ([-most, 0.0, most], 3.0)):
        assert sm.average(x, weights=[weight] * 3, gentle=gentle) == pytest.approx(x[1], abs=1e293)
