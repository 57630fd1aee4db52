"""`soft_clip` of a Dask collection, as a collection of the same kind."""

import itertools
from functools import partial
from typing import Any

import numpy as np

from smoothmean._dask.arrays import add_fields
from smoothmean._dask.blocks import Fields, Reduction
from smoothmean._dask.chunks import ticks_per
from smoothmean._dask.graphs import dask, for_tasks
from smoothmean._dask.grid import ChunkGrid
from smoothmean._dask.sources import of_rows
from smoothmean._engine.axes import Axes
from smoothmean._engine.clipping import CENTER_AND_REACH, soft_clip
from smoothmean._engine.options import Options
from smoothmean._hosts.adapter import unit_of, wrap_like
from smoothmean._hosts.adapters.xarray import around
from smoothmean._hosts.dask_private import meta_of
from smoothmean._hosts.inputs import Input


def _clip(job: Reduction, fit: Fields | None, chunk: Any, *where: Any) -> Any:
    """With no `fit`, the chunk has its slices whole."""
    fit = job.of_chunk(job.options, chunk, *where) if fit is None else fit
    declared = job.reader.declared
    operands, kind = job.reader.read(chunk, *where)
    dtype = declared.dtype_of(kind)
    factor = ticks_per(declared.dtype, dtype)
    if factor != 1:
        operands = operands._replace(values=Input(chunk).operands().values)
    center, reach = (
        np.expand_dims(factor * fit[name], job.reader.axes.reduced) for name in ("value", "reach")
    )
    like = chunk if kind.unit == unit_of(chunk) else chunk.to(kind.unit)
    return wrap_like(soft_clip(operands, center, reach, dtype, job.options.gentle), like)


def _clip_joined(job: Reduction, members: list[Any], partition: Any, fit: Any = None) -> Any:
    values, *where = (member.unpack(partition) for member in members)
    return _clip(job, fit, values, *(of_rows("where", flags, values) for flags in where))


def lazy_soft_clip(data: Input, axes: Axes, where: Any, options: Options) -> Any:
    grid, options = ChunkGrid(data, axes, where, ordered=True), for_tasks(options)
    job = Reduction(grid.reader, options, CENTER_AND_REACH, quiet=True)
    fits = add_fields(grid, job, options, keepdims=False)
    array, joined = grid.array, grid.joined
    like = meta_of(array) if joined is None else joined.members[0].meta
    meta = wrap_like(np.zeros(like.shape, grid.reader.declared.dtype), like)
    if joined and len(joined.members) == len(grid.sources) and joined.can_be_optimized():
        # Dask then knows that the result has the rows of `a`, and can assign it back in place.
        # A frame that depends on a key other than a string cannot become an array.
        renamed = dask.delayed(dict, pure=True)
        fit = [renamed(fits.layer.as_delayed(key, fits.graph)) for key in fits.keys.values()]
        clip = partial(_clip_joined, job, joined.members)
        return joined.frame.map_partitions(
            clip, *(fit if 0 in grid.axes.reduced else []), meta=meta, enforce_metadata=False
        )
    clip, kept = partial(_clip, job), grid.axes.kept
    tasks = {
        at: (clip, fits.keys[tuple(at[i] for i in kept)], *grid.inputs_at(at))
        for at in itertools.product(*map(range, array.numblocks))
    }
    clipped = fits.array(
        "clip", tasks, array.chunks, meta_of(array) if joined else meta, grid.sources
    )
    if joined:
        return joined.with_partitions(clipped.to_delayed().ravel().tolist(), meta)
    return clipped if data.container is array else around(data.container, clipped)
