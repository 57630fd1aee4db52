"""The three ways to compute a block of an array's result: from one chunk, from a tree of
summaries, or in passes. Each gives the fields that `reduce` gives."""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial
from operator import itemgetter
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import DTypeLike, NDArray

from smoothmean._core import passes
from smoothmean._dask import order
from smoothmean._dask.chunks import Kind
from smoothmean._dask.driver import Compute, add_drivers
from smoothmean._dask.graphs import PARTS_PER_MERGE, Key, Layer
from smoothmean._dask.grid import ChunkGrid, Reader, ResultBlock
from smoothmean._dask.slices import Chunk, ChunkedSlices, MiscountError, Strip
from smoothmean._engine import summary_table
from smoothmean._engine.array_slices import ArraySlices, Operands
from smoothmean._engine.dtypes import as_arrays, as_floats, choose_dtype
from smoothmean._engine.missing import explain_nan
from smoothmean._engine.options import Options
from smoothmean._engine.reduction import reduce
from smoothmean._engine.statistics import Dtypes, Statistic
from smoothmean._math.budget import outlier_count

Fields: TypeAlias = dict[str, NDArray[Any]]
# The task that drives the passes holds up to a count for each sample and chunk. It takes on blocks
# until that makes this many.
COUNTS_AT_A_TIME = 1 << 20
# A chunk of at most this many times its summary's size costs less to move than to merge.
SHORT_CHUNK = 2


class Finding(NamedTuple):
    """What a task found in chunks, and what only they can tell for sure."""

    content: Any
    shape: tuple[int, ...]  # along the kept axes
    kind: Kind


def _flat(options: Options, shape: tuple[int, ...]) -> Options:
    return options.broadcast_to(shape).map_arrays(lambda _, array: array.reshape(-1))


@dataclass(frozen=True)
class Reduction:
    reader: Reader
    options: Options  # for reading chunks; those with a value for each coordinate are the blocks'
    statistic: Statistic
    dtype: DTypeLike | None = None  # that the caller asked for
    quiet: bool = False  # about empty slices

    @property
    def takes_one_pass(self) -> bool:
        return self.options.fits_from_summary

    @property
    def counts_every_cell(self) -> bool:
        gaps = self.reader.declared.masked or self.reader.stretched
        return not gaps and self.options.nan_policy != "omit"

    def arranged(self, operands: Operands) -> Operands:
        kept, reduced = self.reader.axes[:2]
        return operands.map(lambda array: array.transpose(kept + reduced))

    def as_slices(self, operands: Operands) -> Any:
        return ArraySlices(self.arranged(operands), len(self.reader.axes.kept), self.options)

    def open(self, *inputs: Any) -> Any:
        return self.as_slices(self.reader.read(*inputs)[0])

    def open_as_declared(self, kind: Kind, *inputs: Any) -> Any:
        operands, found = self.reader.read(*inputs)
        if found.dtype is not None and found != kind:
            raise MiscountError("a chunk is not as its array declares")
        return self.as_slices(operands)

    def joined(self, chunks: Sequence[Operands]) -> ArraySlices:
        """Copies the chunks into one, without regard to the order of their values."""
        kept, reduced = self.reader.axes[:2]

        def as_rows(array: NDArray[Any]) -> NDArray[Any]:
            rows = math.prod(array.shape[axis] for axis in reduced)
            return array.transpose(reduced + kept).reshape(rows, *(array.shape[i] for i in kept))

        parts = [operands.map(as_rows) for operands in chunks]
        alike = len({part.values.dtype for part in parts}) == 1
        values = np.concatenate(
            [part.values if alike else as_floats(part.values) for part in parts]
        )
        where = None
        if any(part.is_masked for part in parts):
            flags = [(part.present(), part.values.shape) for part in parts]
            where = np.concatenate([np.broadcast_to(x is None or x, shape) for x, shape in flags])
        operands = Operands(values, where).map(lambda array: np.moveaxis(array, 0, -1))
        return ArraySlices(operands, len(kept), self.options)

    def finding(self, content: Any, operands: Operands, kind: Kind) -> Finding:
        return Finding(
            content, tuple(operands.values.shape[i] for i in self.reader.axes.kept), kind
        )

    def typed(self, kind: Kind) -> tuple[Statistic, Dtypes]:
        """The statistic and the types of its fields, for chunks of this kind."""
        declared = self.reader.declared
        dtype = choose_dtype(declared.dtype_of(kind), self.dtype, None)
        return declared.in_type(self.statistic, dtype), self.statistic.dtypes(dtype)

    def finish(self, fields: Mapping[str, Any], shape: tuple[int, ...], kind: Kind) -> Fields:
        empty = {"empty": np.dtype(bool)} if kind.masked else {}
        return as_arrays(fields, shape, self.typed(kind)[1] | empty)

    def of_chunk(self, options: Options, *inputs: Any) -> Fields:
        operands, kind = self.reader.read(*inputs)
        options = options.broadcast_to(self.finding(None, operands, kind).shape)
        masked = kind.masked or self.quiet
        return reduce(operands, self.reader.axes, options, *self.typed(kind), masked)

    def of_table(self, options: Options, merged: Finding) -> Fields:
        table, shape, kind = merged
        statistic, masked = self.typed(kind)[0], kind.masked or self.quiet
        fields = summary_table.evaluate(table, statistic, _flat(options, shape), masked)
        return self.finish(fields, shape, kind)

    def of_passes(self, slices: ChunkedSlices, options: Options, kind: Kind) -> dict[str, Any]:
        fields = self.typed(kind)[0].of_slices(slices, options)
        empty = explain_nan(fields["value"], slices, options, kind.masked or self.quiet)
        return {**fields, "empty": empty}


