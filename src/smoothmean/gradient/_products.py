"""Per-sample gradients that are products, kept as their factors.

They are averaged in two stages. A fused kernel, which forms each product in registers, estimates
almost every coordinate, and leaves NaN where it cannot vouch for its digits. Those coordinates, and
all of them for an estimator that the kernel does not know, are then formed a block at a time for
the ordinary passes.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._engine.options import Options
from smoothmean._math.budget import budget
from smoothmean._util.threads import threads_for
from smoothmean._util.types import Floats

Indices: TypeAlias = NDArray[np.intp]

# A block of this size takes a few MB, and so stays in cache between being formed and being read.
VALUES_IN_A_BLOCK = 1 << 20
# The kernel reads this many columns at once, which is a cache line of floats.
_KERNEL_WIDTH = 16
# What the kernel spends on listing one factor, and on fitting one coordinate, in units of the time
# that it takes for one product.
_COST_OF_LISTING, _COST_OF_A_FIT = 24, 24
# A transposed result must be copied back, so swapping the two sides has to gain this much.
_GAIN_WORTH_TRANSPOSING = 1.25


def working_dtype(natural: np.dtype[Any]) -> np.dtype[Any]:
    narrow = natural.kind == "f" and natural.itemsize <= 4
    return np.dtype(np.float32 if narrow else np.float64)


def kernel_takes(budget: float, count: int) -> bool:
    """Whether the fused kernel can hold the extremes that this budget needs, and number the rows,
    which it does in 32 bits."""
    per_side = math.ceil(budget) - 1
    return 0 <= per_side <= passes.FEW_EXTREMES and 2 * per_side < count < 2**31


def _multiply(a: Floats, b: Floats) -> Floats:
    """In their own type, as NumPy would, unless that overflows."""
    try:
        with np.errstate(all="ignore", over="raise"):
            return a * b
    except FloatingPointError:
        with np.errstate(all="ignore"):
            return a.astype(np.float64) * b


def _cost(factors: NDArray[Any], values: NDArray[Any]) -> float:
    """Of the kernel, which skips zero factors, and pads the values to a multiple of its width."""
    some = factors[:: len(factors) // 4 + 1]  # four rows are enough to tell ReLU from Tanh
    listed = len(factors) * np.count_nonzero(some) / max(len(some), 1)
    padded = _KERNEL_WIDTH * math.ceil(values.shape[1] / _KERNEL_WIDTH)
    fits = _COST_OF_A_FIT * factors.shape[1]
    return float(_COST_OF_LISTING * factors.size + (listed + fits) * padded)


class FactorLists(NamedTuple):
    """The columns of a matrix without their zeros, as in SciPy's CSC format."""

    edges: NDArray[Any]  # column j has the entries from edges[j] up to edges[j + 1]
    rows: NDArray[Any]  # of each entry
    factors: Floats

    @classmethod
    def of(cls, matrix: Floats) -> Self:
        """SciPy takes far longer to do this."""
        (height, width), by_column = matrix.shape, matrix.ravel("F")
        places = np.flatnonzero(by_column != 0)
        edges = np.searchsorted(places, height * np.arange(width + 1))
        rows = np.tile(np.arange(height, dtype=np.int32), width)
        return cls(edges, rows.take(places), by_column.take(places))


