"""Lists, tuples and ranges. Their items may be containers of any library."""

import math
from collections.abc import Callable, Iterable
from decimal import Decimal
from functools import lru_cache, partial
from itertools import chain
from numbers import Real
from operator import attrgetter, itemgetter
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._hosts import objects
from smoothmean._hosts.adapter import (
    Adapter,
    adapter_for,
    holds_booleans,
    in_unit,
    numbers,
    read,
    unit_of,
)
from smoothmean._hosts.contents import (
    Mask,
    Unwrapped,
    common_dtype,
    mean_dtype,
    not_rectangular,
    stack,
)
from smoothmean._hosts.pieces import Pieces, along, is_large

_MOST_AXES = 64  # as in NumPy
_ALL = slice(None)
_NESTS = frozenset({list, tuple})
_PLAIN_NUMBERS = frozenset({float, int, np.float64, np.float32, np.int64})


def _items(a: Any, depth: int, axis: int = -1, span: slice = _ALL) -> Iterable[Any]:
    """Those that lie `depth` lists deep, and within the span of that axis."""
    items: Iterable[Any] = a[span] if axis == 0 else a
    for level in range(1, depth):
        items = chain.from_iterable(map(itemgetter(span), items) if level == axis else items)
    return items


def _first(a: Any) -> tuple[tuple[int, ...], Any]:
    """The lengths of the first list at each depth, and the first item of the innermost."""
    shape = [len(a)]
    while shape[-1] and type(a := a[0]) in _NESTS:
        shape.append(len(a))
        if len(shape) > _MOST_AXES:
            raise not_rectangular(f"lists nested more than {_MOST_AXES} deep")
    return tuple(shape), a if shape[-1] else None


def _survey(a: Any, shape: tuple[int, ...]) -> tuple[int, set[type]]:
    """How deep there are only lists, and the types of the items there."""
    depth = 1
    while (kinds := set(map(type, _items(a, depth)))) <= _NESTS and depth < len(shape):
        if len(lengths := set(map(len, _items(a, depth)))) > 1:
            raise not_rectangular(f"lists of lengths {min(lengths)} and {max(lengths)}")
        depth += 1
    return depth, kinds


@lru_cache(maxsize=256)
def is_container(kind: type) -> bool:
    known = adapter_for(kind) is not adapter_for(object)
    return known or (hasattr(kind, "__array__") and not issubclass(kind, np.generic))


def _kinds(a: Any) -> set[type]:
    return _survey(a, _first(a)[0])[1]


def _has_foreign(kinds: set[type]) -> bool:
    """Whether some items may know more than NumPy would see."""
    return any(map(is_container, kinds - {np.ndarray}))


def _is_number(kind: type) -> bool:
    return kind is not np.timedelta64 and issubclass(kind, Real | Decimal | np.bool_)


def _in_one_unit(parts: list[Unwrapped]) -> list[Unwrapped]:
    unit = next((part.unit for part in parts if part.unit is not None), None)
    if unit is None:
        return parts
    if any(part.unit is None and not np.all(part.missing) for part in parts):
        raise ValueError(f"a must have a unit in all of its items or in none, got {unit} in some")
    return [p if p.unit == unit else in_unit("each item of a", p, unit) for p in parts]


def _as_array(a: Any, kinds: set[type]) -> NDArray[Any]:
    # Told the type, NumPy reads the items once and not twice.
    return np.array(a, float if kinds == {float} else None)


def _gather(a: Any, open_item: Callable[[Any], Unwrapped]) -> tuple[Unwrapped, set[type]]:
    if _has_foreign(kinds := _kinds(a)):
        return stack(_in_one_unit([open_item(item) for item in a])), set()
    try:
        return Unwrapped(_as_array(a, kinds)), kinds
    except ValueError as error:
        raise not_rectangular("items of different shapes") from error


def _cut(
    a: Any, shape: tuple[int, ...], depth: int, dtype: np.dtype[Any], axis: int, span: slice
) -> NDArray[Any]:
    shape = (*shape[:axis], len(range(shape[axis])[span]), *shape[axis + 1 :])
    items = _items(a, depth, axis, span)
    if axis >= depth:
        items = map(itemgetter(along(axis - depth, span)), items)
    try:
        flat = np.fromiter(items, np.dtype((dtype, shape[depth:])), math.prod(shape[:depth]))
    except OverflowError:
        raise ValueError("a holds a number beyond the range of float64") from None
    return flat.reshape(shape)


class Sequence(Adapter):
    classes = ("builtins.list", "builtins.tuple")

    def read(self, a: Any) -> Unwrapped:
        contents, kinds = _gather(a, read)
        # NumPy turns NaN and numbers among strings into strings, and rounds integers.
        if contents.values.dtype.kind in "USf" and (len(kinds) > 1 or kinds == {int}):
            return Unwrapped(np.array(a, object))
        return contents

    def numbers(self, a: Any) -> Unwrapped:
        return objects.as_numbers(_gather(a, numbers)[0])

    def cheap_numbers(self, a: Any) -> NDArray[Any] | None:
        if is_large((len(a),)):
            return None
        kinds = set(map(type, a))
        # Booleans among floats are left to `holds_booleans`, as those floats may all be NaN.
        is_plain = kinds <= _PLAIN_NUMBERS or kinds <= objects.BOOLEANS
        return _as_array(a, kinds) if is_plain else None

    def pieces(self, a: Any) -> Pieces | None:
        outer, first = _first(a)
        inner = first.shape if type(first) is np.ndarray else ()
        if not is_large(outer + inner):
            return None
        depth, kinds = _survey(a, outer)
        if kinds == {np.ndarray}:
            shapes, dtypes = (set(map(attrgetter(x), _items(a, depth))) for x in ("shape", "dtype"))
            if len(shapes) > 1 or any(dtype.kind not in "biufm" for dtype in dtypes):
                return None
            dtype = common_dtype(dtypes)
            result = mean_dtype(dtype)
        elif all(map(_is_number, kinds - {type(None)})):  # NumPy makes NaN of None
            dtype = np.dtype(np.float64)
            result = mean_dtype(np.result_type(*map(np.dtype, kinds)))
        else:
            return None
        return Pieces(outer + inner, result, partial(_cut, a, outer + inner, depth, dtype))

    def holds_booleans(self, a: Any) -> bool:
        shape, first = _first(a)
        items = _items(a, len(shape))
        kind: type = type(first)
        if is_container(kind):
            return all(holds_booleans(item) is True for item in items)
        return objects.are_booleans(items)

    def unit(self, a: Any) -> Any:
        units = map(unit_of, a) if _has_foreign(_kinds(a)) else ()
        return next((unit for unit in units if unit is not None), None)

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        return super().like(result, a, hidden) if _has_foreign(_kinds(a)) else result


class Range(Adapter):
    classes = ("builtins.range",)

    def read(self, a: Any) -> Unwrapped:
        if max(abs(a.start), abs(a.stop), abs(a.step)) < 2**52:
            return Unwrapped(np.arange(a.start, a.stop, a.step))
        return read(list(a))

    def numbers(self, a: Any) -> Unwrapped:
        return objects.as_numbers(self.read(a))

    def pieces(self, a: Any) -> Pieces | None:
        if not is_large((len(a),)):
            return None
        return Pieces((len(a),), np.dtype(np.float64), lambda _, at: self.numbers(a[at]).values)
