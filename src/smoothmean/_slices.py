"""The passes that estimators make over data, and the data that they make them over."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import numpy as np
from numpy.typing import NDArray

from smoothmean._config import threads_for
from smoothmean._core import passes
from smoothmean._options import Options
from smoothmean._types import Floats, PerSlice


class Operands(NamedTuple):
    """Arrays of one shape that are read together."""

    values: NDArray[Any]
    where: NDArray[np.bool_] | None = None  # False leaves a value out
    hidden: NDArray[np.bool_] | None = None  # True leaves a value out
    weights: Floats | None = None  # float32 or float64 factors, the same in every slice
    read: Callable[[int, int], Floats] | None = None  # stands in for the values of a 1-D array

    @property
    def is_masked(self) -> bool:
        return self.where is not None or self.hidden is not None

    def map(self, change: Callable[[NDArray[Any]], NDArray[Any]]) -> Self:
        where, hidden, weights = (None if x is None else change(x) for x in self[1:4])
        return type(self)(change(self.values), where, hidden, weights, self.read)


class Tally(NamedTuple):
    """How values lie about a center. See sm_tally in csrc/kernels.h."""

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


class Slices:
    """Samples to estimate from: the first `kept` axes of the operands number them.

    Each sample is the `window` (start, stop) of its positions, or all of them, followed by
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
        window: tuple[PerSlice, PerSlice] | None = None,
        zeros: Floats | None = None,
    ) -> None:
        self._operands, self._kept, self._options = operands, kept, options
        self._zeros = zeros
        omit_nan = options.nan_policy == "omit"
        self._has_gaps = omit_nan or operands.is_masked
        self._count: PerSlice | None = None
        self.out: Floats | None = None
        self.native = passes.Slices(
            operands.values,
            kept,
            where=operands.where,
            hidden=operands.hidden,
            weights=operands.weights,
            read=operands.read,
            omit_nan=omit_nan,
            ordered=ordered or options.splits,
            start=window[0] if window else None,
            stop=window[1] if window else None,
            zeros=zeros,
        )
        self.size = self.native.size
        self.native.workers = threads_for(self.total, options.workers)
        self._window = window or (0.0, float(self.native.length))

    @property
    def total(self) -> int:
        """About how many stored values there are."""
        return self.size * self.native.typical_length

    def _positions(self) -> PerSlice:
        stored = self._window[1] - self._window[0]
        return stored if self._zeros is None else stored + self._zeros

    @property
    def is_uniform(self) -> bool:
        """Whether the layout alone shows that all samples are equally long."""
        return not self._has_gaps and isinstance(self._positions(), float)

    def longest(self) -> float:
        """No sample has more values than this."""
        positions = self._positions()
        return positions if isinstance(positions, float) else float(positions.max(initial=0))

    def count(self) -> PerSlice:
        if self._count is None:
            self._count = self.native.count() if self._has_gaps else self._positions()
        return self._count

    def has_nan(self) -> bool:
        options = self._options._replace(nan_policy="omit")
        without = Slices(self._operands, self._kept, options, True, self._window, self._zeros)
        return bool(np.any(without.count() != self.count()))

    def _part(self, start: PerSlice, stop: PerSlice, count: PerSlice) -> Slices:
        part = object.__new__(Slices)
        part.__dict__.update(self.__dict__, _window=(start, stop), _count=count, out=None)
        part.native = self.native.within(start, stop)
        return part

    def split(self, first: PerSlice) -> tuple[Slices, Slices]:
        """Each sample's `first` values, and the rest."""
        start, stop = self._window
        cut = self.native.locate(first) if self._has_gaps else start + first
        return self._part(start, cut, first), self._part(cut, stop, self.count() - first)

    def fit(
        self, fields: Sequence[str], log_delta: float, outliers: int, center: PerSlice | None = None
    ) -> dict[str, Floats]:
        """Closes each sample's summary. The fields are those of sm_fit in csrc/closing.h."""
        keep = passes.trimmed(log_delta, outliers, self.longest())
        return self.native.summarize(
            passes.Request(fields, self.size, keep, log_delta, outliers, center, self.out)
        )

    def summaries(self, keep: int) -> Floats:
        """A row for each sample, with the fields of sm_summary in csrc/summary.h."""
        request = passes.Request(["summaries"], self.size, keep, 0, 0, None)
        return self.native.summarize(request)["summaries"]

    def smooth(self, curve: passes.Curve, center: PerSlice, width: PerSlice, **how: Any) -> Floats:
        return self.native.smooth(curve, center, width, out=self.out, **how)

    def tally(self, center: PerSlice, scale: PerSlice) -> Tally:
        return Tally(*self.native.tally(center, scale).T)