class Products:
    """`count` samples of a matrix, whose entry (j, k) is factors[i, j]·values[i, k] in sample i.

    The factors have the values' type. If they come as lists, `samples` may say which sample each
    row i belongs to; a list then names each sample at most once.

    The coordinates are numbered in C order, and a "flat" array has an entry for each of them. With
    `transposed`, the caller's matrix is the transpose of this one.
    """

    def __init__(
        self,
        count: int,
        factors: Floats | FactorLists,
        values: Floats,
        options: Options,
        *,
        samples: Indices | None = None,
        transposed: bool = False,
    ) -> None:
        self.count, self.dtype, self._options = count, values.dtype, options
        self._factors, self._values = factors, values
        self._samples, self._transposed = samples, transposed
        if isinstance(factors, FactorLists):
            self._height = len(factors.edges) - 1
        else:
            self._height = factors.shape[1]
        self._width = values.shape[1]
        self.size = self._height * self._width

    @classmethod
    def of_outer(cls, left: NDArray[Any], right: NDArray[Any], options: Options) -> Self:
        """Sample i is the outer product of left[i] and right[i]. Either side may be the factors."""
        dtype = working_dtype(np.result_type(left, right))
        transposed = _GAIN_WORTH_TRANSPOSING * _cost(right, left) < _cost(left, right)
        factors, values = (right, left) if transposed else (left, right)
        factors, values = np.asarray(factors, dtype), np.asarray(values, dtype)
        return cls(len(left), factors, values, options, transposed=transposed)

    @classmethod
    def of_lookups(
        cls, words: NDArray[Any], values: Floats, options: Options
    ) -> tuple[Self, Indices]:
        """Sample i is a table of zeros, with each values[i, t] added to its row words[i, t].

        The matrix has only the rows that were looked up. Their numbers are returned with it.
        """
        from scipy.sparse import csr_array

        count, dtype = len(words), working_dtype(values.dtype)
        # Sort the lookups by word, and then by sample.
        keys = (words.astype(np.int64) * count + np.arange(count)[:, None]).reshape(-1)
        order = np.argsort(keys, kind="stable")
        # A sample that has a word twice has one gradient for it. So a sparse matrix of ones adds up
        # the lookups that have the same key.
        firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
        ones = np.ones(len(keys), dtype)
        adder = csr_array((ones, order, np.append(firsts, len(keys))), (len(firsts), len(keys)))
        sums = adder @ values.reshape(len(keys), values.shape[2]).astype(dtype, copy=False)
        word_of_sum, sample_of_sum = np.divmod(keys[order[firsts]], count)
        # Each word then lists its own run of these sums, with factors of 1.
        starts = np.flatnonzero(np.diff(word_of_sum, prepend=-1))
        lists = FactorLists(np.append(starts, len(sums)), np.arange(len(sums)), ones[: len(sums)])
        return cls(count, lists, sums, options, samples=sample_of_sum), word_of_sum[starts]

    def flatten(self, matrix: Floats) -> Floats:
        return (matrix.T if self._transposed else matrix).reshape(-1)

    def unflatten(self, flat: Floats) -> Floats:
        matrix = flat.reshape(self._height, self._width)
        return np.ascontiguousarray(matrix.T) if self._transposed else matrix

    # The first stage.

    def fused_mean(self) -> Floats:
        """The flat means, with NaN wherever the kernel declines."""
        options = self._options
        z = budget(options.log_delta, options.outliers, self.count, options.gentle)
        about_zero = isinstance(options.center, float) and options.center == 0
        known = options.fits_from_summary and (about_zero or options.center is None)
        if not (known and kernel_takes(z, self.count)):
            return np.full(self.size, np.nan, self.dtype)
        kernel, unfit_rows = self._kernel()
        means = np.empty((self._height, self._width), self.dtype)
        kernel.fit(z, about_zero, means, options.gentle)
        means[unfit_rows] = np.nan
        return means.reshape(-1)

    def fused_step(self, step: passes.Step) -> Floats:
        """Like `fused_mean`, for an Aggregator. The next knees go to `step.after`."""
        kernel, unfit_rows = self._kernel()
        means = np.empty((self._height, self._width), self.dtype)
        kernel.step(step, means)
        means[unfit_rows] = np.nan
        return means.reshape(-1)

    def _kernel(self) -> tuple[passes.Products, Indices]:
        """The kernel, and the rows of its result that have a factor which is not finite.

        The kernel would clip a few infinite factors, but a gradient must show them.
        """
        given = self._factors
        edges, rows, factors = given if isinstance(given, FactorLists) else FactorLists.of(given)
        largest = np.maximum(factors.max(initial=0), -factors.min(initial=0))
        non_finite = np.empty(0, np.intp)
        if not math.isfinite(largest):
            non_finite = np.flatnonzero(~np.isfinite(factors))
            largest = np.abs(np.delete(factors, non_finite)).max(initial=0)
        kernel = passes.Products(self._values, edges, rows, factors, float(largest), self.count)
        kernel.workers = threads_for(factors.size * self._width + self.size, self._options.workers)
        return kernel, np.searchsorted(edges, non_finite, "right") - 1

    # The second stage.

    def declined(self, flat: Floats) -> Iterator[tuple[Indices | slice, Floats]]:
        """The coordinates where `flat` is NaN, a few at a time, with their samples as columns."""
        if not math.isnan(flat.min(initial=0)):  # far faster than the search, and mostly enough
            return
        wanted = np.flatnonzero(np.isnan(flat))
        at_a_time = max(VALUES_IN_A_BLOCK // max(self.count, 1), _KERNEL_WIDTH)
        # Whole rows are formed much faster, which is worth a block of several times the size.
        if self._width * self.count <= 16 * VALUES_IN_A_BLOCK:
            at_a_time = max(at_a_time // self._width, 1) * self._width
        for start in range(0, len(wanted), at_a_time):
            columns = wanted[start : start + at_a_time]
            if isinstance(self._factors, FactorLists):
                samples = self._formed_from_lists(self._factors, columns)
            else:
                samples = self._formed_from_matrix(self._factors, columns)
            first, end = columns[0], columns[-1] + 1
            has_gaps = end - first > len(columns)
            yield columns if has_gaps else slice(first, end), samples  # a slice indexes faster

    def _formed_from_matrix(self, factors: Floats, columns: Indices) -> Floats:
        j, k = np.divmod(columns, self._width)
        if len(columns) == (j[-1] - j[0] + 1) * self._width:  # whole rows need no gathering
            rows = _multiply(factors[:, j[0] : j[-1] + 1, None], self._values[:, None, :])
            return rows.reshape(self.count, len(columns))
        return _multiply(factors.take(j, 1), self._values.take(k, 1))

    def _formed_from_lists(self, lists: FactorLists, columns: Indices) -> Floats:
        j, k = np.divmod(columns, self._width)
        # Each column needs every entry of its list j. The next arrays have an item for each of
        # these pairs: its column, its place in that list, and the entry that stands there.
        lengths = lists.edges[j + 1] - lists.edges[j]
        column = np.repeat(np.arange(len(columns)), lengths)
        place = np.arange(len(column)) - (np.cumsum(lengths) - lengths)[column]
        entry = lists.edges[j][column] + place
        row = lists.rows[entry]
        products = _multiply(lists.factors[entry], self._values[row, k[column]])
        block = np.zeros((self.count, len(columns)), products.dtype)
        block[row if self._samples is None else self._samples[row], column] = products
        return block
