"""The noise families. Each states its own mean, mean square and relative entropy here; its
distribution is in the exact loop."""

from __future__ import annotations

import math
from dataclasses import dataclass
from types import ModuleType
from typing import TYPE_CHECKING, NamedTuple, TypeAlias

import numpy as np

from smoothmean._util import checks
from smoothmean._util.types import PerSlice

if TYPE_CHECKING:
    from smoothmean._core.exact import Law


class Perturbation(NamedTuple):
    """The noise ε = spread·(W + drift), where W follows the family's law at unit scale."""

    drift: float
    spread: PerSlice
    gain: float  # E ε if multiplicative, else 1
    rms: PerSlice  # √(E ε²)
    entropy: PerSlice  # K


def _exact_loop() -> ModuleType:
    # Imported late, because it loads SciPy.
    from smoothmean._core import exact

    return exact


def _settle(noise: Noise, **fields: object) -> None:
    """Stores checked fields as plain Python values, so that equal noises hash alike."""
    for name, value in fields.items():
        object.__setattr__(noise, name, value)


@dataclass(frozen=True)
class Bernoulli:
    """Multiplicative noise that is 1 with probability `theta`, else 0 (``mult_b``).

    Parameters
    ----------
    theta : float
        In (0, 1]. At 1 there is no noise, which is the default estimator.

    Raises
    ------
    ValueError
        If `theta` is out of range.

    Notes
    -----
    Its relative entropy is K = θ·ln 2θ + (1 − θ)·ln 2(1 − θ) [1], and 0 at θ = 1.

    References
    ----------
    1. M. J. Holland (2019), Distribution-robust mean estimation via smoothed random
       perturbations.

    Examples
    --------
    >>> import smoothmean as sm
    >>> print(sm.deviation_bound(1000, second_moment=1.0, noise=sm.Bernoulli(0.5)).round(3))
    0.136
    """

    theta: float = 1.0

    def __post_init__(self) -> None:
        _settle(self, theta=checks.real("theta", self.theta, "in (0, 1]", lambda p: 0 < p <= 1))

    @property
    def additive(self) -> bool:
        """False: this noise is always multiplicative."""
        return False

    def _perturbation(self, log_delta: float, root_moment: PerSlice) -> Perturbation:
        theta = self.theta
        entropy = 0.0 if theta == 1 else sum(p * math.log(2 * p) for p in (theta, 1 - theta))
        return Perturbation(0.0, 1.0, theta, math.sqrt(theta), entropy)


@dataclass(frozen=True)
class Normal:
    """Normal noise: N(1, 1/β) if multiplicative (``mult_g``), N(0, 1/β) if additive (``add_g``).

    Parameters
    ----------
    additive : bool
        Whether the noise is added to each value. If not, it multiplies it.

    Raises
    ------
    TypeError
        If `additive` is not a bool.

    Notes
    -----
    The precision is β = √(2·ln(1/δ)), divided by the root of the second moment if additive. The
    relative entropy is K = β/2 [1].

    References
    ----------
    1. M. J. Holland (2019), Distribution-robust mean estimation via smoothed random
       perturbations.

    Examples
    --------
    >>> import smoothmean as sm
    >>> print(sm.deviation_bound(1000, second_moment=1.0, noise=sm.Normal()).round(3))
    0.128
    """

    additive: bool = False

    def __post_init__(self) -> None:
        _settle(self, additive=checks.flag("additive", self.additive))

    def _perturbation(self, log_delta: float, root_moment: PerSlice) -> Perturbation:
        beta = math.sqrt(2 * log_delta)
        if self.additive:
            variance = np.divide(root_moment, beta)
            deviation = np.sqrt(variance)
            return Perturbation(0.0, deviation, 1.0, deviation, 0.5 / variance)
        return Perturbation(beta**0.5, beta**-0.5, 1.0, math.sqrt(1 + 1 / beta), beta / 2)

    def _law(self, unit_scale: bool) -> Law:
        law: Law = _exact_loop().normal()
        return law


