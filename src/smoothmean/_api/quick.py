"""The quick route: `mean` and `estimate` of plain numbers, with options that hold no arrays.

On a short sample, the general route spends far longer on its arguments than on the values. This one
checks each set of options once, and knows only the usual containers and layouts. It gives the same
bits as the general route, and returns None wherever that one must answer.
"""

import math
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np

from smoothmean._core import passes
from smoothmean._engine.one_sample import OneSample
from smoothmean._engine.options import IMMUTABLE, Options, check_options
from smoothmean._engine.statistics import DETAILS, Fields
from smoothmean._hosts.adapter import adapter_of
from smoothmean._util.threads import threads_for
from smoothmean._util.warn import report_erasure

OPTION_NAMES = (
    "nan_policy",
    "delta",
    "noise",
    "center",
    "second_moment",
    "variance",
    "split",
    "outliers",
    "gentle",
    "workers",
)
# By NumPy's codes: the types of values that are served, and that of each one's mean.
_RESULT_CODES = {"f": "f", **dict.fromkeys("d?" + np.typecodes["AllInteger"], "d")}
_LARGEST = {code: float(np.finfo(code).max) for code in "fd"}
_DETAIL_TYPES = {
    code: {name: dtype.type for name, dtype in DETAILS.dtypes(np.dtype(code)).items()}
    for code in "fd"
}


def by_name(options: tuple[Any, ...]) -> Any:
    """`MeanOptions`, from their values in the order of `mean`'s signature."""
    return dict(zip(OPTION_NAMES, options, strict=True))


def _new_route(given: Any) -> passes.QuickMean:
    return passes.QuickMean(OneSample(check_options(**given)), threads_for, report_erasure)


# `estimate` has its options by name, and `mean` by position, which is quicker to look up.
@lru_cache(maxsize=256, typed=True)
def _route_by_name(**given: Any) -> passes.QuickMean:
    return _new_route(given)


@lru_cache(maxsize=256, typed=True)
def _route_by_position(*given: Any) -> passes.QuickMean:
    return _new_route(by_name(given))


def _mean_of_container(
    route: passes.QuickMean, a: Any, axis: Any, dtype: Any, out: Any, keepdims: Any, where: Any
) -> Any:
    # Outside NumPy, `where` must be aligned by its labels, and `keepdims` has rules of its own.
    if where is not True or keepdims is not False:
        return None
    # The route would refuse this too, but only after a frame had been converted.
    if axis is not None and not route.fits_from_summary:
        return None
    adapter = adapter_of(a)
    values = adapter.cheap_numbers(a)
    value = None if values is None else route.mean(values, axis, dtype, out, False, True)
    if type(value) is not np.ndarray or value is out:
        return value
    kept_axis = 1 if axis in (0, -2) else 0
    return adapter.reduced(value, a, (kept_axis,))


# It takes the arguments of `mean` up to `where`, and then the options as a tuple.
quick_mean = passes.QuickEntry(_route_by_position, IMMUTABLE, _mean_of_container).mean


def quick_details(a: Any, axis: Any, given: Mapping[str, Any]) -> tuple[Fields, Options] | None:
    """What `reduce_input` gives for `DETAILS`, if the values make up one sample."""
    if not IMMUTABLE.issuperset(map(type, given.values())):
        return None
    if axis is not None:
        # Only the one axis of a vector leaves one sample.
        is_vector = type(a) is np.ndarray and a.ndim == 1
        if not (is_vector and type(axis) is int and axis in (0, -1)):
            return None
    values = a if type(a) is np.ndarray else adapter_of(a).cheap_numbers(a)
    if values is None or values.size == 0 or values.dtype.char not in _RESULT_CODES:
        return None

    route = _route_by_name(**given)
    options = route.one_sample.options
    if route.fits_from_summary:
        # The formulas are several times as quick on floats as on arrays of one number.
        fields = DETAILS.of_fit(route.fit_details(values), options)
    else:
        fields = route.one_sample.details(values)
    code = _RESULT_CODES[values.dtype.char]
    # The general route reports an empty sample, a forbidden NaN, and the overflow of a float32.
    size = abs(fields["value"])
    if (math.isnan(size) and options.nan_policy != "propagate") or _LARGEST[code] < size < math.inf:
        return None
    return {name: kind(fields[name]) for name, kind in _DETAIL_TYPES[code].items()}, options
