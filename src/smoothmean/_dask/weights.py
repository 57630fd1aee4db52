"""The weighted mean of chunks, in two passes: for the center and the weights, then the terms.

Where a row holds much of the weight, the default takes a third pass to see whether it must warn.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smoothmean._engine import summary_table
from smoothmean._engine.array_slices import ArraySlices, Operands
from smoothmean._engine.average import weighted
from smoothmean._engine.options import Options
from smoothmean._engine.slices import Fitter
from smoothmean._engine.statistics import Fields
from smoothmean._engine.summary_table import SummaryTable, fit_in_turn
from smoothmean._engine.weighted_mean import WeightedRows, weighted_mean
from smoothmean._math.budget import outlier_count
from smoothmean._util.types import Floats, PerSlice
from smoothmean._util.warn import clipping_reported_once

# gather(work, merge, **arguments) merges work(chunk, **arguments) over the chunks of each strip.
Gather = Callable[..., Sequence[Any]]


@dataclass(frozen=True)
class WeightedChunk:
    """Some values of each sample, with their weights as factors, and how they fall into samples."""

    operands: Operands
    cells: PerSlice
    as_slices: Callable[[Operands], ArraySlices]
    add_up: Callable[[NDArray[Any]], Floats]  # from an entry for each value to one for each sample

    def count(self) -> PerSlice:
        """With the values that are left out, whose weights can still matter."""
        return self.cells

    def rows(self, options: Options) -> Operands:
        assert self.operands.factors is not None
        return weighted(self.operands, self.operands.factors, options)


class _FirstPass(NamedTuple):
    values: SummaryTable
    weights: SummaryTable
    total: Floats  # of the weights that count
    positive: Floats  # above 0 if any weight is, whether or not it counts


@np.errstate(over="ignore")
def _first_pass(options: Options, chunk: WeightedChunk) -> _FirstPass:
    values, used, _, weights, _ = chunk.rows(options)
    assert weights is not None
    total = chunk.add_up(weights if used is None else np.where(used, weights, 0))
    return _FirstPass(
        summary_table.summarize(chunk.as_slices(Operands(values, used)), options),
        summary_table.summarize(chunk.as_slices(Operands(weights, used)), options),
        total,
        total if used is None else chunk.add_up(weights > 0),
    )


@np.errstate(over="ignore")
def _merge_first(options: Options, parts: Sequence[_FirstPass]) -> _FirstPass:
    values, weights, totals, positive = zip(*parts, strict=True)
    merge = partial(summary_table.merge, options=options)
    return _FirstPass(merge(values), merge(weights), np.sum(totals, 0), np.sum(positive, 0))


def _terms(options: Options, chunk: WeightedChunk, **how: Any) -> SummaryTable:
    terms = chunk.as_slices(chunk.rows(options))
    terms.native.as_terms(**how)
    return summary_table.summarize(terms, options._replace(nan_policy="propagate"))


def weighted_fields(gather: Gather, longest: float, options: Options) -> Fields:
    """The "value", the "total" weight, where it is "empty", and where all weights are "zero"."""
    sized = options._replace(outliers=int(outlier_count(options.outliers, longest)))

    def terms(**how: Any) -> Fitter:
        merge = partial(summary_table.merge, options=sized)
        return partial(fit_in_turn, gather(partial(_terms, sized), merge, **how))

    first = gather(partial(_first_pass, sized), partial(_merge_first, sized))
    values, weights, totals, positive = zip(*first, strict=True)
    rows = WeightedRows(partial(fit_in_turn, values), partial(fit_in_turn, weights), terms)
    with clipping_reported_once():
        value = weighted_mean(rows, options)
    total = np.concatenate(totals)
    return {
        "value": value,
        "total": total,
        "empty": total == 0,
        "zero": np.concatenate(positive) == 0,
    }
