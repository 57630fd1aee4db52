"""The robust means of one batch's per-sample gradients, for `robust_backward`, on NumPy arrays."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._api.mean import mean
from smoothmean._engine import summary_table
from smoothmean._engine.array_slices import Operands
from smoothmean._engine.options import MeanOptions, Method, Options, parse_options
from smoothmean._engine.running_summary import summarize_rows
from smoothmean._engine.statistics import VALUE
from smoothmean._engine.summary_table import SummaryTable
from smoothmean._math.budget import outlier_count
from smoothmean._util import checks
from smoothmean._util.types import Floats
from smoothmean._util.warn import clipping_unreported
from smoothmean.gradient._aggregator import Aggregator
from smoothmean.gradient._products import Indices, Products

# A summary takes over 100 bytes, and a merge holds three. This many then take about a megabyte.
_SUMMARIES_IN_A_TABLE = 1 << 12


def _check(given: MeanOptions, options: Options, aggregator: object, chunked: bool) -> None:
    if options.nan_policy == "omit":
        accepted = '"propagate" or "raise", as non-finite gradients are never hidden'
        raise ValueError(checks.must_be("nan_policy", accepted, "omit"))
    for name in ("center", "second_moment", "variance"):
        if isinstance(value := getattr(options, name), np.ndarray):
            raise TypeError(checks.must_be(name, "one number for all parameters", value))
    sums_over_chunks = options.method is Method.KNOWN_MOMENT and not options.noise.additive
    if chunked and not (options.fits_from_summary or sums_over_chunks):
        raise ValueError(
            "this estimator needs all samples at once; chunk_size works with the default, with "
            "an aggregator, and with second_moment under multiplicative noise"
        )
    if aggregator is None:
        return
    if not isinstance(aggregator, Aggregator):
        accepted = "None or a smoothmean.gradient.Aggregator"
        raise TypeError(checks.must_be("aggregator", accepted, aggregator))
    if others := sorted(set(given) - {"nan_policy"}):
        raise ValueError(f"an aggregator has its own settings; pass it or {others[0]}, not both")


@np.errstate(all="ignore")
def _may_be_non_finite(numbers: NDArray[Any]) -> bool:
    """A finite total clears them all at the speed of memory. An infinite one may be an overflow."""
    return not np.isfinite(numbers.sum(axis=0).sum())


class Averager:
    """Averages `count` samples of each parameter that `shapes` names, by the `given` options or by
    the `aggregator`. A coordinate with NaN or an infinity gets its plain mean, which shows it.

    Each `of_` method returns its means at once. The aggregator itself changes only in `commit`.
    `chunked` says that the estimator must be one that `start_chunks` can serve.
    """

    def __init__(
        self,
        count: int,
        shapes: Mapping[str, tuple[int, ...]],
        given: MeanOptions,
        aggregator: Aggregator | None = None,
        chunked: bool = False,
    ) -> None:
        options = parse_options(**given)
        _check(given, options, aggregator, chunked)
        self.count, self.shapes, self._aggregator = count, shapes, aggregator
        # The caller looks for values that are not finite, in the means.
        self.refuses_non_finite = options.nan_policy == "raise"
        self._given: dict[str, Any] = {**given, "nan_policy": "propagate"}
        # A share of outliers is of the whole batch, and not of a chunk.
        outliers = outlier_count(options.outliers, count)
        self.options = options._replace(nan_policy="propagate", outliers=outliers)
        if aggregator is not None:
            self.options = aggregator._options
        self._next_knees: dict[str, Floats] = {}

    @property
    def options_for_tensors(self) -> dict[str, Any] | None:
        """The keywords with which `smoothmean.torch.mean` is this estimator, or None if none do."""
        options = self.options
        if self._aggregator is None and options.fits_from_summary and options.center is None:
            return {"delta": options.delta, "outliers": options.outliers, "gentle": options.gentle}
        return None

    def of_rows(self, name: str, rows: NDArray[Any], part: slice | None = None) -> Floats:
        """`rows` has every sample of the parameter, or of this `part` of its first axis."""
        if self._aggregator is None:
            return self._estimate(rows)
        rule = self._aggregator._rule(self.count)
        means, knees = rule.step_rows(self._knees(name, part), rows)
        self._note_knees(name, part, knees)
        return means

    def of_outer(self, name: str, left: Floats, right: Floats) -> Floats:
        """Sample i is the outer product of left[i] and right[i]."""
        return self._of_products(name, Products.of_outer(left, right, self.options), None)

    def of_lookups(self, name: str, words: NDArray[Any], values: Floats) -> Floats:
        """Sample i is a table of zeros, with each values[i, t] added to its row words[i, t]."""
        products, looked_up = Products.of_lookups(words, values, self.options)
        table = np.zeros(self.shapes[name], products.dtype)
        # The other rows have only zeros, which leave an aggregator's knees as they are. Their mean
        # is mostly 0, and a large table is then left untouched, but a center can draw it away.
        if self._aggregator is None:
            of_zeros = self._estimate(np.zeros((self.count, 1), products.dtype))
            if of_zeros.any():
                table[:] = of_zeros
        table[looked_up] = self._of_products(name, products, looked_up)
        return table

    def start_chunks(self, name: str) -> "_Summaries | _WeightedSum":
        """Something to `add` the parameter's rows to, a chunk at a time, and ask for its `mean`."""
        kind = _Summaries if self.options.fits_from_summary else _WeightedSum
        return kind(self, name)

    def commit(self) -> None:
        """Lets the aggregator carry on what it has learned from this batch."""
        if self._aggregator is not None:
            self._aggregator._carry_on(self._next_knees)

    def _estimate(self, rows: NDArray[Any], dtype: Any = None, **changed: Any) -> Floats:
        with clipping_unreported():
            robust = np.asarray(mean(rows, 0, dtype, **self._given | changed))
        if not _may_be_non_finite(rows):
            return robust
        with np.errstate(all="ignore"):
            midrange = rows.min(axis=0) / 2 + rows.max(axis=0) / 2  # non-finite just as the mean is
        return np.where(np.isfinite(midrange), robust, midrange)

    def _of_products(self, name: str, products: Products, part: Indices | None) -> Floats:
        if self._aggregator is None:
            flat = products.fused_mean()
            for columns, samples in products.declined(flat):
                with np.errstate(over="ignore"):  # a mean beyond float32 becomes infinite
                    flat[columns] = self._estimate(samples)
            return products.unflatten(flat)
        rule = self._aggregator._rule(self.count)
        means, knees = rule.step_products(self._knees(name, part), products)
        self._note_knees(name, part, knees)
        return means

    def _of_summaries(self, name: str, tables: Mapping[int, SummaryTable], float32: bool) -> Floats:
        """The tables cover the flattened parameter. Their keys are their first coordinates.

        The gentle mean must know whether the rows were `float32`, to tell rounding from spread.
        """
        shape = self.shapes[name]
        means = np.empty(math.prod(shape))
        parts = [(slice(at, at + len(table.rows)), table) for at, table in tables.items()]
        if self._aggregator is None:
            options = self.options._replace(float32=float32)
            for part, table in parts:
                means[part] = summary_table.evaluate(table, VALUE, options)["value"]
                if _may_be_non_finite(table.rows):
                    # A budget of 1 trims nothing, so one non-finite value gives the plain mean.
                    plain = summary_table.fit(table, ["value"], 2.0, 0, 0.0)["value"]
                    means[part] = np.where(np.isfinite(plain), means[part], plain)
        else:
            rule, knees = self._aggregator._rule(self.count), self._knees(name, None).flatten()
            for part, table in parts:
                means[part], knees[part] = rule.step_summaries(knees[part], table)
            self._note_knees(name, None, knees.reshape(shape))
        return means.reshape(shape)

    def _knees(self, name: str, part: Indices | slice | None) -> Floats:
        assert self._aggregator is not None
        carried = self._aggregator._carried(name, self.shapes[name])
        return carried if part is None else carried[part]

    def _note_knees(self, name: str, part: Indices | slice | None, knees: Floats) -> None:
        if part is None:
            self._next_knees[name] = knees
            return
        if name not in self._next_knees:
            self._next_knees[name] = self._knees(name, None).copy()
        self._next_knees[name][part] = knees