def _summarize(job: Reduction, arity: int, *inputs: Any) -> Finding:
    """Of one chunk or several, each followed by its `where` if there is one."""
    read = [job.reader.read(*inputs[i : i + arity]) for i in range(0, len(inputs), arity)]
    chunks, kinds = zip(*read, strict=True)
    slices = job.joined(chunks) if chunks[1:] else job.as_slices(chunks[0])
    return job.finding(summary_table.summarize(slices, job.options), chunks[0], Kind.common(kinds))


def _merge(options: Options, parts: Sequence[Finding]) -> Finding:
    table = summary_table.merge([part.content for part in parts], options)
    return Finding(table, parts[0].shape, Kind.common(part.kind for part in parts))


def _bundles(block: ResultBlock, options: Options) -> list[list[Key]]:
    """The inputs of each first task. Short chunks share one, in no more memory than a merge."""
    width = passes.summary_size(summary_table.most_extremes(options))
    bundles: list[list[Key]] = []
    room = 0
    for inputs, length in zip(block.inputs, map(math.prod, block.extents), strict=True):
        short = length <= SHORT_CHUNK * width
        if not (short and length < room):
            bundles.append([])
            room = PARTS_PER_MERGE * width
        bundles[-1].extend(inputs)
        room = room - length if short else 0
    return bundles


def _survey_chunk(job: Reduction, *inputs: Any) -> Finding:
    operands, kind = job.reader.read(*inputs)
    extents = tuple(operands.values.shape[axis] for axis in job.reader.axes.reduced)
    return job.finding((job.as_slices(operands).count(), extents), operands, kind)


