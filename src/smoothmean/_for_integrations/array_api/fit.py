"""The second step: from a summary to the knee and the estimate.

docs/reference/mathematics.md has the formulas. All distances here are measured in the summary's
frame, from the center.
"""

import math
from typing import Any, NamedTuple

from smoothmean._for_integrations.array_api.library import Array, Library
from smoothmean._for_integrations.array_api.summary import FEW_EXTREMES, Summary, rows_at, without

# In the frame's unit, this lies beyond any knee, and its square is still a float32.
FAR = 2.0**50

# The constants of the gentle mean's reach, which csrc/math/gentle.h explains.
REACH_IN_KNEES = 3.0
REACH_OF_A_LONE_VALUE = 60.0
REACH_IN_CENTERS = 10.0
FLOAT32_GRAIN, FLOAT64_GRAIN = 2.0**-21, 2.0**-46


class Fit(NamedTuple):
    value: Array
    knee_squared: Array


def fit_summary(library: Library, summary: Summary, gentle: bool) -> Fit:
    xp, frame = library.xp, summary.frame
    lows, highs = (
        xp.where(summary.is_held, frame.measure(side) - summary.center, 0.0)
        for side in (summary.lows, summary.highs)
    )
    knee_squared = _knee_squared(library, summary, lows, highs)
    knee = xp.sqrt(knee_squared)

    # The bulk lies within the knee, so its sums tell what it counts for. The extremes count singly.
    if gentle:
        reach = gentle_reach(xp, summary, knee, *_bulk_gaps(xp, summary))
        below, above = library.totals([faded(xp, side, reach) for side in (lows, highs)])
        of_bulk = summary.s1
    else:
        below, above = library.totals([clipped(xp, side, knee) for side in (lows, highs)])
        of_bulk = summary.s1 - summary.s3 / (3 * xp.where(knee > 0, knee_squared, 1.0))
    value = frame.restore(summary.center + (of_bulk + (below + above)) / summary.budget.count)
    return Fit(xp.where(summary.is_defeated, summary.plain_mean, value), knee_squared)


def _knee_squared(library: Library, summary: Summary, lows: Array, highs: Array) -> Array:
    """τ²: the least, over j, of the sum of all but the j largest squares, divided by z − j."""
    xp, budget = library.xp, summary.budget
    if budget.per_side == 0:
        return summary.s2 / budget.spare
    # Of two extremes that are k places apart, exactly one is among the k farthest.
    below, above = xp.clip(lows, -FAR, FAR) ** 2, xp.clip(highs, -FAR, FAR) ** 2
    (nearer,) = library.totals([xp.minimum(below, above)])
    descending = library.outermost(xp.maximum(below, above), budget.per_side, True)

    def candidate(total: Array, j: Any) -> Array:
        remaining = (budget.trimmed - j) + budget.spare
        # Omitted NaN may have left a slice with a budget below j.
        is_over = remaining <= 0 if budget.omits_nan else None
        return without(xp, total / remaining, is_over, math.inf)

    # The squares are added from the smallest up, so that none is ever taken out of a sum.
    total = summary.s2 + nearer
    least = candidate(total, budget.per_side)
    if budget.per_side <= FEW_EXTREMES:  # whole rows, one by one, which compilers fuse
        for j in reversed(range(budget.per_side)):
            total = total + descending[j]
            least = xp.minimum(least, candidate(total, j))
        return least
    totals = total + xp.flip(xp.cumulative_sum(xp.flip(descending, axis=0), axis=0), axis=0)
    every_j = xp.astype(library.places(totals), totals.dtype)
    return xp.minimum(least, library.least(candidate(totals, every_j)))


def limited(xp: Any, x: Array, limit: float) -> Array:
    """Clips to ±limit. The derivative of `clip` weighs ties, and costs JAX several more passes."""
    return xp.where(xp.abs(x) > limit, xp.sign(x) * limit, x)


def clipped(xp: Any, d: Array, knee: Array) -> Array:
    """What a distance counts for in the default: s·ψ(d/s) at s = τ/√2. A knee of 0 gives 0."""
    u = limited(xp, d / xp.where(knee > 0, knee, 1.0), 1.0)
    return knee * (u - u * u * u / 3)


def faded(xp: Any, d: Array, reach: Array) -> Array:
    """What a distance counts for in the gentle mean: itself within the reach R, and else R²/d."""
    is_far = xp.abs(d) > reach
    # The branch that is not taken must be finite too, or its derivative would be NaN.
    reach, far = xp.where(is_far, reach, 0.0), xp.where(is_far, d, 1.0)
    return xp.where(is_far, reach * (reach / far), d)


def nearer_extreme(xp: Any, summary: Summary) -> Array:
    """Of the innermost extremes of the two sides, the one that is nearer to the center."""
    last_low, first_high = summary.lows[-1], summary.highs[0]
    if summary.budget.omits_nan:
        last_low = rows_at(xp, summary.lows, summary.budget.trimmed[None] - 1)[0]
    below = summary.center - summary.frame.measure(last_low)
    above = summary.frame.measure(first_high) - summary.center
    return xp.where(below <= above, last_low, first_high)


def _bulk_gaps(xp: Any, summary: Summary) -> tuple[Array, Array]:
    """The sum of the bulk's gaps to the nearer extreme, and the sum of their squares."""
    budget = summary.budget
    if budget.per_side == 0:
        return xp.zeros_like(summary.s1), xp.zeros_like(summary.s2)
    in_bulk = budget.count - 2 * budget.trimmed
    gap = summary.center - summary.frame.measure(nearer_extreme(xp, summary))
    gaps = in_bulk * gap + summary.s1
    return gaps, summary.s2 + gap * (gaps + summary.s1)


def gentle_reach(
    xp: Any, summary: Summary, knee: Array, gaps: Array, squared_gaps: Array, shift: Any = 0.0
) -> Array:
    """R. The center is taken to lie `shift` beyond the summary's, which carries its derivatives."""
    budget, frame = summary.budget, summary.frame
    reach = REACH_IN_KNEES * knee

    # A scale that rests on few values, its witnesses, is uncertain, and so the reach is wider. Gaps
    # whose squares are near underflow are far too small to compete with the knee.
    if budget.per_side > 0:
        has_gaps = (squared_gaps > 1 / FAR) & (budget.trimmed > 0)
        gaps, squared_gaps = xp.where(has_gaps, gaps, 1.0), xp.where(has_gaps, squared_gaps, 1.0)
        witnesses = gaps * gaps / squared_gaps
        witnesses = xp.where(witnesses > 0.5, witnesses, 1.0)  # at least 1, but for rounding
        trimmed = xp.where(has_gaps, budget.trimmed * xp.ones_like(gaps), 1.0)
        wider = REACH_OF_A_LONE_VALUE * xp.sqrt(squared_gaps) / (trimmed * witnesses * witnesses)
        reach = xp.where(has_gaps & (wider > reach), wider, reach)

    # A knee that is only rounding error is no scale at all. Then the center's size has to serve.
    size = xp.abs(frame.origin * frame.shrink * frame.per_unit + (summary.center + shift))
    grain = FLOAT32_GRAIN if xp.finfo(knee.dtype).bits == 32 else FLOAT64_GRAIN
    is_flat = knee <= grain * budget.count**0.5 * size
    of_center = xp.where(size > 0, REACH_IN_CENTERS * size, math.inf)
    return xp.where(is_flat & (of_center > reach), of_center, reach)
