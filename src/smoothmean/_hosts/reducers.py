"""How each kind of input in memory reaches the engine: whole, sparse, or a piece at a time."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._engine import summary_table
from smoothmean._engine.array_slices import ArraySlices, Operands
from smoothmean._engine.axes import Axes, parse_axes
from smoothmean._engine.dtypes import as_arrays
from smoothmean._engine.options import Options
from smoothmean._engine.reduction import reduce
from smoothmean._engine.sparse_reduction import reduce_sparse
from smoothmean._engine.statistics import Dtypes, Statistic
from smoothmean._hosts.adapters.scipy import is_sparse
from smoothmean._hosts.inputs import Input
from smoothmean._hosts.pieces import Pieces, along

# Each slice must gain this many values from a piece, to repay the merging of its summary.
_VALUES_PER_MERGE = 64


def _piece(pieces: Pieces, mask: Any, axis: int, span: slice) -> Operands:
    return Operands(pieces.cut(axis, span), None if mask is None else mask[along(axis, span)])


def reduce_data(
    data: Input, where: Any, axes: Axes, options: Options, statistic: Statistic, dtypes: Dtypes
) -> dict[str, NDArray[Any]]:
    """What `_engine.reduction.reduce` gives."""
    if data.is_sparse:
        stays_sparse = is_sparse(where) and where.shape == data.shape and where.dtype == bool
        mask = where if stays_sparse else data.flags(where)
        return reduce_sparse(data.container, mask, axes, options, statistic, dtypes)
    pieces = data.pieces
    if pieces is None:
        return reduce(data.operands(where), axes, options, statistic, dtypes, data.masks_result)

    mask = data.flags(where)
    if math.prod(axes.shape) == 1:
        # The engine reads the one slice from piece to piece. They are cut along the grain, unless
        # that would give a single piece, or a split needs the values in C order.
        by_grain = data.shape[pieces.grain] > 1 and not options.splits
        first = pieces.grain if by_grain else next(i for i, n in enumerate(data.shape) if n > 1)
        flat = pieces.flattened(first)
        if mask is not None:
            flat = flat._replace(where=np.moveaxis(mask, first, 0).reshape(-1))
        options = options.map_arrays(lambda _, array: array.reshape(()))
        fields = reduce(flat, parse_axes(None, flat.values.shape), options, statistic, dtypes)
        return {name: field.reshape(axes.shape) for name, field in fields.items()}

    length = math.prod(data.shape[axis] for axis in axes.reduced)
    if (
        options.merges_summaries
        and summary_table.most_extremes(options) <= passes.FEW_EXTREMES
        and pieces.grain in axes.reduced
        and data.shape[pieces.grain] > 1
        and length >= 4 * _VALUES_PER_MERGE  # or there would be too few pieces to save memory
    ):
        # Each piece has a part of every slice. Merging their summaries spares the slow cuts across
        # the grain, each of which visits every row of a list.
        size, options = math.prod(axes.shape), options.map_arrays(lambda _, x: x.reshape(-1))
        table = summary_table.empty(size, options)
        for span in pieces.spans(pieces.grain, _VALUES_PER_MERGE * size):
            piece = _piece(pieces, mask, pieces.grain, span)
            piece = piece.map(lambda array: array.transpose(*axes.kept, *axes.reduced))
            added = summary_table.summarize(ArraySlices(piece, len(axes.kept), options), options)
            table = summary_table.merge([table, added], options)
            del piece  # before the next one is formed
        return as_arrays(summary_table.evaluate(table, statistic, options), axes.shape, dtypes)

    # Each piece holds some of the slices whole. Cut along the axis that gives the smallest pieces.
    axis = min(axes.kept, key=lambda kept: pieces.step(kept) / data.shape[kept])
    results = {name: np.empty(axes.shape, dtype) for name, dtype in dtypes.items()}
    for span in pieces.spans(axis):
        own = along(axes.kept.index(axis), span)
        piece = _piece(pieces, mask, axis, span)
        part = parse_axes(axes.reduced, piece.values.shape)
        fields = reduce(piece, part, options.within(own), statistic, dtypes)
        for name, field in fields.items():
            results[name][own] = field
        del piece  # before the next one is formed
    return results
