"""`group_mean` of a Dask Series or DataFrame."""

import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._dask.chunks import Declared, Kind, ticks_per
from smoothmean._dask.driver import Compute, add_drivers
from smoothmean._dask.frames import Companion, Joined, Member, dd
from smoothmean._dask.graphs import Key, Layer, for_tasks, repeatable, without_arrays
from smoothmean._dask.keys import unite
from smoothmean._dask.slices import Chunk, ChunkedSlices, Strip
from smoothmean._dask.sources import of_rows
from smoothmean._dask.weights import WeightedChunk, weighted_fields
from smoothmean._engine import summary_table
from smoothmean._engine.array_slices import Operands
from smoothmean._engine.groups import (
    Groups,
    as_means,
    options_by_group,
    request_by_group,
    slices_by_group,
)
from smoothmean._engine.missing import explain_nan, warn_of_short_slices
from smoothmean._engine.options import MeanOptions, Options, parse_options
from smoothmean._engine.statistics import VALUE
from smoothmean._engine.summary_table import SummaryTable
from smoothmean._hosts.companions import options_for_axes, options_for_groups
from smoothmean._hosts.dask_private import meta_of
from smoothmean._hosts.inputs import Input
from smoothmean._hosts.keys import as_index, as_pandas
from smoothmean._hosts.labels import find_groups, key_columns
from smoothmean._hosts.lazy import computed, is_frame
from smoothmean._math.budget import outlier_count
from smoothmean._util.extras import is_instance
from smoothmean._util.types import Floats

# Groups whose sizes are within this factor of their mean all share the same passes.
_MOST_WASTE = 4


class Keyed(NamedTuple):
    """Something about each group that some partitions have. Groups vary faster than columns."""

    keys: Any
    content: Any
    kind: Kind


def _add_by_group(groups: Groups, array: NDArray[Any]) -> Floats:
    rows = array.reshape(math.prod(array.shape[:-1]), array.shape[-1])
    sums = [np.bincount(groups.codes + 1, row, len(groups.sizes) + 1)[1:] for row in rows]
    return np.reshape(sums, -1)