@dataclass(frozen=True)
class Weibull:
    """Weibull noise W if multiplicative (``mult_w``), W − E W if additive (``add_w``).

    Parameters
    ----------
    shape : float
        In [0.5, 20].
    scale : float, optional
        Positive. By default it makes E W = 1 if multiplicative, and is 1 if additive.
    additive : bool
        Whether the noise is added to each value. If not, it multiplies it.

    Raises
    ------
    ValueError
        If `shape` or `scale` is out of range.

    Notes
    -----
    With shape k and scale σ, the relative entropy is K = σᵏ − k·ln σ − 1 if multiplicative, and 0
    if additive [1].

    References
    ----------
    1. M. J. Holland (2019), Distribution-robust mean estimation via smoothed random
       perturbations.

    Examples
    --------
    >>> import smoothmean as sm
    >>> print(sm.deviation_bound(1000, second_moment=1.0, noise=sm.Weibull(1.5)).round(3))
    0.116
    """

    shape: float = 2.0
    scale: float | None = None
    additive: bool = False

    def __post_init__(self) -> None:
        shape = checks.real("shape", self.shape, "in [0.5, 20]", lambda k: 0.5 <= k <= 20)
        _settle(self, shape=shape, additive=checks.flag("additive", self.additive))
        if self.scale is not None:
            # The relative entropy holds scale**shape, which must be a float.
            limit = 10 ** (300 / max(1 if self.additive else shape, 1))
            accepted = f"None or a number from 1e-300 to {limit:.3g}"
            scale = checks.real("scale", self.scale, accepted, lambda s: 1e-300 <= s <= limit)
            _settle(self, scale=scale)

    def _unit_moment(self, order: int) -> float:
        return math.gamma(1 + order / self.shape)

    def _sigma(self) -> float:
        return self.scale or (1.0 if self.additive else 1 / self._unit_moment(1))

    def _perturbation(self, log_delta: float, root_moment: PerSlice) -> Perturbation:
        sigma, mean, square = self._sigma(), self._unit_moment(1), self._unit_moment(2)
        if self.additive:
            return Perturbation(-mean, sigma, 1.0, sigma * math.sqrt(square - mean**2), 0.0)
        entropy = sigma**self.shape - self.shape * math.log(sigma) - 1
        return Perturbation(0.0, sigma, sigma * mean, sigma * math.sqrt(square), entropy)

    def _law(self, unit_scale: bool) -> Law:
        law: Law = _exact_loop().weibull(self.shape, 1.0 if unit_scale else self._sigma())
        return law


@dataclass(frozen=True)
class StudentT:
    """Student noise W + `alpha` if multiplicative (``mult_s``), W if additive (``add_s``).

    Parameters
    ----------
    df : float
        The degrees of freedom ν, in (5, 1000].
    alpha : float
        The shift between the noise and its prior. It must not be 0 if multiplicative.
    additive : bool
        Whether the noise is added to each value. If not, it multiplies it.

    Raises
    ------
    ValueError
        If `df` or `alpha` is out of range.

    Notes
    -----
    The relative entropy is at most K = (ν + 1)/2·(ln(1 + α²/ν) + 4|α|·p/(ν − 1)), where p is the
    density at 0 [1]. The multiplicative estimator is divided by α, so that it aims at the mean.

    References
    ----------
    1. M. J. Holland (2019), Distribution-robust mean estimation via smoothed random
       perturbations.

    Examples
    --------
    >>> import smoothmean as sm
    >>> print(sm.deviation_bound(1000, second_moment=1.0, noise=sm.StudentT()).round(3))
    0.182
    """

    df: float = 5.1
    alpha: float = 1.0
    additive: bool = False

    def __post_init__(self) -> None:
        additive = checks.flag("additive", self.additive)
        df = checks.real("df", self.df, "in (5, 1000]", lambda df: 5 < df <= 1000)
        accepted = "finite, and not 0 for multiplicative noise"
        alpha = checks.real("alpha", self.alpha, accepted, lambda a: additive or a != 0)
        _settle(self, df=df, alpha=alpha, additive=additive)

    def _perturbation(self, log_delta: float, root_moment: PerSlice) -> Perturbation:
        df, alpha = self.df, self.alpha
        peak = math.exp(math.lgamma((df + 1) / 2) - math.lgamma(df / 2)) / math.sqrt(df * math.pi)
        log_term = 2 * math.log(math.hypot(1, alpha / math.sqrt(df)))  # ln(1 + α²/ν)
        entropy = (df + 1) / 2 * (log_term + 4 * peak / (df - 1) * abs(alpha))
        deviation = math.sqrt(df / (df - 2))
        if self.additive:
            return Perturbation(0.0, 1.0, 1.0, deviation, entropy)
        return Perturbation(alpha, 1.0, alpha, math.hypot(alpha, deviation), entropy)

    def _law(self, unit_scale: bool) -> Law:
        law: Law = _exact_loop().student(self.df)
        return law


Noise: TypeAlias = Bernoulli | Normal | Weibull | StudentT

NO_NOISE = Bernoulli()
NAMED: dict[str, Noise] = {
    "mult_b": NO_NOISE,
    "mult_g": Normal(),
    "mult_w": Weibull(),
    "mult_s": StudentT(),
    "add_g": Normal(additive=True),
    "add_w": Weibull(additive=True),
    "add_s": StudentT(additive=True),
}


def as_noise(noise: object) -> Noise:
    if isinstance(noise, Noise):
        return noise
    if isinstance(noise, str) and noise in NAMED:
        return NAMED[noise]
    accepted = f"one of {', '.join(map(repr, NAMED))}, or a noise such as Weibull(shape=1.5)"
    error = ValueError if isinstance(noise, str) else TypeError
    raise error(checks.must_be("noise", accepted, noise))
