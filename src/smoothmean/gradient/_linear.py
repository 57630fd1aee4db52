"""The robust gradient of a linear model's loss."""

from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smoothmean import _checks, _estimators
from smoothmean._inputs import as_data
from smoothmean._options import MeanOptions, parse_options
from smoothmean._reduction import parse_axes, reduce
from smoothmean._sparse import weighted_column_means


def linear_gradient(X: Any, residual: ArrayLike, **options: Unpack[MeanOptions]) -> NDArray[Any]:
    """``smoothmean.mean(X * residual[:, None], axis=0)``, without forming that product.

    `X` has shape (n, d), and is dense or any `scipy.sparse` format. A sparse `X` costs time
    proportional to its non-zeros plus n plus d, and its implicit zeros count as values; CSC needs
    no conversion. `residual` has shape (n,). The options are those of `smoothmean.mean`.

    The default drops a feature that is non-zero in two rows or fewer, as it would two outliers.

    >>> import numpy as np
    >>> from smoothmean.gradient import linear_gradient
    >>> X = np.array([[1.0, 2.0]] * 10)
    >>> linear_gradient(X, [0.5] * 9 + [1e12])
    array([0.5, 1. ])
    """
    parsed = parse_options(**options)
    sparse = hasattr(X, "tocsc")
    operands = None if sparse else as_data(X, in_blocks=False).operands
    matrix = X if operands is None else operands.values
    if matrix.dtype.kind not in "biufO":
        raise TypeError(f"X must hold real numbers, got dtype {matrix.dtype}")
    if matrix.ndim != 2:
        raise ValueError(f"X must have shape (n, d), got shape {matrix.shape}")
    weights = _checks.real_array("residual", residual, "real numbers").astype(
        np.float64, copy=False
    )
    if weights.shape != matrix.shape[:1]:
        raise ValueError(
            f"residual must have shape ({matrix.shape[0]},), one value for each row of X, "
            f"got shape {weights.shape}"
        )
    dtype = np.result_type(matrix.dtype, np.asarray(residual).dtype)
    dtype = dtype if dtype.kind == "f" else np.dtype(np.float64)
    parsed = parsed.broadcast_to(matrix.shape[1:])
    if operands is None:
        return weighted_column_means(X, weights, parsed).astype(dtype, copy=False)
    # The kernels multiply in the product's own type, as NumPy would.
    weights = weights.astype(np.float32 if dtype == np.float32 else np.float64, order="C")
    operands = operands._replace(weights=np.broadcast_to(weights[:, None], matrix.shape))
    axes = parse_axes(0, matrix.shape)
    return reduce(operands, axes, parsed, _estimators.values, {"value": dtype})["value"]
