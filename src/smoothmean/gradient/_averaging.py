"""Turns each parameter's per-sample gradients, whole or in chunks, into their robust mean."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from smoothmean._api.mean import mean
from smoothmean._engine import summary_table
from smoothmean._engine.options import MeanOptions, Method, parse_options
from smoothmean._engine.statistics import VALUE
from smoothmean._engine.summary_table import SummaryTable
from smoothmean._math.budget import outlier_count
from smoothmean._util import checks
from smoothmean._util.types import Floats
from smoothmean.gradient._aggregator import Aggregator
from smoothmean.gradient._gradients import (
    Gradients,
    Samples,
    StreamedGradients,
    SummarizedGradients,
    with_non_finite,
)
from smoothmean.gradient._products import OuterProducts, TableGradients


class _OuterChunk(NamedTuple):
    left: Floats
    right: Floats


class _TableChunk(NamedTuple):
    words: NDArray[np.integer[Any]]
    values: Floats


class Averager:
    """Takes the gradients of `count` samples by name, all at once unless `chunked`.

    Gradients that come as factors are kept so until the end, as those are only activations.
    `default_options` has `delta` and `outliers` if they alone define the estimator, or is None.
    """

    def __init__(
        self, count: int, chunked: bool, aggregator: Aggregator | None, given: MeanOptions
    ) -> None:
        options = parse_options(**given)
        if options.nan_policy == "omit":
            accepted = '"propagate" or "raise", as non-finite gradients are never hidden'
            raise ValueError(checks.must_be("nan_policy", accepted, "omit"))
        for name in ("center", "second_moment", "variance"):
            if isinstance(value := getattr(options, name), np.ndarray):
                raise TypeError(checks.must_be(name, "one number for all parameters", value))
        sums_over_chunks = options.method is Method.KNOWN_MOMENT and not options.noise.additive
        if chunked and not (options.fits_from_summary or sums_over_chunks):
            raise ValueError(
                "this estimator needs all samples at once; chunk_size works with the default, with "
                "an aggregator, and with second_moment under multiplicative noise"
            )
        self._raises = options.nan_policy == "raise"
        options = options._replace(outliers=outlier_count(options.outliers, count))
        self.default_options: dict[str, Any] | None = None
        if aggregator is not None:
            if not isinstance(aggregator, Aggregator):
                accepted = "None or a smoothmean.gradient.Aggregator"
                raise TypeError(checks.must_be("aggregator", accepted, aggregator))
            if others := sorted(set(given) - {"nan_policy"}):
                raise ValueError(
                    f"an aggregator has its own settings; pass it or {others[0]}, not both"
                )
            options = aggregator._options
        elif options.fits_from_summary and options.center is None:
            self.default_options = {"delta": options.delta, "outliers": options.outliers}
        self._options = options._replace(nan_policy="propagate")
        self._given: dict[str, Any] = {**given, "nan_policy": "propagate"}
        self._count, self._aggregator = count, aggregator
        self._shapes: dict[str, tuple[int, ...]] = {}
        self._formed: dict[str, int] = {}  # how many samples have come in another form than factors
        self._factored: dict[str, list[_OuterChunk | _TableChunk]] = {}
        self._waiting: dict[str, Gradients] = {}
        self._arrays: dict[str, NDArray[Any]] = {}  # whole ones, which wait for the aggregator
        self._means: dict[str, Floats] = {}

    def refuse_non_finite(self, name: str, gradient: Any) -> None:
        """`gradient` is an array or a tensor. It is read only with nan_policy="raise"."""
        if self._raises and not (abs(gradient) < np.inf).all():
            raise ValueError(
                f'a per-sample gradient of {name} is NaN or infinite, and nan_policy is "raise"'
            )

    def add_outer(self, name: str, left: Floats, right: Floats) -> None:
        """Sample i's gradient is the outer product of left[i] and right[i]."""
        self._shapes[name] = (left.shape[1], right.shape[1])
        self._factored.setdefault(name, []).append(_OuterChunk(left, right))

    def add_lookups(self, name: str, height: int, words: NDArray[Any], values: Floats) -> None:
        """Sample i's gradient is a table of zeros, with each values[i, t] added to words[i, t]."""
        self._shapes[name] = (height, values.shape[2])
        self._factored.setdefault(name, []).append(_TableChunk(words, values))

    def add_blocks(self, name: str, shape: tuple[int, ...], blocks: Iterator[Floats]) -> None:
        """Each block has all the samples of the next few coordinates, in C order."""
        self._shapes[name], self._formed[name] = shape, self._count
        self._waiting[name] = StreamedGradients(self._count, shape, blocks, self._options)

    def add(self, name: str, rows: NDArray[Any]) -> None:
        self._shapes[name] = rows.shape[1:]
        self._formed[name] = self._formed.get(name, 0) + len(rows)
        if len(rows) == self._count and self._aggregator is not None:
            self._arrays[name] = rows
        elif len(rows) == self._count:
            self._means[name] = self._mean(rows)  # at once, so that the rows can be dropped
        elif self._options.fits_from_summary:
            empty = SummarizedGradients(rows.shape[1:], self._options)
            summaries = self._waiting.setdefault(name, empty)
            assert isinstance(summaries, SummarizedGradients)
            summaries.add(rows)
        else:
            # The scale goes by n·m₂, so this moment gives a chunk the scale of the whole batch.
            share = len(rows) / self._count
            assert self._options.second_moment is not None
            part = self._mean(rows, np.float64, second_moment=self._options.second_moment / share)
            with np.errstate(invalid="ignore"):
                self._means[name] = np.asarray(self._means.get(name, 0.0) + share * part)

    def _mean(self, samples: Samples, dtype: Any = None, **changed: Any) -> Floats:
        if isinstance(samples, SummaryTable):
            robust = summary_table.evaluate(samples, VALUE, self._options)["value"]
        else:
            robust = np.asarray(mean(samples, 0, dtype, **self._given | changed))
        return with_non_finite(robust, samples)

    def _joined(self, name: str, chunks: list[Any], count: int) -> Gradients:
        """Chunks of one kind, followed by zeros up to `count` samples."""
        if isinstance(chunks[0], _OuterChunk):
            left, right = chunks[0]
            if len(left) < count:
                zeros = ((0, count - sum(len(chunk.left) for chunk in chunks)), (0, 0))
                left, right = (np.pad(np.vstack(side), zeros) for side in zip(*chunks, strict=True))
            return OuterProducts(left, right, self._options)
        height, width = self._shapes[name]
        lengths = np.concatenate([np.full(len(words), words.shape[1]) for words, _ in chunks])
        return TableGradients(
            count,
            height,
            np.repeat(np.arange(len(lengths)), lengths),
            np.concatenate([words.reshape(-1) for words, _ in chunks]),
            np.concatenate([values.reshape(words.size, width) for words, values in chunks]),
            self._options,
        )

    def means(self) -> dict[str, Floats]:
        # A model that skips a layer at random has no gradient for it in some chunks, and one that
        # branches may give factors in one chunk and rows in another. Then all become rows.
        for name, shape in self._shapes.items():
            chunks = self._factored.pop(name, [])
            if name not in self._formed and len(set(map(type, chunks))) == 1:
                self._waiting[name] = self._joined(name, chunks, self._count)
                continue
            for chunk in chunks:
                products = self._joined(name, [chunk], len(chunk[0]))
                rows = products.samples_of(np.arange(products.size))
                self.add(name, np.stack([products.unflatten(row) for row in rows]))
            if missing := self._count - self._formed[name]:
                self.add(name, np.broadcast_to(0.0, (missing, *shape)))

        if self._aggregator is not None:
            self._means = self._aggregator._step(self._waiting | self._arrays)
        else:
            for name, gradients in self._waiting.items():
                self._means[name] = gradients.mean(lambda _, samples: self._mean(samples))
        for name in self._shapes:
            self.refuse_non_finite(name, self._means[name])
        return self._means
