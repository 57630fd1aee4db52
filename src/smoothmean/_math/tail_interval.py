"""An interval for the true mean that fits a law to each tail. See docs/reference/mathematics.md.

After Taddy, Lopes and Gardner (2016), the largest values exceed the next one by amounts that follow
a generalized Pareto law, and likewise the smallest. The mean of such a law is uncertain in a way
that the sample's standard error does not show.
"""

import numpy as np

from smoothmean._math.interval import Sample
from smoothmean._math.student import critical_value
from smoothmean._util.types import Floats

TAIL = 8  # values a side
FEWEST_VALUES = 20  # leaves a bulk between the two tails and their thresholds

# The prior is flat on the log of the mean excess, and on a shape from −1 (a uniform tail) to 0.8.
# That range and the stretch were chosen on the POPULATIONS of bench/populations.py, for the best
# coverage at which Normal data is at most 1.1 times as wide as by t. HELD_OUT had no part in it.
_SHAPES = np.arange(-0.95, 0.8, 0.1)[:, None]  # the middles of equal steps
_STRETCH = 2.5
# The edges of a grid for ln(true mean excess / that of the sample). Its quantiles are good to 2%.
_EDGES = np.linspace(-5, 7, 61)
_ROWS_AT_A_TIME = 32  # their grids stay in cache


def _posterior_quantiles(excesses: Floats, levels: Floats) -> Floats:
    """Of the true mean excess. Each row of `excesses` has a mean of 1, and gives one column."""
    scales = np.exp((_EDGES[:-1] + _EDGES[1:]) / 2) * (1 - _SHAPES)
    # The density of y is (1 + shape·y/scale)^(−1 − 1/shape) / scale, where that base is positive.
    bases = 1 + excesses.T[:, :, None, None] * (_SHAPES / scales)
    likelihoods = np.maximum(bases, 0, out=bases).prod(axis=0) ** (-1 - 1 / _SHAPES) / scales**TAIL
    masses = likelihoods.sum(axis=1)
    below = masses.cumsum(axis=1) - masses
    # The share of each cell of the grid that lies below the quantile.
    shares = (levels[:, None, None] * masses.sum(axis=1, keepdims=True) - below) / masses
    cells = np.fmin(np.fmax(shares, 0), 1).sum(axis=2)
    quantiles: Floats = np.exp(_EDGES[0] + cells * (_EDGES[1] - _EDGES[0]))
    return quantiles


def _reaches(excesses: Floats, confidence: float, q: Floats) -> tuple[Floats, Floats]:
    """How far the true sum of one tail's excesses may lie below the sample's, and above it."""
    by_t = q * np.sqrt(TAIL * excesses.var(axis=1))
    inward, outward = by_t.copy(), by_t.copy()
    # If half of the tail is tied with its threshold, as in conversions, no such law fits it.
    fitted = np.flatnonzero((excesses > 0).sum(axis=1) > TAIL // 2)
    levels = np.array([1 - confidence, 1 + confidence]) / 2
    for start in range(0, len(fitted), _ROWS_AT_A_TIME):
        rows = fitted[start : start + _ROWS_AT_A_TIME]
        sums = excesses[rows].sum(axis=1)
        low, high = sums * _posterior_quantiles(TAIL * excesses[rows] / sums[:, None], levels)
        # The posterior discounts a lone giant, and may then lie wholly below the sample's sum.
        inward[rows] = np.maximum(sums - low, 0)
        outward[rows] = np.maximum(high - sums, by_t[rows] / 2)
    return inward, outward


def tail_ends(
    sample: Sample, smallest: Floats, largest: Floats, confidence: float
) -> tuple[Floats, Floats]:
    """`smallest` and `largest` have TAIL + 1 ascending values of each sample, which must vary."""
    n, unit = sample.n, sample.deviation
    q = critical_value(confidence, n - 1)
    lower = (smallest[:, -1:] - smallest[:, :-1]) / unit[:, None]
    upper = (largest[:, 1:] - largest[:, :1]) / unit[:, None]
    # What the variance would be if each tail's values were all at their mean.
    between = 1 - TAIL * (lower.var(axis=1) + upper.var(axis=1)) / (n - 1)
    (lower_in, lower_out), (upper_in, upper_out) = (
        _reaches(excesses, confidence, q) for excesses in (lower, upper)
    )

    def reach(outward: Floats, inward: Floats, g: Floats) -> Floats:
        """Three independent errors add in squares. A skewed sample has likely missed more: g is
        near 1 if one value decides the mean, and fades as n grows."""
        error = np.sqrt(q * q * between / n + (outward / n) ** 2 + (inward / n) ** 2)
        stretched: Floats = unit * error * (1 + _STRETCH * np.maximum(g, 0) ** 2)
        return stretched

    g = sample.skewness / np.sqrt(n)
    return sample.mean - reach(lower_out, upper_in, -g), sample.mean + reach(upper_out, lower_in, g)
