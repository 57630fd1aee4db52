"""Numbers the groups that labels name, in the labels' sorted order."""

import datetime
import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._engine.groups import Groups
from smoothmean._hosts.adapter import adapter_of, read
from smoothmean._hosts.adapters.pandas import Column
from smoothmean._hosts.adapters.python import is_container
from smoothmean._hosts.alignment import positions
from smoothmean._hosts.contents import Dimension, Mask, is_small_type
from smoothmean._hosts.keys import as_index, as_records
from smoothmean._hosts.objects import is_null
from smoothmean._util import checks

# Integer labels index a table directly if it is no longer than this, or than the labels.
SHORT_TABLE = 1 << 16


def _counted(codes: NDArray[Any], keys: Any) -> Groups:
    """`codes` index the keys, or are −1. Keys that no row has are dropped."""
    codes = np.ascontiguousarray(codes, np.int64)
    sizes = passes.count_by_group(codes, len(keys))
    if (used := sizes > 0).all():
        return Groups(codes, sizes, keys)
    # The entry at the end is for the code −1.
    return Groups(np.append(np.cumsum(used) - 1, -1)[codes], sizes[used], keys[used])


def _by_table(labels: NDArray[Any]) -> Groups | None:
    if labels.dtype.kind not in "biu" or not len(labels):
        return None
    first, last = int(labels.min()), int(labels.max())
    if last - first > max(SHORT_TABLE, len(labels)) or last >= 2**63:
        return None
    keys = (first + np.arange(last - first + 1)).astype(labels.dtype)
    return _counted(np.subtract(labels, first, dtype=np.int64) if first else labels, keys)


def _taken(groups: Groups, rows: NDArray[Any]) -> Groups:
    """The groups of these rows, where the row −1 is in none."""
    return _counted(np.append(groups.codes, -1).take(rows), groups.keys)


def _by_sorting(labels: NDArray[Any]) -> Groups:
    present = np.equal(labels, labels)
    if hasattr(labels.dtype, "na_object"):  # as NumPy's strings of variable length may
        present = np.array([isinstance(label, str) for label in labels], bool)
    codes = np.full(len(labels), -1)
    keys, codes[present] = np.unique(labels[present], return_inverse=True)
    return _counted(codes, keys)


def _numbers_first(key: Any) -> tuple[bool, Any]:
    """pandas' order for a mixture of numbers and strings."""
    return isinstance(key, str), tuple(map(_numbers_first, key)) if type(key) is tuple else key


def _is_aware(key: Any) -> bool:
    return isinstance(key, datetime.datetime) and key.tzinfo is not None


def _of_objects(labels: list[Any]) -> Groups:
    distinct = dict.fromkeys(labels)
    if any(map(_is_aware, distinct)):
        # Within a time zone, Python takes both instants of a repeated hour for one.
        given, labels = labels, [x.astimezone(datetime.UTC) if _is_aware(x) else x for x in labels]
        distinct = dict(zip(labels, given, strict=True))
    present = [key for key in distinct if not is_null(key)]
    try:
        present.sort()
    except TypeError:
        present.sort(key=_numbers_first)
    places = dict.fromkeys(distinct, -1) | {key: place for place, key in enumerate(present)}
    codes = np.fromiter(map(places.__getitem__, labels), np.int64, len(labels))
    keys = (key if distinct[key] is None else distinct[key] for key in present)
    return _counted(codes, np.fromiter(keys, object, len(present)))


def _by_hashing(labels: NDArray[Any]) -> Groups:
    # pandas finds the distinct labels faster. What they mean is decided here, with it or without.
    if "pandas" in sys.modules:
        codes, distinct = sys.modules["pandas"].factorize(labels)
        if not any(map(_is_aware, distinct)):
            return _taken(_of_objects(distinct.tolist()), codes)
    return _of_objects(labels.tolist())


def _of_array(labels: NDArray[Any], missing: Mask | None = None) -> Groups:
    if missing is not None and missing.any():
        groups = _of_array(labels[~missing])
        codes = np.full(len(labels), -1)
        codes[~missing] = groups.codes
        return groups._replace(codes=codes)
    if counted := _by_table(labels):
        return counted
    if labels.dtype.kind in "OU":
        groups = _by_hashing(labels)
    elif is_small_type(labels.dtype):
        groups = _by_sorting(labels.astype(np.float32))
    elif labels.dtype.kind in "iu" and labels.dtype.isnative and "pandas" in sys.modules:
        # pandas hashes where NumPy sorts, but is not worth importing for it.
        groups = _counted(*sys.modules["pandas"].factorize(labels, sort=True))
    else:
        return _by_sorting(labels)
    return groups._replace(keys=groups.keys.astype(labels.dtype, copy=False))


