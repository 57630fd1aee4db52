"""The paper's formula, value = c + s·Σ F_W / (n·G), once the center and the scale are chosen."""

from functools import lru_cache
from typing import Any

import numpy as np

from smoothmean._core.passes import Curve
from smoothmean._engine.slices import Slices
from smoothmean._math.noise import Bernoulli, Noise, Normal, StudentT, Weibull
from smoothmean._util.types import Floats, PerSlice

# A table costs a few thousand exact evaluations. Whether one is used depends on the input alone,
# never on what is cached, so that equal calls give equal bits.
VALUES_WORTH_A_TABLE = 2048
# An additive table suits one scale only, or costs ten times as much if it suits them all.
VALUES_WORTH_AN_ADDITIVE_TABLE = 16384
# Student's exact loop is ten times as slow as the others, so one of its tables repays a loop over
# short samples within a few hundred calls.
VALUES_WORTH_A_STUDENT_TABLE = 64
# From this length on, a slice with its own size of noise is quicker with polynomials of its own.
OWN_FIT_FROM = 8192


class _SendableCurve(Curve):
    """Pickles as the arguments of `_curve`, so that a Dask worker builds its own, once."""

    arguments: tuple[Any, ...] | None = None

    def __reduce__(self) -> str | tuple[Any, ...]:
        return "_PSI" if self.arguments is None else (_curve, self.arguments)


_PSI = _SendableCurve()


@lru_cache(maxsize=64)
def _curve(
    noise: Normal | Weibull | StudentT,
    shift: float,
    spread: float,
    table: bool,
    any_size: bool = False,
) -> Curve:
    curve = _SendableCurve(
        noise._law(unit_scale=True), noise.additive, shift, spread, table, any_size
    )
    curve.arguments = noise, shift, spread, table, any_size
    return curve


def _is_worth_a_table(slices: Slices, noise: Noise, usual: int) -> bool:
    return slices.total >= (VALUES_WORTH_A_STUDENT_TABLE if isinstance(noise, StudentT) else usual)


def noisy_mean(
    slices: Slices,
    noise: Noise,
    log_delta: float,
    center: PerSlice,
    root_moment: PerSlice,
    scale: PerSlice,
) -> Floats:
    """`root_moment` is the √m₂ from which `scale` came; additive Normal noise depends on it."""
    if isinstance(noise, Bernoulli) or not noise.additive:
        return multiplicative_mean(slices, noise, log_delta, center, scale)
    terms = noise._perturbation(log_delta, root_moment)
    size: Any = np.divide(terms.spread, scale)
    shared = size.ndim == 0 and 0 < size < np.inf and slices.size > 1
    if shared and slices.total >= VALUES_WORTH_AN_ADDITIVE_TABLE:
        return slices.smooth(_curve(noise, terms.drift * size, size, True), center, scale)
    worth_it = _is_worth_a_table(slices, noise, VALUES_WORTH_AN_ADDITIVE_TABLE)
    table = worth_it and slices.longest() < OWN_FIT_FROM
    curve = _curve(noise, terms.drift, 1.0, table, True)
    return slices.smooth(curve, center, scale, noise_size=size)


def multiplicative_mean(
    slices: Slices,
    noise: Noise,
    log_delta: float,
    center: PerSlice,
    width: PerSlice,
    factor: float = 1.0,
    squared: bool = False,
    may_be_rough: bool = False,
) -> Floats:
    """The scale is factor·width, or factor·√width if `squared`.

    With `may_be_rough`, float32 results may come from float32 arithmetic; see csrc/math/curve.h.
    """
    if isinstance(noise, Bernoulli):
        # F_W = θ·ψ, and the gain θ cancels.
        return slices.smooth(_PSI, center, width, factor=factor, squared=squared)
    # Dividing both the noise and the scale by √(E ε²) changes nothing, and puts every curve's
    # bend near u = 1, where the tables are.
    drift, spread, gain, rms, _ = map(float, noise._perturbation(log_delta, 1.0))
    table = _is_worth_a_table(slices, noise, VALUES_WORTH_A_TABLE)
    curve = _curve(noise, drift * spread / rms, spread / rms, table)
    return slices.smooth(
        curve,
        center,
        width,
        factor=factor / rms,
        squared=squared,
        gain=gain / rms,
        may_be_rough=may_be_rough,
    )
