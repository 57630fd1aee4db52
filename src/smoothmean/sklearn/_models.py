"""The estimators: scikit-learn's conventions around the descent."""

import warnings
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy import special
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.exceptions import ConvergenceWarning
from sklearn.utils.multiclass import check_classification_targets
from sklearn.utils.validation import check_is_fitted, validate_data

from smoothmean._for_integrations import outlier_count
from smoothmean._util import checks
from smoothmean._util.types import Floats
from smoothmean.sklearn._descent import Descent, Settings
from smoothmean.sklearn._design import Design
from smoothmean.sklearn._losses import LogLoss, Loss, SquaredLoss


class _LinearModel(BaseEstimator):  # type: ignore[misc]
    coef_: Floats
    intercept_: Any

    def __init__(
        self,
        alpha: float,
        fit_intercept: bool,
        delta: float,
        outliers: float,
        max_iter: int,
        tol: float,
    ) -> None:
        self.alpha = alpha
        self.fit_intercept = fit_intercept
        self.delta = delta
        self.outliers = outliers
        self.max_iter = max_iter
        self.tol = tol

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = True
        return tags

    def __sklearn_is_fitted__(self) -> bool:
        return hasattr(self, "coef_")

    def _settings(self, n: int) -> Settings:
        checks.flag("fit_intercept", self.fit_intercept)
        return Settings(
            alpha=checks.real("alpha", self.alpha, "finite and at least 0", lambda a: a >= 0),
            delta=checks.delta(self.delta),
            outliers=int(outlier_count(checks.outliers(self.outliers), n)),
            max_iter=checks.whole("max_iter", self.max_iter, 1),
            tol=checks.real("tol", self.tol, "finite and at least 0", lambda tol: tol >= 0),
        )

    def _validated(self, X: Any, **given: Any) -> Any:
        # scikit-learn would drop the mask, and use the values under it.
        for name, data in (("X", X), ("y", given.get("y"))):
            if checks.has_mask(data):
                raise ValueError(f"{name} must have no masked or null values; drop those rows")
        return validate_data(self, X, accept_sparse=("csc", "csr"), dtype=np.float64, **given)

    def _solve(self, X: Any, loss: Loss) -> tuple[Floats, Floats]:
        settings = self._settings(X.shape[0])
        # An outlier's square may overflow, and is then clipped like any large value.
        with np.errstate(over="ignore", under="ignore"):
            design = Design(X, bool(self.fit_intercept), settings.outliers)
            descent = Descent(design, loss, settings)
            converged = descent.run()
        self.n_iter_ = descent.steps
        if not converged:
            warnings.warn(
                f"{type(self).__name__} did not reach tol={self.tol} in max_iter={self.max_iter} "
                "steps; raise max_iter, tol or alpha",
                ConvergenceWarning,
                stacklevel=3,
            )
        return design.in_original_units(descent.coefs)

    def _scores(self, X: Any) -> Floats:
        check_is_fitted(self)
        X = self._validated(X, reset=False)
        return np.asarray(X @ self.coef_.T + self.intercept_)


