"""Per-sample gradients that are products, kept as their factors.

The fused kernel takes a matrix of values and, for each row of the result, a list of the non-zero
factors by which the samples multiply them. It forms each product in registers.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._engine.options import Options
from smoothmean._math.budget import budget
from smoothmean._util.threads import threads_for
from smoothmean._util.types import Floats
from smoothmean.gradient._gradients import KERNEL_WIDTH, Gradients, Indices, kernel_takes

# What the kernel spends on listing one factor, and on fitting one coordinate, in units of the time
# that it takes for one product.
_COST_OF_LISTING, _COST_OF_A_FIT = 24, 24
# A transposed result must be copied back, so swapping the two sides has to gain this much.
_GAIN_WORTH_TRANSPOSING = 1.25


def working_dtype(natural: np.dtype[Any]) -> np.dtype[Any]:
    narrow = natural.kind == "f" and natural.itemsize <= 4
    return np.dtype(np.float32 if narrow else np.float64)


def _multiply(a: Floats, b: Floats) -> Floats:
    """In their own type, as NumPy would, unless that overflows."""
    try:
        with np.errstate(all="ignore", over="raise"):
            return a * b
    except FloatingPointError:
        with np.errstate(all="ignore"):
            return a.astype(np.float64) * b


def _listed(factors: Floats) -> tuple[Indices, NDArray[Any], Floats]:
    """The columns without their zeros, as in a CSC matrix. SciPy takes far longer to make one."""
    count, by_column = len(factors), factors.ravel("F")
    places = np.flatnonzero(by_column != 0)
    edges = np.searchsorted(places, count * np.arange(factors.shape[1] + 1))
    rows = np.tile(np.arange(count, dtype=np.int32), factors.shape[1])
    return edges, rows.take(places), by_column.take(places)


class Products(Gradients):
    """The products of each column of `factors` with each column of `values`, in that order.

    `factors` is a matrix of the values' type, or the (indptr, indices, data) of one in CSC form.
    """

    def __init__(self, count: int, factors: Any, values: Floats, options: Options) -> None:
        height = len(factors[0]) - 1 if isinstance(factors, tuple) else factors.shape[1]
        super().__init__(count, (height, values.shape[1]), values.dtype, options)
        self._factors, self._values = factors, values

    def _run(self, run: Callable[[passes.Products, Floats], None]) -> Floats:
        given, width = self._factors, self._values.shape[1]
        edges, rows, factors = given if isinstance(given, tuple) else _listed(given)
        largest = np.maximum(factors.max(initial=0), -factors.min(initial=0))
        non_finite = np.empty(0, np.intp)
        if not math.isfinite(largest):
            non_finite = np.flatnonzero(~np.isfinite(factors))
            largest = np.abs(np.delete(factors, non_finite)).max(initial=0)
        native = passes.Products(self._values, edges, rows, factors, float(largest), self.count)
        native.workers = threads_for(factors.size * width + self.size, self.options.workers)
        out = np.empty((len(edges) - 1, width), self.dtype)
        run(native, out)
        # The kernel would clip a few infinite factors, but a gradient must show them. So the rows
        # of the result that have one are declined.
        out[np.searchsorted(edges, non_finite, "right") - 1] = np.nan
        return out.reshape(-1)

    def fused_mean(self) -> Floats:
        options = self.options
        z = budget(options.log_delta, options.outliers, self.count)
        about_zero = isinstance(options.center, float) and options.center == 0
        known = options.fits_from_summary and (about_zero or options.center is None)
        if not (known and kernel_takes(z, self.count)):
            return super().fused_mean()
        return self._run(lambda native, out: native.fit(z, about_zero, out))

    def fused_step(self, step: passes.Step) -> Floats:
        return self._run(lambda native, out: native.step(step, out))


def _cost(factors: NDArray[Any], values: NDArray[Any]) -> float:
    """Of the kernel, which skips zero factors, and pads the values to a multiple of its width."""
    some = factors[:: len(factors) // 4 + 1]  # four rows are enough to tell ReLU from Tanh
    listed = len(factors) * np.count_nonzero(some) / max(len(some), 1)
    padded = KERNEL_WIDTH * math.ceil(values.shape[1] / KERNEL_WIDTH)
    fits = _COST_OF_A_FIT * factors.shape[1]
    return float(_COST_OF_LISTING * factors.size + (listed + fits) * padded)


class OuterProducts(Products):
    """Sample i is the outer product of left[i] and right[i]. Either side may be the factors."""

    def __init__(self, left: NDArray[Any], right: NDArray[Any], options: Options) -> None:
        dtype = working_dtype(np.result_type(left, right))
        self._transposed = _GAIN_WORTH_TRANSPOSING * _cost(right, left) < _cost(left, right)
        factors, values = (right, left) if self._transposed else (left, right)
        super().__init__(len(left), np.asarray(factors, dtype), np.asarray(values, dtype), options)
        self.shape, self.run_length = (left.shape[1], right.shape[1]), max(values.shape[1], 1)

    def flatten(self, array: Floats) -> Floats:
        return (array.T if self._transposed else array).reshape(-1)

    def unflatten(self, flat: Floats, previous: Floats | None = None) -> Floats:
        matrix = flat.reshape(self._factors.shape[1], self._values.shape[1])
        return np.ascontiguousarray(matrix.T) if self._transposed else matrix

    def samples_of(self, columns: Indices) -> Floats:
        j, k = np.divmod(columns, self.run_length)
        if len(columns) == (j[-1] - j[0] + 1) * self.run_length:  # whole rows need no gathering
            rows = _multiply(self._factors[:, j[0] : j[-1] + 1, None], self._values[:, None, :])
            return rows.reshape(self.count, len(columns))
        return _multiply(self._factors.take(j, 1), self._values.take(k, 1))


class TableGradients(Products):
    """The gradients of an embedding table: sample samples[e] adds values[e] to row words[e].

    Only the rows that were looked up have coordinates of their own. One more row of coordinates,
    whose samples are all zero, stands for every other row.
    """

    def __init__(
        self,
        count: int,
        height: int,
        samples: Indices,
        words: Indices,
        values: Floats,
        options: Options,
    ) -> None:
        from scipy.sparse import csr_array

        # Sort the entries by word and sample. A sample that has a word twice has one gradient for
        # it, so a sparse matrix of ones adds up the entries that have the same key.
        dtype = working_dtype(values.dtype)
        keys = words.astype(np.int64) * count + samples
        order = np.argsort(keys, kind="stable")
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        adder = (np.ones(len(keys), dtype), order, np.append(firsts, len(keys)))
        sums = csr_array(adder, (len(firsts), len(keys))) @ values.astype(dtype)
        words, self._samples = np.divmod(keys[order[firsts]], count)
        # Each word then lists its own run of these sums, with factors of 1. The last list is empty.
        starts = np.flatnonzero(np.diff(words, prepend=-1))
        self._touched, self._edges = words[starts], np.append(starts, [len(words)] * 2)
        factors = self._edges, np.arange(len(sums)), np.ones(len(sums), dtype)
        super().__init__(count, factors, sums, options)
        self.shape = (height, values.shape[1])

    def flatten(self, array: Floats) -> Floats:
        return np.append(array[self._touched], np.zeros(self.shape[1]))

    def unflatten(self, flat: Floats, previous: Floats | None = None) -> Floats:
        rows = flat.reshape(len(self._touched) + 1, self.shape[1])
        table = np.zeros(self.shape, flat.dtype) if previous is None else previous.copy()
        if previous is None and rows[-1].any():  # with a center, the mean of zeros may not be 0
            table[:] = rows[-1]
        table[self._touched] = rows[:-1]
        return table

    def samples_of(self, columns: Indices) -> Floats:
        lists, k = np.divmod(columns, self.shape[1])
        # One item for each entry in the list of each coordinate: its column, and its place.
        lengths = self._edges[lists + 1] - self._edges[lists]
        column = np.repeat(np.arange(len(columns)), lengths)
        entry = np.arange(len(column)) + (self._edges[lists + 1] - np.cumsum(lengths))[column]
        block = np.zeros((self.count, len(columns)), self.dtype)
        block[self._samples[entry], column] = self._values[entry, k[column]]
        return block
