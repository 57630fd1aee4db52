"""astropy's quantities, masked arrays, columns, tables and images."""

import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._hosts import objects
from smoothmean._hosts.adapter import Adapter, FrameAdapter, read, unit_of, wrap_like
from smoothmean._hosts.contents import Mask, Unwrapped
from smoothmean._util.extras import is_instance


class Unit(Adapter):
    classes = ("astropy.units.UnitBase", "astropy.units.FunctionUnitBase")

    def convert(self, values: NDArray[Any], unit: Any, target: Any, power: float) -> Any:
        if target is None:
            return unit.to("", values)
        return unit.to(target if power == 1 else target**power, values)


class _Measured(Adapter):
    """For containers with a `unit` and a `mask`, either of which may be None or absent."""

    def numbers(self, a: Any) -> Unwrapped:
        return objects.as_numbers(self.read(a))

    def unit(self, a: Any) -> Any:
        return getattr(a, "unit", None)


class Array(_Measured):
    classes = ("astropy.units.Quantity", "astropy.utils.masked.Masked")

    def read(self, a: Any) -> Unwrapped:
        return Unwrapped(
            np.asarray(getattr(a, "unmasked", a)), getattr(a, "mask", None), self.unit(a)
        )

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        if is_instance(a, "astropy.utils.masked", "Masked"):
            mask = a.mask.copy() if hidden is None else hidden
            return sys.modules["astropy.utils.masked"].Masked(wrap_like(result, a.unmasked), mask)
        return result << a.unit


class Column(_Measured):
    classes = ("astropy.table.Column",)

    def read(self, a: Any) -> Unwrapped:
        return read(a.data)._replace(unit=a.unit)

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        about = {"name": a.name, "unit": a.unit, "description": a.description, "meta": a.meta}
        return type(a)(wrap_like(result, a.data, hidden), copy=False, **about)


class Image(_Measured):
    classes = ("astropy.nddata.NDData",)

    def read(self, a: Any) -> Unwrapped:
        values, missing, _ = read(a.data)
        if a.mask is not None:
            # It may be one flag for all, or planes of bits.
            missing = np.broadcast_to(np.asarray(a.mask, bool), values.shape)
        return Unwrapped(values, missing, a.unit)

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        mask = hidden if hidden is not None or a.mask is None else np.array(a.mask)
        return type(a)(result, mask=mask, unit=a.unit, wcs=a.wcs, meta=a.meta.copy())


class Table(FrameAdapter):
    classes = ("astropy.table.Table",)

    def columns(self, a: Any) -> list[tuple[Any, Any]]:
        return list(a.columns.items())

    def part(self, a: Any, axis: int, span: slice) -> Any:
        return type(a)(list(a.columns.values())[span], copy=False) if axis else a[span]

    def numbers(self, a: Any) -> Unwrapped:
        unit = self.unit(a)
        return super().numbers(a)._replace(unit=unit)

    def cheap_numbers(self, a: Any) -> None:
        """Its columns may have masks and units."""

    def unit(self, a: Any) -> Any:
        units = {unit_of(column) for column in a.columns.values()}
        if len(units) > 1:
            raise ValueError(
                f"a must have one unit in all of its columns, got {sorted(map(str, units))}; "
                "pass one column at a time"
            )
        return next(iter(units), None)

    def like(self, result: NDArray[Any], a: Any, hidden: Mask | None) -> Any:
        columns = self.columns_like(result, a, hidden)
        return type(a)(columns, names=a.colnames, meta=a.meta.copy(), copy=False)