class RobustRegressor(RegressorMixin, _LinearModel):  # type: ignore[misc]
    """Least squares, with the mean of the rows' gradients replaced by a robust mean.

    Features may be dense or sparse, and need no centering, scaling or decorrelating.

    Parameters
    ----------
    alpha : float, default=0.0
        The L2 penalty on `coef_`, in the units of `sklearn.linear_model.Ridge`.
    fit_intercept : bool, default=True
        Whether to fit an intercept, which is never penalized.
    delta : float, default=0.01
        As in `smoothmean.mean`. A smaller value clips harder.
    outliers : int or float, default=0
        How many arbitrary rows to withstand, beyond those that the default `delta` allows: two of
        nine rows or more, one of five to eight, and none of fewer. A number between 0 and 0.5 is
        a share of the rows given to `fit`, rounded down.
    max_iter : int, default=1000
        The most steps to take before giving up with a `ConvergenceWarning`.
    tol : float, default=1e-5
        Stop once a step moves the predictions by this share of the residuals' root mean square.

    Attributes
    ----------
    coef_ : ndarray of shape (n_features,)
        The coefficients, in the features' own units.
    intercept_ : float
        The intercept, or 0 without `fit_intercept`.
    n_iter_ : int
        How many steps were taken, the pilot's included.
    n_features_in_ : int
        How many columns `X` had.
    feature_names_in_ : ndarray of shape (n_features,)
        Their names, if all were strings.

    Raises
    ------
    TypeError, ValueError
        From `fit`, if a parameter is not as described.

    Notes
    -----
    A pilot fit of Huber's loss comes first, and its residuals fix a second moment for each
    coordinate. With r the residuals at w, the coefficients then solve:

        linear_gradient(X, r, second_moment) + (alpha/n)·w + spring·(w − pilot) = 0

    The weak spring gives this a root when features are collinear. Rows more than five times the
    typical length are down-weighted. Skewed noise biases the intercept toward the bulk.

    References
    ----------
    M. J. Holland (2019), Distribution-robust mean estimation via smoothed random perturbations.

    Examples
    --------
    >>> import numpy as np
    >>> from smoothmean.sklearn import RobustRegressor
    >>> X = np.arange(50.0)[:, None]
    >>> y = 2 * X[:, 0] + 1
    >>> y[7] = 1e9
    >>> RobustRegressor().fit(X, y).predict([[100.0]]).round(3)
    array([201.])
    """

    def __init__(
        self,
        alpha: float = 0.0,
        *,
        fit_intercept: bool = True,
        delta: float = 0.01,
        outliers: float = 0,
        max_iter: int = 1000,
        tol: float = 1e-5,
    ) -> None:
        super().__init__(alpha, fit_intercept, delta, outliers, max_iter, tol)

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Fits the coefficients and the intercept.

        Parameters
        ----------
        X : array_like or sparse array of shape (n_samples, n_features)
            The features.
        y : array_like of shape (n_samples,)
            The targets.

        Returns
        -------
        RobustRegressor
            This model, fitted.

        Raises
        ------
        TypeError, ValueError
            If a parameter is invalid, the shapes disagree, a value is masked or is not a finite
            number, or a feature is over 1e150 times the typical size in its column.

        Warns
        -----
        ConvergenceWarning
            If `max_iter` steps did not reach `tol`.
        """
        X, y = self._validated(X, y=y, y_numeric=True)
        targets = checks.real_array("y", y, "real numbers").astype(np.float64)
        offset = np.median(targets) if self.fit_intercept else 0.0
        targets -= offset
        # The lower median, as the mean of the middle two could be half an outlier.
        sizes = np.abs(targets[targets != 0])
        unit = np.quantile(sizes, 0.5, method="lower") if len(sizes) else 1.0
        with np.errstate(over="ignore"):
            targets = np.clip(targets / unit, -1e100, 1e100)
        coef, intercept = self._solve(X, SquaredLoss(targets))
        self.coef_, self.intercept_ = unit * coef[0], float(unit * intercept[0] + offset)
        return self

    def predict(self, X: Any) -> Floats:
        """The predicted target of each row.

        Parameters
        ----------
        X : array_like or sparse array of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples,)
            ``X @ coef_ + intercept_``.

        Raises
        ------
        NotFittedError, ValueError
            Before `fit`, or if `X` is not finite or has other features than it had there.
        """
        return self._scores(X)


class RobustClassifier(ClassifierMixin, _LinearModel):  # type: ignore[misc]
    """Logistic regression, with the mean of the rows' gradients replaced by a robust mean.

    More than two classes share one softmax. It withstands wild feature values; a wrong label on
    an ordinary row counts as it does in logistic regression.

    Parameters
    ----------
    alpha : float, default=1.0
        The L2 penalty on `coef_`: 1/C of `sklearn.linear_model.LogisticRegression`.
    fit_intercept, delta, outliers, max_iter
        As in `RobustRegressor`.
    tol : float, default=1e-5
        Stop once a step would lower the mean log loss by about ``tol**2 / 2``.

    Attributes
    ----------
    classes_ : ndarray of shape (n_classes,)
        The labels, sorted.
    coef_ : ndarray of shape (n_classes, n_features)
        A row of coefficients for each class. For two classes, only the second has one.
    intercept_ : ndarray of shape (n_classes,)
        An intercept for each row of `coef_`.
    n_iter_, n_features_in_, feature_names_in_
        As in `RobustRegressor`.

    Raises
    ------
    TypeError, ValueError
        From `fit`, if a parameter is not as described.

    Notes
    -----
    The fit solves the equation of `RobustRegressor`. A row's residual is its predicted
    probability of a class, less 1 if that is its label.

    References
    ----------
    M. J. Holland (2019), Distribution-robust mean estimation via smoothed random perturbations.

    Examples
    --------
    >>> import numpy as np
    >>> from smoothmean.sklearn import RobustClassifier
    >>> X = np.linspace(-1, 1, 50)[:, None]
    >>> y = np.where(X[:, 0] > 0, "high", "low")
    >>> X[0] = 1e9
    >>> RobustClassifier().fit(X, y).predict([[-0.5], [0.5]]).tolist()
    ['low', 'high']
    """

    def __init__(
        self,
        alpha: float = 1.0,
        *,
        fit_intercept: bool = True,
        delta: float = 0.01,
        outliers: float = 0,
        max_iter: int = 1000,
        tol: float = 1e-5,
    ) -> None:
        super().__init__(alpha, fit_intercept, delta, outliers, max_iter, tol)

    def fit(self, X: Any, y: ArrayLike) -> Self:
        """Fits the coefficients and the intercepts.

        Parameters
        ----------
        X : array_like or sparse array of shape (n_samples, n_features)
            The features.
        y : array_like of shape (n_samples,)
            The labels.

        Returns
        -------
        RobustClassifier
            This model, fitted.

        Raises
        ------
        TypeError, ValueError
            As `RobustRegressor.fit` does, and if `y` is continuous or has only one class.

        Warns
        -----
        ConvergenceWarning
            If `max_iter` steps did not reach `tol`.
        """
        X, y = self._validated(X, y=y)
        check_classification_targets(y)
        classes, labels = np.unique(y, return_inverse=True)
        if len(classes) < 2:
            raise ValueError(f"y must hold at least 2 classes, got 1 class: {classes.tolist()}")
        coef, intercept = self._solve(X, LogLoss(labels, len(classes)))
        if len(classes) > 2:
            # Softmax ignores what all classes share, and the penalty is least without it.
            coef, intercept = coef - coef.mean(axis=0), intercept - intercept.mean()
        self.classes_, self.coef_, self.intercept_ = classes, coef, intercept
        return self

    def decision_function(self, X: Any) -> Floats:
        """A score for each row and class.

        Parameters
        ----------
        X : array_like or sparse array of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            For two classes, only the log odds of the second, of shape (n_samples,).

        Raises
        ------
        NotFittedError, ValueError
            Before `fit`, or if `X` is not finite or has other features than it had there.
        """
        scores = self._scores(X)
        return scores[:, 0] if scores.shape[1] == 1 else scores

    def predict(self, X: Any) -> NDArray[Any]:
        """The likeliest class of each row.

        Parameters
        ----------
        X : array_like or sparse array of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples,)
            Labels from `classes_`.

        Raises
        ------
        NotFittedError, ValueError
            Before `fit`, or if `X` is not finite or has other features than it had there.
        """
        likeliest = self._class_scores(X).argmax(axis=1)
        return np.asarray(self.classes_[likeliest])

    def predict_proba(self, X: Any) -> Floats:
        """A probability for each row and class.

        Parameters
        ----------
        X : array_like or sparse array of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            The columns follow `classes_`, and each row sums to 1.

        Raises
        ------
        NotFittedError, ValueError
            Before `fit`, or if `X` is not finite or has other features than it had there.
        """
        return special.softmax(self._class_scores(X), axis=1)

    def predict_log_proba(self, X: Any) -> Floats:
        """The logarithm of `predict_proba`.

        Parameters
        ----------
        X : array_like or sparse array of shape (n_samples, n_features)
            The features.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            Finite even where the probability underflows.

        Raises
        ------
        NotFittedError, ValueError
            Before `fit`, or if `X` is not finite or has other features than it had there.
        """
        return special.log_softmax(self._class_scores(X), axis=1)

    def _class_scores(self, X: Any) -> Floats:
        scores = self._scores(X)
        return np.hstack([np.zeros_like(scores), scores]) if scores.shape[1] == 1 else scores
