"""The features in units where the fit does not depend on their offsets and scales."""

from typing import Any

import numpy as np
from scipy import sparse

from smoothmean import group_mean, mean
from smoothmean._util.types import Floats
from smoothmean._util.warn import clipping_unreported

# Rows count in full up to this many times the typical length, or less if outliers are expected.
_LONGEST_ROW = 5.0


class Design:
    """`matrix` holds the columns that vary, shifted and scaled, then ones for the intercept.

    It is sparse if the input is, and has the same values either way.
    """

    def __init__(self, X: Any, fit_intercept: bool, outliers: int) -> None:
        self.n, self._width = X.shape
        self.fit_intercept = fit_intercept
        if is_sparse(X):
            X = sparse.csc_array(X, copy=True)
            X.sum_duplicates()
        self._offsets = _offsets(X) if fit_intercept else np.zeros(self._width)
        X = _shifted(X, self._offsets)
        self._kept = np.flatnonzero(_non_zeros(X))
        X = X[:, self._kept]

        # Two steps, so that the squares neither overflow nor underflow.
        self._sizes = _mean_of_non_zeros(abs(X), outliers)
        _divide_columns(X, self._sizes)
        root_mean_squares = np.sqrt(_mean_of_non_zeros(X * X, outliers))
        _divide_columns(X, root_mean_squares)
        self._sizes *= root_mean_squares

        if fit_intercept:
            blocks: list[Any] = [X, np.ones((self.n, 1))]
            X = sparse.hstack(blocks, "csc") if is_sparse(X) else np.hstack(blocks)
        self.matrix = X
        self.non_zeros = _non_zeros(X)
        self.row_weights = _row_weights(X, outliers)

    def penalty(self, alpha: float) -> Floats:
        """The curvature that alpha·|coef|²/2 adds to each row of the coefficients, as a column."""
        curvature = np.minimum(alpha / self.n / self._sizes / self._sizes, 1e200)
        return np.append(curvature, [0.0] * self.fit_intercept)[:, None]

    def in_original_units(self, coefs: Floats) -> tuple[Floats, Floats]:
        """The coefficients, a row for each output, and the intercepts."""
        coef = np.zeros((coefs.shape[1], self._width))
        coef[:, self._kept] = coefs[: len(self._kept)].T / self._sizes
        intercept = coefs[-1] - coef @ self._offsets if self.fit_intercept else 0.0
        return coef, intercept + np.zeros(len(coef))


def is_sparse(X: Any) -> bool:
    return not isinstance(X, np.ndarray)


def _non_zeros(X: Any) -> Any:
    return X.count_nonzero(axis=0) if is_sparse(X) else np.count_nonzero(X, axis=0)


def _offsets(X: Any) -> Floats:
    """Medians. Unlike means, they leave alone every column that is mostly zeros."""
    full = np.flatnonzero(_non_zeros(X) > X.shape[0] / 2)
    offsets = np.zeros(X.shape[1])
    if len(full):
        offsets[full] = np.median(X[:, full].toarray() if is_sparse(X) else X[:, full], axis=0)
    return offsets


def _shifted(X: Any, offsets: Floats) -> Any:
    if not is_sparse(X):
        return X - offsets
    shifted = X - sparse.csc_array(np.ones((X.shape[0], 1))) @ sparse.csc_array(offsets[None])
    shifted.eliminate_zeros()
    return shifted


def _mean_of_non_zeros(X: Any, outliers: int) -> Floats:
    if X.shape[1] == 0:
        return np.empty(0)
    if not is_sparse(X):
        with clipping_unreported():
            return np.asarray(mean(X, axis=0, where=X != 0, outliers=outliers))
    columns = np.repeat(np.arange(X.shape[1]), np.diff(X.indptr))
    with clipping_unreported():
        return np.asarray(group_mean(X.data, columns, outliers=outliers)[1])


def _divide_columns(X: Any, divisors: Floats) -> None:
    if is_sparse(X):
        X.data /= np.repeat(divisors, np.diff(X.indptr))
    else:
        X /= divisors


def _row_weights(X: Any, outliers: int) -> Floats:
    """A column of weights under which a far-off row's share of the curvature fades away.

    Clipping the gradient would not do: such a row can draw the fit to where its residual is small.
    """
    squares = (X * X).sum(axis=1)
    if not np.isfinite(squares).all():
        raise ValueError("X must have no value over 1e150 times the typical size in its column")
    if not squares.any():
        return np.ones((len(squares), 1))
    # Outliers just within the limit have the same excess curvature in all, however many they are.
    excess = (_LONGEST_ROW**2 - 1) * 2 / (2 + outliers)
    with clipping_unreported():
        limit = (1 + excess) * mean(squares[squares > 0], outliers=outliers)
    return np.asarray((limit / np.maximum(squares, limit)) ** 2)[:, None]
