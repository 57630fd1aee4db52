"""What the estimators ask of their data, wherever it lies."""

from collections.abc import Sequence
from typing import Any, Protocol

from smoothmean._core.passes import Curve
from smoothmean._engine.options import Rule
from smoothmean._math.tally import Tally
from smoothmean._util.types import Floats, PerSlice


class Slices(Protocol):
    """Samples to estimate from. `fit`, `smooth` and `tally` each make one pass over all of them."""

    @property
    def size(self) -> int:
        """How many samples there are."""

    @property
    def total(self) -> int:
        """About how many stored values there are."""

    @property
    def is_uniform(self) -> bool:
        """Whether the layout alone shows that all samples are equally long."""

    def longest(self) -> float:
        """No sample has more values than this."""

    def count(self) -> PerSlice:
        """Each sample's n: a Python float if they are uniform."""

    def has_nan(self) -> bool: ...

    def split(self, first: PerSlice) -> tuple["Slices", "Slices"]:
        """Each sample's `first` values, and the rest."""

    def fit(
        self,
        fields: Sequence[str],
        log_delta: float,
        outliers: PerSlice,
        center: PerSlice | None = None,
        rule: Rule | None = None,
    ) -> dict[str, Floats]:
        """Fits each sample's summary by the rule, or else as the default and without a warning.

        The fields are sm_fit's (csrc/math/fit.h).
        """

    def smooth(self, curve: Curve, center: PerSlice, width: PerSlice, **how: Any) -> Floats:
        """The paper's estimate; see csrc/passes/smooth.h."""

    def tally(self, center: PerSlice, scale: PerSlice) -> Tally: ...


class Fitter(Protocol):
    """`Slices.fit` of some slices."""

    def __call__(
        self, fields: Sequence[str], log_delta: float, outliers: float, *, rule: Rule | None = None
    ) -> dict[str, Floats]: ...


def plain_mean(fit: Fitter) -> Floats:
    # L = 2 gives a budget of at most 1, so nothing is trimmed from the center. A budget of 0 would
    # do as well, but leaves the vector kernels.
    return fit(["center"], 2.0, 0)["center"]
