"""The one table of intervals that the coverage study and the speed benchmarks compare.

Each entry is called as ``interval(samples, rng)``, with a sample in each row, and gives the low and
the high ends.
"""

import warnings

import numpy as np
from scipy import stats

import smoothmean as sm

CONFIDENCE = 0.95
RESAMPLES = 999


def student(samples, rng):
    return stats.ttest_1samp(samples, 0, axis=1).confidence_interval(CONFIDENCE)


def catoni(samples, rng):
    with warnings.catch_warnings(action="ignore", category=sm.ClippingWarning):
        result = sm.estimate(samples, 1, delta=(1 - CONFIDENCE) / 2, workers=1)
    return result.low, result.high


def bca(samples, rng):
    """SciPy's. Where it has no answer, as for constant values, the interval is their mean."""
    with warnings.catch_warnings(action="ignore"):
        ends = stats.bootstrap(
            (samples,),
            np.mean,
            axis=1,
            n_resamples=RESAMPLES,
            batch=max(1, 2**18 // samples.size),
            confidence_level=CONFIDENCE,
            rng=rng,
        ).confidence_interval
    return np.where(np.isnan(ends), samples.mean(axis=1), ends)


def bootstrap_t(samples, rng):
    """The rows share their resamples, which makes all the sums two products of matrices."""
    n = samples.shape[1]
    shares = rng.multinomial(n, np.full(n, 1 / n), RESAMPLES).T / n
    mean = samples.mean(axis=1)
    residuals = samples - mean[:, None]
    shifts = residuals @ shares
    variances = residuals**2 @ shares - shifts**2
    # A resample of equal values has a huge t, or 0 if the sample's values are all equal too.
    t = shifts / np.sqrt(np.maximum(variances, 1e-200))
    tails = [(1 + CONFIDENCE) / 2, (1 - CONFIDENCE) / 2]
    return mean - samples.std(axis=1) * np.quantile(t, tails, axis=1, method="weibull")


INTERVALS = {
    "sm.interval": lambda samples, rng: sm.interval(samples, 1, confidence=CONFIDENCE, workers=1),
    "sm.interval, tail": lambda samples, rng: sm.interval(
        samples, 1, confidence=CONFIDENCE, method="tail", workers=1
    ),
    "t": student,
    "sm.estimate": catoni,
    "BCa": bca,
    "bootstrap-t": bootstrap_t,
}
