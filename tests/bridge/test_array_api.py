"""What smoothmean.torch.mean and smoothmean.jax.mean have in common.

JAX compiles once for each shape, type and option, so most samples here are rows of one shape, and
PyTorch alone goes through the cases that only vary the shared code.
"""

import math
from unittest import mock

import numpy as np
import plain
import pytest

import smoothmean as sm

ROWS, N = SHAPE = (12, 24)

every_float = pytest.mark.parametrize("dtype", [np.float32, np.float64])


class Torch:
    def __init__(self):
        self.torch = pytest.importorskip("torch")
        self.function = pytest.importorskip("smoothmean.torch").mean

    def mean(self, x, *arguments, **options):
        return self.function(self.torch.tensor(x), *arguments, **options).numpy()

    def gradient(self, x, **options):
        """Of each row's mean."""
        tensor = self.torch.tensor(x, requires_grad=True)
        self.function(tensor, -1, **options).sum().backward()
        return tensor.grad.numpy()


class TorchOnADevice(Torch):
    """PyTorch's own operations, which on the CPU serve only for transforms."""

    def __init__(self):
        super().__init__()
        function = self.function

        def without_the_core(*arguments, **options):
            with mock.patch("smoothmean.torch._mean.can_be_read", return_value=False):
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


@pytest.mark.parametrize("dtype", [np.bool_, np.uint8, np.int32])
def test_whole_numbers_give_float32(library, rng, dtype):
    x = (rng.integers(0, 250, SHAPE) * (rng.random(SHAPE) < 0.5)).astype(dtype)
    assert_equal_to_rounding(library.mean(x, -1), x.astype(np.float32))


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
    ],
)
def test_bad_arguments(library, arguments, options, error, message):
    with pytest.raises(error, match=message):
        library.mean(np.ones(SHAPE), *arguments, **options)


def test_complex_values_are_refused(library):
    with pytest.raises(TypeError, match="floating, integer or boolean"):
        library.mean(np.ones(3, np.complex64))
