"""xarray's DataArrays and Variables, around any other container."""

from typing import Any

from numpy.typing import NDArray

from smoothmean._hosts.adapter import (
    Adapter,
    adapter_of,
    holds_booleans,
    numbers,
    read,
    unit_of,
    wrap_like,
)
from smoothmean._hosts.contents import Dimension, Dimensions, Mask, Unwrapped
from smoothmean._hosts.pieces import Pieces
from smoothmean._util.types import Floats


def around(a: Any, data: Any) -> Any:
    """Other data, with the labels of `a`."""
    like = a.copy(deep=False, data=data)
    like.encoding = {}  # it may say to store the new values as the old integers were
    return like


class DataArray(Adapter):
    classes = ("xarray.DataArray", "xarray.Variable")

    def read(self, a: Any) -> Unwrapped:
        return read(a.data)

    def numbers(self, a: Any) -> Unwrapped:
        return numbers(a.data)

    def pieces(self, a: Any) -> Pieces | None:
        return adapter_of(a.data).pieces(a.data)

    def holds_vectors(self, a: Any) -> bool:
        return adapter_of(a.data).holds_vectors(a.data)

    def holds_booleans(self, a: Any) -> bool | Floats:
        return holds_booleans(a.data)

    def dimensions(self, a: Any) -> Dimensions:
        indexed = getattr(a, "xindexes", ())
        return [
            Dimension(length, a.get_index(name) if name in indexed else None, name)
            for name, length in zip(a.dims, a.shape, strict=True)
        ]

    def unit(self, a: Any) -> Any:
        return unit_of(a.data)

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        return around(a, wrap_like(result, a.data, hidden))
