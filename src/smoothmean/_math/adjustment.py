"""Turns the moments of an experiment's columns into those of its metric.

The metric is the mean of the values, or that over the mean of the denominators, less what the
covariate predicts. To first order it is the mean of a weighted sum of each unit's columns.

That sum can cancel entirely, as revenue does against orders at one price. Only rounding is then
left, so this module also says how large that can be.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from smoothmean._math.two_sample import Arm, Arms
from smoothmean._util.types import Floats

_EPSILON = float(np.finfo(float).eps)
# A mean is a pivot plus a sum of distances. csrc/math/moments.c adds up to 2,048 of those in a row,
# and each step may be off by half an epsilon.
_ROUNDINGS_OF_A_SUM = 1024
# Beside standardized columns a shorter one counts for nothing, and its squares may underflow.
_NEGLIGIBLE_LENGTH = 1e-100


class Moments(NamedTuple):
    """Of one arm. The arrays have an entry for each column."""

    n: float
    means: Floats
    deviations: Floats
    skewnesses: Floats
    factor: Floats  # the matrix of correlations is factor @ factor.T
    epsilons: Floats  # the relative spacing of the types that the columns came in

    @property
    def rounding_of_values(self) -> Floats:
        """How far a typical value may lie from what it stands for, after a step or two."""
        return self.epsilons * np.abs(self.means) + self.epsilons * self.deviations

    @property
    def rounding_of_means(self) -> Floats:
        """How far our own arithmetic may have moved each mean."""
        return _EPSILON * np.abs(self.means) + _ROUNDINGS_OF_A_SUM * _EPSILON * self.deviations

    def varies(self, column: int) -> bool:
        """Whether by more than its rounding. NaN counts as varying, so that it propagates."""
        return not self.deviations[column] <= self.rounding_of_values[column] < math.inf


def triangular_factor(columns: Floats) -> Floats:
    """The lower triangular F with F @ F.T = columns @ columns.T. It overwrites `columns`.

    Each row of `columns` is a column of the data, and leading axes stack such matrices. Those
    products are never formed, as a sum of columns that cancels would lose half its digits in them.
    This is the modified Gram–Schmidt method, which on three columns takes less time than LAPACK.
    """
    width = columns.shape[-2]
    factor = np.zeros((*columns.shape[:-1], width))
    for i in range(width):
        column = columns[..., i, :]
        length = np.sqrt(np.vecdot(column, column))
        factor[..., i, i] = length
        divisor = np.where(length < _NEGLIGIBLE_LENGTH, np.inf, length)
        for j in range(i + 1, width):
            # The later column loses its part along this one.
            along = np.vecdot(column, columns[..., j, :]) / divisor
            factor[..., j, i] = along
            columns[..., j, :] -= (along / divisor)[..., None] * column
    return factor


def _weighted_sum(arm: Moments, weights: Floats) -> Arm:
    """The moments of the sum of the columns, each times its weight."""
    parts = weights * arm.deviations
    # Parts that cancel exactly leave their rounding. Only constant columns give a deviation of 0.
    deviation = float(np.maximum(math.hypot(*parts @ arm.factor), np.abs(_EPSILON * parts).sum()))
    # The columns' third moments are taken to add up, which errs toward caution.
    skewness = np.abs(parts / deviation) ** 3 @ np.abs(arm.skewnesses)

    # Where units differ by more than their rounding, that is one more noise which the test sees.
    # Where they do not, all may be rounded the same way, and no number of units averages it out.
    rounding = np.abs(weights) @ arm.rounding_of_means
    of_a_unit = np.abs(weights) @ arm.rounding_of_values
    if deviation <= of_a_unit + rounding:
        rounding += of_a_unit
    return Arm(arm.n, float(weights @ arm.means), deviation, float(skewness), float(rounding))


def metric(arms: Sequence[Moments], roles: Sequence[str]) -> tuple[Arms, Floats]:
    """The metric in both arms, and each arm's weights of its columns. The values come first.

    An arm whose denominators have no positive mean gets NaN.
    """
    n = np.array([arm.n for arm in arms])
    means = np.array([arm.means for arm in arms])
    levels = means[:, 0].copy()
    weights = np.zeros((len(arms), len(roles)))
    weights[:, 0] = 1

    if "denominator" in roles:
        # The delta method: a unit counts as (value − ratio·denominator) / mean denominator.
        at = roles.index("denominator")
        divisors = np.where(means[:, at] > 0, means[:, at], np.nan)
        levels /= divisors
        weights[:, 0] = 1 / divisors
        weights[:, at] = -levels / divisors

    inflation, shared_error = 1.0, 0.0
    # The analysis of covariance fits two means and a slope, so it needs a covariate that varies.
    if roles[-1] == "covariate" and any(arm.varies(-1) for arm in arms):
        # The root of the covariate's sum of squares within the arms. It is divided out of each
        # factor of the slope in turn, so that nothing overflows.
        spread = math.hypot(*(math.sqrt(arm.n - 1) * arm.deviations[-1] for arm in arms))
        slope = 0.0
        for arm, own in zip(arms, weights, strict=True):
            correlations = arm.factor @ arm.factor[-1]
            explained = (own * arm.deviations) @ correlations
            slope += (arm.n - 1) * (arm.deviations[-1] / spread) * (explained / spread)
        weights[:, -1] = -slope
        levels -= slope * (means[:, -1] - (n / n.sum()) @ means[:, -1])
        # The slope takes a degree of freedom, and its own error counts in proportion to the gap
        # between the arms' covariates.
        gap = (means[1, -1] - means[0, -1]) / spread
        inflation = math.sqrt((n.sum() - 2) / (n.sum() - 3) * (1 + gap * gap / (1 / n).sum()))
        shared_error = abs(slope) * spread / n.sum()

    sums = [_weighted_sum(arm, own) for arm, own in zip(arms, weights, strict=True)]
    control, treatment = (
        total._replace(mean=float(level), deviation=total.deviation * inflation)
        for total, level in zip(sums, levels, strict=True)
    )
    return Arms(control, treatment, float(shared_error)), weights


def tails_of_metric(tails: Sequence[Moments], weights: Floats, clipped: Arms) -> Arms:
    """The columns' tail sizes, summed with the weights of the `clipped` metric."""
    # A tail size is measured from a cap, and so is rounded as coarsely as the clipped values are.
    control, treatment = (
        _weighted_sum(own, own_weights)._replace(rounding=arm.rounding)
        for own, own_weights, arm in zip(tails, weights, clipped[:2], strict=True)
    )
    return Arms(control, treatment)
