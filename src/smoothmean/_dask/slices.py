"""`Slices` whose values lie in chunks, so that the in-memory estimators run on them unchanged."""

import itertools
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from smoothmean._core import passes
from smoothmean._dask import order
from smoothmean._dask.driver import Compute
from smoothmean._dask.graphs import Key, Layer
from smoothmean._engine import summary_table
from smoothmean._engine.array_slices import ArraySlices
from smoothmean._engine.options import Options, Rule
from smoothmean._math.budget import outlier_count
from smoothmean._math.tally import Tally
from smoothmean._util.types import Floats, PerSlice


class MiscountError(RuntimeError):
    """A chunk does not have the values that were counted or presumed."""


class Chunk(NamedTuple):
    """Some values of each sample of a strip."""

    inputs: tuple[Key, ...]
    n: PerSlice
    # If the samples are split: how many of the chunk's values come first, and the side, 0 or 1.
    cut: tuple[PerSlice, int] | None = None

    @property
    def used(self) -> PerSlice:
        if self.cut is None:
            return self.n
        first, side = self.cut
        return self.n - first if side else first


class Strip(NamedTuple):
    """Samples that lie in the same chunks. Unless `boxes` place them, these follow one another."""

    size: int
    chunks: Sequence[Chunk]
    boxes: Sequence[order.Box] = ()


def _visit(
    open_chunk: Callable[..., ArraySlices],
    chunk: Chunk,
    work: Callable[[ArraySlices], Any],
    *inputs: Any,
) -> Any:
    slices = open_chunk(*inputs)
    if np.any(slices.count() != chunk.n):
        raise MiscountError(
            "a chunk changed between two passes over the data; persist the collection first"
        )
    return work(slices if chunk.cut is None else slices.split(chunk.cut[0])[chunk.cut[1]])


def _has_nan(slices: ArraySlices) -> bool:
    return slices.has_nan()


def _count_between(slices: ArraySlices, edges: Any) -> Floats:
    return np.array([slices.native.within(*pair).count() for pair in itertools.pairwise(edges)])


def _smooth(slices: ArraySlices, **how: Any) -> tuple[Floats, PerSlice]:
    return slices.smooth(**how), slices.count()


@np.errstate(all="ignore")
def _weighted_mean(parts: Sequence[tuple[Floats, PerSlice]]) -> tuple[Floats, PerSlice]:
    """About one center and at one scale, the value is a plain mean of terms."""
    value, count = parts[0]
    for other, more in parts[1:]:
        mixed = value * np.divide(count, count + more) + other * np.divide(more, count + more)
        # Equal values must stay exact, and an empty part's NaN must not spread.
        value = np.select([count == 0, (more == 0) | (value == other)], [other, value], mixed)
        count = count + more
    return value, count


def _plain(count: Any) -> PerSlice:
    """The formulas tell a shared count by its being a Python float."""
    return count if np.ndim(count) else float(count)


