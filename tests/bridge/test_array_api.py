"""What smoothmean.torch.mean and smoothmean.jax.mean have in common.

JAX compiles once for each shape, type and option, so most samples here are rows of one shape, and
PyTorch alone goes through the cases that only vary the shared code.
"""

import math
from unittest import mock

import devices
import numpy as np
import plain
import pytest

import smoothmean as sm
from smoothmean._util.warn import clipping_unreported

ROWS, N = SHAPE = (12, 24)

every_float = pytest.mark.parametrize("dtype", [np.float32, np.float64])


class Torch:
    device = "cpu"

    def __init__(self):
        self.torch = pytest.importorskip("torch")
        self.function = pytest.importorskip("smoothmean.torch").mean

    def mean(self, x, *arguments, **options):
        tensor = self.torch.tensor(x, device=self.device)
        return self.function(tensor, *arguments, **options).numpy(force=True)

    def gradient(self, x, **options):
        """Of each row's mean."""
        tensor = self.torch.tensor(x, device=self.device, requires_grad=True)
        self.function(tensor, -1, **options).sum().backward()
        return tensor.grad.numpy(force=True)


class TorchOnADevice(Torch):
    """PyTorch's own operations, which on the CPU serve only for transforms."""

    device = devices.TORCH

    def __init__(self):
        super().__init__()
        function = self.function

        def without_the_core(*arguments, **options):
            # Small as they are, the slices are merged as large ones would be.
            fewest = {"_FEWEST_MERGED_ON_THE_CPU": 0, "_FEWEST_MERGED_ELSEWHERE": 0}
            with (
                mock.patch("smoothmean.torch._routes.core.takes", return_value=False),
                mock.patch.multiple("smoothmean.torch._routes.portable", **fewest),
            ):
                return function(*arguments, **options)

        self.function = without_the_core


class Jax:
    def __init__(self):
        self.jax = pytest.importorskip("jax")
        self.function = pytest.importorskip("smoothmean.jax").mean

    def mean(self, x, *arguments, **options):
        with self.jax.enable_x64(True):
            return np.asarray(self.function(x, *arguments, **options))

    def gradient(self, x, **options):
        with self.jax.enable_x64(True):
            return np.asarray(self.jax.grad(lambda x: self.function(x, -1, **options).sum())(x))


@pytest.fixture(params=[Torch, TorchOnADevice, Jax])
def library(request):
    return request.param()


in_one_library = pytest.mark.parametrize("library", [Torch, TorchOnADevice], indirect=True)


def assert_equal_to_rounding(got, x, axis=-1, **options):
    """Within a few units of the last place of the values that count."""
    with clipping_unreported():  # only here: the means under test must not warn
        expected = sm.mean(x, axis, np.float64, **options)
        size = np.maximum(sm.mean(np.abs(x), axis, np.float64, **options), np.abs(expected))
    assert got.dtype == x.dtype and got.shape == np.shape(expected)
    # The core's own float64 sums are good to some dozens of units.
    assert np.all(np.abs(got - expected) <= max(4 * np.finfo(x.dtype).eps, 3e-14) * size)


def with_first(x, *values):
    x[:, : len(values)] = values
    return x


SAMPLES = {
    "Student": lambda rng: rng.standard_t(1.2, SHAPE),
    "log-normal": lambda rng: rng.lognormal(0, 4, SHAPE),
    "ties": lambda rng: rng.integers(0, 3, SHAPE),
    "two values": lambda rng: rng.choice([-1.0, 1.0], SHAPE),
    "rare events": lambda rng: rng.normal(size=SHAPE) * (rng.random(SHAPE) < 0.15),
    "constant bulk": lambda rng: with_first(np.ones(SHAPE), -7, -3, 4, 20),
    "huge offset": lambda rng: rng.standard_t(2, SHAPE) + 1e6,
    "near 1e30": lambda rng: rng.standard_t(2, SHAPE) * 1e30,
    "near 1e-30": lambda rng: rng.standard_t(2, SHAPE) * 1e-30,
    "outliers of 1e30": lambda rng: with_first(rng.normal(size=SHAPE), 1e30, -1e30),
    "1e30 among 1e-30": lambda rng: with_first(rng.normal(size=SHAPE) * 1e-30, 1e30, 2e30),
    "too many outliers": lambda rng: with_first(rng.normal(size=SHAPE), 1e30, 2e30, -3e30),
    "two infinities": lambda rng: with_first(rng.normal(size=SHAPE), math.inf, -math.inf),
}


