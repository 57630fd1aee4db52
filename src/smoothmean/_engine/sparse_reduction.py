"""Sparse arrays as slices, along any axes or by group. The zeros are counted, never formed."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._core import passes
from smoothmean._engine.axes import Axes
from smoothmean._engine.dtypes import as_arrays
from smoothmean._engine.groups import Groups
from smoothmean._engine.missing import explain_nan
from smoothmean._engine.options import Options
from smoothmean._engine.sparse import SparseSlices, canonical, running_count
from smoothmean._engine.statistics import Statistic


def _as_rows(stored: NDArray[Any], at: tuple[Any, Any], shape: tuple[int, int]) -> Any:
    from scipy.sparse import csr_array

    return canonical(csr_array((stored, at), shape))


def _slices_as_rows(matrix: Any, axes: Axes) -> Any:
    """A CSR array with a row for each slice, and a column for each position."""
    if matrix.ndim == 2 and len(axes.kept) == 1:
        return canonical((matrix.T if axes.kept[0] else matrix).tocsr())
    entries = matrix.tocoo()

    def flat(along: tuple[int, ...]) -> tuple[Any, int]:
        shape = [matrix.shape[axis] for axis in along]
        if not (along and entries.nnz):
            return np.zeros(entries.nnz, np.intp), math.prod(shape)
        return np.ravel_multi_index([entries.coords[i] for i in along], shape), math.prod(shape)

    at, shape = zip(flat(axes.kept), flat(axes.reduced), strict=True)
    return _as_rows(entries.data, at, shape)


def _row_of_each(rows: Any) -> NDArray[np.intp]:
    return np.repeat(np.arange(rows.shape[0]), np.diff(rows.indptr))


def _under_dense(rows: Any, where: NDArray[np.bool_], axes: Axes, options: Options) -> SparseSlices:
    """`where` is broadcast, and may be far too large to form."""
    where = where.transpose(*axes.kept, *axes.reduced)
    kept, shape = len(axes.kept), where.shape
    at = np.unravel_index(_row_of_each(rows) * rows.shape[1] + rows.indices[: rows.nnz], shape)
    used = where[at]
    # From the last axis on: how many are True before each stored value, and how many in all.
    ranks = np.zeros(rows.nnz)
    trues = where[tuple(slice(None if stride else 1) for stride in where.strides)]  # no repeats
    for axis in reversed(range(kept, len(shape))):
        repeated = trues.shape[axis] == 1
        if options.splits:
            before = trues if repeated else trues.cumsum(axis) - trues
            found = np.broadcast_to(before, shape[: axis + 1])[at[: axis + 1]]
            ranks += found * at[axis] if repeated else found
        trues = trues.sum(axis) * (shape[axis] if repeated else 1)
    lengths = np.broadcast_to(trues, axes.shape).ravel()
    edges = running_count(used)[rows.indptr].astype(np.intp)
    return SparseSlices.of(rows.data[: rows.nnz][used], edges, lengths, ranks[used], options)


def _under_sparse(rows: Any, where: Any, options: Options) -> SparseSlices:
    """Both have a row for each slice. Every value that is used gets stored."""
    where = where.astype(bool)  # a copy
    where.eliminate_zeros()
    stored = rows[_row_of_each(where), where.indices] if where.nnz else rows.data[:0]
    ranks = np.arange(where.nnz) - where.indptr[_row_of_each(where)]
    return SparseSlices.of(np.ravel(stored), where.indptr, np.diff(where.indptr), ranks, options)


def _slices(matrix: Any, where: Any, axes: Axes, options: Options) -> SparseSlices:
    if where is None and not axes.kept and not options.splits and matrix.format in ("csr", "csc"):
        # Order does not matter, so the values are read where they are.
        matrix, length = canonical(matrix), float(math.prod(matrix.shape))
        return SparseSlices.of(matrix.data, np.array([0, matrix.nnz]), length, None, options)
    rows = _slices_as_rows(matrix, axes)
    if where is None or 0 in matrix.shape:
        return SparseSlices.of(rows.data, rows.indptr, rows.shape[1], rows.indices, options)
    if isinstance(where, np.ndarray):
        return _under_dense(rows, where, axes, options)
    return _under_sparse(rows, _slices_as_rows(where, axes), options)


def reduce_sparse(
    matrix: Any,
    where: Any,
    axes: Axes,
    options: Options,
    statistic: Statistic,
    dtypes: Mapping[str, np.dtype[Any]],
) -> dict[str, NDArray[Any]]:
    """Like `reduction.reduce`. `where` is None, or a dense or sparse array of the same shape."""
    if math.prod(matrix.shape[axis] for axis in axes.reduced) > np.iinfo(np.intp).max:
        raise ValueError(f"a has too many values to count: its shape is {matrix.shape}")
    options = options.map_arrays(lambda _, array: array.reshape(-1))
    slices = _slices(matrix, where, axes, options)
    fields = statistic.of_slices(slices, options)
    explain_nan(fields["value"], slices, options)
    return as_arrays(fields, axes.shape, dtypes)


def sparse_by_group(matrix: Any, groups: Groups, options: Options) -> SparseSlices:
    """A slice for each column and group, where the groups vary fastest."""
    count, columns = len(groups.sizes), math.prod(matrix.shape[1:])
    entries = matrix.tocoo().reshape(matrix.shape[0], columns)
    ranks, starts = np.full(matrix.shape[0], -1), np.cumsum(groups.sizes) - groups.sizes
    in_order = passes.list_by_group(groups.codes, count)
    ranks[in_order] = np.arange(len(in_order)) - np.repeat(starts, groups.sizes)
    used = ranks[entries.row] >= 0
    row, column = entries.row[used], entries.col[used].astype(np.int64)
    at = column * count + groups.codes[row], ranks[row]
    rows = _as_rows(entries.data[used], at, (columns * count, groups.sizes.max(initial=0)))
    return SparseSlices.of(
        rows.data, rows.indptr, np.tile(groups.sizes, columns), rows.indices, options
    )
