"""The formulas for scales and bounds. `root_moment` is √m₂, which stays a float where m₂ would
not. Callers silence NumPy's warnings: an empty slice has n = 0."""

import math
from collections.abc import Callable
from functools import lru_cache, wraps
from typing import Any, TypeVar, cast

import numpy as np

from smoothmean._math.noise import Noise
from smoothmean._util.types import PerSlice

Formula = TypeVar("Formula", bound=Callable[..., Any])


def root(moment: Any) -> Any:
    return math.sqrt(moment) if type(moment) is float else np.sqrt(moment, dtype=np.float64)


def _hypot(a: PerSlice, b: PerSlice) -> Any:
    """np.hypot, at a tenth of its cost wherever the squares stay within float64."""
    length = np.sqrt(np.square(a) + np.square(b))
    return length if ((length > 1e-150) & (length < 1e150)).all() else np.hypot(a, b)


def _remembering_scalars(formula: Formula) -> Formula:
    """On one sample, NumPy's scalar arithmetic would cost as much as reading 100,000 values."""
    remembered = lru_cache(maxsize=256)(formula)

    @wraps(formula)
    def either(*arguments: Any) -> Any:
        try:
            return remembered(*arguments)
        except TypeError:  # an array has no hash
            return formula(*arguments)

    return cast(Formula, either)


@_remembering_scalars
def scale(noise: Noise, log_delta: float, n: PerSlice, root_moment: PerSlice) -> Any:
    """s = √(n·E / (2(K + L))), and 0 for a moment of 0."""
    terms = noise._perturbation(log_delta, root_moment)
    per_energy = np.sqrt(n / (2 * (terms.entropy + log_delta)))
    if noise.additive:
        return _hypot(root_moment, terms.rms) * per_energy * (root_moment != 0)
    return terms.rms * per_energy * root_moment


@_remembering_scalars
def bound(noise: Noise, log_delta: float, n: PerSlice, root_moment: PerSlice) -> Any:
    """E / (s·|G|), and 0 for a moment of 0."""
    terms = noise._perturbation(log_delta, root_moment)
    per_energy = np.sqrt(np.divide(2 * (terms.entropy + log_delta), n))
    if noise.additive:
        return np.where(root_moment == 0, 0.0, np.hypot(root_moment, terms.rms) * per_energy)[()]
    return terms.rms / abs(terms.gain) * per_energy * root_moment


def first_part(split: float, n: PerSlice) -> Any:
    """m = ⌊split·n⌋."""
    return float(math.floor(split * n)) if type(n) is float else np.floor(split * n)


@_remembering_scalars
def catoni_scale(log_delta: float, n: PerSlice, deviation: PerSlice) -> Any:
    """Infinite for n ≤ 2L, where the estimate is the sample mean."""
    excess = np.subtract(n, 2 * log_delta)
    return np.where(excess > 0, n / np.sqrt(2 * log_delta * excess) * deviation, np.inf)[()]


@_remembering_scalars
def _bound_per_deviation(delta: float, n: PerSlice) -> Any:
    twice_log = -2 * math.log(delta)
    excess = np.subtract(n, twice_log)
    return np.where(excess > 0, np.sqrt(twice_log / excess), 1 / np.sqrt(2 * delta * n))[()]


def variance_bound(delta: float, n: PerSlice, deviation: PerSlice) -> Any:
    """Catoni's bound, or Chebyshev's for n ≤ 2L."""
    return _bound_per_deviation(delta, n) * deviation
