"""An arm of `compare` that is a Dask collection. Its passes are computed at once."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from operator import methodcaller
from typing import Any
from uuid import uuid4

import numpy as np

from smoothmean._dask.chunks import Declared, Kind
from smoothmean._dask.graphs import Layer, for_tasks
from smoothmean._dask.sources import as_numpy, as_sources
from smoothmean._engine import arms
from smoothmean._engine.arms import ArmInMemory, Caps, ColumnSummary
from smoothmean._engine.majority import Vote
from smoothmean._engine.options import Options
from smoothmean._hosts.inputs import Input
from smoothmean._util.types import Floats


def _compute(
    columns: Mapping[str, Any], task: Callable[..., Any], merge: Callable[[Sequence[Any]], Any]
) -> Any:
    """Calls `task` with the columns' chunks at each place, and merges the results."""
    layer, arrays = Layer(uuid4().hex), list(columns.values())
    places = np.ndindex(arrays[0].numblocks)
    keys = [layer.add("pass", task, *((x.name, *at) for x in arrays)) for at in places]
    return layer.as_delayed(layer.add_tree(merge, keys), layer.on_top_of(arrays)).compute()


def _kind(declared: Declared, chunk: Any, *others: Any) -> Kind:
    _, kind = declared.read(chunk)
    return kind


def _ask_chunk(
    names: Sequence[str], declared: Declared, options: Options, method: methodcaller, *chunks: Any
) -> Any:
    """Takes the columns' chunks at one place for an arm of their own, and calls its method."""
    values, _ = declared.read(chunks[0])
    others = zip(names[1:], chunks[1:], strict=True)
    companions = {name: as_numpy(name, chunk) for name, chunk in others}
    return method(ArmInMemory(names[0], values, companions, options))


class ArmInChunks:
    """`ArmData` of Dask arrays. Each chunk answers for itself, and the answers are merged."""

    def __init__(self, columns: Mapping[str, Any], declared: Declared, options: Options) -> None:
        self._columns, self._declared, self._options = columns, declared, for_tasks(options)

    def _ask(self, method: methodcaller, merge: Callable[[Sequence[Any]], Any]) -> Any:
        task = partial(_ask_chunk, list(self._columns), self._declared, self._options, method)
        return _compute(self._columns, task, merge)

    def vote(self) -> list[Vote]:
        return list(self._ask(methodcaller("vote"), arms.merge_votes))

    def summarize(self, votes: Sequence[Vote], outliers: int) -> list[ColumnSummary]:
        merge = partial(arms.merge_summaries, self._options._replace(outliers=outliers))
        return list(self._ask(methodcaller("summarize", votes, outliers), merge))

    def correlate(self, caps: Sequence[Caps], means: Floats, deviations: Floats) -> Floats:
        method = methodcaller("correlate", caps, means, deviations)
        return np.asarray(self._ask(method, arms.merge_factors))


class LazyArm:
    """An arm as it was given. It cannot be read until both arms have agreed on a type."""

    def __init__(self, data: Input, unit: Any, companions: Mapping[str, Any]) -> None:
        """Quantities are read in `unit`, unless that is None."""
        self._declared = Declared.by(data)._replace(unit=data.unit if unit is None else unit)
        values, others, _ = as_sources(data, companions)
        self._columns = {data.name: values, **others}
        for label, column in self._columns.items():
            arms.check_one_column(label, column.shape)
            if column.numblocks != values.numblocks:
                raise ValueError(f"{label} must have a value for each unit, got {column.shape}")

    def result_dtype(self) -> np.dtype[Any]:
        """That of its mean. Only the chunks can tell the ticks of timedeltas for sure."""
        declared = self._declared
        if declared.dtype.kind != "m":
            return declared.dtype
        return declared.dtype_of(_compute(self._columns, partial(_kind, declared), Kind.common))

    def open(self, options: Options, dtype: np.dtype[Any]) -> ArmInChunks:
        """It reads timedeltas in the ticks of `dtype`."""
        return ArmInChunks(self._columns, self._declared._replace(dtype=dtype), options)
