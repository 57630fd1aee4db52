"""The paper's estimators on all the values of one array, without arranging axes and blocks.

On a hundred values that work takes ten times as long as the estimate. A result of NaN comes back
unexplained: only the general route gives the error or the warning that it may call for. The default
and the gentle mean need even less, and do not come here; see _core/bindings/quick.pxi.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._engine.array_slices import ArraySlices, Operands
from smoothmean._engine.curves import Extent, Smoothing
from smoothmean._engine.estimators import for_root_moment, for_second_moment
from smoothmean._engine.guarantees import root_moment_about_pilot
from smoothmean._engine.options import Method, Options
from smoothmean._engine.statistics import DETAILS, VALUE
from smoothmean._math.scales import first_part
from smoothmean._util.threads import threads_for


class _Pass(NamedTuple):
    """A pass of the paper's formula, over the positions in `span` or else over all of them."""

    span: tuple[float, float] | None
    smoothing: Smoothing


class OneSample:
    """For one set of options, which hold no arrays. Callers keep it, as it remembers its passes."""

    def __init__(self, options: Options) -> None:
        self.options, self._splits = options, options.splits
        # These choose their passes from n alone, before they have seen a value.
        has_fixed_scale = options.method in (Method.KNOWN_MOMENT, Method.KNOWN_SPLIT)
        self._plans_ahead = has_fixed_scale and options.nan_policy != "omit"

    def value(self, values: NDArray[Any], where: NDArray[np.bool_] | None) -> Any:
        options = self.options
        plan = _plan(self, values.size) if self._plans_ahead and where is None else None
        if plan is None:
            slices = ArraySlices(Operands(values, where), 0, options)
            return VALUE.of_slices(slices, options)["value"][0]

        sample = passes.Slices(values, 0, ordered=self._splits)
        sample.workers = threads_for(values.size, options.workers)
        # The estimate from the first part of a split sample is the center for the second.
        estimate: Any = 0.0 if options.center is None else options.center
        for span, smoothing in plan:
            part = sample if span is None else sample.within(*span)
            estimate = part.smooth(center=estimate, **smoothing)
        return estimate[0]

    def details(self, values: NDArray[Any]) -> dict[str, float]:
        """The fields of `DETAILS`."""
        fields = DETAILS.of_slices(ArraySlices(Operands(values), 0, self.options), self.options)
        return {name: np.asarray(field).item() for name, field in fields.items()}


@lru_cache(maxsize=1024)  # enough for the sizes of a frame's groups
@np.errstate(all="ignore")
def _plan(sample: OneSample, n: int) -> tuple[_Pass, ...] | None:
    """The passes of `known_moment` or `known_split` on n values. None if n cannot be split."""
    options = sample.options
    if not options.splits:
        return (_Pass(None, for_second_moment(Extent.of_one_sample(n), options)),)
    m = first_part(options.split, float(n))
    if m < 1:
        return None
    head, tail = Extent.of_one_sample(int(m)), Extent.of_one_sample(n - int(m))
    about_pilot, _ = for_root_moment(tail, options, root_moment_about_pilot(options, m))
    return _Pass((0.0, m), for_second_moment(head, options)), _Pass((m, float(n)), about_pilot)
