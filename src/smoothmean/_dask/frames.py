"""Joins Dask Series and DataFrames row by row, and lowers the result to partitions.

Dask optimizes each collection by itself, and a shuffle leaves tied rows in any order. Two columns
of one frame therefore pair up only if they are lowered as one expression.
"""

import reprlib
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from smoothmean._dask.graphs import Key, Layer, dask
from smoothmean._dask.plans import (
    as_collection,
    has_sure_divisions,
    lower,
    origins,
    same_partitions,
)
from smoothmean._hosts.alignment import positions, with_levels_like
from smoothmean._hosts.dask_private import meta_of
from smoothmean._hosts.keys import levels_of
from smoothmean._hosts.lazy import computed, is_frame
from smoothmean._hosts.shuffles import check_ties, shuffles, unordered
from smoothmean._util.extras import require

dd = require("dask.dataframe", extra="dask")
pandas = require("pandas", extra="dask")

_BUCKET, _ROW = "bucket", "row"
# Rows are numbered from partition · this.
_ROWS_PER_PARTITION = 1 << 40


class Companion(NamedTuple):
    """A Dask or pandas object that is aligned with the values by index."""

    name: str  # of the argument
    data: Any
    may_lack: bool = False  # whether rows that it lacks are left out, and not refused


class Member(NamedTuple):
    """Where a Series or DataFrame lies in a joined frame, whose columns must be unique strings."""

    place: int
    meta: Any

    @property
    def columns(self) -> list[str]:
        width = self.meta.shape[1] if self.meta.ndim == 2 else 1
        return [f"{self.place}.{i}" for i in range(width)]

    def pack(self, data: Any) -> Any:
        return (data if data.ndim == 2 else data.to_frame()).set_axis(self.columns, axis=1)

    def unpack(self, partition: Any) -> Any:
        if self.meta.ndim == 2:
            return partition[self.columns].set_axis(self.meta.columns, axis=1)
        return partition[self.columns[0]].rename(self.meta.name)


def _map(function: Callable[..., Any], *frames: Any) -> Any:
    # Declared dtypes are guesses, which no partition may be held to.
    meta = function(*(meta_of(frame) for frame in frames))
    return dd.map_partitions(
        function, *frames, meta=meta, enforce_metadata=False, transform_divisions=False
    )


def _with_rows(data: Any, rows: Any) -> Any:
    """An Index, such as `frame.index.month`, goes by position."""
    if not isinstance(data, pandas.Index):
        return data
    if len(data) != len(rows):
        raise ValueError(
            f"an Index has {len(data)} entries in a partition of {len(rows)} values; "
            "take both from one DataFrame, after any filter"
        )
    if data.nlevels == 1:
        return data.to_series(rows)
    levels = data.to_frame(index=False, name=range(data.nlevels))  # their own names may repeat
    return levels.set_axis(data.names, axis=1).set_axis(rows)


def _append(
    member: Member, companion: Companion, same_order: bool, partition: Any, data: Any
) -> Any:
    data = _with_rows(data, partition.index)
    if not same_order:
        check_ties(companion.name, data)
    if not len(partition):
        data = data.iloc[:0]
    elif (found := positions(companion.name, data.index, partition.index)) is not None:
        if companion.may_lack:
            partition, found = partition[found >= 0], found[found >= 0]
        elif np.any(found < 0):
            raise ValueError(
                f"{companion.name} is aligned by label, and lacks the labels "
                f"{reprlib.repr(partition.index[found < 0][:4].tolist())}"
            )
        data = data.iloc[found]
    return pandas.concat([partition, member.pack(data).set_axis(partition.index)], axis=1)


def _buckets(index: Any) -> Any:
    """Equal entries get equal numbers, whatever the types of their indexes."""
    entries = levels_of(index)[0]
    if isinstance(entries, pandas.CategoricalIndex) or entries.dtype == object:
        entries = entries.astype(object).infer_objects()
    if entries.dtype == object and (types := entries.map(type).factorize()[0]).any():
        # Another partition may hold only one of these types, and so have a dtype for it.
        buckets = np.empty(len(entries), np.uint64)
        for code in range(types.max() + 1):
            buckets[types == code] = _buckets(entries[types == code])
        return buckets
    if entries.dtype.kind in "biuf":
        entries = entries.to_numpy(np.float64, na_value=np.nan) + 0.0
    elif entries.dtype.kind in "mM":
        kind = pandas.DatetimeIndex if entries.dtype.kind == "M" else pandas.TimedeltaIndex
        entries = kind(entries).as_unit("s").asi8
    return pandas.util.hash_pandas_object(pandas.Index(entries)).to_numpy()


def _numbered(wanted: Any, frame: Any, partition_info: Mapping[str, int] | None = None) -> Any:
    first = partition_info["number"] * _ROWS_PER_PARTITION if partition_info else 0
    rows = {_BUCKET: _buckets(with_levels_like(frame.index, wanted))}
    if _ROW not in frame.columns:
        rows[_ROW] = first + np.arange(len(frame))
    return frame.assign(**rows)


def _append_shuffled(append: Callable[..., Any], own: Member, partition: Any, data: Any) -> Any:
    # In their first order, equal indexes are equal again, and so can pair their duplicates.
    partition, data = (
        frame.iloc[np.argsort(frame[_ROW].to_numpy())] for frame in (partition, data)
    )
    return append(partition, own.unpack(data))