@every_float
@pytest.mark.parametrize("sample", SAMPLES.values(), ids=SAMPLES)
def test_values_are_those_of_the_core(library, rng, sample, dtype):
    x = sample(rng).astype(dtype)
    assert_equal_to_rounding(library.mean(x, -1), x)


@pytest.mark.parametrize("sample", SAMPLES.values(), ids=SAMPLES)
def test_float32_derivatives_are_those_of_float64(library, rng, sample):
    x = sample(rng).astype(np.float32)
    gradient = library.gradient(x)
    np.testing.assert_allclose(gradient, library.gradient(x.astype(np.float64)), atol=1e-6)
    np.testing.assert_allclose(gradient.sum(axis=1), 1, atol=1e-6)


@in_one_library
@pytest.mark.parametrize("gentle", [False, True])
@pytest.mark.parametrize("offset", [2.0**20, -(2.0**40), 2.0**42], ids=str)
def test_an_offset_changes_no_derivative(library, rng, offset, gentle):
    """The values are on a grid that is coarse enough for the offset to be added exactly."""
    x = np.round(rng.standard_t(1.5, SHAPE) * 2**8) / 2**8
    x[0], x[1, 0] = rng.integers(0, 4, N), 500
    for some in (x, x[:3]):  # the C core reads the first by columns, and the second by rows
        expected = library.gradient(some, gentle=gentle)
        got = library.gradient(some + offset, gentle=gentle)
        np.testing.assert_allclose(got, expected, rtol=0, atol=1e-14)


@every_float
def test_the_ends_of_the_range(library, rng, dtype):
    limits = np.finfo(dtype)
    x = (rng.uniform(-1, 1, SHAPE) * limits.max).astype(dtype)
    x[0] = with_first(rng.uniform(0.9, 1, (1, N)), -1, -0.9) * limits.max
    x[1] = rng.uniform(1e3, 1e4, N) * limits.smallest_normal * 2**12
    assert_equal_to_rounding(library.mean(x, -1), x)
    np.testing.assert_allclose(library.gradient(x).sum(axis=1), 1, atol=1e-5)


@in_one_library
@pytest.mark.parametrize(
    "options",
    [
        {"delta": 0.4},  # nothing is trimmed
        {"delta": math.exp(-4 - 1e-9)},  # z − k is below float32's rounding of z
        {"outliers": 0.2},
        {"outliers": 1000},
    ],
    ids=str,
)
def test_options(library, rng, options):
    names = ["Student", "ties", "rare events", "constant bulk", "near 1e30"]
    x = np.concatenate([SAMPLES[name](rng) for name in names]).astype(np.float32)
    assert_equal_to_rounding(library.mean(x, -1, **options), x, **options)


@in_one_library
@pytest.mark.parametrize("n", [1, 2, 3, 4, 100_000])
def test_short_and_long_slices(library, rng, n):
    x = rng.lognormal(0, 2, (3, n)).astype(np.float32)
    assert_equal_to_rounding(library.mean(x, -1, outliers=1), x, outliers=1)


@in_one_library
@pytest.mark.parametrize("axis", [None, 0, (2, -3)], ids=str)
def test_axes(library, rng, axis):
    x = rng.standard_t(1.5, (7, 3, 5))
    got = library.mean(x, axis, True)
    assert got.shape == np.mean(x, axis, keepdims=True).shape
    assert_equal_to_rounding(got.squeeze(), x, axis)


