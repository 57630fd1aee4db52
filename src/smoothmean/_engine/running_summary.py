"""The summaries of rows that arrive a few at a time."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._engine import summary_table
from smoothmean._engine.array_slices import ArraySlices, Operands
from smoothmean._engine.missing import nan_error
from smoothmean._engine.options import Options
from smoothmean._engine.summary_table import SummaryTable

# Merging reads and writes a whole table, however few rows it adds. So short batches wait until
# they take this many times the table's memory, which is 65 rows of float32 by default.
_WAITING_PER_TABLE = 2.5
# A merge also has a fixed cost, which this many bytes of values repay.
_LEAST_WAITING = 1 << 12


def summarize_rows(rows: Operands, options: Options) -> SummaryTable:
    """A summary of each entry of a row, where the first axis numbers the rows."""
    operands = rows.map(lambda array: array.transpose(*range(1, array.ndim), 0))
    return summary_table.summarize(ArraySlices(operands, rows.values.ndim - 1, options), options)


class RunningSummary:
    """A table, and the rows that wait to join it. It is used by one thread at a time.

    Its contents change in one step, so an error, an interrupt or a fork loses no value.
    """

    def __init__(self, table: SummaryTable, options: Options, is_blank: bool = False) -> None:
        self._options, self._blank = options, table if is_blank else None
        self._room: NDArray[Any] | None = None
        self._state = table, 0  # and how many rows wait at the start of the room

    @property
    def table(self) -> SummaryTable:
        """Without the rows that wait."""
        return self._state[0]

    def _joined_by(self, added: SummaryTable) -> SummaryTable:
        if self.table is self._blank:
            return added
        return summary_table.merge([self.table, added], self._options)

    def add_table(self, added: SummaryTable) -> None:
        self._state = self._joined_by(added), self._state[1]

    def _take_in_waiting_rows(self) -> None:
        if self._room is not None and (waiting := self._state[1]):
            added = summarize_rows(Operands(self._room[:waiting]), self._options)
            self._state = self._joined_by(added), 0

    def whole(self) -> SummaryTable:
        """The table of all the rows. It frees the room, as more may never come."""
        self._take_in_waiting_rows()
        self._room = None
        return self.table

    def add_rows(self, rows: NDArray[Any]) -> bool:
        """Returns False if they are too many to wait, or of a type that float64 may not hold."""
        if rows.dtype.kind not in "biuf" or rows.itemsize > 8:
            return False
        dtype = np.dtype(np.float32 if rows.dtype.char in "ef" else np.float64)
        allowed = max(int(_WAITING_PER_TABLE * self.table.rows.nbytes), _LEAST_WAITING)
        height = allowed // (dtype.itemsize * max(math.prod(rows.shape[1:]), 1))
        if 2 * len(rows) > height:
            return False
        if self._options.nan_policy == "raise" and np.isnan(rows).any():
            raise nan_error()
        room = self._room
        if room is None or room.itemsize < dtype.itemsize or self._state[1] + len(rows) > len(room):
            self._take_in_waiting_rows()
            if room is None or room.itemsize < dtype.itemsize or len(room) < height:
                room = self._room = np.empty((height, *rows.shape[1:]), dtype)
        table, waiting = self._state
        room[waiting : waiting + len(rows)] = rows
        self._state = table, waiting + len(rows)
        return True
