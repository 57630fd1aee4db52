"""Linear models: gradient descent on all rows with each rule, and two scikit-learn estimators."""

import time
import warnings
from functools import partial

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import HuberRegressor

from bench.learning.methods import COORDINATE_RULES, Method, stepwise
from smoothmean.gradient import linear_gradient
from smoothmean.sklearn import RobustRegressor

CHECKPOINTS = (1, 2, 3, 5, 10, 20, 50, 100)

# Rounded down, so that the default of 0 is among the values.
_OUTLIERS = {"outliers": (0.5, 100)}
_ALPHA = {"alpha": (0.3, 300)}


def _descend(prepare, problem, checkpoints, rate, **settings):
    X = np.column_stack([problem.X, np.ones(len(problem.y))])
    gradient, weights = prepare(X, **settings), np.zeros(X.shape[1])

    def take_step():
        weights[:] -= rate * gradient(X @ weights - problem.y)

    return stepwise(take_step, lambda rows: rows @ weights[:-1] + weights[-1], checkpoints)


def _descent(prepare, ranges):
    """`prepare(X, **settings)` gives the gradient as a function of the residuals."""
    return Method(partial(_descend, prepare), {"rate": (0.003, 2), **ranges})


def _plain(X):
    return lambda residual: residual @ X / len(X)


def _clipped_rows(X, norm):
    limits = norm / np.linalg.norm(X, axis=1)
    return lambda residual: np.clip(residual, -limits, limits) @ X / len(X)


def _robust(X, outliers):
    return partial(linear_gradient, X, outliers=int(outliers))


def _by_coordinate(rule, X, **settings):
    return lambda residual: rule(X * residual[:, None], **settings)


def _refit(estimator, problem, checkpoints, **settings):
    for checkpoint in checkpoints:
        model = estimator(max_iter=checkpoint, **settings)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            start = time.perf_counter()
            model.fit(problem.X, problem.y)
            seconds = time.perf_counter() - start
        yield seconds, model.predict


def _robust_regressor(outliers, **settings):
    return RobustRegressor(outliers=int(outliers), **settings)


METHODS = {
    "sm.mean": _descent(_robust, _OUTLIERS),
    "RobustRegressor": Method(partial(_refit, _robust_regressor), _OUTLIERS | _ALPHA),
    "plain mean": _descent(_plain, {}),
    "norm clipping, each row": _descent(_clipped_rows, {"norm": (2, 1000)}),
    **{
        name: _descent(partial(_by_coordinate, rule), ranges)
        for name, (rule, ranges) in COORDINATE_RULES.items()
    },
    "HuberRegressor": Method(partial(_refit, HuberRegressor), {"epsilon": (1, 30)} | _ALPHA),
}
