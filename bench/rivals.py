"""The one table of estimators that the accuracy studies and the speed benchmarks compare.

Each entry is called as ``estimator(samples, axis)``. One that you add appears in every table.
"""

import numpy as np
from scipy import stats

from smoothmean import baselines

# The share of each tail that is trimmed or winsorized.
TAIL = 0.1


def winsorized_mean(a, axis):
    """The mean of scipy.stats.mstats.winsorize, without its Python loop over samples."""
    ordered = np.sort(a, axis)
    axis = axis or 0  # sorting along None flattens
    cut = int(TAIL * ordered.shape[axis])
    return np.clip(ordered, ordered.take([cut], axis), ordered.take([-1 - cut], axis)).mean(axis)


def huber(a, axis):
    """Huber's proposal 2, from statsmodels, or the median where it would start at scale 0."""
    from statsmodels.robust.scale import Huber

    samples = np.ravel(a) if axis is None else np.moveaxis(a, axis, -1)
    rows = samples.reshape(-1, samples.shape[-1]).astype(np.float64, copy=False)
    location = np.median(rows, axis=1)
    spread = stats.median_abs_deviation(rows, axis=1, scale="normal")
    if (live := spread > 0).any():
        # Its default of 30 iterations is too few for skewed samples.
        solve = Huber(tol=1e-6, maxiter=10_000)
        location[live] = solve(rows[live], initscale=spread[live], axis=1)[0]
    return location.reshape(samples.shape[:-1])[()]


def biweight(a, axis):
    from astropy.stats import biweight_location

    return biweight_location(a, axis=axis)


RIVALS = {
    "np.mean": np.mean,
    "np.median": np.median,
    "trim_mean": lambda a, axis: stats.trim_mean(a, TAIL, axis=axis),
    "winsorized": winsorized_mean,
    "Huber": huber,
    "biweight": biweight,
    "median of means": baselines.median_of_means,
    "Lee-Valiant": baselines.lee_valiant,
}
