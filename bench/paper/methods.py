"""The paper's twelve methods, given the true moments as in its experiments, and our default."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

import smoothmean as sm
from smoothmean import baselines

DELTA = 0.01
LOG_DELTA = -math.log(DELTA)


class Moments(NamedTuple):
    second_moment: float
    variance: float


class Method(NamedTuple):
    estimate: Callable  # called as estimate(rows, moments)
    bound: Callable = lambda n, moments: math.nan
    # Whether shifting the data only shifts the estimate, so that one ratio stands for all.
    shift_equivariant: bool = False


def has_blocks_enough(n):
    """The paper's condition for the median of means and its bound."""
    return math.exp(1 - n / 2) < DELTA


def median_of_means(rows, moments):
    if has_blocks_enough(rows.shape[1]):
        return baselines.median_of_means(rows, 1, delta=DELTA)
    return rows.mean(axis=1)


def median_of_means_bound(n, moments):
    if not has_blocks_enough(n):
        return math.nan
    return 2 * math.sqrt(2 * math.e) * math.sqrt(moments.variance * (1 + LOG_DELTA) / n)


def m_estimator(rows, moments):
    return baselines.gudermannian_mean(rows, 1, delta=DELTA, variance=moments.variance)


def m_estimator_bound(n, moments):
    return 2 * math.sqrt(2 * moments.variance * LOG_DELTA / n)


def smoothed(noise, centered=False):
    def options(moments):
        known = {"delta": DELTA, "noise": noise, "second_moment": moments.second_moment}
        return known | ({"center": "split", "variance": moments.variance} if centered else {})

    return Method(
        lambda rows, moments: sm.mean(rows, 1, **options(moments)),
        lambda n, moments: sm.deviation_bound(n, **options(moments)),
    )


METHODS = {
    "mean": Method(lambda rows, _: np.mean(rows, 1), shift_equivariant=True),
    "med": Method(lambda rows, _: np.median(rows, 1), shift_equivariant=True),
    "mom": Method(median_of_means, median_of_means_bound, shift_equivariant=True),
    "mest": Method(m_estimator, m_estimator_bound, shift_equivariant=True),
    "mult_b": smoothed("mult_b"),
    "mult_bc": smoothed("mult_b", centered=True),
    **{name: smoothed(name) for name in ("mult_g", "mult_w", "mult_s", "add_g", "add_w", "add_s")},
    "default": Method(lambda rows, _: sm.mean(rows, 1, delta=DELTA), shift_equivariant=True),
}