def _by_shuffle(append: Callable[..., Any], frame: Any, data: Any) -> Any:
    own, count = Member(0, meta_of(data)), max(frame.npartitions, data.npartitions)
    numbered = partial(_numbered, meta_of(frame).index)
    shuffled = (
        _map(numbered, x).shuffle(_BUCKET, npartitions=count) for x in (frame, _map(own.pack, data))
    )
    return _map(partial(_append_shuffled, append, own), *shuffled)


def _by_divisions(append: Callable[..., Any], frame: Any, data: Any) -> Any:
    first, *inner, last = frame.divisions
    inner = inner[:-1] if inner[-1:] == [last] else inner  # only the last edge may repeat
    edges = [min(first, data.divisions[0]), *inner, max(last, data.divisions[-1])]
    return _map(append, *(x.repartition(divisions=edges, force=True) for x in (frame, data)))


def _in_first_order(frame: Any, partitions: int) -> Any:
    names = meta_of(frame).index.names
    levels = [f"index.{i}" for i in range(len(names))]
    edges = [i * _ROWS_PER_PARTITION for i in range(partitions + 1)]
    frame = _map(lambda part: part.reset_index(names=levels), frame)
    frame = frame.set_index(_ROW, divisions=edges)
    return _map(lambda part: part.set_index(levels).rename_axis(names), frame).clear_divisions()


def _as_dask(data: Any, partitions: int) -> Any:
    if is_frame(data):
        return data
    with dask.config.set({"dataframe.convert-string": False}):
        return dd.from_pandas(data, partitions, sort=False)


def _comparable_divisions(frame: Any, data: Any) -> bool:
    alike = meta_of(frame).index.dtype == meta_of(data).index.dtype
    return bool(alike) and has_sure_divisions(frame) and has_sure_divisions(data)


def _shuffled_alike(values: Any, data: Any) -> bool:
    return shuffles(values.lower_completely()) == shuffles(data.lower_completely())


def _join(values: Any, others: Sequence[Companion], ordered: bool) -> tuple[Any, list[Member]]:
    """One frame of the values and the others, and its members. Unless `ordered`, rows may move.

    Dask's `assign` would cast labels to fit NaN in, and pair duplicates of an index at random.
    """
    values = values.to_series() if isinstance(values, dd.Index) else values
    lazy = [values, *(_as_dask(companion.data, values.npartitions) for companion in others)]
    members = [Member(i, _with_rows(meta_of(x), meta_of(values).index)) for i, x in enumerate(lazy)]
    frame = _map(members[0].pack, values)
    near = [same_partitions(values, data) for data in lazy]

    def turn(i: int) -> tuple[bool, bool]:
        """What goes by position comes before any row moves or is left out."""
        return not near[i], others[i - 1].may_lack and not isinstance(lazy[i], dd.Index)

    for i in sorted(range(1, len(lazy)), key=turn):
        data, companion = lazy[i], others[i - 1]._replace(data=None)
        same_order = near[i] or _shuffled_alike(values, data)
        append = partial(_append, members[i], companion, same_order)
        if near[i] or frame.npartitions == data.npartitions == 1:
            frame = _map(append, frame, data)
        elif isinstance(data, dd.Index):
            raise ValueError(
                f"{companion.name} is the Index of another collection, so its entries name no "
                "rows; take it from the same DataFrame as the values, or pass a Series"
            )
        elif _comparable_divisions(frame, data):
            frame = _by_divisions(append, frame, data)
        else:
            frame = _by_shuffle(append, frame, data)
    if ordered and _ROW in frame.columns:
        frame = _in_first_order(frame, values.npartitions)
    return frame, members


class Joined:
    """Values and what goes with them as one `frame`, and the `keys` of its partitions.

    If `ordered`, the rows are in the order of the values.
    """

    def __init__(self, values: Any, others: Sequence[Companion], ordered: bool) -> None:
        self.frame, self.members = _join(values, others, ordered)
        self._has_other_origins = origins(self.frame).keys() != origins(values).keys()
        self._lowered, self._torn = lower(self.frame) if others else (self.frame.optimize(), False)
        self.keys: list[Key] = self._lowered.__dask_keys__()
        self.source = as_collection(self._lowered)

    @property
    def is_shuffled(self) -> bool:
        """Whether another computation of the values may give their rows in another order."""
        return bool(shuffles(self._lowered))

    def can_be_optimized(self) -> bool:
        """Whether the members' rows would still pair after all of Dask's stages."""
        return not (self._torn or self._has_other_origins)

    def with_partitions(self, partitions: Sequence[Any], meta: Any) -> Any:
        """A collection of other partitions, which have the same rows."""
        divisions = self._lowered.divisions if self._lowered.known_divisions else None
        return dd.from_delayed(partitions, meta, divisions, verify_meta=False)


def end_to_end(*partitions: Any) -> Any:
    # An empty partition's dtypes mean nothing.
    return pandas.concat([part for part in partitions if len(part)] or partitions[:1])


def computed_together(values: Any, name: str, companion: Any) -> tuple[Any, Any]:
    """A Dask frame and the argument that goes with its rows, in memory and still paired."""
    if not is_frame(companion):
        lowered = values.optimize(fuse=False)
        rows, companion = lowered.compute(), computed(companion)
        if shuffles(lowered):
            if not isinstance(companion, pandas.Series | pandas.DataFrame):
                raise unordered(name)
            check_ties(name, companion)
        return rows, companion
    joined = Joined(values, [Companion(name, companion)], ordered=True)
    layer = Layer(joined.keys)
    key = layer.add("concat", end_to_end, *joined.keys)
    whole = layer.as_delayed(key, layer.on_top_of([joined.source])).compute()
    return joined.members[0].unpack(whole), joined.members[1].unpack(whole)
