"""What `compare` asks of one arm of an experiment, and the answers for an arm in memory.

An arm has one to three columns: its values, and perhaps a denominator and a covariate. Each column
is seen in three views: plain, clipped, and by its tail sizes, which measure what clipping removes.
"""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from smoothmean._engine import majority, summary_table
from smoothmean._engine.array_slices import ArraySlices, Operands
from smoothmean._engine.dtypes import as_floats
from smoothmean._engine.majority import Vote
from smoothmean._engine.options import Options
from smoothmean._engine.summary_table import SummaryTable
from smoothmean._math.adjustment import triangular_factor
from smoothmean._util import checks
from smoothmean._util.types import Floats

# The intermediate arrays of this many units stay in cache.
_UNITS_AT_A_TIME = 1 << 13


class Caps(NamedTuple):
    """Where one column of one arm is cut: at the knee's distance from the center."""

    center: float
    knee: float

    @property
    def low(self) -> float:
        return self.center - self.knee

    @property
    def high(self) -> float:
        return self.center + self.knee

    def tail_sizes(self, values: Floats) -> Floats:
        """What clipping removes, on a scale so slow that no few values decide.

        That is ±knee·ln(|d|/knee) for a residual d beyond the knee, and 0 within it.
        """
        residuals = values - self.center
        if self.knee == 0:
            return residuals
        sizes = np.zeros(len(residuals))
        is_beyond = np.abs(residuals) > self.knee
        far = residuals[is_beyond]
        logs = np.log(np.abs(far)) - math.log(self.knee)  # their ratio could overflow
        sizes[is_beyond] = np.copysign(self.knee * logs, far)
        return sizes


class ColumnSummary(NamedTuple):
    name: str  # as errors give it
    table: SummaryTable  # of one row
    ties: float  # how many values equal the winner of the column's vote
    epsilon: float  # the relative spacing of the type that the values came in

    @property
    def n(self) -> int:
        return int(self.table.most_values)

    @property
    def varied(self) -> float:
        """n, less the copies of a value that fills more than half of the arm."""
        return self.n - self.ties if self.ties > self.n / 2 else self.n

    @property
    def extremes(self) -> Floats:
        """Only these can lie beyond the knee."""
        return self.table.extremes(0)


class ArmData(Protocol):
    """An arm, wherever it lies. Each method makes one pass. Lists have an entry for each column."""

    def vote(self) -> list[Vote]:
        """Counts the units, and finds each column's only candidate for a majority."""

    def summarize(self, votes: Sequence[Vote], outliers: int) -> list[ColumnSummary]:
        """Keeps enough extremes for `outliers`, and counts the copies of each vote's winner."""

    def correlate(self, caps: Sequence[Caps], means: Floats, deviations: Floats) -> Floats:
        """For each view, the `triangular_factor` of the standardized columns.

        `means` and `deviations` have a row for each view, and an entry in it for each column.
        """


def check_one_column(name: str, shape: tuple[float, ...]) -> None:
    if sum(extent != 1 for extent in shape) > 1:
        raise ValueError(f"{name} must be one column, a value for each unit, got shape {shape}")


def _epsilon(dtype: np.dtype[Any]) -> float:
    """Integers, booleans and timedeltas are exact."""
    return float(np.finfo(dtype).eps) if dtype.kind == "f" else 0.0


def _complete_units(
    values: Operands, companions: Mapping[str, NDArray[Any]], nan_policy: str
) -> list[Operands]:
    """The columns, without the units that are masked in any of them, or have a NaN to omit."""
    size = values.values.size
    columns = [as_floats(values.values).ravel()]
    kept = np.ones(size, bool) if values.hidden is None else ~values.hidden.ravel()
    for name, companion in companions.items():
        check_one_column(name, companion.shape)
        if companion.size != size:
            raise ValueError(
                f"{name} must have a value for each unit, got {companion.size} for {size}"
            )
        columns.append(as_floats(np.ma.getdata(companion)).ravel())
        kept &= ~np.ma.getmaskarray(companion).ravel()
    if nan_policy == "omit":
        for column in columns:
            kept &= ~np.isnan(column)
    return [Operands(column if kept.all() else column[kept]) for column in columns]


class ArmInMemory:
    """`ArmData` of arrays: a whole arm, or one chunk of an arm on Dask."""

    def __init__(
        self, name: str, values: Operands, companions: Mapping[str, NDArray[Any]], options: Options
    ) -> None:
        """`companions` has the other columns, under the names that errors give them."""
        self._names = [name, *companions]
        self._epsilons = [_epsilon(x.dtype) for x in (values.values, *companions.values())]
        self._options = options
        # A column that stands alone is read in place, with its mask.
        self._columns = [values]
        if companions:
            self._columns = _complete_units(values, companions, options.nan_policy)

    def vote(self) -> list[Vote]:
        return [majority.vote_on(column, self._options.nan_policy) for column in self._columns]

    def summarize(self, votes: Sequence[Vote], outliers: int) -> list[ColumnSummary]:
        options = self._options._replace(outliers=outliers)
        summaries = []
        for i, name in enumerate(self._names):
            slices = ArraySlices(self._columns[i], 0, options)
            with checks.naming(name):
                table = summary_table.summarize(slices, options)
                # With knees at the winner itself, all but its copies lie below or above them.
                tally = slices.tally(votes[i].winner, 0.0)
            ties = tally.size - tally.below - tally.above
            summaries.append(ColumnSummary(name, table, float(ties[0]), self._epsilons[i]))
        return summaries

    @np.errstate(all="ignore")
    def correlate(self, caps: Sequence[Caps], means: Floats, deviations: Floats) -> Floats:
        n, width = len(self._columns[0].values), len(self._columns)
        divisors = np.where(deviations > 0, deviations, 1)
        # It starts with zeros, as a chunk may have no units.
        factors: list[Floats] = [np.zeros((3, width, width))]
        for start in range(0, n, _UNITS_AT_A_TIME):
            stop = min(start + _UNITS_AT_A_TIME, n)
            views = np.empty((3, width, stop - start))
            plain, clipped, tails = views
            for i, own in enumerate(caps):
                plain[i] = self._columns[i].values[start:stop]
                clipped[i] = np.clip(plain[i], own.low, own.high)
                tails[i] = own.tail_sizes(plain[i])
            views -= means[..., None]
            views /= divisors[..., None]
            factors.append(triangular_factor(views))
        return merge_factors(factors)


# These three give an arm's answers from those of its parts.


def merge_votes(parts: Sequence[list[Vote]]) -> list[Vote]:
    return [majority.merge_votes(column) for column in zip(*parts, strict=True)]


def merge_summaries(options: Options, parts: Sequence[list[ColumnSummary]]) -> list[ColumnSummary]:
    """`options` has the `outliers` that the parts were summarized for."""
    return [
        ColumnSummary(
            name=column[0].name,
            table=summary_table.merge([part.table for part in column], options),
            ties=sum(part.ties for part in column),
            epsilon=max(part.epsilon for part in column),
        )
        for column in zip(*parts, strict=True)
    ]


@np.errstate(all="ignore")
def merge_factors(parts: Sequence[Floats]) -> Floats:
    """A factor has the sums of products of its columns, and so can stand in for them."""
    return triangular_factor(np.concatenate(parts, axis=-1))
