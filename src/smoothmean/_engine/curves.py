"""The paper's formula is value = c + s·Σ F_W / (n·G). This says how a pass is to evaluate it."""

from functools import lru_cache
from typing import Any, Literal, NamedTuple, Required, Self, TypeAlias, TypedDict

import numpy as np

from smoothmean._core.passes import Curve
from smoothmean._engine.slices import Slices
from smoothmean._math.noise import Bernoulli, Noise, Normal, StudentT, Weibull
from smoothmean._util.types import PerSlice

# A table costs a few thousand exact evaluations, which a loop over samples of this size repays
# within about a hundred calls. Whether one is used depends on the input alone, never on what is
# cached, so that equal calls give equal bits.
VALUES_WORTH_A_TABLE = 64
# An additive table suits one scale only, or costs ten times as much if it suits them all.
VALUES_WORTH_AN_ADDITIVE_TABLE = 16384
# From this length on, a slice with its own size of noise is quicker with polynomials of its own.
OWN_FIT_FROM = 8192

# What stands in for the exact loop: nothing; the polynomials near 0, where nearly all of a long
# sample lies; those and a table for the rest; or a table for additive noise of any size.
Polynomials: TypeAlias = Literal["none", "cores", "table", "tails"]


class Extent(NamedTuple):
    """All that the choice of a pass depends on, of the data. The fields are those of `Slices`."""

    size: int
    total: int
    longest: float
    n: PerSlice

    @classmethod
    def of(cls, slices: Slices) -> Self:
        return cls(slices.size, slices.total, slices.longest(), slices.count())

    @classmethod
    def of_one_sample(cls, n: int) -> Self:
        return cls(1, n, float(n), float(n))


class Smoothing(TypedDict, total=False):
    """The arguments of `Slices.smooth`, but for the center. csrc/passes/smooth.h explains them."""

    curve: Required[Curve]
    width: Required[PerSlice]
    factor: float
    squared: bool
    gain: float
    noise_size: PerSlice
    may_be_rough: bool


class _SendableCurve(Curve):
    """Pickles as the arguments of `_curve`, so that a Dask worker builds its own, once."""

    arguments: tuple[Any, ...] | None = None

    def __reduce__(self) -> str | tuple[Any, ...]:
        return "_PSI" if self.arguments is None else (_curve, self.arguments)


_PSI = _SendableCurve()


@lru_cache(maxsize=64)
def _curve(
    noise: Normal | Weibull | StudentT, shift: float, spread: float, polynomials: Polynomials
) -> Curve:
    curve = _SendableCurve(noise._law(unit_scale=True), noise.additive, shift, spread, polynomials)
    curve.arguments = noise, shift, spread, polynomials
    return curve


def at_scale(
    extent: Extent, noise: Noise, log_delta: float, root_moment: PerSlice, scale: PerSlice
) -> Smoothing:
    """`root_moment` is the √m₂ from which `scale` came; additive Normal noise depends on it."""
    if isinstance(noise, Bernoulli) or not noise.additive:
        return multiplicative(extent, noise, log_delta, scale)
    terms = noise._perturbation(log_delta, root_moment)
    noise_size: Any = np.divide(terms.spread, scale)
    polynomials: Polynomials

    # If all slices have one size of noise, a curve for just that size is the quickest.
    is_shared = noise_size.ndim == 0 and 0 < noise_size < np.inf
    are_many = extent.size > 1 and extent.total >= VALUES_WORTH_AN_ADDITIVE_TABLE
    are_long = extent.longest >= OWN_FIT_FROM
    if is_shared and (are_many or are_long):
        polynomials = "table" if are_many else "cores"
        curve = _curve(noise, terms.drift * noise_size, noise_size, polynomials)
        return {"curve": curve, "width": scale}

    # Else the pass resizes one curve for each slice, and fits polynomials itself to a long one.
    # Student's exact loop is ten times as slow as the others, so its table pays much sooner.
    enough = VALUES_WORTH_A_TABLE if isinstance(noise, StudentT) else VALUES_WORTH_AN_ADDITIVE_TABLE
    polynomials = "tails" if extent.total >= enough and not are_long else "none"
    curve = _curve(noise, terms.drift, 1.0, polynomials)
    return {"curve": curve, "width": scale, "noise_size": noise_size}


def multiplicative(
    extent: Extent,
    noise: Noise,
    log_delta: float,
    width: PerSlice,
    factor: float = 1.0,
    squared: bool = False,
) -> Smoothing:
    """The scale is factor·width, or factor·√width if `squared`."""
    if isinstance(noise, Bernoulli):
        # F_W = θ·ψ, and the gain θ cancels.
        return {"curve": _PSI, "width": width, "factor": factor, "squared": squared}
    # Dividing both the noise and the scale by √(E ε²) changes nothing, and puts every curve's
    # bend near u = 1, where the tables are.
    drift, spread, gain, rms, _ = map(float, noise._perturbation(log_delta, 1.0))
    worth_it = extent.total >= VALUES_WORTH_A_TABLE
    return {
        "curve": _curve(noise, drift * spread / rms, spread / rms, "table" if worth_it else "none"),
        "width": width,
        "factor": factor / rms,
        "squared": squared,
        "gain": gain / rms,
    }
