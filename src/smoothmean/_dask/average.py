"""`average` of a Dask collection."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from smoothmean._dask.arrays import as_arrays, lazy_fields
from smoothmean._dask.blocks import Fields, Reduction
from smoothmean._dask.chunks import Kind, ticks_per
from smoothmean._dask.graphs import for_tasks
from smoothmean._dask.grid import ChunkGrid
from smoothmean._dask.slices import ChunkedSlices
from smoothmean._dask.weights import Gather, WeightedChunk, weighted_fields
from smoothmean._engine.array_slices import Operands
from smoothmean._engine.axes import Axes
from smoothmean._engine.missing import warn_of_short_slices
from smoothmean._engine.options import Options
from smoothmean._engine.slices import Slices
from smoothmean._engine.statistics import VALUE, Dtypes
from smoothmean._hosts.inputs import Input
from smoothmean._util.types import Axis, Floats


def _with_count(slices: Slices, options: Options) -> dict[str, Any]:
    return {**VALUE.of_slices(slices, options), "total": slices.count()}


def _with_count_of_fit(fit: dict[str, Floats], options: Options) -> dict[str, Any]:
    return {**VALUE.of_fit(fit, options), "total": fit["count"]}


def _dtypes(value: np.dtype[Any]) -> Dtypes:
    return {"value": value, "total": value if value.kind == "f" else np.dtype(np.float64)}


# Without weights, each value has the weight 1.
_WITH_TOTAL = VALUE._replace(
    of_slices=_with_count, of_fit=_with_count_of_fit, dtypes=_dtypes, counts=("total",)
)


def _add_up(axes: tuple[int, ...], array: Any) -> Floats:
    return np.reshape(array.sum(axes, np.float64), -1)


@dataclass(frozen=True)
class _Averaging(Reduction):
    @property
    def takes_one_pass(self) -> bool:
        return False

    @property
    def counts_every_cell(self) -> bool:
        return True

    def as_slices(self, operands: Operands) -> WeightedChunk:
        reduced, shape = self.reader.axes.reduced, operands.values.shape
        return WeightedChunk(
            operands,
            float(math.prod(shape[axis] for axis in reduced)),
            super().as_slices,
            partial(_add_up, reduced),
        )

    def _fields(self, gather: Gather, longest: float, kind: Kind) -> dict[str, Any]:
        fields = weighted_fields(gather, longest, self.options)
        if fields["zero"].any():
            raise ZeroDivisionError("weights sum to zero, and cannot be normalized")
        warn_of_short_slices(fields["total"], self.options, kind.masked)
        declared = self.reader.declared
        fields["value"] *= ticks_per(declared.dtype, declared.dtype_of(kind))
        return fields

    def of_chunk(self, options: Options, *inputs: Any) -> Fields:
        operands, kind = self.reader.read(*inputs)
        chunk = self.as_slices(operands)

        def gather(work: Callable[..., Any], merge: Any, **arguments: Any) -> list[Any]:
            return [work(chunk, **arguments)]

        fields = self._fields(gather, float(chunk.count()), kind)
        return self.finish(fields, self.finding(None, operands, kind).shape, kind)

    def of_passes(self, slices: ChunkedSlices, options: Options, kind: Kind) -> dict[str, Any]:
        return self._fields(slices.gather, slices.longest(), kind)


def lazy_average(
    data: Input, axes: Axes, axis: Axis, weights: Any, keepdims: bool, where: Any, options: Options
) -> tuple[Any, Any]:
    """The average and the sum of the weights, which may be None."""
    if weights is None:
        fields = lazy_fields(_WITH_TOTAL, data, axes, keepdims, where, options)
    else:
        grid, options = ChunkGrid(data, axes, where, weights, axis), for_tasks(options)
        fields = as_arrays(grid, _Averaging(grid.reader, options, _WITH_TOTAL), options, keepdims)
    return fields["value"], fields["total"]