class _Summaries:
    """Keeps a summary of each coordinate, whose size does not grow with the number of samples."""

    def __init__(self, averager: Averager, name: str) -> None:
        self._averager, self._name = averager, name
        self._tables: dict[int, SummaryTable] = {}  # by their first coordinates
        self._float32 = False

    def add(self, rows: NDArray[Any]) -> None:
        self._float32 |= rows.dtype == np.float32
        options, size = self._averager.options, math.prod(rows.shape[1:])
        flat = rows.reshape(len(rows), size)
        for first in range(0, size, _SUMMARIES_IN_A_TABLE):
            columns = Operands(flat[:, first : first + _SUMMARIES_IN_A_TABLE])
            table = summarize_rows(columns, options)
            if first in self._tables:
                table = summary_table.merge([self._tables[first], table], options)
            self._tables[first] = table

    def mean(self) -> Floats:
        return self._averager._of_summaries(self._name, self._tables, self._float32)


class _WeightedSum:
    """With a known moment the estimate is a sum over the samples, so each chunk adds its share."""

    def __init__(self, averager: Averager, name: str) -> None:
        self._averager, self._sum = averager, np.zeros(averager.shapes[name])

    def add(self, rows: NDArray[Any]) -> None:
        share, moment = len(rows) / self._averager.count, self._averager.options.second_moment
        assert moment is not None
        # The scale goes by n·m₂, so this moment gives a chunk the scale of the whole batch.
        estimate = self._averager._estimate(rows, np.float64, second_moment=moment / share)
        with np.errstate(invalid="ignore"):  # infinities of both signs give NaN, as they should
            self._sum += share * estimate

    def mean(self) -> Floats:
        return self._sum
