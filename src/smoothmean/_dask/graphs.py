"""Builds task graphs."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from smoothmean._engine.options import Options
from smoothmean._util.extras import require

dask = require("dask", extra="dask")
da = require("dask.array", extra="dask")
Delayed = require("dask.delayed", extra="dask").Delayed
HighLevelGraph = require("dask.highlevelgraph", extra="dask").HighLevelGraph

Key: TypeAlias = Hashable
# Merging is cheap beside the scheduling of a task, but all its parts are in memory at once.
PARTS_PER_MERGE = 8


def for_tasks(options: Options) -> Options:
    """Dask already runs a task on each core."""
    return options._replace(workers=options.workers or 1)


def repeatable(options: Options) -> Any:
    """A context in which to lower frames. To split a sample, each pass needs the same order."""
    return dask.config.set({"dataframe.shuffle.method": "tasks"} if options.splits else {})


def without_arrays(options: Options) -> Options:
    """For tasks that only read a chunk, and should not be sent a value for every coordinate."""
    return options.map_arrays(lambda _, array: np.empty(0))


def _call_with_list(merge: Callable[[Sequence[Any]], Any], *parts: Any) -> Any:
    return merge(parts)


class Layer:
    """Tasks whose names follow from `identity`, which must determine their results."""

    def __init__(self, *identity: Any) -> None:
        self.token: str = dask.base.tokenize(*identity)
        self.tasks: dict[Key, tuple[Any, ...]] = {}

    def add(self, label: str, function: Callable[..., Any], *inputs: Key) -> Key:
        """Other arguments belong inside `function`, where Dask cannot mistake them for keys."""
        key = (f"smoothmean-{label}-{self.token}", len(self.tasks))
        self.tasks[key] = (function, *inputs)
        return key

    def add_tree(self, merge: Callable[[Sequence[Any]], Any], keys: Sequence[Key]) -> Key:
        """Merges neighbours, in order, until one result is left."""
        depth = 0
        while len(keys) > 1:
            depth += 1
            runs = [keys[i : i + PARTS_PER_MERGE] for i in range(0, len(keys), PARTS_PER_MERGE)]
            task = partial(_call_with_list, merge)
            keys = [self.add(f"merge{depth}", task, *run) if run[1:] else run[0] for run in runs]
        return keys[0]

    @property
    def name(self) -> str:
        return f"smoothmean-{self.token}"

    def on_top_of(self, collections: Sequence[Any]) -> Any:
        """A graph of these tasks and of the collections that they read."""
        return HighLevelGraph.from_collections(self.name, self.tasks, collections)

    def as_delayed(self, key: Key, graph: Any) -> Any:
        return Delayed(key, graph, layer=self.name)


def as_dask_array(
    name: str, tasks: Mapping[Any, Any], below: Sequence[Any], chunks: Any, meta: Any
) -> Any:
    """`tasks` has one for each place in the array, and they read the collections `below`."""
    layer = {(name, *place): task for place, task in tasks.items()}
    return da.Array(HighLevelGraph.from_collections(name, layer, below), name, chunks, meta=meta)
