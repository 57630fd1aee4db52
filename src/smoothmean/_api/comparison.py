"""The result of `compare`, and its table."""

import math
from dataclasses import dataclass
from typing import Any

from smoothmean._engine.comparison import ARMS


def _number(value: Any, digits: int, sign: str = "") -> str:
    if not isinstance(value, float):
        return str(value)
    return "nan" if math.isnan(value) else f"{value:{sign},.{digits}g}"


def _percent(share: float) -> str:
    if math.isinf(share):
        return f"{share:+}"
    if math.isnan(share):
        return "undefined"
    return f"{share:+,.0%}" if abs(share) >= 0.9995 else f"{100 * share:+#.3g}%"


def _ends(low: Any, high: Any) -> str:
    return f"{_number(low, 4, '+')} to {_number(high, 4, '+')}"


@dataclass(frozen=True, repr=False)
class Comparison:
    """The result of `compare`. It prints as a table.

    Attributes
    ----------
    control, treatment : float
        Each arm's mean, by the analysis that `method` names. Clipped means of skewed data are
        biased toward the bulk.
    difference, low, high : float
        ``treatment - control``, and its interval.
    pvalue : float
        For no difference. It is below 1 − `confidence` just when the interval lacks 0.
    relative, relative_low, relative_high : float
        ``difference / abs(control)``, and its interval. If the control's mean may be 0, the
        interval is the whole line; if it is 0, `relative` is NaN.
    method : str
        The analysis that gave the fields above: "clipped", or "plain" for Welch's test.
    reason : str
        Why that one, in words that may change.
    plain_difference, plain_low, plain_high, plain_pvalue : float
        The plain analysis, whichever is reported. NaN if the data has none, as when a denominator
        of −9999 makes their sum negative.
    tail_pvalue : float
        Two-sided, for no difference between the arms in what clipping removes.
    confidence, alternative, planned
        As they were passed.
    scale : float
        Values are clipped at √2·scale from their arm's center.
    caps : tuple of two pairs
        The lower and the upper cap of the control, and of the treatment. The lower is −∞ if no
        value lies below it.
    outliers : int
        The count that set the scale.
    n, n_clipped : tuple of two ints
        How many values the control and the treatment have, and how many lie beyond the caps.

    Examples
    --------
    >>> import smoothmean as sm
    >>> result = sm.compare([1, 2, 3, 4], [3, 4, 5, 6, 7])
    >>> result.difference, result.relative, result.n
    (2.5, 1.0, (4, 5))
    """

    control: Any
    treatment: Any
    difference: Any
    low: Any
    high: Any
    pvalue: float
    relative: float
    relative_low: float
    relative_high: float
    plain_difference: Any
    confidence: float
    scale: Any
    outliers: int
    n: tuple[int, int]
    n_clipped: tuple[int, int]
    # Pickles of version 1 lack the fields below, and so show these defaults.
    plain_low: Any = math.nan
    plain_high: Any = math.nan
    plain_pvalue: float = math.nan
    tail_pvalue: float = math.nan
    method: str = "clipped"
    reason: str = "it was stored by a release that did not check the tails"
    caps: tuple[tuple[Any, Any], ...] = ()
    alternative: str = "two-sided"
    planned: int | None = None

    def _mean_digits(self) -> int:
        """Enough to show how the arms differ, even far from 0."""
        if not isinstance(self.low, float):
            return 6
        width = 2 * min(self.high - self.difference, self.difference - self.low)
        if not 0 < width < math.inf:
            return 6
        size = max(abs(self.control), abs(self.treatment), width)
        return min(max(math.ceil(math.log10(size) - math.log10(width)) + 2, 6), 16)

    def __repr__(self) -> str:
        ends = _ends(self.low, self.high)
        lifts = f"{_percent(self.relative_low)} to {_percent(self.relative_high)}"
        if math.isnan(self.pvalue):
            ends, lifts = "none: the data has NaN or infinite values", ""
        elif isinstance(self.low, float) and (self.low, self.high) == (-math.inf, math.inf):
            ends, lifts = "unbounded: it is too early to tell", ""
        elif math.isinf(self.relative_low) and math.isinf(self.relative_high):
            lifts = "unbounded: the control's mean may be 0"
        if self.low == self.high:
            ends += ": neither arm varies" + ", once clipped" * (self.method == "clipped")
        plain_ends = "" if math.isnan(self.plain_pvalue) else _ends(self.plain_low, self.plain_high)
        heading = f"{100 * self.confidence:.14g}% interval"
        heading += ", one-sided" * (self.alternative != "two-sided")
        heading += ", valid at every look" * (self.planned is not None)

        digits = self._mean_digits()
        arms = [("", *ARMS), ("values", *map("{:,}".format, self.n))]
        for name, caps in zip(("lower cap", "cap"), zip(*self.caps, strict=True), strict=False):
            texts = [_number(cap, digits) for cap in caps]
            if texts[0] not in ("-inf", "inf", "nan", "NaT"):
                arms.append((name, *texts))
        arms.append(("beyond the cap", *map("{:,}".format, self.n_clipped)))
        means = (_number(mean, digits) for mean in (self.control, self.treatment))
        arms.append((f"{self.method} mean", *means))
        rows = [
            *arms,
            ("", "", ""),
            ("", "estimate", heading),
            ("difference", _number(self.difference, 4, "+"), ends),
            ("relative", _percent(self.relative), lifts),
            ("p-value", f"{self.pvalue:.3g}", ""),
            ("plain difference", _number(self.plain_difference, 4, "+"), plain_ends),
        ]
        width, last = max(len(row[1]) for row in rows), max(len(row[2]) for row in arms)
        lines = [f"{name:<16}  {a:>{width}}   {b:>{last}}".rstrip() for name, a, b in rows]
        return "\n".join([*lines, "", f"This is the {self.method} analysis, as {self.reason}."])
