"""pandas' Series, indexes, extension arrays and DataFrames."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._hosts import objects
from smoothmean._hosts.adapter import (
    ColumnAdapter,
    FrameAdapter,
    adapter_of,
    by_column,
    holds_booleans,
    numbers,
    read,
    wrap_like,
)
from smoothmean._hosts.contents import (
    Dimension,
    Dimensions,
    Mask,
    Unwrapped,
    common_dtype,
    not_numbers,
    nulls_of,
)
from smoothmean._hosts.keys import levels_of
from smoothmean._hosts.pieces import Pieces, along, is_large
from smoothmean._util.types import Floats

_ONLY_DOUBLES = {np.dtype(np.float64)}


def _pandas() -> Any:
    return sys.modules["pandas"]


def _is_plain(dtype: Any) -> bool:
    return isinstance(dtype, np.dtype) and dtype.kind != "O"


def _dtypes(frame: Any) -> list[Any]:
    """The type of each column.

    `frame.dtypes` wraps them in a Series, which takes longer than the means of a small frame. So
    this asks the private method behind that property, for as long as pandas has it.
    """
    shortcut = getattr(getattr(frame, "_mgr", None), "get_dtypes", None)
    dtypes: list[Any] = (frame.dtypes if shortcut is None else shortcut()).tolist()
    return dtypes


def _in_arrow(a: Any) -> Any:
    """The Arrow data behind a column, if its dtype is one of Arrow's."""
    is_arrow = isinstance(a.dtype, _pandas().ArrowDtype)
    return getattr(a, "array", a).__arrow_array__() if is_arrow else None


def _behind(a: Any) -> Any:
    """The Arrow data or the array of objects that a column merely wraps, or else None."""
    is_object = getattr(a.dtype, "numpy_dtype", a.dtype) == np.dtype(object)
    arrow = _in_arrow(a)
    return np.asarray(a) if is_object and arrow is None else arrow


class Column(ColumnAdapter):
    classes = ("pandas.api.extensions.ExtensionArray",)

    def read(self, a: Any) -> Unwrapped:
        if _is_plain(a.dtype):
            return Unwrapped(a.to_numpy())
        if (arrow := _in_arrow(a)) is not None:
            return read(arrow)
        dtype, missing = getattr(a.dtype, "numpy_dtype", None), np.asarray(a.isna())
        if dtype is not None and dtype.kind in "biuf":
            return Unwrapped(a.to_numpy(dtype, na_value=dtype.type(0)), missing)
        return Unwrapped(np.asarray(a), missing)

    def numbers(self, a: Any) -> Unwrapped:
        if _is_plain(a.dtype):
            return objects.as_numbers(Unwrapped(a.to_numpy()))
        if (arrow := _in_arrow(a)) is not None:
            return numbers(arrow)
        if a.dtype.kind in "biuf":
            dtype = getattr(a.dtype, "numpy_dtype", a.dtype)
            narrow = dtype in (np.float16, np.float32)
            return Unwrapped(a.to_numpy(dtype if narrow else np.float64, na_value=np.nan))
        if a.dtype.kind not in "mO" or a.dtype.name == "category":
            raise not_numbers(a.dtype)
        return objects.as_numbers(Unwrapped(np.asarray(a)))

    def is_view(self, a: Any) -> bool:
        return _is_plain(a.dtype)

    def pieces(self, a: Any) -> Pieces | None:
        if _is_plain(a.dtype):
            return None
        if (inner := _behind(a)) is not None:
            return adapter_of(inner).pieces(inner)
        return super().pieces(getattr(a, "array", a))

    def holds_vectors(self, a: Any) -> bool:
        inner = _behind(a)
        return adapter_of(inner).holds_vectors(inner)

    def holds_booleans(self, a: Any) -> bool | Floats:
        return a.dtype.kind == "b" or (a.dtype.kind == "O" and holds_booleans(_behind(a)))

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        if (arrow := _in_arrow(a)) is not None:
            return _pandas().arrays.ArrowExtensionArray(wrap_like(result, arrow))
        if result.ndim > 1:
            return np.fromiter(result, object, len(result))
        if getattr(a.dtype, "na_value", None) is _pandas().NA and result.dtype.kind == "f":
            return _pandas().arrays.FloatingArray(result, nulls_of(result, self.read(a)))
        return result


