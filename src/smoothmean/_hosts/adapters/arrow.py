"""PyArrow's arrays, chunked arrays, scalars, tables and record batches."""

import importlib
import sys
from typing import Any

from numpy.typing import NDArray

from smoothmean._hosts.adapter import Adapter, ColumnAdapter, FrameAdapter, numbers, read
from smoothmean._hosts.contents import Mask, Unwrapped, as_vectors, not_numbers, nulls_of

_BOOL8 = "arrow.bool8"


def _arrow() -> Any:
    return sys.modules["pyarrow"]


def _compute() -> Any:
    return importlib.import_module("pyarrow.compute")


def _is(kind: Any, *names: str) -> bool:
    return any(getattr(_arrow().types, f"is_{name}")(kind) for name in names)


def _whole(a: Any) -> Any:
    """One array. The chunks of a dictionary column may each have a dictionary of their own."""
    if not isinstance(a, _arrow().ChunkedArray):
        return a
    return a.chunk(0) if a.num_chunks == 1 else a.combine_chunks()


def _decoded(a: Any) -> Any:
    """Chunks in the plain layout of their type, in which `null_count` counts all nulls."""
    if isinstance(a, _arrow().Array):
        a = _arrow().chunked_array([a])
    if isinstance(a.type, _arrow().BaseExtensionType):
        stored = _arrow().chunked_array([chunk.storage for chunk in a.chunks], a.type.storage_type)
        return stored.cast("bool") if a.type.extension_name == _BOOL8 else _decoded(stored)
    if _is(a.type, "dictionary"):
        chunks = [chunk.dictionary_decode() for chunk in a.chunks]
    elif _is(a.type, "run_end_encoded"):
        chunks = [_compute().run_end_decode(chunk) for chunk in a.chunks]
    else:
        return a
    return _decoded(_arrow().chunked_array(chunks, a.type.value_type))


def _is_plain(a: Any) -> bool:
    """Narrower integers become float64, or beside float32 a null would change a table's type."""
    return not a.null_count and _is(a.type, "floating", "int32", "int64", "uint32", "uint64")


def _to_numpy(a: Any) -> NDArray[Any]:
    array: NDArray[Any] = _whole(a).to_numpy(zero_copy_only=False)
    return array


class Array(ColumnAdapter):
    classes = ("pyarrow.Array", "pyarrow.ChunkedArray")

    def read(self, a: Any) -> Unwrapped:
        a = _decoded(a)
        missing = _to_numpy(a.is_null()) if a.null_count else None
        # With nulls, these would become floats or objects.
        if missing is not None and _is(a.type, "integer", "boolean"):
            a = a.fill_null(False if _is(a.type, "boolean") else 0)
        return Unwrapped(_to_numpy(a), missing)

    def numbers(self, a: Any) -> Unwrapped:
        if self.holds_vectors(a):
            return Unwrapped(self._rows(a))
        if getattr(a.type, "extension_name", _BOOL8) != _BOOL8:
            raise not_numbers(a.type)  # what it stores need not be amounts, as with pandas' periods
        a = _decoded(a)
        if _is(a.type, "floating", "duration") or _is_plain(a):
            return Unwrapped(_to_numpy(a))
        if not _is(a.type, "integer", "boolean", "decimal", "null"):
            raise not_numbers(a.type)
        return Unwrapped(_to_numpy(a.cast("float64", safe=False)))

    def _rows(self, a: Any) -> NDArray[Any]:
        vectors = _whole(_decoded(a))
        nulls = _to_numpy(vectors.is_null())
        lengths = _to_numpy(_compute().list_value_length(vectors).drop_null())
        return as_vectors(self.numbers(vectors.flatten()).values, lengths, nulls)

    def is_view(self, a: Any) -> bool:
        return _is_plain(a) and getattr(a, "num_chunks", 1) == 1

    def holds_vectors(self, a: Any) -> bool:
        kind = getattr(a.type, "storage_type", a.type)
        return _is(kind, "list", "large_list", "fixed_size_list", "list_view", "large_list_view")

    def holds_booleans(self, a: Any) -> bool:
        kind = a.type
        while getattr(kind, "extension_name", None) != _BOOL8:
            # Lists, encodings and extensions each wrap another type.
            inner = getattr(kind, "storage_type", None) or getattr(kind, "value_type", None)
            if inner is None:
                return _is(kind, "boolean")
            kind = inner
        return True

    def columns(self, a: Any) -> list[tuple[Any, Any]] | None:
        if not _is(a.type, "struct"):
            return None
        return [(field.name, column) for field, column in zip(a.type, a.flatten(), strict=True)]

    def encode(self, a: Any) -> tuple[NDArray[Any], Any] | None:
        if _is(
            a.type, "string", "large_string", "string_view", "binary", "large_binary", "decimal"
        ):
            a = a.dictionary_encode()
        if not _is(a.type, "dictionary"):
            return None
        if any(chunk.dictionary.null_count for chunk in getattr(a, "chunks", [])):
            return None  # Arrow cannot unite such dictionaries
        a = _whole(a)
        return _to_numpy(a.indices.cast("int64").fill_null(-1)), a.dictionary

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        arrow = _arrow()
        if result.ndim == 1:
            array = arrow.array(result, mask=nulls_of(result, self.read(a)))
        else:
            array = arrow.array(result.reshape(-1), from_pandas=True)
            for axis in range(result.ndim - 1, 0, -1):
                nulls = _whole(a.is_null()) if axis == 1 else None
                array = arrow.FixedSizeListArray.from_arrays(array, result.shape[axis], mask=nulls)
        return array if isinstance(a, arrow.Array) else arrow.chunked_array([array])


class Scalar(Adapter):
    classes = ("pyarrow.Scalar",)

    def read(self, a: Any) -> Unwrapped:
        values, missing, _ = read(_arrow().repeat(a, 1))
        return Unwrapped(values[0, ...], None if missing is None else missing[0, ...])

    def numbers(self, a: Any) -> Unwrapped:
        return Unwrapped(numbers(_arrow().repeat(a, 1)).values[0, ...])


class Table(FrameAdapter):
    classes = ("pyarrow.Table", "pyarrow.RecordBatch")

    def columns(self, a: Any) -> list[tuple[Any, Any]]:
        return list(zip(a.column_names, a.columns, strict=True))

    def part(self, a: Any, axis: int, span: slice) -> Any:
        return a.select(range(a.num_columns)[span]) if axis else a[span]

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        return type(a).from_arrays(self.columns_like(result, a, None), names=a.column_names)
