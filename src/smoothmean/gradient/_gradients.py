"""One parameter's per-sample gradients, in the form in which they came.

Every form is averaged in two stages. A fused kernel, which reads the form directly, estimates
almost every coordinate, and leaves NaN where it cannot vouch for its digits. Those coordinates, and
all of them for an estimator that the kernel does not know, are then formed a block at a time for
the ordinary passes. `_products.py` has the forms that keep the gradients as factors.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._engine import summary_table
from smoothmean._engine.array_slices import Operands
from smoothmean._engine.options import Options
from smoothmean._engine.running_summary import summarize_rows
from smoothmean._engine.summary_table import SummaryTable
from smoothmean._util.types import Floats

Indices: TypeAlias = NDArray[np.intp]
# The samples of some coordinates, as the columns of an array, or as a summary of each column.
Samples: TypeAlias = NDArray[Any] | SummaryTable

# A block of this size takes a few MB, and so stays in cache between being formed and being read.
_VALUES_IN_A_BLOCK = 1 << 20
# The kernels read this many columns at once, which is a cache line of floats.
KERNEL_WIDTH = 16
# A summary takes over 100 bytes, and a merge holds three. This many then take about a megabyte.
_SUMMARIES_IN_A_TABLE = 1 << 12


def kernel_takes(budget: float, count: int) -> bool:
    """Whether the fused kernels can hold the extremes that this budget needs, and number the rows,
    which they do in 32 bits."""
    per_side = math.ceil(budget) - 1
    return 0 <= per_side <= passes.FEW_EXTREMES and 2 * per_side < count < 2**31


def where_nan(values: Floats) -> Indices:
    has_nan = math.isnan(values.min(initial=0))  # far faster than the search, and mostly enough
    return np.flatnonzero(np.isnan(values)) if has_nan else np.empty(0, np.intp)


@np.errstate(all="ignore")
def with_non_finite(robust: Floats, samples: Samples) -> Floats:
    """Gives their plain mean to the columns with a NaN or an infinity, which must not be hidden."""
    # A finite total clears them all at the speed of memory. An infinite one may be an overflow.
    numbers = samples.rows if isinstance(samples, SummaryTable) else samples
    if np.isfinite(numbers.sum(axis=0).sum()):
        return robust
    if isinstance(samples, SummaryTable):
        # A budget of 1 trims nothing, so a single non-finite value gives the plain mean.
        plain = summary_table.fit(samples, ["value"], 2.0, 0, 0.0)["value"]
    else:
        plain = samples.min(axis=0) / 2 + samples.max(axis=0) / 2  # non-finite just as the mean is
    return np.where(np.isfinite(plain), robust, plain)


class Gradients:
    """`count` samples of an array of this `shape`.

    Each form numbers the coordinates in the order that suits its kernel. A "flat" array has an
    entry for each of them, in that order. There are `size` of them.
    """

    run_length = 1  # how many neighbouring coordinates are best formed together

    def __init__(self, count: int, shape: tuple[int, ...], dtype: Any, options: Options) -> None:
        self.count, self.shape, self.size = count, shape, math.prod(shape)
        self.dtype, self.options = np.dtype(dtype), options

    def flatten(self, array: Floats) -> Floats:
        return array.reshape(-1)

    def unflatten(self, flat: Floats, previous: Floats | None = None) -> Floats:
        """Coordinates that have no number of their own keep their `previous` values, if given."""
        return flat.reshape(self.shape)

    def fused_mean(self) -> Floats:
        """The flat means, with NaN wherever the kernel declines."""
        return np.full(self.size, np.nan, self.dtype)

    def fused_step(self, step: passes.Step) -> Floats:
        """Like `fused_mean`, for an Aggregator. The next knees go to `step.after`."""
        return np.full(self.size, np.nan, self.dtype)

    def samples_of(self, columns: Indices) -> NDArray[Any]:
        """An array with a row for each sample, and a column for each of these coordinates."""
        raise NotImplementedError

    def blocks(self, wanted: Indices) -> Iterator[tuple[Indices | slice, Any]]:
        """A few of the wanted coordinates at a time, with their `Samples`."""
        width = max(_VALUES_IN_A_BLOCK // max(self.count, 1), KERNEL_WIDTH)
        # Whole runs are formed much faster, which is worth a block of several times the size.
        if self.run_length * self.count <= 16 * _VALUES_IN_A_BLOCK:
            width = max(width // self.run_length, 1) * self.run_length
        for start in range(0, len(wanted), width):
            columns = wanted[start : start + width]
            run = slice(columns[0], columns[-1] + 1)  # indexes faster, if there are no gaps
            yield run if run.stop - run.start == len(columns) else columns, self.samples_of(columns)

    def mean(self, of_block: Callable[[Indices | slice, Any], Floats]) -> Floats:
        """`of_block(columns, samples)` estimates the coordinates that the kernel declines."""
        flat = self.fused_mean()
        for columns, samples in self.blocks(where_nan(flat)):
            with np.errstate(over="ignore"):  # a mean beyond float32 becomes infinite
                flat[columns] = of_block(columns, samples)
        return self.unflatten(flat)


class StreamedGradients(Gradients):
    """Gradients that are formed as they are read, and so can be read only once.

    Each array of the `stream` has the next few coordinates, in C order, as its columns.
    """

    def __init__(
        self, count: int, shape: tuple[int, ...], stream: Iterator[Floats], options: Options
    ) -> None:
        super().__init__(count, shape, np.float64, options)
        self._stream = stream

    def blocks(self, wanted: Indices) -> Iterator[tuple[Indices | slice, Any]]:
        """All coordinates are wanted, as there is no kernel for this form."""
        for samples in self._stream:
            columns, wanted = np.split(wanted, [samples.shape[1]])
            yield columns, samples


class SummarizedGradients(Gradients):
    """Gradients that come in chunks. It keeps a summary of each coordinate, whose size does not
    depend on the number of samples, and its blocks are tables of these summaries."""

    def __init__(self, shape: tuple[int, ...], options: Options) -> None:
        super().__init__(0, shape, np.float64, options)
        self._tables: dict[int, SummaryTable] = {}  # by their first coordinate

    def add(self, rows: NDArray[Any]) -> None:
        flat = rows.reshape(len(rows), self.size)
        for start in range(0, self.size, _SUMMARIES_IN_A_TABLE):
            part = Operands(flat[:, start : start + _SUMMARIES_IN_A_TABLE])
            table = summarize_rows(part, self.options)
            if self.count:
                table = summary_table.merge([self._tables[start], table], self.options)
            self._tables[start] = table
        self.count += len(rows)

    def blocks(self, wanted: Indices) -> Iterator[tuple[Indices | slice, Any]]:
        """All coordinates are wanted, as there is no kernel for this form."""
        for start, table in self._tables.items():
            yield wanted[start : start + _SUMMARIES_IN_A_TABLE], table
