"""Takes the Aggregator's step on one array's gradients. csrc/math/step.h explains the rule."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._engine.array_slices import ArraySlices, Operands
from smoothmean._engine.options import Options
from smoothmean._engine.summary_table import SummaryTable
from smoothmean._math.budget import budget
from smoothmean._util.types import Floats
from smoothmean.gradient._products import Products, kernel_takes


class KneeRule:
    """The rule for batches of `count` rows.

    Each step takes the `carried` knees, in the shape of one sample. It gives the means, and the
    knees to carry on, which are NaN where a gradient is not finite.
    """

    def __init__(self, count: int, options: Options, memory: int) -> None:
        self._count, self._options, log_delta = count, options, options.log_delta
        # The batch's own knee has the budget z = L/2 too, unless its rows are too few to outvote an
        # outlier. The whole part is given as outliers, so that it is not cut to n/4.
        outliers = math.floor(log_delta / 2)
        own = budget(log_delta - 2 * outliers, outliers, count) if count > 2 * outliers else 0.0
        # Over fewer than L batches, a lone value in each would fade faster than it adds up.
        decay = 1 - 1 / max(memory / count, log_delta)
        self._constants, self._own_budget = (log_delta / 2, own, decay), own

    def step_rows(self, carried: Floats, rows: NDArray[Any]) -> tuple[Floats, Floats]:
        # Coordinates are read in the order of their memory, with the widest stride first.
        order = np.argsort([-abs(stride) for stride in rows.strides[1:]], kind="stable")
        before = carried.transpose(order)
        flat_mean, flat_after = self._step_flat(before.reshape(-1), rows.transpose(0, *(order + 1)))
        mean, after = (
            np.asarray(flat.reshape(before.shape).transpose(np.argsort(order)), order="C")
            for flat in (flat_mean, flat_after)
        )
        return mean, after

    def step_products(self, carried: Floats, products: Products) -> tuple[Floats, Floats]:
        before = products.flatten(carried)
        step = passes.Step(*self._constants, before)
        if kernel_takes(self._own_budget, self._count):
            mean = products.fused_step(step)
        else:
            mean = np.full(len(before), np.nan)
        for columns, samples in products.declined(mean):
            with np.errstate(over="ignore"):  # a mean beyond float32 becomes infinite
                mean[columns], step.after[columns] = self._step_flat(before[columns], samples)
        return products.unflatten(mean), products.unflatten(step.after)

    def step_summaries(self, carried: Floats, table: SummaryTable) -> tuple[Floats, Floats]:
        mean, step = np.empty(len(carried)), passes.Step(*self._constants, carried)
        self._request(mean, step).combine([table])
        return mean, step.after

    def _step_flat(self, carried: Floats, rows: NDArray[Any]) -> tuple[Floats, Floats]:
        """The knees and the results are flat, in the C order of a row."""
        mean: Floats = np.empty(len(carried), "f" if rows.dtype == np.float32 else "d")
        step = passes.Step(*self._constants, carried)
        columns = ArraySlices(Operands(np.moveaxis(rows, 0, -1)), rows.ndim - 1, self._options)
        columns.native.summarize(self._request(mean, step))
        return mean, step.after

    def _request(self, mean: Floats, step: passes.Step) -> passes.Request:
        # A batch with no knee of its own is so short that all its rows can be held.
        per_side = math.ceil(self._own_budget) - 1 if self._own_budget else self._count
        return passes.Request(["value"], len(mean), per_side, 0, 0, 0.0, mean, step)
