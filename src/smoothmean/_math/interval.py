"""An interval for the true mean, from a sample's moments and range."""

import math
from typing import Any, NamedTuple

import numpy as np

from smoothmean._math.student import critical_value
from smoothmean._util.types import Floats

# The allowance's constant and powers were fitted by simulation, to the least widths that cover 90%
# on the skewed populations of bench/populations.py. Its HELD_OUT populations had no part in that.
_ALLOWANCE = 1200
_FULL_ALLOWANCE_UP_TO = 100


class Sample(NamedTuple):
    n: Floats
    mean: Floats
    deviation: Floats  # with ddof = 1
    skewness: Floats  # with ddof = 0
    least: Floats  # NaN if unknown, and so is the greatest
    greatest: Floats


def _hall(g: Floats, q: Floats) -> Any:
    """−h(−q) of Hall (1992), in a form that keeps its digits as g nears 0."""
    root = np.cbrt(1 - g * (q + g / 6))
    return 3 * (q + g / 6) / (1 + root + root * root)


def _allowance(g: Floats, r: Floats, n: Floats, z: float) -> Floats:
    """For values larger than any that the sample happened to catch.

    r is the standard error over the mean's distance from the sample's other end. Two-valued data
    has g < r, so only skewness beyond r is a sign of a tail.
    """
    r = np.where(np.isnan(r), 0.6 * np.abs(g), r)  # the r that gives the most
    size = _ALLOWANCE * z * z / np.sqrt(np.maximum(n, _FULL_ALLOWANCE_UP_TO))
    return np.where(g > r, size * r * np.sqrt(r) * (g - r), 0)


def ends(sample: Sample, confidence: float) -> tuple[Floats, Floats]:
    """The whole line if the sample has one value, or an infinite one."""
    n, mean = sample.n, sample.mean
    error, g = sample.deviation / np.sqrt(n), sample.skewness / np.sqrt(n)
    q, z = critical_value(confidence, n - 1), critical_value(confidence, math.inf)

    def reach(g: Floats, distance: Floats) -> Any:
        return error * (np.maximum(_hall(g, q), q) + _allowance(g, error / distance, n, z))

    bounded = np.isfinite(error)
    return (
        np.where(bounded, mean - reach(-g, sample.greatest - mean), -np.inf),
        np.where(bounded, mean + reach(g, mean - sample.least), np.inf),
    )
