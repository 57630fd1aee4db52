"""How many values each slice has, and how many of them may be clipped."""

import math
from typing import Any, NamedTuple

from smoothmean._for_integrations.array_api.library import Array, Library
from smoothmean._math.budget import (
    JUST_OVER_ONE,
    LEAST_GENTLE_BUDGET,
    budget,
    is_share,
    trimmed,
)


class Rule(NamedTuple):
    """The options that define the estimate."""

    delta: float
    outliers: float
    gentle: bool
    omits_nan: bool

    def trimmed(self, n: int) -> int:
        """k, for a slice of n values."""
        return trimmed(-math.log(self.delta), self.outliers, n, self.gentle)

    def spare(self, n: int) -> float:
        """z − k, which is in (0, 1]. It may be far below the rounding error of z in float32."""
        return budget(-math.log(self.delta), self.outliers, n, self.gentle) - self.trimmed(n)


class Budget(NamedTuple):
    """The first three are numbers, or, if NaN is omitted, arrays with an entry for each slice."""

    count: Any  # n
    trimmed: Any  # k
    spare: Any  # z − k
    per_side: int  # the k of a slice with no NaN, which no other slice exceeds
    omits_nan: bool


def budget_of(library: Library, x: Array, rule: Rule) -> Budget:
    xp, length = library.xp, x.shape[0]
    per_side = rule.trimmed(length)
    if not rule.omits_nan:
        return Budget(length, per_side, rule.spare(length), per_side, omits_nan=False)

    # A slice of nothing but NaN passes for one of a single value. `summarize` makes it NaN.
    (count,) = library.totals([xp.astype(~xp.isnan(x), xp.int32)])
    count = xp.clip(count, 1, None)
    if is_share(rule.outliers):
        outliers = _share_of(xp, count, rule.outliers, length)
    else:
        outliers = xp.full_like(count, min(rule.outliers, length))

    # z is the least of three limits. Some devices have no float64, and float32 could round z across
    # a whole number, so each limit is kept as its k, in integers, and the fraction that is left.
    def fraction(whole: Array, parts: int) -> tuple[Array, Array]:
        return (whole - 1) // parts, xp.astype((whole - 1) % parts + 1, x.dtype) / parts

    def number(z: float) -> tuple[Array, Array]:
        k = math.ceil(z) - 1
        return xp.full_like(count, k), xp.full_like(count, z - k, dtype=x.dtype)

    def lesser(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
        a_is_less = (a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1]))
        return xp.where(a_is_less, a[0], b[0]), xp.where(a_is_less, a[1], b[1])

    k, spare = fraction(count, 4)
    if rule.gentle:
        is_short = count <= math.floor(4 * LEAST_GENTLE_BUDGET)
        least_k, least_spare = number(LEAST_GENTLE_BUDGET)
        k, spare = xp.where(is_short, least_k, k), xp.where(is_short, least_spare, spare)
    k, spare = lesser((k, spare), number(-math.log(rule.delta) / 2))
    k, spare = lesser((k + outliers, spare), fraction(count, 2))
    return Budget(xp.astype(count, x.dtype), xp.astype(k, x.dtype), spare, per_side, omits_nan=True)


def _share_of(xp: Any, count: Array, share: float, length: int) -> Array:
    """⌊share·count⌋ for counts up to `length`, by long multiplication in integers."""
    # Each digit times a count, plus the carry, has to fit the type of the counts.
    bits = 20
    while bits > 1 and 2**bits * length > xp.iinfo(count.dtype).max:
        bits -= 1
    digits: list[int] = []
    rest = share * JUST_OVER_ONE
    while rest > 0 and len(digits) * bits < 100:  # further digits cannot reach a whole number
        digits.append(math.floor(rest * 2**bits))
        rest = rest * 2**bits - digits[-1]
    carry = xp.zeros_like(count)
    for digit in reversed(digits):
        carry = (count * digit + carry) // 2**bits
    return carry