def test_derivatives_are_the_slopes_of_the_plain_statement(library, rng):
    x, step = rng.standard_t(1.5, SHAPE), 1e-6
    x[0, 0], x[1, :2] = 1e9, math.inf
    slopes = [
        [plain.estimate(row + move).value - plain.estimate(row - move).value for move in moves]
        for row in x
        for moves in [step * np.eye(N)]
    ]
    gradient = library.gradient(x)
    np.testing.assert_allclose(gradient, np.array(slopes) / (2 * step), atol=1e-8)
    assert gradient[0, 0] == gradient[1, 0] == 0


@every_float
def test_constant_data_gives_its_value_and_equal_derivatives(library, dtype):
    values = np.array([0, 0.1, -7.3, 1e30, -1e-30, np.finfo(dtype).max] * 2, dtype)
    x = np.repeat(values[:, None], N, axis=1)
    np.testing.assert_array_equal(library.mean(x, -1), values)
    np.testing.assert_allclose(library.gradient(x), 1 / N, rtol=1e-6)
    np.testing.assert_allclose(library.gradient(with_first(x, 5))[:, 1:], 1 / (N - 1), rtol=1e-6)


def test_ties_share_their_derivative(library, rng):
    x, step = rng.integers(0, 6, SHAPE).astype(float), 1e-6
    for row, gradient in zip(x, library.gradient(x), strict=True):
        for value in set(row):
            tied = row == value
            rise = plain.estimate(row + step * tied).value - plain.estimate(row - step * tied).value
            np.testing.assert_allclose(gradient[tied], rise / (2 * step * tied.sum()), atol=1e-8)


@every_float
def test_nan_and_too_many_infinities_give_the_plain_mean_of_their_slice(library, rng, dtype):
    x = rng.normal(size=SHAPE).astype(dtype)
    x[0, 5] = x[1] = math.nan
    x[2, :3] = x[3] = math.inf
    x[4, :3] = math.inf, math.inf, -math.inf
    x[5], x[5, -3:] = np.finfo(dtype).max, -math.inf
    got = library.mean(x, -1)
    np.testing.assert_array_equal(got[:6], [np.nan, np.nan, np.inf, np.inf, np.nan, -np.inf])
    np.testing.assert_array_equal(got[:6], sm.mean(x[:6], -1))
    assert_equal_to_rounding(got[6:], x[6:])
    np.testing.assert_allclose(library.gradient(x)[:6], 1 / N, rtol=1e-6)


def test_empty_slices_and_no_slices(library):
    x = np.zeros((0, 3), np.float32)
    np.testing.assert_array_equal(library.mean(x, 0), np.full(3, np.nan, np.float32), strict=True)
    assert library.mean(x, 1).shape == (0,)


@in_one_library
def test_float16_is_summed_as_float32(library, rng):
    x = rng.uniform(3e4, 6e4, (3, 5000)).astype(np.float16)
    expected = sm.mean(x, -1, np.float64).astype(np.float16)
    np.testing.assert_array_equal(library.mean(x, -1), expected, strict=True)


@pytest.mark.parametrize("dtype", [np.uint8, np.int32])
def test_whole_numbers_give_float32(library, rng, dtype):
    x = (rng.integers(0, 250, SHAPE) * (rng.random(SHAPE) < 0.5)).astype(dtype)
    assert_equal_to_rounding(library.mean(x, -1), x.astype(np.float32))


@pytest.mark.parametrize("gentle", [False, True])
def test_booleans_give_their_plain_mean(library, gentle):
    x = np.arange(N) < np.arange(0, 2 * ROWS, 2)[:, None]
    got = library.mean(x, -1, True, gentle=gentle)
    assert got.dtype == np.float32
    np.testing.assert_allclose(got, x.mean(-1, keepdims=True), rtol=2e-7)


# The gentle mean.

