"""The mean of each group of rows."""

import math
import sys
from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from smoothmean import _estimators
from smoothmean._core import passes
from smoothmean._dask import is_lazy
from smoothmean._inputs import as_data, is_instance
from smoothmean._labels import Groups, find_groups
from smoothmean._options import MeanOptions, Options, parse_options
from smoothmean._reduction import explain_nan, warn_of_short_slices
from smoothmean._results import cast_into
from smoothmean._slices import Operands, Slices
from smoothmean._types import Floats


def request_by_group(
    columns: Operands, groups: Groups, options: Options, fields: list[str], keep: int
) -> dict[str, Floats]:
    """One pass over unmasked columns, whose last axis is the rows; the groups vary fastest."""
    # NaN is skipped by the kernel and not by the reader, which would part values from labels.
    reader = Slices(
        columns, columns.values.ndim - 1, options._replace(nan_policy="propagate"), True
    )
    size = reader.size * len(groups.sizes)
    request = passes.Request(
        fields, size, keep, options.log_delta, options.outliers, options.center
    )
    return reader.native.summarize_groups(
        request, groups.codes, groups.first, len(groups.sizes), options.nan_policy == "omit"
    )


def slices_by_group(columns: Operands, groups: Groups, options: Options) -> Slices:
    """Copies each group's values together, in their order, and makes a window on them a slice."""
    positions = passes.list_by_group(groups.codes, groups.first, len(groups.sizes))
    count = math.prod(columns.values.shape[:-1])
    shape = (count, len(groups.sizes), len(positions))
    operands = columns.map(
        lambda array: np.broadcast_to(array.take(positions, -1).reshape(count, 1, shape[2]), shape)
    )
    stops = np.cumsum(groups.sizes, dtype=np.float64)
    return Slices(
        operands, 2, options, True, (np.tile(stops - groups.sizes, count), np.tile(stops, count))
    )


def _means(columns: Operands, groups: Groups, options: Options, masked: bool) -> tuple[Floats, Any]:
    """The values, and where there were none to take them from."""
    keep = passes.trimmed(options.log_delta, options.outliers, groups.sizes.max(initial=0))
    if options.closes_from_summary and keep <= passes.FEW_EXTREMES and not columns.is_masked:
        fit = request_by_group(columns, groups, options, ["value", "count"], keep)
        # Only the other path can tell whether a NaN came from the data.
        if options.nan_policy != "raise" or not np.isnan(fit["value"]).any():
            warn_of_short_slices(fit["count"], options, masked)
            return fit["value"], fit["count"] == 0
    slices = slices_by_group(columns, groups, options)
    value = _estimators.values(slices, options)["value"]
    return value, explain_nan(value, slices, options, masked)


def aligned(labels: Any, values: Any) -> Any:
    if not is_instance(labels, "pandas", "Series") or labels.index.equals(values.index):
        return labels
    if not labels.index.is_unique:
        raise ValueError("labels has another index than values, with duplicates; pass an array")
    return labels.reindex(values.index)


def _rows_last(array: NDArray[Any]) -> NDArray[Any]:
    return np.moveaxis(array, 0, -1)


def options_by_group(options: Options, shape: tuple[int, ...]) -> Options:
    """Broadcasts options against means of this shape, and puts them in the order of the slices."""
    return options.broadcast_to(shape).map_arrays(lambda _, array: _rows_last(array).ravel())


def as_means(value: Floats, shape: tuple[int, ...], dtype: np.dtype[Any]) -> NDArray[Any]:
    means = np.empty(shape, dtype)
    cast_into(_rows_last(means), value.reshape(_rows_last(means).shape))
    return means


def as_pandas(means: NDArray[Any], values: Any, keys: Any, labels: Any) -> Any:
    pandas = sys.modules["pandas"]
    index = pandas.Index(keys, name=getattr(labels, "name", None))
    if values.ndim == 1:
        return pandas.Series(means, index, name=values.name, copy=False)
    return pandas.DataFrame(means, index, values.columns, copy=False)


def group_mean(values: Any, labels: Any, **options: Unpack[MeanOptions]) -> Any:
    """`mean` of the rows that share each label.

    Parameters
    ----------
    values : array_like of shape (n,) or (n, d), or a pandas Series or DataFrame
    labels : array_like of shape (n,)
        Integers, strings, categoricals or other sortable values. Rows with a missing label are
        left out, and so are unused categories. A Series is aligned with pandas `values` by index.
    **options
        As in `mean`. `center`, `second_moment` and `variance` broadcast against the means.

    Returns
    -------
    The pair (sorted keys, means), or for pandas `values` a Series or DataFrame indexed by key.
    A Dask Series or DataFrame with Dask labels gives a lazy one.

    Examples
    --------
    >>> import smoothmean as sm
    >>> sm.group_mean([1.0, 5.0, 3.0, 7.0], ["b", "a", "b", "a"])
    (array(['a', 'b'], dtype='<U1'), array([6., 2.]))
    """
    parsed = parse_options(**options)
    if is_lazy(values) or is_lazy(labels):
        from smoothmean._dask.groups import lazy_group_mean

        return lazy_group_mean(values, labels, parsed)
    operands, dtype = as_data(values, in_blocks=False)
    if operands.values.ndim == 0:
        raise ValueError("values must have a row for each label, got a single number")
    from_pandas = is_instance(values, "pandas", "Series", "DataFrame")
    groups = find_groups(aligned(labels, values) if from_pandas else labels, len(operands.values))

    shape = (len(groups.sizes), *operands.values.shape[1:])
    parsed = options_by_group(parsed, shape)
    masked = np.ma.isMaskedArray(values)
    value, empty = _means(operands.map(_rows_last), groups, parsed, masked)

    means = as_means(value, shape, dtype)
    if from_pandas:
        return as_pandas(means, values, groups.keys, labels)
    if masked:
        mask = np.broadcast_to(empty, value.shape).reshape(_rows_last(means).shape)
        means = np.ma.MaskedArray(means, np.moveaxis(mask, -1, 0).copy())
    return np.asarray(groups.keys), means
