"""Slices of an array in memory, which the C passes read."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._engine.options import Options, Rule
from smoothmean._math.budget import trimmed
from smoothmean._math.tally import Tally
from smoothmean._util.threads import threads_for
from smoothmean._util.types import Floats, PerSlice
from smoothmean._util.warn import report_erasure


def extremes_to_fit(log_delta: float, outliers: float, n: float, rule: Rule | None) -> int:
    """How many a side the fit of n values needs."""
    if rule is not None and rule.booleans is True:
        return 0
    return trimmed(log_delta, outliers, n, rule is not None and rule.gentle)


def results_of(request: passes.Request) -> dict[str, Floats]:
    """Of a request that a pass has fulfilled, with the warning that it may call for."""
    if request.erased:
        report_erasure()
    return request.results


class Operands(NamedTuple):
    """Arrays of one shape that are read together."""

    values: NDArray[Any]
    where: NDArray[np.bool_] | None = None  # False leaves a value out
    hidden: NDArray[np.bool_] | None = None  # True leaves a value out
    factors: NDArray[Any] | None = None  # multiply the values; see csrc/array/slices.h
    read: Callable[[int, int], Floats] | None = None  # stands in for the values of a 1-D array

    @property
    def is_masked(self) -> bool:
        return self.where is not None or self.hidden is not None

    def present(self, nan_policy: str = "propagate") -> NDArray[np.bool_] | None:
        """Which values are not left out, or None if that is all of them."""
        used = self.where
        if self.hidden is not None:
            used = ~self.hidden if used is None else used & ~self.hidden
        if nan_policy == "omit" and not (known := self.values == self.values).all():
            used = known if used is None else used & known
        return used

    def map(self, change: Callable[[NDArray[Any]], NDArray[Any]]) -> Self:
        where, hidden, factors = (None if x is None else change(x) for x in self[1:4])
        return type(self)(change(self.values), where, hidden, factors, self.read)


class ArraySlices:
    """`Slices` of arrays: the first `kept` axes of the operands number them.

    Each sample is the `span` (start, stop) of its positions, or all of them, followed by
    `zeros` that are not stored. Unless they must stay `ordered`, positions follow memory.
    Results are flat, in C order. If `out` is set, a pass that gives
    the estimates writes them there.
    """

    def __init__(
        self,
        operands: Operands,
        kept: int,
        options: Options,
        ordered: bool = False,
        span: tuple[PerSlice, PerSlice] | None = None,
        zeros: Floats | None = None,
    ) -> None:
        self._operands, self.kept, self._options = operands, kept, options
        self._ordered, self._zeros = ordered, zeros
        omit_nan = options.nan_policy == "omit"
        self._has_gaps = omit_nan or operands.is_masked
        self._count: PerSlice | None = None
        self.out: Floats | None = None
        self.native = passes.Slices(
            operands.values,
            kept,
            where=operands.where,
            hidden=operands.hidden,
            factors=operands.factors,
            read=operands.read,
            omit_nan=omit_nan,
            ordered=ordered or options.splits,
            start=span[0] if span else None,
            stop=span[1] if span else None,
            zeros=zeros,
        )
        self.size = self.native.size
        self.native.workers = threads_for(self.total, options.workers)
        self._span = span or (0.0, float(self.native.length))

    @property
    def total(self) -> int:
        return self.size * self.native.typical_length

    def _positions(self) -> PerSlice:
        stored = self._span[1] - self._span[0]
        return stored if self._zeros is None else stored + self._zeros

    @property
    def is_uniform(self) -> bool:
        return not self._has_gaps and isinstance(self._positions(), float)

    def longest(self) -> float:
        positions = self._positions()
        return positions if isinstance(positions, float) else float(positions.max(initial=0))

    def count(self) -> PerSlice:
        if self._count is None:
            self._count = self.native.count() if self._has_gaps else self._positions()
        return self._count

    def has_nan(self) -> bool:
        options = self._options._replace(nan_policy="omit")
        without = ArraySlices(self._operands, self.kept, options, True, self._span, self._zeros)
        return bool(np.any(without.count() != self.count()))

    def reading(self, change: Callable[[Operands], Operands]) -> ArraySlices:
        """The same slices and positions, of other operands."""
        operands = change(self._operands)
        return ArraySlices(operands, self.kept, self._options, self._ordered, self._span)

    def _part(self, start: PerSlice, stop: PerSlice, count: PerSlice) -> ArraySlices:
        part = object.__new__(ArraySlices)
        part.__dict__.update(self.__dict__, _span=(start, stop), _count=count, out=None)
        part.native = self.native.within(start, stop)
        return part

    def split(self, first: PerSlice) -> tuple[ArraySlices, ArraySlices]:
        start, stop = self._span
        cut = self.native.locate(first) if self._has_gaps else start + first
        return self._part(start, cut, first), self._part(cut, stop, self.count() - first)

    def fit(
        self,
        fields: Sequence[str],
        log_delta: float,
        outliers: PerSlice,
        center: PerSlice | None = None,
        rule: Rule | None = None,
    ) -> dict[str, Floats]:
        most = outliers.max(initial=0) if isinstance(outliers, np.ndarray) else outliers
        per_side = extremes_to_fit(log_delta, most, self.longest(), rule)
        if self._zeros is not None and per_side > passes.FEW_EXTREMES:
            # Room for all the stored values is enough; see sm_fit_summary.
            stored = np.max(self._span[1] - self._span[0], initial=passes.FEW_EXTREMES)
            per_side = min(per_side, int(stored))
        request = passes.Request(
            fields, self.size, per_side, log_delta, outliers, center, self.out, rule=rule
        )
        self.native.summarize(request)
        return results_of(request)

    def smooth(self, curve: passes.Curve, center: PerSlice, width: PerSlice, **how: Any) -> Floats:
        return self.native.smooth(curve, center, width, out=self.out, **how)

    def tally(self, center: PerSlice, scale: PerSlice) -> Tally:
        return Tally(self.native.tally(center, scale))
