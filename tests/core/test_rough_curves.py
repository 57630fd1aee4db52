"""Self-tuned multiplicative noise on columns of float32, which takes float32 arithmetic."""

import numpy as np
import plain
import pytest

import smoothmean as sm
from smoothmean._core import passes

pytestmark = pytest.mark.usefixtures("instruction_set")

NOISES = [
    *(sm.Normal(), sm.Weibull(), sm.StudentT()),
    *(sm.Weibull(shape) for shape in (1, 1.9, 3, 4)),
    *(sm.StudentT(df, alpha) for df, alpha in [(5.001, -2), (1000, 5), (8, 0.01)]),
]


def assert_within_a_millionth_of_the_knee(got, x, **options):
    """Of the exact loop's value, beside the rounding of that value to float32."""
    assert got.dtype == np.float32
    default = {name: value for name, value in options.items() if name != "noise"}
    for value, column in zip(got, x.T, strict=True):
        knee = np.sqrt(2) * plain.estimate(column, **default).scale
        exact = plain.estimate(column, **options).value
        assert abs(float(value) - exact) <= 1e-6 * knee + abs(float(np.spacing(value))) / 2


def columns_of_each_kind(rng, n):
    wild = rng.normal(size=(n, 8))
    wild[0] = [5, -20, 1e3, -1e6, 1e19, -1e25, 3e38, np.inf if n > 4 else 9]  # few withstand none
    kinds = [
        rng.standard_t(1.5, (n, 16)),
        rng.lognormal(0, 2, (n, 8)),
        rng.integers(0, 2, (n, 4)),
        rng.normal([1e2, -1e4, 1e6, 1e7], size=(n, 4)),
        rng.standard_t(3, (n, 8)) * [1e-42, 1e-37, 1e-36, 1e-20, 1e20, 1e32, 1e33, 1e36],
        np.full((n, 1), 0.1),
        wild,
    ]
    return np.hstack(kinds).astype(np.float32)


@pytest.mark.parametrize("noise", ["mult_g", "mult_w", "mult_s"])
@pytest.mark.parametrize("n", [3, 13, 48])
@pytest.mark.parametrize("options", [{}, {"outliers": 24}, {"center": 0.1}], ids=str)
def test_the_error_is_below_a_millionth_of_the_knee(rng, noise, n, options):
    x = columns_of_each_kind(rng, n)
    options = {"noise": noise, **options}
    got = sm.mean(np.tile(x, 20), 0, **options)  # enough values for polynomials
    assert_within_a_millionth_of_the_knee(got[-x.shape[1] :], x, **options)


def test_columns_that_are_summed_in_several_segments(rng):
    x = rng.standard_t(2, (passes.KERNEL_SIZES["segment"] + 5, 33)).astype(np.float32)
    assert_within_a_millionth_of_the_knee(sm.mean(x, 0, noise="mult_g"), x, noise="mult_g")


@pytest.mark.parametrize("noise", NOISES, ids=str)
@pytest.mark.parametrize("delta", [0.4, 0.01, 1e-12])
def test_each_value_keeps_the_tolerance_that_this_promise_rests_on(noise, delta):
    """The mean clipped distance is at most 0.71 of the knee, so 1e-6 of each is enough."""
    drift, spread, gain, rms, _ = noise._perturbation(-np.log(delta), 1.0)
    shift, spread, slope = drift * spread / rms, spread / rms, gain / rms
    curve = passes.Curve(noise._law(unit_scale=True), False, shift, spread, "table")
    sizes = np.concatenate([np.linspace(0, 8, 2000), np.geomspace(1e-20, 1e30, 1000)])
    u = (sizes * (-1) ** np.arange(len(sizes))).astype(np.float32)
    # A column of one value, with center 0 and scale 1, gives the curve itself.
    got = passes.Slices(u[:, None], 1).smooth(
        curve, 0.0, 1.0, may_be_rough=True, out=np.empty_like(u)
    )
    u = u.astype(float)
    law = sm.Weibull(noise.shape, 1.0) if isinstance(noise, sm.Weibull) else noise
    error = np.abs(got - sm.expected_psi(u * shift, u * spread, law))
    assert np.all(error <= 1e-6 * abs(slope) * np.minimum(np.abs(u), np.sqrt(2)))


@pytest.mark.parametrize("noise", ["mult_g", "mult_w", "mult_s"])
def test_only_self_tuned_float32_results_are_rough(rng, noise):
    x = rng.standard_t(3, (48, 256)).astype(np.float32)

    def is_rough(**options):
        wide = sm.mean(x, 0, np.float64, noise=noise, **options)
        plain.assert_matches(wide[0], x[:, 0], 1e-12, noise=noise, **options)
        return np.any(sm.mean(x, 0, noise=noise, **options) != wide.astype(np.float32))

    assert is_rough()
    assert not is_rough(second_moment=3.0)


def test_nan_spoils_its_own_column_only(rng):
    x = rng.standard_t(3, (13, 200)).astype(np.float32)
    clean = sm.mean(x, 0, noise="mult_g")
    spoiled = np.arange(13) * 15
    x[np.arange(13), spoiled] = clean[spoiled] = np.nan
    np.testing.assert_array_equal(sm.mean(x, 0, noise="mult_g"), clean)


def test_the_bits_do_not_depend_on_the_workers(rng):
    x = np.tile(rng.standard_t(3, (50, 1001)).astype(np.float32), (45, 1))
    one, two = (sm.mean(x, 0, noise="mult_w", workers=workers) for workers in (1, 2))
    np.testing.assert_array_equal(one, two)
