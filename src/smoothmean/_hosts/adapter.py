"""What an adapter tells of its library's containers, and which adapter a container has."""

import sys
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, ClassVar

import numpy as np
from numpy.typing import NDArray

from smoothmean._hosts.contents import (
    Dimension,
    Dimensions,
    Mask,
    Unwrapped,
    common_dtype,
    mean_dtype,
    renamed,
    stack,
)
from smoothmean._hosts.pieces import Pieces, is_large
from smoothmean._util.types import Floats

# Up to this length, copying a column takes less time than the general route's own overhead.
SHORT_COLUMN = 4096
_ADAPTERS: list["Adapter"] = []


class Adapter:
    """A subclass serves the `classes` that it names, and their subclasses.

    Libraries mean two things by a missing value. A null (pandas, polars, Arrow) counts as NaN. A
    masked value (NumPy, astropy) is left out.
    """

    classes: ClassVar[tuple[str, ...]] = ()

    def __init_subclass__(cls) -> None:
        if "classes" in vars(cls):
            _ADAPTERS.append(cls())

    def read(self, a: Any) -> Unwrapped:
        """The values exactly, of whatever type. Null and masked ones are missing."""
        raise NotImplementedError

    def numbers(self, a: Any) -> Unwrapped:
        """Real numbers or timedeltas, with NaN for nulls. Only masked ones are missing."""
        raise NotImplementedError

    def cheap_numbers(self, a: Any) -> NDArray[Any] | None:
        """For the quick route: the values, if getting them is cheap and they tell all there is.

        So they have no mask and no unit, and they are booleans if the container's are.
        """
        return None

    def pieces(self, a: Any) -> Pieces | None:
        """The same numbers, if they are many, none is masked, and `numbers` would copy them."""
        return None

    def holds_vectors(self, a: Any) -> bool:
        """Whether `a` is a column whose items are vectors, which `numbers` gives as rows."""
        return False

    def holds_booleans(self, a: Any) -> bool | Floats:
        """Whether its values are booleans, some of them perhaps null, which `numbers` may not show.

        A frame with columns of both kinds gives 1 or 0 for each column.
        """
        return False

    def dimensions(self, a: Any) -> Dimensions | None:
        """None if no axis has labels or a name."""
        return None

    def unit(self, a: Any) -> Any:
        return None

    def convert(self, values: NDArray[Any], unit: Any, target: Any, power: float) -> NDArray[Any]:
        """From `unit`, whose adapter this is, to target**power. No target means a pure number."""
        if power != 1 or unit != target:
            raise ValueError("only the units of astropy and Pint can be converted")
        return values

    def columns(self, a: Any) -> list[tuple[Any, Any]] | None:
        """The name and the container of each column, if `a` has columns."""
        return None

    def encode(self, a: Any) -> tuple[NDArray[Any], Any] | None:
        """Labels as positions, or −1, in a short column, if the library can find those faster."""
        return None

    def keys(self, distinct: NDArray[Any], a: Any) -> NDArray[Any]:
        """What to call the groups of the labels `a`, given the distinct values of `read`."""
        return distinct

    def reduced(self, result: NDArray[Any], a: Any, kept: tuple[int, ...]) -> Any:
        """The result of a reduction, which has at least one axis, in its container."""
        return result

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        """`result`, which has the shape of `a`, in its container, with its labels and its unit.

        NaN becomes null where the library has nulls, unless it was NaN in `a`. If the container has
        a mask, that is `hidden`, or else a copy of its own. This default gives a NumPy array.
        """
        own = self.numbers(a).missing
        if own is None:
            return result
        return np.ma.MaskedArray(result, own.copy() if hidden is None else hidden)


@lru_cache(maxsize=256)
def adapter_for(kind: type) -> Adapter:
    """That of the nearest base class that has one, which `object` does."""
    loaded = {}
    for adapter in _ADAPTERS:
        for path in adapter.classes:
            module, _, name = path.rpartition(".")
            loaded[getattr(sys.modules.get(module), name, None)] = adapter
    return next(loaded[base] for base in kind.__mro__ if base in loaded)


def adapter_of(a: Any) -> Adapter:
    kind: type = type(a)
    return adapter_for(kind)


def read(a: Any) -> Unwrapped:
    return adapter_of(a).read(a)


def numbers(a: Any) -> Unwrapped:
    return adapter_of(a).numbers(a)


def holds_booleans(a: Any) -> bool | Floats:
    return adapter_of(a).holds_booleans(a)


def by_column(are_booleans: Sequence[Any]) -> bool | Floats:
    """What `holds_booleans` gives for a frame."""
    if any(are_booleans) and not all(are_booleans):
        return np.array(are_booleans, np.float64)
    return any(are_booleans)


