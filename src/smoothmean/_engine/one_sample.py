"""The paper's estimators on all the values of one array, without arranging axes and blocks.

On a hundred values that work takes ten times as long as the estimate. A result of NaN comes back
unexplained: only the general route gives the error or the warning that it may call for. The default
and the gentle mean need even less, and do not come here; see _core/bindings/quick.pxi.
"""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._engine.array_slices import ArraySlices, Operands
from smoothmean._engine.curves import Extent, Smoothing
from smoothmean._engine.estimators import for_knee, for_root_moment, for_second_moment
from smoothmean._engine.guarantees import root_moment_about_pilot
from smoothmean._engine.options import Method, Options
from smoothmean._engine.statistics import DETAILS, VALUE
from smoothmean._math.budget import outlier_count, trimmed
from smoothmean._math.noise import NO_NOISE
from smoothmean._math.scales import first_part
from smoothmean._util.threads import threads_for


class _Part(NamedTuple):
    """How to estimate from the positions in `span`, or else from all of them.

    A known moment needs only the `smoothing`, and the default only the `tuning`. A self-tuned noise
    needs both: its fit gives the center and the width for the smoothing.
    """

    span: tuple[float, float] | None
    tuning: tuple[int, float, float]  # the extremes a side, L, and the outliers
    smoothing: Smoothing | None


class OneSample:
    """For one set of options, which hold no arrays. Callers keep it, as it remembers its passes."""

    def __init__(self, options: Options) -> None:
        self.options, self._splits = options, options.splits
        # Passes can be chosen from n alone, unless they seek a root, or their curve depends on the
        # data's scale, or the data decides n.
        self._plans_ahead = not (
            options.method is Method.KNOWN_VARIANCE
            or (options.noise.additive and not options.guaranteed)
            or options.nan_policy == "omit"
        )

    def value(self, values: NDArray[Any], where: NDArray[np.bool_] | None) -> Any:
        options = self.options
        plan = _plan(self, values.size) if self._plans_ahead and where is None else None
        if plan is None:
            return self._unplanned(values, where)

        sample = passes.Slices(values, 0, ordered=self._splits)
        sample.workers = threads_for(values.size, options.workers)
        # The estimate from the first part of a split sample is the center for the second.
        estimate: Any = options.center
        for span, tuning, smoothing in plan:
            part = sample if span is None else sample.within(*span)
            if smoothing is None:
                estimate = part.summarize(passes.Request(("value",), 1, *tuning, estimate))["value"]
            elif options.guaranteed:
                estimate = part.smooth(center=0.0 if estimate is None else estimate, **smoothing)
            else:
                fit = part.summarize(passes.Request(("center", "knee"), 1, *tuning, estimate))
                if fit["knee"][0] == math.inf:
                    return self._unplanned(values, where)  # which raises the error
                estimate = part.smooth(center=fit["center"], **smoothing | {"width": fit["knee"]})
        return estimate[0]

    def _unplanned(self, values: NDArray[Any], where: NDArray[np.bool_] | None) -> Any:
        slices = ArraySlices(Operands(values, where), 0, self.options)
        return VALUE.of_slices(slices, self.options)["value"][0]

    def details(self, values: NDArray[Any]) -> dict[str, float]:
        """The fields of `DETAILS`."""
        fields = DETAILS.of_slices(ArraySlices(Operands(values), 0, self.options), self.options)
        return {name: np.asarray(field).item() for name, field in fields.items()}


@lru_cache(maxsize=1024)  # enough for the sizes of a frame's groups
@np.errstate(all="ignore")
def _plan(sample: OneSample, n: int) -> tuple[_Part, ...] | None:
    """What the estimators of estimators.py do with n values. None if n cannot be split."""
    options = sample.options
    # A share is of the whole sample, as all the outliers may lie in one part.
    outliers = outlier_count(options.outliers, float(n))

    def part(span: tuple[float, float] | None) -> _Part:
        start, stop = span or (0, n)
        extent = Extent.of_one_sample(int(stop - start))
        if not options.guaranteed:
            smoothing = None if options.noise == NO_NOISE else for_knee(extent, options, math.nan)
        elif start == 0:
            smoothing = for_second_moment(extent, options)
        else:
            smoothing, _ = for_root_moment(extent, options, root_moment_about_pilot(options, start))
        per_side = trimmed(options.log_delta, outliers, stop - start)
        return _Part(span, (per_side, options.log_delta, outliers), smoothing)

    if not options.splits:
        return (part(None),)
    m = first_part(options.split, float(n))
    return None if m < 1 else (part((0.0, m)), part((m, float(n))))
