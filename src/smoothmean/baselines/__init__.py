"""Other estimators of the mean with exponential tails, to compare with.

Each takes `a` and `axis` as `numpy.mean` does, and computes in float64. NaN makes its slice NaN,
an empty slice gives NaN and a RuntimeWarning, and constant data gives exactly its value.
"""

from smoothmean.baselines._gudermannian import gudermannian_mean
from smoothmean.baselines._lee_valiant import lee_valiant
from smoothmean.baselines._median_of_means import median_of_means

__all__ = ["gudermannian_mean", "lee_valiant", "median_of_means"]

for _public in (gudermannian_mean, lee_valiant, median_of_means):
    _public.__module__ = __name__
