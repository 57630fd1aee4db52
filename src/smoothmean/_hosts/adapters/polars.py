"""polars' Series and DataFrames."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._hosts.adapter import Adapter, ColumnAdapter, FrameAdapter
from smoothmean._hosts.contents import Mask, Unwrapped, as_vectors, not_numbers, nulls_of


def _polars() -> Any:
    return sys.modules["polars"]


class Series(ColumnAdapter):
    classes = ("polars.Series",)

    def read(self, a: Any) -> Unwrapped:
        missing = a.is_null().to_numpy() if a.has_nulls() else None
        if a.dtype.is_integer() and "128" in str(a.dtype):  # which NumPy lacks
            return Unwrapped(np.array(a.to_list(), object), missing)
        # With nulls, these would become floats or objects.
        if missing is not None and (a.dtype.is_integer() or a.dtype == _polars().Boolean):
            a = a.fill_null(strategy="zero")
        return Unwrapped(a.to_numpy(), missing)

    def numbers(self, a: Any) -> Unwrapped:
        polars = _polars()
        if a.dtype.is_float() or a.dtype == polars.Duration or self.is_view(a):
            return Unwrapped(a.to_numpy())
        if a.dtype.is_numeric() or a.dtype in (polars.Boolean, polars.Null):
            return Unwrapped(a.cast(polars.Float64).to_numpy())
        if not self.holds_vectors(a):
            raise not_numbers(a.dtype)
        vectors = a.drop_nulls().cast(polars.List(a.dtype.inner))
        lengths = vectors.list.len()
        entries = self.numbers(vectors.filter(lengths > 0).explode()).values
        return Unwrapped(as_vectors(entries, lengths.to_numpy(), a.is_null().to_numpy()))

    def is_view(self, a: Any) -> bool:
        # Narrower integers become float64, or beside float32 a null would change a frame's type.
        is_plain = a.dtype.is_float() or a.dtype in (_polars().Int64, _polars().Int32)
        return bool(is_plain and a.n_chunks() == 1 and not a.has_nulls())

    def holds_vectors(self, a: Any) -> bool:
        return isinstance(a.dtype, _polars().List | _polars().Array)

    def holds_booleans(self, a: Any) -> bool:
        dtype = a.dtype
        while hasattr(dtype, "inner"):
            dtype = dtype.inner
        return bool(dtype == _polars().Boolean)

    def columns(self, a: Any) -> list[tuple[Any, Any]] | None:
        if a.dtype != _polars().Struct:
            return None
        return [(column.name, column) for column in a.struct.unnest()]

    def encode(self, a: Any) -> tuple[NDArray[Any], Any] | None:
        polars = _polars()
        if a.dtype not in (polars.String, polars.Categorical, polars.Enum):
            return None
        keys = a.unique().drop_nulls().cast(polars.String)
        codes = a.cast(polars.Enum(keys)).to_physical().cast(polars.Int64).fill_null(-1)
        return codes.to_numpy(), keys.to_numpy()

    def keys(self, distinct: NDArray[Any], a: Any) -> NDArray[Any]:
        """Python's objects if there are nulls, as programs expect since the first release."""
        if not a.has_nulls():
            return distinct
        if distinct.dtype.kind not in "mM":
            return distinct.astype(object)
        if np.any(distinct != distinct.astype(f"{distinct.dtype.kind}8[us]")):
            return distinct  # Python's times have no nanoseconds
        return np.array(_polars().Series(distinct).cast(a.dtype).to_list(), object)

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        polars = _polars()
        series = polars.Series(a.name, result)
        if result.ndim > 1:
            return series.gather(polars.int_range(len(a), eager=True).set(a.is_null(), None))
        if not a.dtype.is_float():
            return series if result.dtype.kind == "m" else series.fill_nan(None)
        return series.scatter(np.flatnonzero(nulls_of(result, self.read(a))), None)


class DataFrame(FrameAdapter):
    classes = ("polars.DataFrame",)

    def columns(self, a: Any) -> list[tuple[Any, Any]]:
        return [(column.name, column) for column in a.get_columns()]

    def part(self, a: Any, axis: int, span: slice) -> Any:
        return a[:, span] if axis else a[span]

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        return _polars().DataFrame(self.columns_like(result, a, None))


class LazyFrame(Adapter):
    classes = ("polars.LazyFrame",)

    def read(self, a: Any) -> Unwrapped:
        raise TypeError("a polars LazyFrame has no values yet; call its collect() first")

    def numbers(self, a: Any) -> Unwrapped:
        return self.read(a)
