"""The estimators as plain NumPy on one sample, sorted and summed with no cleverness.

F_W comes from the exact loop, which test_exact_loop.py checks against mpmath. Everything else is
independent of the package, and is itself checked against the reference values.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import stats

import smoothmean as sm

NAMED = {
    "mult_b": sm.Bernoulli(),
    "mult_g": sm.Normal(),
    "mult_w": sm.Weibull(),
    "mult_s": sm.StudentT(),
    "add_g": sm.Normal(additive=True),
    "add_w": sm.Weibull(additive=True),
    "add_s": sm.StudentT(additive=True),
}

# One set of options for each way through the code. The moments suit data of about unit scale.
ESTIMATORS = {
    "default": {},
    "outliers": {"outliers": 3},
    "many_outliers": {"outliers": 40},
    "centered": {"center": 0.25},
    "tuned_split": {"center": "split"},
    "tuned_theta": {"noise": sm.Bernoulli(0.7)},
    "variance": {"variance": 3.0},
    "known_split": {"center": "split", "second_moment": 4.0, "variance": 3.0},
    "known_split_add_g": {"center": "split", "second_moment": 4, "variance": 3, "noise": "add_g"},
    **{f"known_{name}": {"second_moment": 4.0, "noise": name} for name in NAMED},
    **{f"tuned_{name}": {"noise": name} for name in NAMED if name != "mult_b"},
}


class Plain(NamedTuple):
    value: float
    scale: float
    bound: float
    center: float


def psi(u):
    u = np.clip(u, -math.sqrt(2), math.sqrt(2))
    return u - u**3 / 6


def _noise_terms(noise, moment, log_delta):
    """Shift, spread, mean, mean square and relative entropy."""
    if isinstance(noise, sm.Bernoulli):
        theta = noise.theta
        return 0, 1, theta, theta, 0 if theta == 1 else stats.entropy([theta, 1 - theta], [1, 1])
    if isinstance(noise, sm.Normal):
        beta = math.sqrt(2 * log_delta / (moment if noise.additive else 1))
        shift = 0 if noise.additive else 1
        return shift, beta**-0.5, shift, shift + 1 / beta, beta / 2
    if isinstance(noise, sm.Weibull):
        k = noise.shape
        sigma = noise.scale or (1 if noise.additive else 1 / math.gamma(1 + 1 / k))
        first, second = sigma * math.gamma(1 + 1 / k), sigma**2 * math.gamma(1 + 2 / k)
        if noise.additive:
            return -first, 1, 0, second - first**2, 0
        return 0, 1, first, second, sigma**k - k * math.log(sigma) - 1
    df, alpha = noise.df, noise.alpha
    peak = math.exp(math.lgamma((df + 1) / 2) - math.lgamma(df / 2)) / math.sqrt(df * math.pi)
    entropy = (df + 1) / 2 * (math.log1p(alpha**2 / df) + 4 * abs(alpha) * peak / (df - 1))
    shift = 0 if noise.additive else alpha
    return shift, 1, shift, shift**2 + df / (df - 2), entropy


def _smoothed(x, noise, center, moment, log_delta):
    if moment == 0:
        return Plain(center, 0.0, 0.0, center)
    n = len(x)
    shift, spread, mean, square, entropy = _noise_terms(noise, moment, log_delta)
    energy, gain = (moment + square, 1) if noise.additive else (moment * square, mean)
    scale = math.sqrt(n * energy / (2 * (entropy + log_delta)))
    u = np.clip((x - center) / scale, -1e200, 1e200)
    a, b = (u + shift / scale, spread / scale) if noise.additive else (u * shift, u * spread)
    total = math.fsum(sm.expected_psi(a, b, noise))
    return Plain(center + scale * total / (n * gain), scale, energy / (scale * abs(gain)), center)


def _center_and_squared_knee(x, center, budget):
    n, k = len(x), math.ceil(budget) - 1
    if center is None:
        bulk = np.sort(x)[k : n - k]
        center = bulk[0] if bulk[0] == bulk[-1] else math.fsum(bulk) / len(bulk)
    with np.errstate(over="ignore"):
        squares = np.sort((x - center) ** 2)
        sums = math.fsum(squares[: n - k]) + np.cumsum([0, *squares[n - k :]])
        return center, np.min(sums / (budget - np.arange(k, -1, -1)))


def _self_tuned(x, noise, center, log_delta, outliers):
    n = len(x)
    budget = min(min(log_delta / 2, n / 4) + outliers, n / 2)
    center, knee_squared = _center_and_squared_knee(x, center, budget)
    return _smoothed(x, noise, center, log_delta * knee_squared / n, log_delta)


class Gentle(NamedTuple):
    value: float
    center: float
    knee: float
    reach: float
    counted: np.ndarray  # each value as it enters the plain mean


def gentle(x, delta=0.01, outliers=0, center=None):
    """The gentle mean. The type of `x` says how large a rounding error is."""
    rounding = 2.0**-21 if np.asarray(x).dtype in (np.float32, np.float16) else 2.0**-46
    x = np.asarray(x, np.float64).ravel()
    n = len(x)
    count = math.floor(outliers * n + 1e-9) if outliers < 1 else outliers
    budget = min(min(-math.log(delta) / 2, max(n / 4, 1.02)) + count, n / 2)
    k = math.ceil(budget) - 1
    center, knee_squared = _center_and_squared_knee(x, center, budget)
    knee = math.sqrt(knee_squared)

    reach = 3 * knee
    if k > 0:
        ordered = np.sort(x)
        bulk = ordered[k : n - k]
        gaps = min(bulk - ordered[k - 1], ordered[n - k] - bulk, key=math.fsum)
        if gaps.any():
            witnesses = math.fsum(gaps) ** 2 / math.fsum(gaps**2)
            reach = max(reach, 60 * math.sqrt(math.fsum(gaps**2)) / (k * witnesses**2))
    if knee <= rounding * abs(center) * math.sqrt(n):
        reach = max(reach, 10 * abs(center)) if center else math.inf

    counted = x.copy()
    far = np.abs(x - center) > reach
    counted[far] = center + reach * (reach / (x[far] - center))
    return Gentle(math.fsum(counted) / n, center, knee, reach, counted)


def _lowest_root(x, scale):
    low, high = np.clip([x.min(), x.max()], -1e30, 1e30)
    while low < (middle := low / 2 + high / 2) < high and high - low > 1e-15 * scale:
        low, high = (middle, high) if math.fsum(psi((x - middle) / scale)) > 0 else (low, middle)
    return high


def _self_centered(x, variance, delta):
    n, log_delta = len(x), -math.log(delta)
    if n <= 2 * log_delta:
        return Plain(np.mean(x), math.inf, math.sqrt(variance / (2 * delta * n)), np.mean(x))
    scale = n * math.sqrt(variance / (2 * log_delta * (n - 2 * log_delta)))
    root = (_lowest_root(x, scale) - _lowest_root(-x, scale)) / 2
    return Plain(root, scale, math.sqrt(2 * log_delta * variance / (n - 2 * log_delta)), root)


def estimate(
    x,
    delta=0.01,
    noise="mult_b",
    center="auto",
    second_moment=None,
    variance=None,
    split=0.5,
    outliers=0,
):
    are_booleans = np.asarray(x).dtype == bool
    x, log_delta = np.asarray(x, np.float64).ravel(), -math.log(delta)
    noise = NAMED.get(noise, noise)
    if center == "split":
        head, tail = np.split(x, [int(split * len(x))])
        if second_moment is None:
            pilot = _self_tuned(head, noise, None, log_delta, outliers)
            return _self_tuned(tail, noise, pilot.value, log_delta, outliers)
        pilot = _smoothed(head, noise, 0.0, second_moment, log_delta)
        return _smoothed(tail, noise, pilot.value, variance + pilot.bound**2, log_delta)
    known = None if center == "auto" else float(center)
    if variance is not None:
        return _self_centered(x, variance, delta)
    if second_moment is not None:
        return _smoothed(x, noise, known or 0.0, second_moment, log_delta)
    if are_booleans and noise == sm.Bernoulli():
        return Plain(np.mean(x), math.inf, math.nan, np.mean(x))
    return _self_tuned(x, noise, known, log_delta, outliers)


def assert_matches(got, x, tolerance=1e-11, **options):
    """`got` is the estimate of the sample `x`, within tolerance·(|value| + scale)."""
    expected = estimate(x, **options)
    scale = expected.scale if math.isfinite(expected.scale) else np.abs(x).max()
    assert abs(float(got) - expected.value) <= tolerance * (abs(expected.value) + scale), (
        got,
        expected,
    )