def _of_like_size(sizes: Floats, options: Options) -> Iterator[NDArray[np.intp]]:
    """The groups, in as few lots as will fit in a few times the memory that they need.

    In a table of summaries each group gets the room of the largest. So a giant among many small
    groups goes in a lot of its own, at the price of reading the data again.
    """
    outliers = np.minimum(outlier_count(options.outliers, sizes), sizes / 2)
    needs = (
        passes.summary_size(summary_table.most_extremes(options._replace(outliers=0)))
        + 2 * outliers
    )
    waiting, room = np.argsort(-needs), _MOST_WASTE * needs.sum()
    while len(waiting):
        chosen, waiting = np.split(waiting, [int(room // needs[waiting[0]])])
        yield np.sort(chosen)


class Grouping(NamedTuple):
    """The steps of a job, which read the partitions of a joined frame."""

    declared: Declared
    values: Member
    labels: Sequence[Member]
    weights: Member | None
    options: Options

    @property
    def columns(self) -> int:
        return math.prod(self.values.meta.shape[1:])

    def read(self, partition: Any) -> tuple[Operands, Groups, Kind]:
        values = self.values.unpack(partition)
        operands, kind = self.declared.read(values)
        if self.weights:
            weights = of_rows("weights", self.weights.unpack(partition), values)
            operands = operands._replace(factors=np.broadcast_to(weights, operands.values.shape))
            kind = kind.with_weights(weights.dtype)
        groups = find_groups(
            key_columns([x.unpack(partition) for x in self.labels]), len(partition)
        )
        return operands.map(np.transpose), groups._replace(keys=as_index(groups.keys)), kind

    def _spread(self, rows: Floats, places: NDArray[np.int64], groups: int) -> Floats:
        """With zeros for the groups that are absent: no values, and the empty summary."""
        if len(places) == groups and np.all(places[1:] > places[:-1]):
            return rows
        spread = np.zeros((self.columns, groups, *rows.shape[1:]))
        spread[:, places] = rows.reshape(self.columns, len(places), *rows.shape[1:])
        return spread.reshape(self.columns * groups, *rows.shape[1:])

    def summarize(self, partition: Any) -> Keyed:
        columns, groups, kind = self.read(partition)
        options = self.options._replace(center=None, booleans=False)
        per_side = summary_table.most_extremes(options)
        found = request_by_group(columns, groups, options, ["table"], per_side)
        table = SummaryTable(found["table"], per_side)
        summary_table.refuse_nan(
            table, options, lambda: slices_by_group(columns, groups, options).has_nan()
        )
        return Keyed(groups.keys, table, kind)

    def merge(self, parts: Sequence[Keyed]) -> Keyed:
        keys, places = unite([part.keys for part in parts])
        spread = [
            SummaryTable(self._spread(part.content.rows, own, len(keys)), part.content.per_side)
            for part, own in zip(parts, places, strict=True)
        ]
        kind = Kind.common(part.kind for part in parts)
        return Keyed(keys, summary_table.merge(spread, self.options), kind)

    def _shape(self, keys: Any) -> tuple[int, ...]:
        return (len(keys), *self.values.meta.shape[1:])

    def _options_for(self, given: MeanOptions, keys: Any) -> Options:
        options = parse_options(**options_for_groups(given, Input(self.values.meta), keys))
        options = Input(self.values.meta).adapt(options, range(1, self.values.meta.ndim))
        return options_by_group(for_tasks(options), self._shape(keys))

    def result(self, keys: Any, value: Floats, kind: Kind) -> Any:
        dtype = self.declared.dtype_of(kind)
        means = as_means(value * ticks_per(self.declared.dtype, dtype), self._shape(keys), dtype)
        return as_pandas(means, self.values.meta, keys, key_columns(self.labels[0].meta)[0][0])

    def evaluate(self, given: MeanOptions, merged: Keyed) -> Any:
        keys, table, kind = merged
        fields = summary_table.evaluate(table, VALUE, self._options_for(given, keys))
        return self.result(keys, fields["value"], kind)

    def _as_slices(self, columns: Operands, groups: Groups) -> Any:
        as_slices = partial(slices_by_group, groups=groups, options=self.options)
        if not self.weights:
            return as_slices(columns)
        return WeightedChunk(
            columns,
            np.tile(groups.sizes.astype(np.float64), self.columns),
            as_slices,
            partial(_add_by_group, groups),
        )

    def survey(self, partition: Any) -> Keyed:
        columns, groups, kind = self.read(partition)
        return Keyed(groups.keys, self._as_slices(columns, groups).count(), kind)

    def open(self, keys: Any, partition: Any) -> Any:
        """A slice for each of the `keys` and each column, also for groups that are absent here."""
        columns, own, _ = self.read(partition)
        # The entry at the end is for the code −1.
        codes = np.append(keys.get_indexer(own.keys), -1)[own.codes].astype(np.int64)
        groups = Groups(codes, passes.count_by_group(codes, len(keys)), keys)
        return self._as_slices(columns, groups)

    def in_passes(self, given: MeanOptions, partitions: Sequence[Key], compute: Compute) -> Any:
        counted = compute(lambda layer: [layer.add("count", self.survey, p) for p in partitions])
        keys, places = unite([part.keys for part in counted])
        counts = [
            self._spread(part.content, own, len(keys)).reshape(self.columns, len(keys))
            for part, own in zip(counted, places, strict=True)
        ]
        value, options = np.empty((self.columns, len(keys))), self._options_for(given, keys)
        for chosen in _of_like_size(np.sum(counts, 0).max(0, initial=0), options):

            def pick(each: Floats, chosen: NDArray[np.intp] = chosen) -> Floats:
                return each.reshape(value.shape)[:, chosen].ravel()

            chunks = [Chunk((key,), pick(n)) for key, n in zip(partitions, counts, strict=True)]
            strip = Strip(self.columns * len(chosen), chunks)
            slices = ChunkedSlices([strip], partial(self.open, keys[chosen]), self.options, compute)
            own = options.map_arrays(lambda _, each: pick(each))
            if self.weights:
                fields = weighted_fields(slices.gather, slices.longest(), own)
                warn_of_short_slices(fields["total"], options)
            else:
                fields = VALUE.of_slices(slices, own)
                explain_nan(fields["value"], slices, options)
            value[:, chosen] = fields["value"].reshape(self.columns, len(chosen))
        return self.result(keys, value.ravel(), Kind.common(part.kind for part in counted))


def _check_kinds(values: Any, others: Sequence[Companion]) -> None:
    indexed = ("pandas", "Series", "DataFrame")
    wrong = [x for _, x, _ in others if not (is_frame(x) or is_instance(x, *indexed))]
    if wrong or not is_frame(values):
        kind = type(wrong[0] if is_frame(values) else values)
        raise TypeError(
            "with Dask, values must be a Dask Series or DataFrame, and labels and weights a Dask "
            f"or pandas one, got a {kind.__module__.partition('.')[0]} {kind.__name__}; "
            "see dask.dataframe.from_dask_array and from_pandas"
        )


def lazy_group_mean(data: Input, labels: Any, given: MeanOptions, weights: Any) -> Any:
    """The options are as `given`, since they may have labels, and the keys are not yet known."""
    values = data.container
    columns = labels if isinstance(labels, list | tuple) and labels else [labels]
    others = [Companion("labels", column, may_lack=True) for column in columns]
    others += [] if weights is None else [Companion("weights", weights)]
    _check_kinds(values, others)
    given = cast(MeanOptions, {name: computed(option) for name, option in given.items()})
    options = for_tasks(parse_options(**options_for_axes(given, data, data.axes(None))))
    declared = Declared.by(data)
    with repeatable(options):
        joined = Joined(values, others, ordered=options.splits)
    own, *members = joined.members
    of_weights = None if weights is None else members.pop()
    job = Grouping(declared, own, members, of_weights, without_arrays(options))
    _, groups, kind = job.read(meta_of(joined.frame))
    if of_weights:
        weights = of_rows("weights", of_weights.meta, own.meta)
        kind = Kind(declared.dtype).with_weights(weights.dtype)
    meta = job.result(groups.keys, np.empty(0), kind)

    keys, sources = joined.keys, [joined.source]
    layer = Layer(keys, job, given)
    few = options.merges_summaries and summary_table.most_extremes(options) <= passes.FEW_EXTREMES
    if few and not of_weights:
        merged = layer.add_tree(job.merge, [layer.add("summarize", job.summarize, k) for k in keys])
        result, graph = layer.add("evaluate", partial(job.evaluate, given), merged), sources
    else:
        (result,), graph = add_drivers(layer, [partial(job.in_passes, given, keys)], sources), []
    whole = layer.as_delayed(result, layer.on_top_of(graph))
    return dd.from_delayed([whole], meta, verify_meta=False)
