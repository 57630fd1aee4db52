"""NumPy's arrays, and containers of unknown libraries, which must say what array they are."""

import datetime
import importlib.util
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._hosts import objects
from smoothmean._hosts.adapter import (
    Adapter,
    adapter_of,
    holds_booleans,
    numbers,
    read,
    unit_of,
    wrap_like,
)
from smoothmean._hosts.contents import Mask, Unwrapped, is_small_type, mean_dtype, not_rectangular
from smoothmean._hosts.pieces import Pieces, along, is_large
from smoothmean._util import checks
from smoothmean._util.extras import is_instance
from smoothmean._util.types import Floats


def _as_known(a: Any) -> Any:
    """A plain or masked array, or Arrow data."""
    # Arrow's interface keeps the nulls that NumPy's would lose.
    is_stream = hasattr(a, "__arrow_c_stream__")
    if (is_stream or hasattr(a, "__arrow_c_array__")) and importlib.util.find_spec("pyarrow"):
        arrow = importlib.import_module("pyarrow")
        column = arrow.chunked_array(a if is_stream else [arrow.array(a)])
        is_table = arrow.types.is_struct(column.type)
        return arrow.Table.from_struct_array(column) if is_table else column
    # NumPy lacks PyTorch's bfloat16 and its 8-bit floats. float32 holds each exactly.
    if is_instance(a, "torch", "Tensor") and str(a.dtype).startswith(("torch.bf", "torch.float8")):
        a = a.float()
    # A netCDF variable, for one, shows its mask only as an array.
    if not hasattr(a, "get_mask"):
        try:
            array = np.asanyarray(a)
        except ValueError as error:
            raise not_rectangular(f"{a!r:.60}") from error
        if isinstance(array, np.ma.MaskedArray):
            return array
        if not checks.has_mask(a) and not checks.has_mask(array):
            return np.asarray(array)
    raise TypeError(
        f"a must not be a {type(a).__name__} with a mask, whose meaning is unknown; "
        "pass a NumPy masked array"
    )


class Unknown(Adapter):
    classes = ("builtins.object",)

    def read(self, a: Any) -> Unwrapped:
        return read(_as_known(a))._replace(unit=self.unit(a))

    def numbers(self, a: Any) -> Unwrapped:
        return numbers(_as_known(a))._replace(unit=self.unit(a))

    def holds_booleans(self, a: Any) -> bool | Floats:
        # Other containers become NumPy arrays, whose type shows it.
        is_arrow = hasattr(a, "__arrow_c_stream__") or hasattr(a, "__arrow_c_array__")
        return is_arrow and holds_booleans(_as_known(a))

    def unit(self, a: Any) -> Any:
        # pandas' timedeltas name their resolution so.
        return None if isinstance(a, datetime.timedelta) else checks.declared_unit(a)


class Array(Unknown):
    classes = ("numpy.ndarray",)

    def read(self, a: Any) -> Unwrapped:
        return Unwrapped(a) if type(a) is np.ndarray else super().read(a)

    def numbers(self, a: Any) -> Unwrapped:
        return objects.as_numbers(self.read(a))

    def pieces(self, a: Any) -> Pieces | None:
        if type(a) not in (np.ndarray, np.memmap):
            return None
        if objects.are_vectors(a):
            rows = objects.as_rows(a)
            return adapter_of(rows).pieces(rows)
        needs_copy = is_small_type(a.dtype) or a.dtype == object
        if not (needs_copy and is_large(a.shape)) or objects.are_timedeltas(a):
            return None
        return Pieces(a.shape, mean_dtype(a.dtype), lambda i, at: numbers(a[along(i, at)]).values)

    def holds_vectors(self, a: Any) -> bool:
        return objects.are_vectors(a)

    def holds_booleans(self, a: Any) -> bool | Floats:
        if a.dtype != object:
            return bool(a.dtype == bool)
        if objects.are_vectors(a):
            return holds_booleans([vector for vector in a if not objects.is_null(vector)])
        return objects.are_booleans(np.ma.compressed(a) if np.ma.isMaskedArray(a) else a.flat)

    def unit(self, a: Any) -> Any:
        return None if type(a) is np.ndarray else super().unit(a)

    def columns(self, a: Any) -> list[tuple[Any, Any]] | None:
        return [(name, a[name]) for name in a.dtype.names] if a.dtype.names else None


class Matrix(Array):
    classes = ("numpy.matrix",)

    def reduced(self, result: NDArray[Any], a: Any, kept: tuple[int, ...]) -> Any:
        shape = [extent if axis in kept else 1 for axis, extent in enumerate(a.shape)]
        return result.reshape(shape).view(np.matrix) if kept else result

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        return result.view(np.matrix)


class MaskedArray(Array):
    classes = ("numpy.ma.MaskedArray",)

    def read(self, a: Any) -> Unwrapped:
        return Unwrapped(
            np.asarray(a.data), None if a.mask is np.ma.nomask else a.mask, self.unit(a)
        )

    def unit(self, a: Any) -> Any:
        return unit_of(a.data)

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        mask = a.mask.copy() if hidden is None else hidden
        return np.ma.MaskedArray(wrap_like(result, a.data), mask)
