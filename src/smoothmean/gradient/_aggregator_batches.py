"""A batch of per-sample gradients, held whole or summarized chunk by chunk.

Both kinds answer the same questions about each coordinate, always about the center 0. Answers are
flat, in C order.
"""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from smoothmean import _records
from smoothmean._noise import NO_NOISE
from smoothmean._options import Options
from smoothmean._psi import KNEE
from smoothmean._records import Records
from smoothmean._slices import Operands, Slices
from smoothmean._smoothing import smooth_multiplicative
from smoothmean._types import Floats

Columns: TypeAlias = NDArray[np.intp] | slice  # ascending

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


def showing(sums: Floats | None, robust: Floats) -> Floats:
    """Puts back the non-finite values that an estimator has clipped."""
    if sums is None:
        return robust
    sums = sums.reshape(robust.shape)
    return np.where(sums == 0, robust, sums)


def _slices(rows: NDArray[Any], options: Options) -> Slices:
    return Slices(Operands(np.moveaxis(rows, 0, -1)), rows.ndim - 1, options)


class WholeBatch:
    """Reads an array of shape (n, *shape) in place."""

    def __init__(self, rows: NDArray[Any], options: Options) -> None:
        self.count, self.shape = len(rows), rows.shape[1:]
        self._rows, self._options = rows if self.shape else rows[:, None], options
        # The column kernels need coordinates in the order in which they lie in memory.
        self._order = np.argsort([-abs(step) for step in self._rows.strides[1:]], kind="stable")
        arranged = self._rows.transpose(0, *(self._order + 1))
        self._all, self._arranged_shape = _slices(arranged, options), arranged.shape[1:]

    def _in_c_order(self, answer: Floats) -> Floats:
        return answer.reshape(self._arranged_shape).transpose(np.argsort(self._order)).reshape(-1)

    def knee(self, log_delta: float, outliers: int, columns: Columns = slice(None)) -> Floats:
        """The self-tuned knee; NaN where non-finite values defeat it."""
        question = ["knee"], log_delta, outliers, 0.0
        few = _ROWS_WORTH_GATHERING * self._all.size // self.count
        if isinstance(columns, slice) or len(columns) > few:
            return self._in_c_order(self._all.fit(*question)["knee"])[columns]
        places: Any = (slice(None), *np.unravel_index(columns, self._rows.shape[1:]))
        gathered = np.ascontiguousarray(self._rows[places])
        return _slices(gathered, self._options).fit(*question)["knee"]

    def mean_at(self, knee: Floats) -> Floats:
        knee = knee.reshape(self._rows.shape[1:]).transpose(self._order).reshape(-1)
        log_delta = self._options.log_delta
        mean = smooth_multiplicative(self._all, NO_NOISE, log_delta, 0.0, knee, 1 / KNEE)
        return self._in_c_order(mean)

    def non_finite_sums(self) -> Floats | None:
        return non_finite_sums(self._rows)


class ChunkedBatch:
    """Keeps a summary of each coordinate, whose size does not depend on the number of rows."""

    def __init__(self, shape: tuple[int, ...], options: Options) -> None:
        self.count, self.shape = 0, shape
        self._options = options
        starts = range(0, max(math.prod(shape), 1), _MERGED_AT_A_TIME)
        self._blocks = [slice(start, start + _MERGED_AT_A_TIME) for start in starts]
        self._parts: list[Records] = []
        self._non_finite: Floats | None = None

    @np.errstate(invalid="ignore")
    def add(self, rows: NDArray[Any]) -> None:
        flat = rows.reshape(len(rows), math.prod(self.shape))
        for index, block in enumerate(self._blocks):
            part = _records.summarize(_slices(flat[:, block], self._options), self._options)
            if self.count:
                self._parts[index] = _records.merge([self._parts[index], part], self._options)
            else:
                self._parts.append(part)
        if (sums := non_finite_sums(flat)) is not None:
            self._non_finite = sums if self._non_finite is None else sums + self._non_finite
        self.count += len(rows)

    def self_tuned_mean(self) -> Floats:
        """What `smoothmean.mean` gives with these options, their center included."""
        fits = (_records.close(part, ["value"], self._options) for part in self._parts)
        return np.concatenate([fit["value"] for fit in fits])

    def knee(self, log_delta: float, outliers: int, columns: Columns = slice(None)) -> Floats:
        wanted = np.zeros(math.prod(self.shape), bool)
        wanted[columns] = True
        knees = []
        for block, (table, keep) in zip(self._blocks, self._parts, strict=True):
            chosen = Records(table[wanted[block]], keep)
            knees.append(_records.fit(chosen, ["knee"], log_delta, outliers, 0.0)["knee"])
        return np.concatenate(knees)

    def mean_at(self, knee: Floats) -> Floats:
        """Only values that are held as extremes may lie beyond the knee."""
        pairs = zip(self._blocks, self._parts, strict=True)
        return np.concatenate([_mean_at(part.table, knee[block]) for block, part in pairs])

    def non_finite_sums(self) -> Floats | None:
        return self._non_finite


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
