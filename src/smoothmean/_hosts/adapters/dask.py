"""Dask's collections. Reductions stay lazy (see _dask); what needs the values computes them."""

from typing import Any, ClassVar

from smoothmean._hosts.adapter import Adapter, holds_booleans, numbers, read, unit_of
from smoothmean._hosts.contents import Dimension, Dimensions, Unwrapped
from smoothmean._hosts.dask_private import meta_of
from smoothmean._util.types import Floats


class Collection(Adapter):
    classes: ClassVar[tuple[str, ...]] = ("dask.array.Array", "dask.dataframe.Series")

    def read(self, a: Any) -> Unwrapped:
        return read(a.compute())

    def numbers(self, a: Any) -> Unwrapped:
        return numbers(a.compute())

    def holds_booleans(self, a: Any) -> bool | Floats:
        return holds_booleans(meta_of(a))

    def unit(self, a: Any) -> Any:
        return unit_of(meta_of(a))


class DataFrame(Collection):
    classes = ("dask.dataframe.DataFrame",)

    def dimensions(self, a: Any) -> Dimensions:
        return Dimension(float("nan")), Dimension(len(a.columns), a.columns)
