"""A batch of per-sample gradients, held whole or summarized chunk by chunk.

Both kinds answer the same questions about each coordinate, always about the center 0. Answers are
flat, in C order.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from smoothmean import _records
from smoothmean._core import passes
from smoothmean._noise import NO_NOISE
from smoothmean._options import Options
from smoothmean._psi import KNEE
from smoothmean._records import Records
from smoothmean._slices import Operands, Slices
from smoothmean._smoothing import smooth_multiplicative
from smoothmean._types import Floats

Columns: TypeAlias = NDArray[np.intp] | slice

# Columns are copied out only while the copy is no larger than this many rows.
_ROWS_WORTH_GATHERING = 4
# A merge holds three tables at once, so it takes few coordinates at a time.
_MERGED_AT_A_TIME = 1 << 12


@np.errstate(all="ignore")
def non_finite_sums(rows: NDArray[Any]) -> Floats | None:
    """Each coordinate's sum of NaNs and infinities, or None if there are none at all."""
    # A finite total clears the batch at the speed of memory, but an infinite one may be overflow.
    if np.isfinite(rows.sum(axis=0, dtype=np.result_type(rows, np.float32)).sum()):
        return None
    low, high = (np.where(np.isfinite(end), 0, end) for end in (rows.min(axis=0), rows.max(axis=0)))
    sums: Floats = np.reshape(low + high, -1)
    return sums if sums.any() else None


def _slices(rows: NDArray[Any], options: Options) -> Slices:
    return Slices(Operands(np.moveaxis(rows, 0, -1)), rows.ndim - 1, options)


class WholeBatch:
    """Reads an array of shape (n, *shape) in place."""

    def __init__(self, rows: NDArray[Any], options: Options) -> None:
        self.count, self.shape = len(rows), rows.shape[1:]
        self._rows, self._options = rows if self.shape else rows[:, None], options
        self._all = _slices(self._rows, options)

    def knee(self, log_delta: float, outliers: int, columns: Columns = slice(None)) -> Floats:
        """The self-tuned knee; NaN where non-finite values defeat it."""
        slices = self._all
        few = _ROWS_WORTH_GATHERING * slices.size // self.count
        if not isinstance(columns, slice) and len(columns) <= few:
            gathered = self._rows[:, *np.unravel_index(columns, self._rows.shape[1:])]
            slices, columns = _slices(np.ascontiguousarray(gathered), self._options), slice(None)
        return slices.fit(["knee"], log_delta, outliers, 0.0)["knee"][columns]

    def mean_at(self, knee: Floats) -> Floats:
        log_delta = self._options.log_delta
        return smooth_multiplicative(self._all, NO_NOISE, log_delta, 0.0, knee, 1 / KNEE)

    def non_finite_sums(self) -> Floats | None:
        return non_finite_sums(self._rows)


class ChunkedBatch:
    """Keeps a summary of each coordinate, whose size does not depend on the number of rows."""

    def __init__(self, shape: tuple[int, ...], options: Options) -> None:
        self.count, self.shape = 0, shape
        self._options = options
        self._starts = range(0, max(math.prod(shape), 1), _MERGED_AT_A_TIME)
        self._parts: dict[int, Records] = {}

    def add(self, rows: NDArray[Any]) -> None:
        flat = rows.reshape(len(rows), math.prod(self.shape))
        for start in self._starts:
            slices = _slices(flat[:, start : start + _MERGED_AT_A_TIME], self._options)
            part = _records.summarize(slices, self._options)
            if self.count:
                part = _records.merge([self._parts[start], part], self._options)
            self._parts[start] = part
        self.count += len(rows)

    def _close(self, field: str, log_delta: float, outliers: int, center: Any) -> Floats:
        def close(part: Records) -> Floats:
            size = len(part.table)
            request = passes.Request([field], size, part.keep, log_delta, outliers, center)
            return request.combine([part])[field]

        return np.concatenate([close(part) for part in self._parts.values()])

    def self_tuned_mean(self) -> Floats:
        """What `smoothmean.mean` gives with these options, their center included."""
        options = self._options
        return self._close("value", options.log_delta, options.outliers, options.center)

    def knee(self, log_delta: float, outliers: int, columns: Columns = slice(None)) -> Floats:
        return self._close("knee", log_delta, outliers, 0.0)[columns]

    def mean_at(self, knee: Floats) -> Floats:
        """Only values that are held as extremes may lie beyond the knee."""
        return np.concatenate(
            [
                _mean_at(part.table, knee[start : start + _MERGED_AT_A_TIME])
                for start, part in self._parts.items()
            ]
        )

    def non_finite_sums(self) -> Floats | None:
        # With nothing trimmed, one NaN or infinity makes the value what the plain mean would be.
        plain = self._close("center", 0.0, 0, None)
        sums = np.where(np.isfinite(plain), 0, plain)
        return sums if sums.any() else None


@np.errstate(all="ignore")
def _mean_at(table: Floats, knee: Floats) -> Floats:
    """In units of the knee, each value adds u − u³/3, with u clipped to ±1."""
    count, _, bulk_count, pivot, unit, offset, m2, m3, held_count = table.T[: _records.HELD]
    unit = unit / knee
    mean = pivot / knee + offset * unit
    cubes = (m3 * unit + 3 * mean * m2) * unit * unit + bulk_count * mean**3
    total = np.where(bulk_count > 0, bulk_count * mean - cubes / 3, 0)
    for place, extreme in enumerate(table.T[_records.HELD :]):
        u = np.clip(extreme / knee, -1, 1)
        total += np.where(place < held_count, u - u * u * u / 3, 0)
    return np.where(knee > 0, total / count * knee, 0)


Batch: TypeAlias = WholeBatch | ChunkedBatch
