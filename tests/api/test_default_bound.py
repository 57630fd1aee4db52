"""Each step of the proof in docs/reference/mathematics.md, in numbers. There μ = 0 and σ = 1."""

import math

import numpy as np
import pytest
from scipy import stats

import smoothmean as sm

DELTAS = [0.4, 0.1, 0.0179, 0.01, 1e-4]
K = math.e**2 * math.sqrt(3)  # M over √(n/L)


def test_the_constants_add_up():
    """At n = 100L, which is the worst case. Sums are in units of √(nL), and means of √(L/n)."""
    truncated = 1 / (4 * K) + math.sqrt(2) + K / 3 + 1 / (12 * K * 100)
    center = (truncated + K / math.sqrt(3)) / (1 - 1 / 100)
    assert truncated < 5.71 and center < 13.3
    assert 1 / math.sqrt(3) + 13.3 / (K * 10) < 1 / math.sqrt(2)
    assert 13.3 + K / 2 < 20


@pytest.mark.parametrize("delta", [*DELTAS, 1e-12])
@pytest.mark.parametrize("multiple", [100, 10_000])
def test_both_events_hold_as_often_as_stated(delta, multiple):
    """Exactly, for every law with two values."""
    L = -math.log(delta)
    n = math.ceil(multiple * L)
    M, ones = K * math.sqrt(n / L), np.arange(n + 1)
    for p in np.geomspace(1e-4 / n, 0.5, 12 if n > 10_000 else 200):
        chances = stats.binom.pmf(ones, n, p)
        high, low = np.clip([math.sqrt((1 - p) / p), -math.sqrt(p / (1 - p))], -M, M)
        assert abs(p * high + (1 - p) * low) <= 1 / (4 * M)
        assert chances[(ones * high**2 + (n - ones) * low**2) / M**2 >= L / 3].sum() <= delta
        sums = ones * high + (n - ones) * low
        assert chances[abs(sums) > 5.71 * math.sqrt(n * L)].sum() <= 2 * delta


@pytest.mark.parametrize("delta", DELTAS)
def test_on_those_events_each_step_holds(rng, delta):
    """These steps are about any numbers, so the samples are pushed to the edge of both events."""
    L = -math.log(delta)
    n, k = math.ceil(100 * L), math.ceil(L / 2) - 1
    M, unit, errors = K * math.sqrt(n / L), math.sqrt(L / n), []
    for _ in range(600):
        x = rng.standard_t(2, n) * 10 ** rng.uniform(-3, 0)
        far = rng.integers(k + 2)
        x[:far] = M * rng.choice([-1, 1], far) * 10 ** rng.uniform(-0.6, 0.3, far)
        x[far:] += (rng.choice([-5.7, 5.7]) * n * unit - x.clip(-M, M).sum()) / (n - far)
        y = np.sort(x.clip(-M, M))
        if (y @ y) / M**2 >= L / 3 or abs(y.sum()) > 5.71 * n * unit:
            continue
        got = sm.estimate(x, delta=delta)
        knee = math.sqrt(2) * got.scale
        assert got.center == pytest.approx(y[k : n - k].mean())
        assert abs(y.sum() - y[k : n - k].sum()) <= M * L / math.sqrt(3)
        assert abs(got.center) <= 13.3 * unit
        assert np.minimum((x - got.center) ** 2 / M**2, 1).sum() < L / 2
        assert knee <= M
        assert abs(got.value - got.center) <= knee * L / (2 * n)
        errors.append(abs(got.value) / unit)
    assert len(errors) > 100
    assert 5 < max(errors) <= 20
