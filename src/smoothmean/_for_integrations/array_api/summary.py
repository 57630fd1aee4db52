"""The first step: from each slice to its extremes, and the sums of all its other values."""

import math
from typing import Any, NamedTuple

from smoothmean._for_integrations.array_api.budget import Budget
from smoothmean._for_integrations.array_api.library import Array, Library

# Backward passes carry multiples of the unit, which therefore stays this far below overflow.
_HEADROOM = 2.0**16
# With up to this many extremes a side, taking them out of a sum again costs less than a digit.
FEW_EXTREMES = 8


class Frame(NamedTuple):
    """An origin and a unit for each slice, in which squares and cubes stay within range.

    The estimate moves with both, so its derivatives may treat them as constants.
    """

    origin: Array
    shrink: Array  # ½ where a distance from the origin could overflow, else 1
    per_unit: Array  # 1 over the unit of shrunk distances

    def measure(self, x: Array) -> Array:
        return (x * self.shrink - self.origin * self.shrink) * self.per_unit

    def restore(self, measured: Array) -> Array:
        return self.origin + measured / self.per_unit / self.shrink


class Summary(NamedTuple):
    """All that the estimate depends on. Each array has an entry, or a column, for each slice."""

    budget: Budget
    # NaN, or more than k infinities, defeat the estimator. The other fields then mean nothing.
    is_defeated: Array
    plain_mean: Array  # right only in that case

    # The k least and the k greatest values, both ascending, and the bulk's own least and greatest.
    # If omitted NaN leave a slice with a smaller k, its last rows are not `is_held`.
    lows: Array
    highs: Array
    is_held: Array
    bulk_low: Array
    bulk_high: Array

    # The bulk's mean in the frame, and the sums of the first three powers of its distances from it.
    # The first of those would be 0 but for rounding, and so restores what the mean has lost.
    frame: Frame
    center: Array
    s1: Array
    s2: Array
    s3: Array


def summarize(library: Library, x: Array, budget: Budget) -> Summary:
    xp, k = library.xp, budget.trimmed
    is_omitted = xp.isnan(x) if budget.omits_nan else None

    # The k + 1 outermost values of each side are the extremes, and the end of the bulk.
    least = library.outermost(without(xp, x, is_omitted, math.inf), budget.per_side + 1, False)
    greatest = library.outermost(without(xp, x, is_omitted, -math.inf), budget.per_side + 1, True)
    places = library.places(least[:-1])
    lows, is_held = least[:-1], places < k
    if budget.omits_nan:
        highs = rows_at(xp, greatest, k - 1 - places)
        bulk_low, bulk_high = rows_at(xp, least, k[None])[0], rows_at(xp, greatest, k[None])[0]
    else:
        highs, bulk_low, bulk_high = xp.flip(greatest[:-1], axis=0), least[-1], greatest[-1]

    infinities = library.totals(
        [xp.astype(is_held & xp.isinf(side), x.dtype) for side in (lows, highs)]
    )
    plain_mean = least[0] + greatest[0]  # where that is not finite, the other values do not matter
    is_defeated = (
        xp.isnan(least[0])
        | xp.isnan(greatest[0])
        | xp.isinf(bulk_low)
        | xp.isinf(bulk_high)
        | (infinities[0] + infinities[1] > k)
    )

    # The point of the bulk's range that is nearest to 0 makes no value of the bulk larger.
    origin = xp.clip(xp.zeros_like(bulk_low), bulk_low, bulk_high)
    if budget.omits_nan:
        lows, highs = xp.where(is_held, lows, origin), xp.where(is_held, highs, origin)
    frame = _frame(library, origin, lows, highs, bulk_low, bulk_high)

    # With the extremes moved to the bulk's ends, a sum over all values is the bulk's sum and k
    # times each end. That needs no test for ties, which a compiler could spoil by forming x twice.
    moved = frame.measure(xp.clip(x, bulk_low, bulk_high))
    low, high = frame.measure(bulk_low), frame.measure(bulk_high)
    if budget.per_side <= FEW_EXTREMES:
        (total,) = library.totals([without(xp, moved, is_omitted, 0.0)])
        total = total - k * (low + high)
    else:
        shares = shares_in_bulk(library, x, lows, highs, is_held, bulk_low, bulk_high)
        (total,) = library.totals([without(xp, shares * moved, is_omitted, 0.0)])
    center = total / (budget.count - 2 * k)

    # Here the ends may cancel without harm, since the knee is at least as large as they are.
    d, low, high = without(xp, moved - center, is_omitted, 0.0), low - center, high - center
    squares = d * d
    s1, s2, s3 = library.totals([d, squares, squares * d])
    s1 = s1 - k * (low + high)
    s2 = xp.clip(s2 - k * (low * low + high * high), 0.0, None)
    s3 = s3 - k * (low * low * low + high * high * high)
    return Summary(
        budget, is_defeated, plain_mean,
        lows, highs, is_held, bulk_low, bulk_high,
        frame, center, s1, s2, s3,
    )  # fmt: skip


