"""Takes the Aggregator's step on gradients of any form. csrc/math/step.h explains the rule."""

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
from smoothmean.gradient._gradients import Gradients, Samples, kernel_takes, where_nan


class KneeRule:
    """The rule for batches of `count` rows. Its steps give the means, and the knees to carry on,
    which are NaN where a gradient is not finite."""

    def __init__(self, count: int, options: Options, memory: int) -> None:
        self._count, self._options, log_delta = count, options, options.log_delta
        # The batch's own knee has the budget z = L/2 too, unless its rows are too few to outvote an
        # outlier. The whole part is given as outliers, so that it is not cut to n/4.
        outliers = math.floor(log_delta / 2)
        own = budget(log_delta - 2 * outliers, outliers, count) if count > 2 * outliers else 0.0
        # Over fewer than L batches, a lone value in each would fade faster than it adds up.
        decay = 1 - 1 / max(memory / count, log_delta)
        self._constants, self._own_budget = (log_delta / 2, own, decay), own

    def step(self, carried: Floats, gradients: Gradients | NDArray[Any]) -> tuple[Floats, Floats]:
        if isinstance(gradients, np.ndarray):
            # Coordinates are read in the order of their memory.
            order = np.argsort([-abs(stride) for stride in gradients.strides[1:]], kind="stable")
            rows, before = gradients.transpose(0, *(order + 1)), carried.transpose(order)
            mean, after = (
                np.asarray(flat.reshape(before.shape).transpose(np.argsort(order)), order="C")
                for flat in self._step_samples(before.reshape(-1), rows)
            )
            return mean, after

        before = gradients.flatten(carried)
        step = passes.Step(*self._constants, before)
        if kernel_takes(self._own_budget, self._count):
            mean = gradients.fused_step(step)
        else:
            mean = np.full(len(before), np.nan)
        for columns, samples in gradients.blocks(where_nan(mean)):
            with np.errstate(over="ignore"):  # a mean beyond float32 becomes infinite
                mean[columns], step.after[columns] = self._step_samples(before[columns], samples)
        return gradients.unflatten(mean), gradients.unflatten(step.after, carried)

    def _step_samples(self, carried: Floats, samples: Samples) -> tuple[Floats, Floats]:
        is_narrow = isinstance(samples, np.ndarray) and samples.dtype == np.float32
        mean: Floats = np.empty(len(carried), "f" if is_narrow else "d")
        per_side = math.ceil(self._own_budget) - 1 if self._own_budget else self._count
        step = passes.Step(*self._constants, carried)
        request = passes.Request(["value"], len(mean), per_side, 0, 0, 0.0, mean, step)
        if isinstance(samples, SummaryTable):
            request.combine([samples])
        else:
            columns = Operands(np.moveaxis(samples, 0, -1))
            ArraySlices(columns, samples.ndim - 1, self._options).native.summarize(request)
        return mean, step.after
