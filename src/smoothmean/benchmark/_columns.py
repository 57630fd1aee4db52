"""Finds the columns in whatever the user passed, and reads each as a population."""

from collections import Counter
from collections.abc import Hashable, Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from smoothmean._hosts.adapter import adapter_of
from smoothmean._hosts.adapters.scipy import is_sparse
from smoothmean._hosts.inputs import Input
from smoothmean._hosts.lazy import computed
from smoothmean._util import checks
from smoothmean._util.types import Floats


class Population(NamedTuple):
    values: Floats  # float64, and all finite
    missing: int
    unit: Any
    is_boolean: bool

    @property
    def mean(self) -> float:
        return float(self.values.mean())


def _split(data: Any, name: Hashable | None) -> Iterator[tuple[Hashable, Any]]:
    """Each column with its name. `name` is that of `data` itself, if it is a part of something."""
    data = computed(data)
    parts: Iterable[tuple[Hashable, Any]] | None
    parts = data.items() if isinstance(data, Mapping) else adapter_of(data).columns(data)
    if parts is None:
        whole = Input(data, "data" if name is None else f"column {name!r}")
        if len(whole.shape) == 1:
            own_name = getattr(data, "name", None)  # that of a Series or a DataArray
            # A name may be pandas' NA, which cannot be compared, so its text is.
            names = (each for each in (name, own_name) if each is not None and str(each))
            yield next(names, "data"), data
            return
        if len(whole.shape) != 2:
            raise ValueError(
                f"{whole.name} must be a column, or a table or dict of columns, "
                f"got shape {whole.shape}"
            )
        parts = _columns_of_a_matrix(whole)
    for label, part in parts:
        yield from _split(part, label if name is None else f"{name}[{label}]")


def _columns_of_a_matrix(matrix: Input) -> Iterator[tuple[Hashable, Any]]:
    # A column of vectors has labels for its rows alone.
    labels = matrix.dimensions[1].labels if matrix.dimensions and not matrix.holds_vectors else None
    columns: Iterable[Any]
    if matrix.is_sparse:
        from scipy.sparse import coo_array, csc_array

        stored = csc_array(matrix.container)
        # Each is kept sparse, and is made dense only while it is read.
        columns = (coo_array(stored[:, [j]].toarray().ravel()) for j in range(matrix.shape[1]))
    else:
        operands = matrix.operands()
        hidden = np.ma.nomask if operands.hidden is None else operands.hidden
        columns = np.ma.MaskedArray(operands.values, hidden).T
    return zip(range(matrix.shape[1]) if labels is None else labels, columns, strict=True)


def find_columns(data: Any) -> dict[Hashable, Any]:
    """The containers of the columns, by name. Each is read once here, so that a bad one is found
    before a long run and not in the middle of it."""
    columns: dict[Hashable, Any] = {}
    seen: Counter[Hashable] = Counter()
    try:
        for name, column in _split(data, None):
            seen[name] += 1
            # A joined frame can have two columns of one name.
            unique = name if seen[name] == 1 else f"{name} ({seen[name]})"
            read_population(unique, column)
            columns[unique] = column
    except TypeError as error:
        # Most real frames have some text.
        raise TypeError(f"{error}; pass only the columns that hold numbers") from error
    if not columns:
        raise ValueError(f"data must have a column, got a {type(data).__name__} with none")
    return columns


def read_population(name: Hashable, column: Any) -> Population:
    given = Input(column.toarray() if is_sparse(column) else column, f"column {name!r}")
    operands = given.operands()
    values, unit = operands.values, given.unit
    if values.dtype.kind == "m":
        with checks.naming(given.name):  # months have no length in seconds
            values, unit = values / np.timedelta64(1, "s"), "s"
    if operands.hidden is not None:
        values = values[~operands.hidden]
    values = values[~np.isnan(values)].astype(np.float64)

    if not len(values):
        reason = "every value is missing" if given.shape[0] else "it is empty"
        raise ValueError(f"{given.name} has nothing to resample, as {reason}")
    if infinite := np.count_nonzero(np.isinf(values)):
        raise ValueError(
            f"{given.name} has no mean to estimate, as {infinite:,} of its values are infinite; "
            "replace them with NaN to leave them out"
        )
    return Population(values, given.shape[0] - len(values), unit, bool(given.booleans))