GENTLE_SAMPLES = SAMPLES | {
    "an outlier among few events": lambda rng: with_first(np.zeros(SHAPE), 1, 2, 3, 4e3),
    "ratings": lambda rng: with_first(np.full(SHAPE, 5.0), 1, 1e4),
    "zeros": lambda rng: with_first(np.zeros(SHAPE), 1e30, -3),
}


def each_row(function, x, **options):
    return np.array([function(row[~np.isnan(row)], **options).value for row in x])


def assert_gentle(got, x, **options):
    """Within a few units of the last place of the values as they are counted."""
    found = [plain.gentle(row[~np.isnan(row)], **options) for row in x]
    error = np.abs(got - [one.value for one in found])
    size = np.array([np.abs(one.counted).mean() for one in found])
    assert got.dtype == x.dtype
    assert np.all(error <= max(8 * np.finfo(x.dtype).eps, 3e-14) * size)


@every_float
@pytest.mark.parametrize("sample", GENTLE_SAMPLES.values(), ids=GENTLE_SAMPLES)
def test_gentle_values_are_those_of_the_plain_statement(library, rng, sample, dtype):
    x = sample(rng).astype(dtype)
    assert_gentle(library.mean(x, -1, gentle=True), x)


def slopes_in_tied_groups(function, row, step=1e-6):
    """Each set of equal values moves as one, and its members share the slope."""
    slopes = np.zeros(len(row))
    for value in set(row[np.isfinite(row)]):
        tied = row == value
        up, down = (each_row(function, [row + move * tied])[0] for move in (step, -step))
        slopes[tied] = (up - down) / (2 * step * tied.sum())
    return slopes


def rows_for_each_reach(rng):
    """Values fade beyond three knees, beyond what few witnesses allow, and beyond ten centers."""
    x = rng.standard_t(3, SHAPE)
    x[0, 0], x[1, :2], x[2, :2], x[3, 0] = 50, (-40, 70), (90, 90), math.inf
    x[4:8] = 0
    x[4, :4], x[5, :5], x[6, :5] = (1, 2, 3, 400), (-1, -2, -2, -3, -300), (1, 2, 2, 90, 500)
    x[7, :6] = -0.1, -0.01, 1, 2, 3, 400
    x[8] = with_first(np.full((1, N), 5.0), 1, 90)
    x[9] = with_first(np.full((1, N), -2.0), -70, 30)
    x[10] = with_first(np.zeros((1, N)), 1)
    return x


def test_gentle_derivatives_are_the_slopes_of_the_plain_statement(library, rng):
    x = rows_for_each_reach(rng)
    gradient = library.gradient(x, gentle=True)
    # Moving the zeros of row 10 would give them a size to judge by, so there is no slope to take.
    for row, got in zip(x[:10], gradient, strict=False):
        np.testing.assert_allclose(got, slopes_in_tied_groups(plain.gentle, row), atol=1e-7)
        assert got[np.argmax(np.abs(row))] <= 0
    np.testing.assert_allclose(gradient[10:], 1 / N, rtol=1e-12)
    narrow = library.gradient(x.astype(np.float32), gentle=True)
    np.testing.assert_allclose(narrow, gradient, atol=2e-6)


def test_gentle_means_of_nan_and_infinities(library, rng):
    x = rng.normal(size=SHAPE)
    x[0, 5], x[1, :3], x[2, :3] = math.nan, -math.inf, (math.inf, math.inf, -math.inf)
    x[3] = with_first(np.zeros((1, N)), math.inf)  # among zeros, nothing is too far
    got = library.mean(x, -1, gentle=True)
    np.testing.assert_array_equal(got[:4], [np.nan, -np.inf, np.nan, np.inf])
    np.testing.assert_allclose(library.gradient(x, gentle=True), 1 / N, rtol=1e-12)


# Omitting NaN.


