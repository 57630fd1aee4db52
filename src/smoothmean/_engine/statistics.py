"""What the public functions want of each slice: the value alone, or with its details."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from smoothmean._engine import estimators
from smoothmean._engine.dtypes import MOST_TICKS
from smoothmean._engine.guarantees import guaranteed_bound
from smoothmean._engine.options import Options
from smoothmean._engine.slices import Slices
from smoothmean._math import scales
from smoothmean._math.psi import KNEE
from smoothmean._util.types import Floats, PerSlice

Fields: TypeAlias = dict[str, Any]
Dtypes: TypeAlias = dict[str, np.dtype[Any]]


class Statistic(NamedTuple):
    """Named fields with an entry for each slice. One is "value", which NaN in the data reaches."""

    of_slices: Callable[[Slices, Options], Fields]
    # If the options fit from a summary, the same fields follow from these fields of that fit.
    needs: tuple[str, ...]
    of_fit: Callable[[dict[str, Floats], Options], Fields]
    # The type of each field, given that of the value.
    dtypes: Callable[[np.dtype[Any]], Dtypes]
    counts: tuple[str, ...] = ()  # fields that an empty slice does not mask


@np.errstate(all="ignore")
def _value_of_slices(slices: Slices, options: Options) -> Fields:
    return {"value": estimators.run(slices, options, False).value}


def _value_of_fit(fit: dict[str, Floats], options: Options) -> Fields:
    return {"value": fit["value"]}


def _value_dtypes(value: np.dtype[Any]) -> Dtypes:
    return {"value": value}


def _details(
    value: PerSlice, bound: Any, n: PerSlice, clipped: Floats, center: PerSlice, scale: PerSlice
) -> Fields:
    # A value that is not finite has no bound. One finite number is spared these slow calls.
    if not (isinstance(value, float) and math.isfinite(value)):
        exists = np.isfinite(value)
        bound, clipped = np.where(exists, bound, np.nan), np.where(exists, clipped, 0)
    return {
        "value": value,
        "bound": bound,
        "low": value - bound,
        "high": value + bound,
        "n": n,
        "n_clipped": clipped,
        "center": center,
        "scale": scale,
    }


@np.errstate(all="ignore")
def _details_of_slices(slices: Slices, options: Options) -> Fields:
    if options.fits_from_summary:
        fit = slices.fit(
            DETAILS.needs, options.log_delta, options.outliers, options.center, options.rule
        )
        return _details_of_fit(fit, options)
    value, used, center, scale = estimators.run(slices, options, True)
    n = slices.count()
    if options.guaranteed:
        bound = guaranteed_bound(options, n)
    else:
        deviation = slices.fit(["deviation"], options.log_delta, 0)["deviation"]
        bound = scales.variance_bound(options.delta, n, deviation)
    tally = used.tally(center, scale)
    return _details(value, bound, n, tally.below + tally.above, center, scale)


@np.errstate(all="ignore")
def _details_of_fit(fit: dict[str, Floats], options: Options) -> Fields:
    bound = scales.variance_bound(options.delta, fit["count"], fit["deviation"])
    scale = fit["reach"] / KNEE
    return _details(fit["value"], bound, fit["count"], fit["clipped"], fit["center"], scale)


def _details_dtypes(value: np.dtype[Any]) -> Dtypes:
    """Only the value is narrowed, as rounding must not shrink an interval."""
    wide = value if value.kind == "m" else np.dtype(np.float64)
    return {
        "value": value,
        **dict.fromkeys(("bound", "low", "high", "center", "scale"), wide),
        **dict.fromkeys(("n", "n_clipped"), np.dtype(np.int64)),
    }


def _whole_ticks(fields_of: Callable[..., Fields], *arguments: Any) -> Fields:
    fields = fields_of(*arguments)
    ends = {}
    for name, side in (("low", -1), ("high", 1)):
        end = np.clip(side * fields[name], -MOST_TICKS, MOST_TICKS)
        # Beyond 2**53, a float no longer holds every tick.
        ends[name] = side * np.where(np.abs(end) < 2**53, np.ceil(end), np.nextafter(end, np.inf))
    if "bound" in fields:
        value = np.rint(fields["value"])
        ends["bound"] = np.maximum(ends["high"] - value, value - ends["low"])
    return fields | ends


def outward(statistic: Statistic, dtype: np.dtype[Any]) -> Statistic:
    """For a value of this type, the statistic whose interval no rounding can shrink.

    Timedeltas are whole ticks. `low` goes down, `high` goes up, and `bound` reaches both from the
    rounded value.
    """
    if dtype.kind != "m" or "low" not in statistic.dtypes(dtype):
        return statistic
    return statistic._replace(
        of_slices=partial(_whole_ticks, statistic.of_slices),
        of_fit=partial(_whole_ticks, statistic.of_fit),
    )


VALUE = Statistic(_value_of_slices, ("value", "count"), _value_of_fit, _value_dtypes)
DETAILS = Statistic(
    _details_of_slices,
    ("value", "center", "reach", "count", "clipped", "deviation"),
    _details_of_fit,
    _details_dtypes,
    ("n", "n_clipped"),
)
