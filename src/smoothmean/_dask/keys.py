"""Unites the keys of the groups that several partitions have found, each with types of its own."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._dask.frames import pandas
from smoothmean._hosts.keys import as_index, levels_of
from smoothmean._hosts.labels import find_groups


def _end_to_end(indexes: Sequence[Any]) -> Any:
    if all(isinstance(index, pandas.CategoricalIndex) for index in indexes):
        # Partitions may each know only their own categories, and an empty one none.
        typed = [index for index in indexes if len(index.categories)] or indexes[:1]
        if len({index.categories.dtype for index in typed}) == 1:
            return pandas.Index(pandas.api.types.union_categoricals(typed), name=indexes[0].name)
    # An empty partition's dtype means nothing.
    first, *rest = typed = [index for index in indexes if len(index)] or indexes[:1]
    joined = first.append(rest)
    if all(index.dtype == first.dtype for index in rest):
        return joined.astype(first.dtype)  # append infers a new one for objects
    if joined.dtype.kind == "f" and abs(joined).max() >= 2**53:
        # Integers that met floats would be rounded together.
        return pandas.Index([key for index in typed for key in index], object, name=first.name)
    return joined


def unite(indexes: Sequence[Any]) -> tuple[Any, list[NDArray[np.int64]]]:
    """All the keys, sorted, and where each index's keys are among them."""
    levels = [_end_to_end(parts) for parts in zip(*map(levels_of, indexes), strict=True)]
    groups = find_groups([(level.name, level) for level in levels], len(levels[0]))
    ends = np.cumsum([len(index) for index in indexes])
    return as_index(groups.keys), np.split(groups.codes, ends[:-1])