def _frame(
    library: Library, origin: Array, lows: Array, highs: Array, bulk_low: Array, bulk_high: Array
) -> Frame:
    """One in which the knee is near 1 or above, so that no square that matters leaves the range."""
    xp = library.xp
    one = xp.ones_like(origin)
    # The spread is the greatest distance but for the k that may be clipped. It may overflow, as
    # the unit has an upper limit anyway.
    spread = farthest = xp.maximum(origin - bulk_low, bulk_high - origin)
    if lows.shape[0]:
        # Of two extremes that are k places apart, exactly one is among the k farthest.
        below, above = origin - lows, highs - origin
        spread = xp.maximum(spread, library.greatest(xp.minimum(below, above)))
        farthest = library.greatest(xp.maximum(below, above))
    # With no spread, no square matters. The gentle mean then judges by the size of the center, or,
    # if that is 0, adds up the extremes as they are.
    size = xp.maximum(xp.where(origin != 0, xp.abs(origin), farthest), one)
    # Neither the unit nor its reciprocal may be denormal, as compilers flush those to 0.
    tiny = float(xp.finfo(origin.dtype).smallest_normal)
    unit = xp.clip(xp.where(spread > 0, spread, size), tiny, 1 / (tiny * _HEADROOM))
    return Frame(origin, xp.where(xp.abs(origin) > 1, 0.5, one), 1 / unit)


def shares_in_bulk(
    library: Library, x: Array, lows: Array, highs: Array, is_held: Array, low: Array, high: Array
) -> Array:
    """Each value's weight in the trimmed mean. Values tied at an end share what is left there."""
    xp = library.xp
    all_ties = library.totals([xp.astype(x == end, xp.int32) for end in (low, high)])
    trimmed_ties = library.totals(
        [
            xp.astype(is_held & (lows == end), xp.int32)
            + xp.astype(is_held & (highs == end), xp.int32)
            for end in (low, high)
        ]
    )
    shares = xp.astype(xp.clip(x, low, high) == x, x.dtype)
    for end, ties, trimmed in zip((low, high), all_ties, trimmed_ties, strict=True):
        share = xp.astype(ties - trimmed, x.dtype) / xp.astype(ties, x.dtype)
        shares = xp.where(x == end, share, shares)
    return shares


def without(xp: Any, x: Array, is_omitted: Array | None, stand_in: float) -> Array:
    """`x`, with a value that has no effect in the place of each one that is omitted."""
    return x if is_omitted is None else xp.where(is_omitted, stand_in, x)


def rows_at(xp: Any, rows: Array, places: Array) -> Array:
    """Each slice's own choice of the rows. A negative place gives a value that must not be used."""
    return xp.take_along_axis(rows, xp.astype(xp.clip(places, 0, None), xp.int32), axis=0)