def unit_of(a: Any) -> Any:
    return adapter_of(a).unit(a)


def wrap_like(result: NDArray[Any], a: Any, hidden: Mask | None = None) -> Any:
    return adapter_of(a).like(result, a, hidden)


def in_unit(name: str, given: Unwrapped, target: Any, power: float = 1) -> Unwrapped:
    """In the unit target**power. Numbers that have no unit are taken to be in it already."""
    if given.unit is None or (power == 1 and given.unit is target):
        return given
    try:
        # In float64, as a factor of 1,000 soon overflows a narrow type.
        wide = given.values.astype(np.float64, copy=False)
        values = adapter_of(given.unit).convert(wide, given.unit, target, power)
    except (TypeError, ValueError) as error:
        wanted = "no unit" if target is None else f"a unit that converts to {target}"
        raise ValueError(
            f"{name} must have {wanted}{' squared' if power == 2 and target is not None else ''}, "
            f"got the unit {given.unit}"
        ) from error
    return Unwrapped(np.asarray(values), given.missing, target)


class ColumnAdapter(Adapter):
    """For columns that can be sliced by position."""

    def is_view(self, a: Any) -> bool:
        """Whether `numbers` copies nothing."""
        raise NotImplementedError

    def cheap_numbers(self, a: Any) -> NDArray[Any] | None:
        is_cheap = len(a) <= SHORT_COLUMN and not self.holds_booleans(a)
        values = self.numbers(a).values if is_cheap else None
        # A column of vectors has one axis fewer than its values.
        return values if values is not None and values.ndim == 1 else None

    def pieces(self, a: Any) -> Pieces | None:
        if not is_large((len(a),)) or self.is_view(a) or self.holds_vectors(a):
            return None
        dtype = mean_dtype(self.numbers(a[:0]).values.dtype)
        return Pieces((len(a),), dtype, lambda _, span: self.numbers(a[span]).values)


class FrameAdapter(Adapter):
    """For tables of columns, each with a type of its own."""

    def columns(self, a: Any) -> list[tuple[Any, Any]]:
        raise NotImplementedError

    def part(self, a: Any, axis: int, span: slice) -> Any:
        raise NotImplementedError

    def sample(self, a: Any) -> Any:
        """A table with no rows, and a column of each type that `a` has."""
        return self.part(a, 0, slice(0))

    def _side_by_side(self, a: Any, unwrap: Callable[[Any], Unwrapped]) -> Unwrapped:
        columns: list[Unwrapped] = []
        for name, column in self.columns(a):
            try:
                columns.append(unwrap(column))
                if columns[-1].values.ndim != 1:
                    raise ValueError("a holds vectors; pass that column alone")
                common_dtype({columns[0].values.dtype, columns[-1].values.dtype})
            except (TypeError, ValueError) as error:
                raise renamed(error, f"column {name!r} of a") from error.__cause__
        if not columns:
            return Unwrapped(np.empty((len(a), 0)))
        if len(columns) == 1 and columns[0].missing is None:
            return columns[0]._replace(values=columns[0].values[:, None])
        values, missing, unit = stack(columns)
        return Unwrapped(values.T, None if missing is None else missing.T, unit)

    def read(self, a: Any) -> Unwrapped:
        return self._side_by_side(a, read)

    def numbers(self, a: Any) -> Unwrapped:
        return self._side_by_side(a, numbers)

    def cheap_numbers(self, a: Any) -> NDArray[Any] | None:
        is_cheap = not is_large(a.shape) and self.holds_booleans(a) is False
        return self.numbers(a).values if is_cheap else None

    def holds_booleans(self, a: Any) -> bool | Floats:
        return by_column([holds_booleans(column) for _, column in self.columns(a)])

    def pieces(self, a: Any) -> Pieces | None:
        shape = tuple(dimension.length for dimension in self.dimensions(a))
        if not is_large(shape):
            return None
        sample = self.numbers(self.sample(a))
        if sample.missing is not None:
            return None

        def convert(axis: int, span: slice) -> NDArray[Any]:
            return self.numbers(self.part(a, axis, span)).values

        return Pieces(shape, mean_dtype(sample.values.dtype), convert, grain=1)

    def dimensions(self, a: Any) -> Dimensions:
        names = [name for name, _ in self.columns(a)]
        return Dimension(len(a)), Dimension(len(names), names)

    def columns_like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> list[Any]:
        return [
            wrap_like(result[:, i], column, None if hidden is None else hidden[:, i])
            for i, (_, column) in enumerate(self.columns(a))
        ]