class Index(Column):
    classes = ("pandas.Index",)

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        return _pandas().Index(super().like(result, a, hidden), name=a.name)


class MultiIndex(Column):
    classes = ("pandas.MultiIndex",)

    def read(self, a: Any) -> Unwrapped:
        return Unwrapped(a.to_numpy())

    def numbers(self, a: Any) -> Unwrapped:
        raise not_numbers("MultiIndex")

    def pieces(self, a: Any) -> Pieces | None:
        return None

    def columns(self, a: Any) -> list[tuple[Any, Any]]:
        return [(level.name, level) for level in levels_of(a)]


class Series(Column):
    classes = ("pandas.Series",)

    def cheap_numbers(self, a: Any) -> NDArray[Any] | None:
        # This private name is only a shortcut: the public ways to a Series' array take longer than
        # the mean of a short one.
        values = getattr(a, "_values", None)
        return values if type(values) is np.ndarray else super().cheap_numbers(a)

    def dimensions(self, a: Any) -> Dimensions:
        return (Dimension(len(a), a.index),)

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        return _pandas().Series(super().like(result, a, hidden), a.index, name=a.name, copy=False)


class DataFrame(FrameAdapter):
    classes = ("pandas.DataFrame",)

    def columns(self, a: Any) -> list[tuple[Any, Any]]:
        return list(a.items())

    def part(self, a: Any, axis: int, span: slice) -> Any:
        return a.iloc[along(axis, span)]

    def sample(self, a: Any) -> Any:
        one_of_each = {dtype: i for i, dtype in enumerate(a.dtypes)}
        return _pandas().concat([a.iloc[:0, i] for i in one_of_each.values()], axis=1)

    def numbers(self, a: Any) -> Unwrapped:
        dtypes = set(_dtypes(a))
        kinds = {dtype.kind if _is_plain(dtype) else "O" for dtype in dtypes}
        if kinds and (kinds <= set("biuf") or kinds == {"m"}):
            return Unwrapped(a.to_numpy(common_dtype(dtypes)))
        return super().numbers(a)

    def cheap_numbers(self, a: Any) -> NDArray[Any] | None:
        # The usual frame has only doubles, and needs none of the other questions.
        if set(_dtypes(a)) == _ONLY_DOUBLES and not is_large(a.shape):
            values: NDArray[Any] = a.to_numpy()
            return values
        return super().cheap_numbers(a)

    def holds_booleans(self, a: Any) -> bool | Floats:
        # Taking out the columns is slow, and most frames have only numbers.
        kinds = [dtype.kind for dtype in _dtypes(a)]
        return super().holds_booleans(a) if "O" in kinds else by_column([k == "b" for k in kinds])

    def pieces(self, a: Any) -> Pieces | None:
        if not is_large(a.shape):
            return None
        dtypes = a.dtypes.to_numpy()
        is_plain = all(map(_is_plain, set(dtypes)))
        if is_plain and np.may_share_memory(a.iloc[:1].to_numpy(), a.iloc[:, 0].to_numpy()):
            return None  # the columns lie in one array, and are read in place
        # The sample has no rows, and so would not show that a column of objects holds timedeltas.
        of_objects = (a.iloc[:, i] for i, dtype in enumerate(dtypes) if dtype == np.dtype(object))
        if not is_plain and any(objects.are_timedeltas(np.asarray(x)) for x in of_objects):
            return None
        return super().pieces(a)

    def dimensions(self, a: Any) -> Dimensions:
        return [Dimension(len(labels), labels) for labels in a.axes]

    def reduced(self, result: NDArray[Any], a: Any, kept: tuple[int, ...]) -> Any:
        if result.ndim > 1:
            return result
        return _pandas().Series(result, index=a.axes[kept[0]], copy=False)

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        if all(isinstance(dtype, np.dtype) for dtype in a.dtypes):
            return _pandas().DataFrame(result, a.index, a.columns, copy=False)
        arrays = {i: column.array for i, column in enumerate(self.columns_like(result, a, None))}
        return _pandas().DataFrame(arrays, a.index, copy=False).set_axis(a.columns, axis=1)
