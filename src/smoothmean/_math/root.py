"""Catoni's estimator: the root in θ of Σ ψ((x − θ)/s), for many samples at once.

The sum is a cubic between breaks, so Newton's method ends in two or three passes if the given
variance is honest. A bracket makes it end for any data.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from smoothmean._math.psi import KNEE, PSI_AT_KNEE
from smoothmean._util.types import Floats

LARGEST = np.finfo(np.float64).max
# After these, every other step halves the floats in the bracket, of which there are under 2**64.
FREE_NEWTON_STEPS = 8
MOST_STEPS = FREE_NEWTON_STEPS + 2 * 66
# In units of the scale.
TOLERANCE = 1e-16


class Tally(NamedTuple):
    """How values lie about a center. See sm_tally in csrc/simd/operands.h."""

    size: Floats
    below: Floats
    above: Floats
    s1: Floats
    s2: Floats
    s3: Floats
    greatest_below: Floats
    least_not_below: Floats
    greatest_not_above: Floats
    least_above: Floats


def _reflect(bits: Any) -> Any:
    """Between a float's bits and its rank among all floats; its own inverse."""
    return np.where(bits < 0, np.iinfo(np.int64).min - bits, bits)


def _middle_float(low: Floats, high: Floats) -> Floats:
    a, b = _reflect(low.view(np.int64)), _reflect(high.view(np.int64))
    middle: Floats = _reflect((a >> 1) + (b >> 1) + (a & b & 1)).view(np.float64)
    return middle


def _flat_root(tally: Tally, scale: Floats) -> tuple[Any, Floats]:
    """If half the values are clipped on one side: whether the gap to the other half is wider than
    both knees, and its middle."""
    half_above = 2 * tally.above == tally.size
    left = np.where(half_above, tally.greatest_not_above, tally.greatest_below)
    right = np.where(half_above, tally.least_above, tally.least_not_below)
    return right / 2 - left / 2 >= KNEE * scale, left / 2 + right / 2


def find_root(tally_at: Callable[[Floats], Tally], start: Floats, scale: Floats) -> Floats:
    """`scale` has the shape of `start`. The result is NaN for samples with NaN, or empty."""
    theta = np.where(np.isfinite(start), start, 0.0)
    low, high = np.full_like(theta, -np.inf), np.full_like(theta, np.inf)
    root = np.full_like(theta, np.nan)
    searching = np.isfinite(scale)

    def settle(found: Any, value: Any) -> None:
        np.copyto(root, value, where=searching & found)
        searching[found] = False

    for steps in range(MOST_STEPS):
        tally = tally_at(np.where(searching, theta, np.nan))  # which skips those that are done
        inside = tally.size - tally.below - tally.above
        total = (tally.above - tally.below) * PSI_AT_KNEE + (tally.s1 - tally.s3 / 6)
        slope = inside - tally.s2 / 2
        settle(np.isnan(total) | (tally.size == 0), np.nan)
        if (halved := (2 * tally.above == tally.size) | (2 * tally.below == tally.size)).any():
            is_flat, middle = _flat_root(tally, scale)
            settle(halved & is_flat, middle)
        settle(total == 0, theta)

        step = total / slope
        newton = theta + scale * step
        # |ψ''| ≤ √2 bounds the error that a Newton step leaves.
        settle((slope > 0) & (step * step * tally.size <= TOLERANCE * slope), newton)
        if not searching.any():
            return root

        low, high = np.where(total > 0, theta, low), np.where(total < 0, theta, high)
        trusted = (steps < FREE_NEWTON_STEPS or steps % 2 == 1) & (low < newton) & (newton < high)
        if trusted[searching].all():
            theta = newton
            continue

        settle(low == LARGEST, np.inf)
        settle(high == -LARGEST, -np.inf)
        # A scale below the spacing of floats can leave the root between two of them. It is then
        # at the one on which the middle values lie.
        at_middle = 2 * np.maximum(tally.below, tally.above) <= tally.size
        other_end = np.where(total > 0, high, low)
        settle(np.nextafter(low, high) == high, np.where(at_middle, theta, other_end))
        if not searching.any():
            return root
        theta = np.where(searching, np.where(trusted, newton, _middle_float(low, high)), theta)
    raise AssertionError("the bracket did not close")
