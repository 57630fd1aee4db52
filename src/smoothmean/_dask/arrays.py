"""`mean` and `estimate` of a Dask array."""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from smoothmean import _checks, _results
from smoothmean._dask.blocks import Fields, Reduction, add_blocks
from smoothmean._dask.graphs import HighLevelGraph, Layer, for_tasks, without_arrays
from smoothmean._dask.layout import Layout, da
from smoothmean._estimate import Estimate, as_estimate, field_dtypes
from smoothmean._options import Options
from smoothmean._types import Axis

_NEVER_MASKED = ("n", "n_clipped")


def _pick(field: str, new_axes: tuple[int, ...], fields: Fields) -> Any:
    masked = "empty" in fields and field not in _NEVER_MASKED
    empty = np.expand_dims(fields["empty"], new_axes) if masked else None
    return _results.wrap(np.expand_dims(fields[field], new_axes), None, (), empty)


def _with_new_axes(items: tuple[Any, ...], new_axes: tuple[int, ...], new: Any) -> tuple[Any, ...]:
    old = iter(items)
    return tuple(new if i in new_axes else next(old) for i in range(len(items) + len(new_axes)))


def _lazy_fields(
    layout: Layout, keepdims: bool, options: Options, dtypes: Mapping[str, np.dtype[Any]]
) -> dict[str, Any]:
    options, axes = for_tasks(options), layout.axes
    layer = Layer([source.name for source in layout.sources], axes, keepdims, options, dtypes)
    blocks = layout.blocks(options, keepdims)
    job = Reduction(layout.reader, without_arrays(options), dtypes)
    keys, graph = add_blocks(layer, job, layout, blocks)
    new_axes = axes.reduced if keepdims else ()
    chunks = _with_new_axes(tuple(layout.array.chunks[i] for i in axes.kept), new_axes, (1,))

    def as_array(field: str) -> Any:
        name, pick = f"smoothmean-{field}-{layer.token}", partial(_pick, field, new_axes)
        tasks = {
            (name, *_with_new_axes(block.place, new_axes, 0)): (pick, key)
            for block, key in zip(blocks, keys, strict=True)
        }
        whole = HighLevelGraph(
            {**graph.layers, name: tasks}, {**graph.dependencies, name: {layer.name}}
        )
        meta = np.empty((0,) * len(chunks), dtypes[field])
        masked = layout.reader.masked and field not in _NEVER_MASKED
        return da.Array(whole, name, chunks, meta=np.ma.array(meta) if masked else meta)

    return {field: as_array(field) for field in dtypes}


def lazy_mean(
    a: Any,
    axis: Axis,
    dtype: DTypeLike | None,
    out: Any,
    keepdims: bool,
    where: Any,
    options: Options,
) -> Any:
    if out is not None:
        raise TypeError(_checks.complaint("out", "None for Dask data, whose result is lazy", out))
    layout = Layout(a, axis, where)
    dtypes = {"value": _results.choose_dtype(layout.result_dtype, dtype, None)}
    return _lazy_fields(layout, keepdims, options, dtypes)["value"]


def lazy_estimate(a: Any, axis: Axis, keepdims: bool, where: Any, options: Options) -> Estimate:
    layout = Layout(a, axis, where)
    fields = _lazy_fields(layout, keepdims, options, field_dtypes(layout.result_dtype))
    return as_estimate(fields, options, lambda _, field: field)
