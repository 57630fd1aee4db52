"""The paper's data, and the deviations of every method on it."""

import math

import numpy as np

from bench.paper.methods import DELTA, METHODS, Moments
from bench.study import generator

FAMILIES = ("normal", "lognormal")
LEVELS = ("low", "mid", "high")
# The standard deviation of the data, or of its logarithm.
SIGMAS = {
    "normal-low": 0.5,
    "normal-mid": 5.0,
    "normal-high": 50.0,
    "lognormal-low": 1.1,
    "lognormal-mid": 1.35,
    "lognormal-high": 1.75,
}
SIZES, QUICK_SIZES = range(10, 101, 10), (10, 20, 50, 100)
RATIOS, QUICK_RATIOS = np.arange(-40, 41) / 20, np.arange(-4, 5) / 2
# What the paper's figures hold fixed while something else varies.
SHOWN_SIZE, SHOWN_RATIO = 20, 1.0


class Experiment:
    """All trials for one law and sample size. Every ratio shifts the same draws."""

    def __init__(self, data, n, trials, seed):
        rng, sigma = generator(seed, data, n), SIGMAS[data]
        if data.startswith("normal"):
            self.centered, self.variance = rng.normal(0, sigma, (trials, n)), sigma**2
        else:
            self.centered = rng.lognormal(0, sigma, (trials, n)) - math.exp(sigma**2 / 2)
            self.variance = math.expm1(sigma**2) * math.exp(sigma**2)

    def moments(self, ratio):
        return Moments((1 + ratio**2) * self.variance, self.variance)

    def deviations(self, ratio, names=METHODS):
        truth, moments = ratio * math.sqrt(self.variance), self.moments(ratio)
        rows = self.centered + truth
        return {name: np.abs(METHODS[name].estimate(rows, moments) - truth) for name in names}


def summarize(deviations):
    ordered, trials = np.sort(deviations), len(deviations)
    return {
        "mean": ordered.mean(),
        "mean_se": ordered.std(ddof=1) / math.sqrt(trials),
        "median": (ordered[(trials - 1) // 2] + ordered[trials // 2]) / 2,
        "quantile": ordered[math.ceil((1 - 2 * DELTA) * trials) - 1],
        "largest": ordered[-1],
    }


def measure(data, n, trials, seed, ratios=RATIOS):
    """A row for each ratio and method. "quantile" is at 1 − 2δ."""
    experiment = Experiment(data, n, trials, seed)

    def summaries(ratio, equivariant):
        names = [name for name in METHODS if METHODS[name].shift_equivariant == equivariant]
        return {name: summarize(d) for name, d in experiment.deviations(ratio, names).items()}

    at_any_ratio = summaries(0.0, equivariant=True)
    # Opposite ratios have one second moment, and run in turn they share its fitted tables.
    at = {ratio: summaries(ratio, equivariant=False) for ratio in sorted(ratios, key=abs)}
    return [
        {
            "ratio": ratio,
            "method": name,
            **(at_any_ratio if method.shift_equivariant else at[ratio])[name],
            "bound": method.bound(n, experiment.moments(ratio)),
        }
        for ratio in ratios
        for name, method in METHODS.items()
    ]
