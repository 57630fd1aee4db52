"""The robust gradient of a linear model's loss."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smoothmean._engine.array_slices import Operands
from smoothmean._engine.axes import parse_axes
from smoothmean._engine.options import MeanOptions, Options, parse_options
from smoothmean._engine.reduction import reduce
from smoothmean._engine.sparse import canonical, column_means
from smoothmean._engine.statistics import VALUE
from smoothmean._hosts.companions import by_row, options_for_products
from smoothmean._hosts.inputs import Input
from smoothmean._hosts.lazy import is_frame
from smoothmean._util.types import Floats
from smoothmean.gradient._products import FactorLists, Products, working_dtype

# The fused kernel has to list the factors first, so fewer outputs are faster one by one.
_FEWEST_FUSED = 3


def _column_means(operands: Operands, options: Options, dtype: np.dtype[Any]) -> Floats:
    axes = parse_axes(0, operands.values.shape)
    return reduce(operands, axes, options, VALUE, {"value": dtype})["value"]


def _for_one_output(X: Any, residual: Floats, options: Options, dtype: np.dtype[Any]) -> Floats:
    if not isinstance(X, Operands):
        return column_means(X, residual.astype(np.float64, copy=False), options)
    # The kernels multiply in the product's own type, as NumPy would.
    factors = residual.astype(np.float32 if dtype == np.float32 else np.float64, order="C")
    operands = X._replace(factors=np.broadcast_to(factors[:, None], X.values.shape))
    return _column_means(operands, options, dtype)


def _of_dense(X: Operands, R: Floats, options: Options, dtype: np.dtype[Any]) -> Floats:
    # Masks and the widest floats are for the ordinary passes to read.
    unusual = X.is_masked or X.values.itemsize > 8
    if unusual or R.shape[1] < _FEWEST_FUSED:
        gradient = np.empty((X.values.shape[1], R.shape[1]), dtype)
        for j, residual in enumerate(R.T):
            gradient[:, j] = _for_one_output(X, residual, options.within(np.s_[:, j]), dtype)
        return gradient
    products = Products.of_outer(X.values, R.astype(working_dtype(dtype), copy=False), options)
    flat_options = options.map_arrays(lambda _, array: products.flatten(array))
    flat = products.fused_mean()
    for columns, samples in products.declined(flat):
        with np.errstate(over="ignore"):  # a mean beyond float32 becomes infinite
            flat[columns] = _column_means(
                Operands(samples), flat_options.within(columns), products.dtype
            )
    return products.unflatten(flat)


def _of_sparse(X: Any, R: Floats, options: Options, dtype: np.dtype[Any]) -> Floats:
    X, working = canonical(X.tocsc()), working_dtype(dtype)
    factors = FactorLists(X.indptr, X.indices[: X.nnz], np.asarray(X.data[: X.nnz], working))
    products = Products(len(R), factors, R.astype(working, copy=False), options)
    gradient = products.unflatten(products.fused_mean())
    # Forming the declined products would fill in their zeros, so they go output by output.
    declined = np.isnan(gradient)
    for j in np.flatnonzero(declined.any(axis=0)):
        features = np.flatnonzero(declined[:, j])
        some = X if len(features) == len(gradient) else X[:, features]
        gradient[features, j] = _for_one_output(some, R[:, j], options.within((features, j)), dtype)
    return gradient


def linear_gradient(X: Any, residual: ArrayLike, **options: Unpack[MeanOptions]) -> NDArray[Any]:
    """The robust mean of a linear model's per-sample gradients, without forming them.

    Parameters
    ----------
    X : array_like or scipy.sparse array, shape (n, d)
        The features. For each output, a sparse `X` costs time proportional to its non-zeros plus n
        plus d. Its implicit zeros count as values, and CSC needs no conversion.
    residual : array_like, shape (n,) or (n, m)
        The derivative of each sample's loss with respect to the model's output, or its m outputs.
        If both have labels, it is aligned with the rows of `X`.
    **options
        Those of `smoothmean.mean`. A center or a moment broadcasts to the result's shape, and is
        aligned with its labels and converted to the unit of the products.

    Returns
    -------
    ndarray, shape (d,) or (d, m)
        ``smoothmean.mean(X * residual[:, None], axis=0)``, or with m outputs
        ``smoothmean.mean(X[:, :, None] * residual[:, None, :], axis=0)``.

    Raises
    ------
    TypeError
        If `X` or `residual` does not hold real numbers, `residual` has masked values, or an option
        is unknown.
    ValueError
        If shapes, labels or units do not fit or an option is out of range, and with
        ``nan_policy="raise"`` if a product is NaN.

    Notes
    -----
    From nine rows on, the default drops a feature that is non-zero in only one or two, as it would
    outliers, and gives no warning. ``gentle=True`` keeps it. A product that overflows float32
    counts as it would in float64.

    Examples
    --------
    >>> import numpy as np
    >>> from smoothmean.gradient import linear_gradient
    >>> X = np.array([[1.0, 2.0]] * 10)
    >>> linear_gradient(X, [0.5] * 9 + [1e12])
    array([0.5, 1. ])
    >>> linear_gradient(X, [[0.5, -1.0, 0.0]] * 9 + [[1e12] * 3])
    array([[ 0.5, -1. ,  0. ],
           [ 1. , -2. ,  0. ]])
    """
    if is_frame(X):
        from smoothmean._dask.frames import computed_together

        X, residual = computed_together(X, "residual", residual)
    data = Input(X, "X")
    sparse = data.is_sparse
    features = X if sparse else data.operands()
    matrix = X if sparse else features.values
    if matrix.dtype.kind not in "biuf":
        raise TypeError(f"X must hold real numbers, got dtype {matrix.dtype}")
    if matrix.ndim != 2:
        raise ValueError(f"X must have shape (n, d), got shape {matrix.shape}")
    n, d = matrix.shape
    factors = by_row("residual", residual, data)
    if factors.shape[:1] != (n,) or factors.ndim > 2:
        raise ValueError(
            f"residual must have shape ({n},) or ({n}, m), with a row for each row of X, "
            f"got shape {factors.shape}"
        )
    dtype = np.result_type(matrix.dtype, factors.dtype)
    dtype = dtype if dtype.kind == "f" else np.dtype(np.float64)
    shape = (d, *factors.shape[1:])
    parsed = parse_options(**options_for_products(options, X, residual, shape)).broadcast_to(shape)
    parsed = parsed._replace(float32=dtype.itemsize <= 4)
    route = _for_one_output if factors.ndim == 1 else _of_sparse if sparse else _of_dense
    return route(features, factors, parsed, dtype).astype(dtype, copy=False)