def _of_pandas(labels: Any) -> Groups:
    library = sys.modules["pandas"]
    if isinstance(labels.dtype, library.CategoricalDtype):
        categories = np.arange(len(labels.dtype.categories))
        keys = library.Categorical.from_codes(categories, dtype=labels.dtype)
        return _counted(library.Categorical(labels).codes, library.Index(keys))
    if isinstance(labels.dtype, np.dtype) and (groups := _by_table(labels.to_numpy())):
        return groups
    column = labels if hasattr(labels, "array") else library.Series(labels)
    codes, keys = library.factorize(column, sort=True)
    return _counted(codes, library.Index(keys))


def _check_shape(shape: tuple[int, ...], length: int) -> None:
    if shape != (length,):
        raise ValueError(
            f"labels must have one entry for each of the {length} rows, got shape {shape}"
        )


def _of_column(labels: Any, length: int) -> Groups:
    adapter = adapter_of(labels)
    if isinstance(adapter, Column):
        _check_shape(labels.shape, length)
        return _of_pandas(labels)
    if encoded := adapter.encode(labels):
        codes, dictionary = encoded
        _check_shape(codes.shape, length)
        return _taken(_of_array(*read(dictionary)[:2]), codes)
    if isinstance(labels, list | tuple) and any(type(label) is tuple for label in labels[:1]):
        labels = np.fromiter(labels, object, len(labels))
    values, missing, _ = read(labels)
    _check_shape(values.shape, length)
    groups = _of_array(values, missing)
    return groups._replace(keys=adapter.keys(groups.keys, labels))


def _of_key(labels: Any, length: int, rows: Dimension | None) -> Groups:
    """A row whose index is not among those of `labels` is in no group."""
    dimensions = adapter_of(labels).dimensions(labels) if rows else None
    if not (rows and dimensions and len(dimensions) == 1):
        return _of_column(labels, length)
    (own,) = dimensions
    if None not in (own.name, rows.name) and own.name != rows.name:
        raise ValueError(
            f"labels must lie along the first dimension of values, {rows.name!r}, "
            f"got {own.name!r}; transpose the values"
        )
    found = positions("labels", own.labels, rows.labels)
    if found is None:
        return _of_column(labels, length)
    return _taken(_of_column(labels, own.length), found)


def key_columns(labels: Any, prepare: Callable[[Any], Any] = lambda x: x) -> list[tuple[Any, Any]]:
    """The name and the column of each key. Each container among the labels passes `prepare`."""
    first = labels[0] if isinstance(labels, list | tuple) and labels else None
    has_axes = hasattr(first, "__len__") and getattr(first, "ndim", 1) > 0
    # A list of tuples is one column, whose labels are tuples.
    kind: type = type(first)
    is_several = has_axes and kind is not tuple and is_container(kind)
    keys: list[tuple[Any, Any]] = []
    for item in map(prepare, labels if is_several else [labels]):
        columns = adapter_of(item).columns(item)
        if columns is not None and not columns:
            raise ValueError("labels must have at least one column, got none")
        keys += columns or [(getattr(item, "name", None), item)]
    return keys


def find_groups(keys: list[tuple[Any, Any]], length: int, rows: Dimension | None = None) -> Groups:
    """The groups that `key_columns` name. A row with a missing key is in no group.

    Keys with an index are aligned with the `rows`. Several keys give a MultiIndex if any is from
    pandas, and else a structured array.
    """
    names, columns = zip(*keys, strict=True)
    parts = []
    for column in columns:
        try:
            parts.append(_of_key(column, length, rows))
        except TypeError as error:
            accepted = "integers, strings or other values that can be sorted together"
            raise TypeError(checks.must_be("labels", accepted, column)) from error
    if len(parts) == 1:
        return parts[0]

    # Split the groups by one key after another, and track each group's place among each key's own.
    groups, places = parts[0], [np.arange(len(parts[0].sizes))]
    for part in parts[1:]:
        outer, inner = groups.codes, part.codes
        groups = _of_array(outer * len(part.sizes) + inner, (outer < 0) | (inner < 0))
        before, own = np.divmod(groups.keys, max(len(part.sizes), 1))
        places = [*(place[before] for place in places), own]
    if any(isinstance(adapter_of(column), Column) for column in columns):
        levels = [as_index(part.keys) for part in parts]
        return groups._replace(keys=sys.modules["pandas"].MultiIndex(levels, places, names=names))
    fields = [part.keys[place] for part, place in zip(parts, places, strict=True)]
    return groups._replace(keys=as_records(names, fields))
