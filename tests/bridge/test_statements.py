"""The default and the gentle mean are each stated several times. This holds all to one definition.

docs/development/architecture.md lists the statements. A new one belongs in both lists.
"""

from unittest import mock

import devices
import numpy as np
import plain
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import smoothmean as sm

torch = pytest.importorskip("torch")
in_torch = pytest.importorskip("smoothmean.torch").mean
in_jax = pytest.importorskip("smoothmean.jax").mean

pytestmark = pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")

COLUMNS, DRAWN = 128, 8


def last_window(x, **options):
    """The first window of a bundle is fitted from its own summary, so a few others go before."""
    return sm.rolling_mean(np.vstack([x[-3:], x]), len(x), axis=0, **options)[-1]


def among_clean_columns(x, **options):
    """The screen serves only a wide array that is mostly clean, by a sample that these avoid."""
    wide = np.tile(np.linspace(-1, 1, len(x), dtype=np.float32)[:, None], 26_000)
    own = slice(100, 100 + x.shape[1])
    wide[:, own] = x
    return sm.mean(wide, 0, **options)[own]


def on_a_device(x, **options):
    return in_torch(torch.tensor(x, device=devices.TORCH), 0, **options).numpy(force=True)


def in_pytorchs_operations(x, **options):
    with (
        mock.patch("smoothmean.torch._routes.kernel.takes", return_value=False),
        mock.patch("smoothmean.torch._routes.core.takes", return_value=False),
    ):
        return on_a_device(x, **options)


# Each takes float32 columns. With many extremes, some reach a different statement than with few.
STATEMENTS = {
    "math/fit.c, sorted or unsorted": lambda x, **options: [
        sm.mean(column.copy(), **options) for column in x.T
    ],
    "simd/column_fit.h": lambda x, **options: sm.estimate(x, 0, **options).value,
    "simd/column_screen.h": among_clean_columns,
    "math/window_fit.c": last_window,
    "_engine/clipping.py": lambda x, **options: sm.soft_clip(x, 0, **options).mean(0, np.float64),
    "array_api, in PyTorch": in_pytorchs_operations,
    "array_api, in JAX": lambda x, **options: in_jax(x, 0, **options),
    "triton_kernels.py": on_a_device,
}


@st.composite
def columns(draw, n):
    """A few columns come value by value. The others mix tails, ties, zeros, offsets and scales."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32)))

    def each(*choices):
        return rng.choice(choices, COLUMNS)

    x = rng.standard_t(each(1, 2, 30), (n, COLUMNS)).clip(-1e4, 1e4)
    x = np.where(each(False, False, True), np.round(x), x)
    x *= rng.random(x.shape) < each(1, 1, 0.5, 3 / n)
    x += each(0, 0, 5, -1e3)
    x[rng.integers(n)] += each(0, 0, 30, -1e6)
    x *= each(1, 1, 1e-25, 1e25)
    values = st.integers(-(2**20), 2**20).map(lambda whole: whole / 64)
    x[:, :DRAWN] = draw(arrays(float, (n, DRAWN), elements=values))
    return x.astype(np.float32)


@pytest.mark.parametrize("gentle", [False, True])
@pytest.mark.parametrize(("n", "outliers"), [(4, 0), (14, 0), (60, 20)])
@settings(max_examples=4)
@given(data=st.data())
def test_every_statement_gives_the_same_values(kernel_launches, data, n, outliers, gentle):
    x = data.draw(columns(n))
    if gentle:
        found = [plain.gentle(column, outliers=outliers) for column in x.T]
        counted = np.transpose([one.counted for one in found])
        faded = np.where(counted == x, 0, counted - [one.center for one in found])
        # A value that fades may count as Q⁵/S⁸ of two sums, and so has 13 times their error.
        size = np.mean(np.abs(counted) + 13 * np.abs(faded), axis=0)
    else:
        found = [plain.estimate(column, outliers=outliers) for column in x.T]
        size = np.array([abs(one.center) + one.scale for one in found])
    expected = np.array([one.value for one in found])

    kernel_launches.clear()
    for name, statement in STATEMENTS.items():
        got = np.asarray(statement(x, outliers=outliers, gentle=gentle))
        # The results are float32, and so are the sums on devices.
        is_off = ~(np.abs(got - expected) <= 1e-6 * size)
        assert not is_off.any(), f"{name}: {got[is_off]}, not {expected[is_off]}, of {x.T[is_off]}"
    assert kernel_launches == ([] if outliers else ["means_of"])
