"""The door: each call reads its data once, here, and passes the `Input` down."""

import math
from collections.abc import Iterable, Iterator
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._engine.array_slices import Operands
from smoothmean._engine.axes import Axes, parse_axes
from smoothmean._engine.options import Options
from smoothmean._hosts.adapter import adapter_of
from smoothmean._hosts.adapters.scipy import SparseArray
from smoothmean._hosts.alignment import aligned
from smoothmean._hosts.contents import (
    Dimensions,
    Mask,
    is_small_type,
    mean_dtype,
    not_numbers,
    renamed,
)
from smoothmean._hosts.lazy import as_declared, is_lazy, paired
from smoothmean._hosts.objects import is_null
from smoothmean._hosts.pieces import PIECE, Pieces
from smoothmean._util import checks
from smoothmean._util.types import Axis, Floats


class Input:
    """An argument that holds data. Errors about it call it `name`.

    Most data is converted to an array at once, if it is not one already. Three kinds are only
    described: sparse data; large data that would be copied, which has `pieces`; and, with
    `keep_lazy`, Dask data, whose shape has NaN for each unknown length.
    """

    shape: tuple[int, ...]
    result_dtype: np.dtype[Any]  # what np.mean would return

    def __init__(self, a: Any, name: str = "a", keep_lazy: bool = False) -> None:
        if a is None:
            raise TypeError(checks.must_be(name, "real numbers or timedeltas", a))
        self.container, self.name, self.adapter = a, name, adapter_of(a)
        self.is_lazy = keep_lazy and is_lazy(a)
        self.is_sparse = isinstance(self.adapter, SparseArray)
        self.masks_result = isinstance(a, np.ma.MaskedArray)  # where a slice is empty
        self.pieces: Pieces | None = None
        self._whole: Operands | None = None
        if self.is_lazy:
            self.shape, sample = as_declared(a)
            declared = Input(sample, name)
            self.result_dtype, self.masks_result = declared.result_dtype, declared.masks_result
        elif self.is_sparse:
            if a.dtype.kind not in "biuf":
                raise renamed(not_numbers(a.dtype), name)
            self.shape, self.result_dtype = a.shape, mean_dtype(a.dtype)
        elif (pieces := self._ask(self.adapter.pieces)) is not None:
            self.pieces = pieces._replace(name=name)
            self.shape, self.result_dtype = pieces.shape, pieces.result_dtype
        else:
            self._convert()

    def _ask(self, question: Any) -> Any:
        try:
            return question(self.container)
        except (TypeError, ValueError) as error:
            raise renamed(error, self.name) from error.__cause__

    def _convert(self) -> Operands:
        values, hidden, self.unit = self._ask(self.adapter.numbers)
        self.shape, self.result_dtype = values.shape, mean_dtype(values.dtype)
        # np.mean divides a masked sum by an integer count, which widens float32.
        if self.masks_result and hidden is not None and self.result_dtype == np.float32:
            self.result_dtype = np.dtype(np.float64)
        if is_small_type(values.dtype):
            values = values.astype(np.float32)
        self._whole = Operands(values, hidden=hidden)
        return self._whole

    @cached_property
    def unit(self) -> Any:
        return self._ask(self.adapter.unit)

    @cached_property
    def dimensions(self) -> Dimensions | None:
        return self.adapter.dimensions(self.container)

    @property
    def has_row_labels(self) -> bool:
        return any(rows.labels is not None for rows in (self.dimensions or ())[:1])

    @property
    def holds_vectors(self) -> bool:
        """Whether it is a column of vectors. That has one axis, and its mean is a vector."""
        is_table = len(self.shape) > 1 and not self.is_lazy
        return is_table and self.adapter.holds_vectors(self.container)

    @cached_property
    def booleans(self) -> bool | Floats:
        """Whether the values are booleans. For a frame it may be 1 or 0 for each column."""
        if self.is_sparse:
            return bool(self.container.dtype == bool)
        if self._whole is not None and self._whole.values.dtype == bool:
            return True
        return self.adapter.holds_booleans(self.container)

    def adapt(self, options: Options, kept: Iterable[int]) -> Options:
        """The options for a user's call on this data, whose `kept` axes are not reduced."""
        booleans = self.booleans
        if isinstance(booleans, np.ndarray) and tuple(kept) != (1,):
            booleans = False  # each slice mixes booleans with numbers
        # A masked array of float32 has a result of float64.
        dtype = self.result_dtype if self._whole is None else self._whole.values.dtype
        is_narrow = is_small_type(dtype) or (dtype.kind == "f" and dtype.itemsize <= 4)
        return options.for_data(booleans, is_narrow)

    def axes(self, axis: Axis) -> Axes:
        if self.holds_vectors:
            axis = parse_axes(axis, self.shape[:1]).reduced
        return parse_axes(axis, self.shape)

    def flags(self, where: Any) -> Mask | None:
        """`where` in the shape of the data, or None if it leaves nothing out."""
        if where is True:
            return None
        mask = as_flags(where, self)
        if mask.ndim == 1 and self.holds_vectors:
            mask = mask.reshape(-1, *[1] * (len(self.shape) - 1))
        try:
            return np.broadcast_to(mask, self.shape)
        except ValueError:
            raise ValueError(
                f"where must broadcast to the shape {self.shape} of {self.name}, "
                f"got shape {mask.shape}"
            ) from None

    def operands(self, where: Any = True, in_blocks: bool = False) -> Operands:
        """All the values. With `in_blocks`, a long column of reals is converted as it is read."""
        if in_blocks and self.pieces and len(self.shape) == 1 and self.result_dtype.kind != "m":
            operands = self.pieces.flattened(0)
        else:
            operands = self._whole or self._convert()
        return operands if where is True else operands._replace(where=self.flags(where))

    def row_blocks(self) -> Iterator[Operands]:
        """The rows in dense blocks, which are as few as can be without copying much at once."""
        if self.is_sparse:
            rows = self.container.tocsr() if len(self.shape) == 2 else self.container.tocoo()
            step = max(PIECE // max(math.prod(self.shape[1:]), 1), 1)
            for start in range(0, max(self.shape[0], 1), step):
                yield Operands(rows[start : start + step].toarray())
        elif self.pieces:
            yield from (Operands(self.pieces.cut(0, span)) for span in self.pieces.spans(0))
        else:
            yield self.operands()

    def wrap(self, field: NDArray[Any], kept: tuple[int, ...], empty: Mask | None = None) -> Any:
        """A result of a reduction, in the container that np.mean would give. `empty` masks it."""
        if empty is not None:
            field = np.ma.MaskedArray(field, empty)
        return field[()] if field.ndim == 0 else self.adapter.reduced(field, self.container, kept)

    def like(self, result: NDArray[Any], hidden: Mask | None = None) -> Any:
        """A result of the data's shape, in its container; see `Adapter.like`."""
        return self.adapter.like(result, self.container, hidden)


def as_flags(where: Any, data: Input | None = None) -> Mask:
    """`where`, aligned with the data but not broadcast. A null or masked flag is False."""
    if type(where) is np.ndarray and where.dtype == bool:
        return where
    where = paired("where", where, data is None or data.has_row_labels)
    adapter = adapter_of(where)
    try:
        flags, missing, _ = adapter.read(where)
    except (TypeError, ValueError) as error:
        raise type(error)(checks.must_be("where", "an array of booleans", where)) from error
    if flags.dtype == object and all(type(x) in (bool, np.bool_) or is_null(x) for x in flags.flat):
        trues = (x is True or x is np.True_ for x in flags.flat)
        flags = np.fromiter(trues, bool, flags.size).reshape(flags.shape)
    # As in NumPy, integers pass in a list but not in an array.
    if flags.dtype.kind not in ("b" if isinstance(where, np.ndarray) else "biu"):
        raise TypeError(f"where must hold booleans, got dtype {flags.dtype}")
    flags = flags.astype(bool, copy=False)
    if missing is not None:
        flags = np.asarray(flags & ~missing)
    target = None if data is None else data.dimensions
    result: Mask = aligned("where", flags, adapter.dimensions(where), target)
    return result
