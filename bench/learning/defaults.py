"""The coefficient error of estimators at their default settings, over that of least squares."""

import warnings

import numpy as np
from sklearn.exceptions import ConvergenceWarning
from sklearn.linear_model import HuberRegressor, LinearRegression

from bench.learning.tasks import FEATURES, ROWS, centered
from bench.study import generator
from smoothmean.sklearn import RobustRegressor

ESTIMATORS = {"RobustRegressor": RobustRegressor, "HuberRegressor": HuberRegressor}

# The laws of the features and of the noise.
CASES = [
    ("normal", "normal"),
    ("normal", "lognormal"),
    ("student", "normal"),
    ("student", "student"),
]


def _squared_errors(features, noise, rng):
    X, coef = centered(features)(rng, (ROWS, FEATURES)), rng.normal(size=FEATURES)
    y = X @ coef + centered(noise)(rng, ROWS)
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        fits = [model().fit(X, y) for model in (LinearRegression, *ESTIMATORS.values())]
    return [np.sum((fit.coef_ - coef) ** 2) for fit in fits]


def ratios(trials, seed):
    """Of the medians over trials. The intercept is fitted but not counted."""
    rows = {}
    for features, noise in CASES:
        rng = generator(seed, "defaults", features, noise)
        medians = np.median([_squared_errors(features, noise, rng) for _ in range(trials)], axis=0)
        rows[f"{features}, {noise}"] = dict(zip(ESTIMATORS, medians[1:] / medians[0], strict=True))
    return rows
