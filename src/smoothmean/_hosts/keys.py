"""The keys of groups: an array, which is structured for several keys, or a pandas Index."""

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._util.extras import is_instance


def levels_of(index: Any) -> list[Any]:
    """The values of each level of a pandas Index, as an Index with that level's name."""
    # pandas takes a number for a level's name before its place, so the names must go first.
    bare = index.set_names([None] * index.nlevels)
    return [bare.get_level_values(place).rename(name) for place, name in enumerate(index.names)]


def as_records(names: Sequence[Any], columns: Sequence[Any]) -> NDArray[Any]:
    """A field takes its key's name if that is a string of its own, and else NumPy's f0, f1, …"""
    texts = [name if isinstance(name, str) else "" for name in names]
    fields = [
        text if text and texts.count(text) == 1 else f"f{place}" for place, text in enumerate(texts)
    ]
    arrays = [np.asarray(column) for column in columns]
    # A record cannot hold NumPy's strings of variable length.
    arrays = [array.astype(object) if array.dtype.kind == "T" else array for array in arrays]
    records = np.empty(len(arrays[0]), [(f, a.dtype) for f, a in zip(fields, arrays, strict=True)])
    for field, array in zip(fields, arrays, strict=True):
        records[field] = array
    return records


def as_key_array(keys: Any) -> NDArray[Any]:
    if not is_instance(keys, "pandas", "MultiIndex"):
        return np.asarray(keys)
    return as_records(keys.names, levels_of(keys))


def as_index(keys: Any) -> Any:
    pandas = sys.modules["pandas"]
    if isinstance(keys, pandas.Index):
        return keys
    if not (isinstance(keys, np.ndarray) and (fields := keys.dtype.names)):
        return pandas.Index(keys, tupleize_cols=False)
    names = [None if field == f"f{place}" else field for place, field in enumerate(fields)]
    return pandas.MultiIndex.from_arrays([keys[field] for field in fields], names=names)


def as_pandas(means: NDArray[Any], values: Any, keys: Any, name: Any) -> Any:
    """The means by group of a Series or DataFrame. `name` is that of the key, if there is one."""
    pandas = sys.modules["pandas"]
    index = as_index(keys)
    if index.nlevels == 1:
        index = index.rename(name)
    if values.ndim == 2:
        return pandas.DataFrame(means, index, values.columns, copy=False)
    column = means if means.ndim == 1 else np.fromiter(means, object, len(means))
    return pandas.Series(column, index, name=values.name, copy=False)