class _Passes(NamedTuple):
    job: Reduction
    blocks: Sequence[ResultBlock]
    reduced_blocks: tuple[int, ...]
    presumed: Kind | None  # if given, the chunks' shapes are their counts, which saves a pass

    def run(self, compute: Compute) -> list[Fields]:
        job, kind = self.job, self.presumed
        if kind is not None:
            findings = [
                [Finding((float(math.prod(own)), own), block.shape, kind) for own in block.extents]
                for block in self.blocks
            ]
            # It fails if the chunks have a mask or a type that the array does not declare.
            with suppress(MiscountError):
                return self._estimate(findings, partial(job.open_as_declared, kind), compute)
        task, chunks = partial(_survey_chunk, job), [x for b in self.blocks for x in b.inputs]
        found = iter(compute(lambda layer: [layer.add("count", task, *x) for x in chunks]))
        findings = [list(itertools.islice(found, len(block.inputs))) for block in self.blocks]
        return self._estimate(findings, job.open, compute)

    def _estimate(
        self, findings: list[list[Finding]], open_chunk: Callable[..., Any], compute: Compute
    ) -> list[Fields]:
        job, pairs, strips = self.job, list(zip(self.blocks, findings, strict=True)), []
        for block, own in pairs:
            counts, extents = zip(*(one.content for one in own), strict=True)
            boxes = order.interleaved_boxes(self.reduced_blocks, extents)
            strips.append(
                Strip(math.prod(own[0].shape), [*map(Chunk, block.inputs, counts)], boxes)
            )
        flat = [_flat(block.options, own[0].shape) for block, own in pairs]
        options = flat[0].map_arrays(lambda name, _: np.hstack([getattr(o, name) for o in flat]))
        slices = ChunkedSlices(strips, open_chunk, job.options, compute)
        kind = Kind.common(one.kind for own in findings for one in own)
        fields = job.of_passes(slices, options, kind)
        fields = {name: np.broadcast_to(field, slices.size) for name, field in fields.items()}
        return [
            job.finish({name: field[span] for name, field in fields.items()}, own[0].shape, kind)
            for span, own in zip(slices.spans, findings, strict=True)
        ]


def _add_passes(
    layer: Layer, job: Reduction, grid: ChunkGrid, blocks: Sequence[ResultBlock]
) -> list[Key]:
    known = job.counts_every_cell and not math.isnan(grid.array.size)
    presumed = grid.kind if known else None
    batches: list[list[ResultBlock]] = []
    counts = COUNTS_AT_A_TIME
    for block in blocks:
        if counts >= COUNTS_AT_A_TIME:
            batches.append([])
            counts = 0
        batches[-1].append(block)
        counts += len(block.inputs) * math.prod(n for n in block.shape if not math.isnan(n))
    jobs = [_Passes(job, batch, grid.reduced_blocks, presumed).run for batch in batches]
    return [
        layer.add("block", itemgetter(i), driver)
        for driver, batch in zip(add_drivers(layer, jobs, grid.sources), batches, strict=True)
        for i in range(len(batch))
    ]


def add_blocks(
    layer: Layer, job: Reduction, grid: ChunkGrid, blocks: Sequence[ResultBlock]
) -> tuple[list[Key], Any]:
    """A key for each block's fields, and a graph that computes them."""
    most = outlier_count(job.options.outliers, grid.longest)
    if math.prod(grid.reduced_blocks) == 1:
        tasks = [partial(job.of_chunk, block.options) for block in blocks]
        keys = [layer.add("reduce", t, *b.inputs[0]) for t, b in zip(tasks, blocks, strict=True)]
    elif job.takes_one_pass and not math.isnan(most):
        # Summaries with room for a share of the longest slice have room for that of any.
        sized = replace(job, options=job.options._replace(outliers=int(most)))
        summarize, keys = partial(_summarize, sized, len(grid.sources)), []
        for block in blocks:
            leaves = [layer.add("summarize", summarize, *x) for x in _bundles(block, sized.options)]
            merged = layer.add_tree(partial(_merge, sized.options), leaves)
            keys.append(layer.add("evaluate", partial(sized.of_table, block.options), merged))
    else:
        return _add_passes(layer, job, grid, blocks), layer.on_top_of([])
    return keys, layer.on_top_of(grid.sources)
