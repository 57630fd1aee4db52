"""Arrays of Python objects, which may be numbers, timedeltas or vectors."""

import datetime
from collections.abc import Iterable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._hosts.adapter import numbers
from smoothmean._hosts.contents import ACCEPTED, Unwrapped, is_small_type, not_numbers, with_nan

_MICROSECOND = datetime.timedelta(microseconds=1)
_TIMEDELTAS = (datetime.timedelta, np.timedelta64)
BOOLEANS = frozenset({bool, np.bool_})


def is_null(item: Any) -> bool:
    """None, NaN, NaT and pandas' NA, which is neither equal nor unequal to itself."""
    if item is None:
        return True
    if hasattr(item, "__len__"):
        return False
    same = item == item
    return not same if isinstance(same, bool | np.bool_) else same is item


def _first_present(items: NDArray[Any]) -> Any:
    return next((item for item in items.flat if not is_null(item)), None)


def are_vectors(items: NDArray[Any]) -> bool:
    if items.dtype != object or items.ndim != 1:
        return False
    first = _first_present(items)
    return isinstance(first, list | tuple) or getattr(first, "ndim", 0) > 0


def are_timedeltas(items: NDArray[Any]) -> bool:
    return items.dtype == object and isinstance(_first_present(items), _TIMEDELTAS)


def are_booleans(items: Iterable[Any]) -> bool:
    """Whether all are booleans or nulls, as after a join, and one at least is not null."""
    present = (item for item in items if type(item) in BOOLEANS or not is_null(item))
    return type(next(present, None)) in BOOLEANS and BOOLEANS.issuperset(map(type, present))


def as_rows(vectors: NDArray[Any]) -> list[Any]:
    """With a vector of NaN for each null."""
    first = numbers(_first_present(vectors)).values
    blank = with_nan(first, np.ones(first.shape, bool))
    return [blank if is_null(vector) else vector for vector in vectors]


def _as_timedeltas(items: NDArray[Any]) -> NDArray[Any]:
    times = []
    try:
        for item in items.flat:
            if is_null(item):
                item = np.timedelta64("NaT")
            elif not isinstance(item, _TIMEDELTAS):
                raise TypeError(f"a must hold {ACCEPTED}, got {item!r:.60} among timedeltas")
            elif hasattr(item, "to_timedelta64"):
                item = item.to_timedelta64()  # pandas' subclass has nanoseconds
            elif isinstance(item, datetime.timedelta):
                item = np.timedelta64(item // _MICROSECOND, "us")
            times.append(item)
        array = np.array(times)
        # NumPy wraps a value that overflows the finest unit among them.
        for time, stored in zip(times, array, strict=True):
            if time.dtype != array.dtype and time == time and stored.astype(time.dtype) != time:
                raise OverflowError
    except OverflowError:
        raise ValueError("a holds a timedelta beyond the range of timedelta64") from None
    return array.reshape(items.shape)


def as_numbers(given: Unwrapped) -> Unwrapped:
    """Real numbers or timedeltas. Among objects, None and other nulls become NaN or NaT."""
    dtype = given.values.dtype
    if dtype.kind in "biufm" or is_small_type(dtype):
        return given
    if dtype.kind != "O":
        raise not_numbers(dtype)
    items = given.values if given.missing is None else np.where(given.missing, np.nan, given.values)
    if are_timedeltas(items):
        return given._replace(values=_as_timedeltas(items))
    if given.missing is None and are_vectors(items):
        return numbers(as_rows(items))
    try:
        floats = passes.as_doubles(items.ravel())
    except TypeError:  # looking for nulls is slow, so it waits until there may be one
        filled = (np.nan if is_null(item) else item for item in items.flat)
        floats = passes.as_doubles(np.fromiter(filled, object, items.size))
    return given._replace(values=floats.reshape(items.shape))
