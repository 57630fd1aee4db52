"""Gives the estimate its derivatives, of any order.

The summary and the fit sort the values into kinds: trimmed or not, clipped or not. With the kinds
held fixed, the estimate is a smooth function of a few sums over all the values, and the library
differentiates that. So nothing passes through a selection, and equal values get equal derivatives.
"""

from typing import Any

from smoothmean._for_integrations.array_api.fit import (
    FAR,
    Fit,
    clipped,
    faded,
    gentle_reach,
    limited,
    nearer_extreme,
)
from smoothmean._for_integrations.array_api.library import Array, Library
from smoothmean._for_integrations.array_api.summary import Frame, Summary, shares_in_bulk, without

# A value whose square is within this many rounding errors of the knee's counts as inside the knee.
# Tied values often lie exactly there, and rounding must not decide their derivatives.
AT_THE_KNEE = 16


def with_derivatives(
    library: Library, x: Array, summary: Summary, fitted: Fit, gentle: bool
) -> Array:
    """`fitted.value`, as a function of the slices `x`."""
    xp, budget = library.xp, summary.budget
    change_in = library.change_in
    is_omitted = xp.isnan(x) if budget.omits_nan else None

    def total(terms: Array) -> Array:
        return xp.sum(without(xp, terms, is_omitted, 0.0), axis=0)

    # NaN anywhere on the way would spoil the derivatives, even in a branch that is not taken.
    summary, knee_squared = _harmless_if_defeated(xp, summary, fitted)
    frame = summary.frame
    is_unused = summary.is_defeated if is_omitted is None else summary.is_defeated | is_omitted
    measured = limited(xp, frame.measure(xp.where(is_unused, frame.origin, x)), FAR)
    constants = library.stop_gradient(x)

    # The center is a weighted mean.
    shares = shares_in_bulk(
        library, constants, summary.lows, summary.highs, summary.is_held,
        summary.bulk_low, summary.bulk_high,
    )  # fmt: skip
    shift = change_in(total(shares * measured)) / (budget.count - 2 * budget.trimmed)
    d = measured - (summary.center + shift)

    # If m values lie beyond the knee, its square is the sum of the others' squares over z − m.
    squares = d * d
    is_beyond = squares > knee_squared * (1 + AT_THE_KNEE * float(xp.finfo(x.dtype).eps))
    unclipped = xp.clip(budget.trimmed - total(xp.astype(is_beyond, x.dtype)), 0.0, None)
    inside = total(xp.where(is_beyond, 0.0, squares))
    has_knee = knee_squared > 0
    knee_squared = knee_squared + change_in(inside) / (unclipped + budget.spare)
    knee = xp.where(has_knee, xp.sqrt(xp.where(has_knee, knee_squared, 1.0)), 0.0)

    if gentle:
        gaps = xp.zeros_like(measured)
        if budget.per_side > 0:
            # The values that tie with the nearer extreme share its derivative.
            extreme = nearer_extreme(xp, summary)
            is_tied = xp.astype(constants == extreme, x.dtype)
            moves = change_in(total(is_tied * measured)) / xp.clip(total(is_tied), 1.0, None)
            gaps = measured - (xp.clip(frame.measure(extreme), -FAR, FAR) + moves)
        sums = total(shares * gaps), total(shares * gaps * gaps)
        counted = faded(xp, d, gentle_reach(xp, summary, knee, *sums, shift))
    else:
        counted = clipped(xp, d, knee)
    change = change_in(shift + total(counted) / budget.count) / frame.per_unit / frame.shrink

    # An estimate that is not finite is the plain mean, and has that mean's derivatives. The values
    # are divided first, so that finite ones cannot overflow against the infinities.
    plain_change = change_in(total(x / budget.count))
    return fitted.value + xp.where(xp.isfinite(fitted.value), change, plain_change)


def _harmless_if_defeated(xp: Any, summary: Summary, fitted: Fit) -> tuple[Summary, Array]:
    """The summary and the knee's square, with those of zeros in the place of a defeated slice's."""

    def harmless(value: Array, stand_in: float = 0.0) -> Array:
        return xp.where(summary.is_defeated, stand_in, value)

    origin, shrink, per_unit = summary.frame
    summary = summary._replace(
        frame=Frame(harmless(origin), shrink, harmless(per_unit, 1.0)),
        center=harmless(summary.center),
        lows=harmless(summary.lows),
        highs=harmless(summary.highs),
        bulk_low=harmless(summary.bulk_low),
        bulk_high=harmless(summary.bulk_high),
    )
    return summary, harmless(fitted.knee_squared)