class ChunkedSlices:
    """The samples of all `strips`, in turn. `open_chunk` makes slices of a chunk's inputs."""

    def __init__(
        self,
        strips: Sequence[Strip],
        open_chunk: Callable[..., ArraySlices],
        options: Options,
        compute: Compute,
    ) -> None:
        self._strips, self._open, self._compute = strips, open_chunk, compute
        self._options = options
        ends = list(itertools.accumulate((strip.size for strip in strips), initial=0))
        self.spans = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.size = ends[-1]
        counts = [sum(chunk.used for chunk in strip.chunks) for strip in strips]
        if all(isinstance(count, float) and count == counts[0] for count in counts):
            self._count: PerSlice = counts[0]
        else:
            sized = zip(counts, strips, strict=True)
            self._count = np.concatenate([np.broadcast_to(n, strip.size) for n, strip in sized])

    def count(self) -> PerSlice:
        return self._count

    @property
    def total(self) -> int:
        return int(np.broadcast_to(self.count(), self.size).sum())

    @property
    def is_uniform(self) -> bool:
        return isinstance(self._count, float)

    def longest(self) -> float:
        return float(np.max(self.count(), initial=0))

    def _add_visit(self, layer: Layer, chunk: Chunk, work: Callable[[ArraySlices], Any]) -> Key:
        return layer.add("pass", partial(_visit, self._open, chunk, work), *chunk.inputs)

    def gather(
        self, work: Callable[..., Any], merge: Callable[[Sequence[Any]], Any], **arguments: Any
    ) -> Sequence[Any]:
        """One pass, with a result for each strip. Array arguments have one entry a sample."""

        def add_strip(layer: Layer, strip: Strip, span: slice) -> Key:
            own = {name: x[span] if np.ndim(x) else x for name, x in arguments.items()}
            chunks = [chunk for chunk in strip.chunks if np.any(chunk.used)] or strip.chunks[:1]
            visits = [self._add_visit(layer, chunk, partial(work, **own)) for chunk in chunks]
            return layer.add_tree(merge, visits)

        return self._compute(
            lambda layer: list(map(partial(add_strip, layer), self._strips, self.spans))
        )

    def has_nan(self) -> bool:
        return any(self.gather(_has_nan, any))

    def fit(
        self,
        fields: Sequence[str],
        log_delta: float,
        outliers: PerSlice,
        center: PerSlice | None = None,
        rule: Rule | None = None,
    ) -> dict[str, Floats]:
        most = outlier_count(float(np.max(outliers, initial=0)), self.longest())
        sizing = self._options._replace(outliers=most)
        summarize = partial(summary_table.summarize, options=sizing)
        merged = self.gather(summarize, partial(summary_table.merge, options=sizing))
        return summary_table.fit_in_turn(merged, fields, log_delta, outliers, center, rule)

    def smooth(self, curve: passes.Curve, center: PerSlice, width: PerSlice, **how: Any) -> Floats:
        means = self.gather(_smooth, _weighted_mean, curve=curve, center=center, width=width, **how)
        return np.concatenate([value for value, _ in means])

    def tally(self, center: PerSlice, scale: PerSlice) -> Tally:
        tallies = self.gather(ArraySlices.tally, Tally.of_parts, center=center, scale=scale)
        return Tally(np.concatenate([tally.table for tally in tallies]))

    def _count_in_boxes(self, strip: Strip, edges: list[Any]) -> list[Floats]:
        counts: list[Floats] = [np.zeros_like(own[1:], float) for own in edges]
        needed = [i for i, own in enumerate(edges) if np.any(own[0] < own[-1])]

        def build(layer: Layer) -> list[Key]:
            works = {i: partial(_count_between, edges=edges[i]) for i in needed}
            return [self._add_visit(layer, strip.chunks[i], work) for i, work in works.items()]

        for i, counted in zip(needed, self._compute(build), strict=True):
            counts[i] = counted
        return counts

    def _shares(self, strip: Strip, first: PerSlice) -> list[Any]:
        if not strip.boxes:
            return order.shares_in_sequence(first, [chunk.n for chunk in strip.chunks])
        if isinstance(first, float):
            return order.shares_without_gaps(first, strip.boxes)
        return order.shares_with_gaps(first, strip.boxes, partial(self._count_in_boxes, strip))

    def split(self, first: PerSlice) -> tuple["ChunkedSlices", "ChunkedSlices"]:
        shares = [
            self._shares(strip, first[span] if isinstance(first, np.ndarray) else first)
            for strip, span in zip(self._strips, self.spans, strict=True)
        ]

        def part(side: int) -> ChunkedSlices:
            strips = []
            for strip, own in zip(self._strips, shares, strict=True):
                pairs = zip(strip.chunks, map(_plain, own), strict=True)
                chunks = [chunk._replace(cut=(share, side)) for chunk, share in pairs]
                strips.append(strip._replace(chunks=chunks))
            return ChunkedSlices(strips, self._open, self._options, self._compute)

        return part(0), part(1)