def with_every_count(x, rng):
    """The rows keep from 1 to all of their values, at random places."""
    x = np.concatenate([x, x], dtype=float)
    x[np.arange(N) > np.arange(N)[:, None]] = math.nan
    return rng.permuted(x, axis=1)


@pytest.mark.parametrize("gentle", [False, True])
def test_omitted_nan_leave_each_slice_its_own_budget(library, rng, gentle):
    for name in ["Student", "ties", "rare events", "near 1e-30", "outliers of 1e30"]:
        x = with_every_count(SAMPLES[name](rng), rng).astype(np.float32)
        got = library.mean(x, -1, gentle=gentle, nan_policy="omit")
        if gentle:
            assert_gentle(got, x)
        else:
            assert_equal_to_rounding(got, x, nan_policy="omit")


@in_one_library
@pytest.mark.parametrize(
    "options",
    [{"delta": 0.4}, {"delta": math.exp(-4 - 1e-9)}, {"outliers": 2}, {"outliers": 10**30}],
    ids=str,
)
def test_omitting_with_options(library, rng, options):
    x = with_every_count(SAMPLES["Student"](rng), rng).astype(np.float32)
    got = library.mean(x, -1, nan_policy="omit", **options)
    assert_equal_to_rounding(got, x, nan_policy="omit", **options)


def test_a_share_is_of_the_values_that_are_left(library, rng):
    """In floats, 0.29·100 falls short of 29, and in float32 it is not even near."""
    x = rng.lognormal(0, 2, (3, 120)).astype(np.float32)
    x[0, 100:] = x[1, 99:] = math.nan
    got = library.mean(x, -1, outliers=0.29, nan_policy="omit")
    assert_equal_to_rounding(got, x, outliers=0.29, nan_policy="omit")


@pytest.mark.parametrize("gentle", [False, True])
def test_omitted_values_have_no_derivative(library, rng, gentle):
    x = rows_for_each_reach(rng)[:10]
    x[:4, 7:], x[4:, 20:] = math.nan, math.nan
    x = np.vstack([x, np.full((2, N), math.nan)])
    x[11, :5] = math.inf, math.inf, 1, 2, 3  # too many for five values
    options = {"gentle": gentle, "nan_policy": "omit"}
    gradient = library.gradient(x, **options)
    for row, got in zip(x[:10], gradient, strict=False):
        expected = slopes_in_tied_groups(plain.gentle if gentle else plain.estimate, row)
        np.testing.assert_allclose(got, expected, atol=1e-7)
    np.testing.assert_array_equal(library.mean(x, -1, **options)[10:], [np.nan, np.inf])
    np.testing.assert_allclose(gradient[10:], ~np.isnan(x[10:]) / 5, rtol=1e-12)


@pytest.mark.parametrize(
    ("arguments", "options", "error", "message"),
    [
        ([2], {}, IndexError, "axis 2 is out of bounds"),
        ([-3], {}, ValueError, "axis -3 is out of bounds"),
        ([(0, -2)], {}, ValueError, "free of repeats"),
        ([1.0], {}, TypeError, "a tuple of integers"),
        ([True], {}, TypeError, "a tuple of integers"),
        ([0, 1], {}, TypeError, "keepdims? must be True or False"),
        ([], {"delta": 0.5}, ValueError, "delta must be"),
        ([], {"delta": "0.1"}, TypeError, "delta must be"),
        ([], {"outliers": -1}, ValueError, "outliers must be"),
        ([], {"outliers": 0.7}, ValueError, "outliers must be"),
        ([], {"gentle": 1}, TypeError, "gentle must be True or False"),
        ([], {"nan_policy": "raise"}, ValueError, "wait for the device"),
    ],
)
def test_bad_arguments(library, arguments, options, error, message):
    with pytest.raises(error, match=message):
        library.mean(np.ones(SHAPE), *arguments, **options)


def test_complex_values_are_refused(library):
    with pytest.raises(TypeError, match="floating, integer or boolean"):
        library.mean(np.ones(3, np.complex64))
