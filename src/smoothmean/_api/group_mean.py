"""The mean of each group of rows."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import NDArray

from smoothmean._engine.array_slices import Operands
from smoothmean._engine.average import refuse_other_options
from smoothmean._engine.groups import (
    Groups,
    as_means,
    averages_by_group,
    means_by_group,
    means_of_slices,
    options_by_group,
    rows_last,
)
from smoothmean._engine.options import MeanOptions, Options, parse_options
from smoothmean._engine.sparse_reduction import sparse_by_group
from smoothmean._hosts.companions import as_weights, leave_out_masked, options_for_groups
from smoothmean._hosts.inputs import Input
from smoothmean._hosts.keys import as_key_array, as_pandas
from smoothmean._hosts.labels import find_groups, key_columns
from smoothmean._hosts.lazy import paired
from smoothmean._hosts.pieces import along
from smoothmean._util.extras import is_instance
from smoothmean._util.warn import clipping_reported_once


def _of_array(
    data: Input, rows: Operands, weights: NDArray[Any] | None, groups: Groups, options: Options
) -> NDArray[Any]:
    """`rows` has all of the data, or some of its columns."""
    dtype, masked = data.result_dtype, data.masks_result
    shape = (len(groups.sizes), *rows.values.shape[1:])
    options = options_by_group(options, shape)
    if weights is None:
        value, empty = means_by_group(rows.map(rows_last), groups, options, masked)
    else:
        rows, weights = leave_out_masked(rows, weights)
        columns = rows.map(rows_last)
        value, empty = averages_by_group(columns, rows_last(weights), groups, options, masked)
        dtype = np.result_type(dtype, weights.dtype) if dtype.kind == "f" else dtype
    means = as_means(value, shape, dtype)
    if not masked:
        return means
    mask = as_means(np.broadcast_to(empty, value.shape), shape, np.dtype(bool))
    return np.ma.MaskedArray(means, mask)


def _of_input(
    data: Input, weights: NDArray[Any] | None, groups: Groups, options: Options
) -> NDArray[Any]:
    shape = (len(groups.sizes), *data.shape[1:])
    if data.is_sparse and weights is None:
        options = options_by_group(options, shape)
        value, _ = means_of_slices(sparse_by_group(data.container, groups, options), options)
        return as_means(value, shape, data.result_dtype)
    if not data.pieces or len(shape) == 1:
        return _of_array(data, data.operands(), weights, groups, options)
    parts = []
    for span in data.pieces.spans(1):
        own = weights if weights is None or weights.shape[1] == 1 else weights[:, span]
        within = options.within(along(1, span))
        parts.append(_of_array(data, Operands(data.pieces.cut(1, span)), own, groups, within))
    return np.concatenate(parts, axis=1)


def group_mean(
    values: Any, labels: Any, *, weights: Any = None, **options: Unpack[MeanOptions]
) -> Any:
    """`mean` of the rows that share each label.

    Parameters
    ----------
    values : array_like of shape (n,) or (n, ...)
        A column, a table, or any array whose first axis is the rows. Unless there are weights, it
        may be sparse.
    labels : array_like of shape (n,), or several of them
        Integers, strings, categoricals or other sortable values. Several keys are a table, a list
        of columns or a MultiIndex. A row with a missing label is left out, and so is an unused
        category. If both the labels and the values have an index, they are aligned by it.
    weights : array_like of shape (n,), or of the shape of `values`, optional
        Each group then gives what `average` gives, and only its options are accepted. A group whose
        weights are all zero is empty: it gives NaN, with a RuntimeWarning.
    **options
        As in `mean`. `center`, `second_moment` and `variance` broadcast against the means. One
        that has an index is aligned with the keys or the columns.

    Returns
    -------
    keys : ndarray of shape (groups,)
        Sorted. For several keys it is a structured array, with a field for each.
    means : ndarray of shape (groups, ...)
        If `values` is a pandas Series or DataFrame, the result is not this pair but the Series or
        DataFrame that ``values.groupby(labels).mean()`` would be. For Dask it is lazy.

    Raises
    ------
    ValueError
        If there is not one label for each row, an index cannot be aligned, an option is out of
        range, a weight is negative, infinite or NaN, or the values have NaN and `nan_policy`
        is "raise".
    TypeError
        If the values are not real numbers or timedeltas, or the labels cannot be sorted.

    Warns
    -----
    ClippingWarning
        As `mean` and `average` do. Small groups usually want ``gentle=True``.

    Notes
    -----
    Each group has its own center and scale. The default takes one pass. Other estimators,
    weights, masked values and more than 14 `outliers` first copy the values into buckets by group.

    Examples
    --------
    >>> import smoothmean as sm
    >>> sm.group_mean([1.0, 5.0, 3.0, 7.0], ["b", "a", "b", "a"])
    (array(['a', 'b'], dtype='<U1'), array([6., 2.]))
    >>> keys, means = sm.group_mean([1.0, 5.0, 3.0, 7.0], [["b", "a", "b", "a"], [0, 0, 0, 1]])
    >>> keys.tolist(), means.tolist()
    ([('a', 0), ('a', 1), ('b', 0)], [5.0, 7.0, 2.0])
    """
    if weights is not None:
        refuse_other_options(options)
    data = Input(values, "values", keep_lazy=True)
    if data.is_lazy:
        from smoothmean._dask.groups import lazy_group_mean

        return lazy_group_mean(data, labels, options, weights)
    if not data.shape:
        raise ValueError("values must have a row for each label, got a single number")

    keys = key_columns(labels, lambda column: paired("labels", column, data.has_row_labels))
    groups = find_groups(keys, data.shape[0], data.dimensions[0] if data.dimensions else None)
    shape = (len(groups.sizes), *data.shape[1:])
    parsed = parse_options(**options_for_groups(options, data, groups.keys))
    parsed = data.adapt(parsed, range(1, len(shape))).broadcast_to(shape)
    if weights is not None:
        weights = as_weights(weights, data, axis=0)
        if weights.shape not in (data.shape, data.shape[:1]):
            raise ValueError(
                f"weights must have one entry for each of the {data.shape[0]} rows, or the shape "
                f"{data.shape} of the values, got shape {weights.shape}"
            )
        weights = weights.reshape(weights.shape + (1,) * (len(shape) - weights.ndim))

    with clipping_reported_once():
        means = _of_input(data, weights, groups, parsed)
    if is_instance(values, "pandas", "Series", "DataFrame"):
        return as_pandas(means, values, groups.keys, keys[0][0])
    return as_key_array(groups.keys), means
