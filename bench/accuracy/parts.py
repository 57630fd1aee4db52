"""The parts of the study: which estimators meet which populations."""

from functools import partial
from typing import NamedTuple

import numpy as np

import smoothmean as sm
from bench.accuracy import weighted
from bench.populations import POPULATIONS, Law, batches, contaminated
from bench.rivals import RIVALS
from smoothmean.benchmark import _errors
from smoothmean.benchmark._estimators import BUILT_IN


class Part(NamedTuple):
    populations: dict
    estimators: dict  # each is called as estimator(samples, axis)
    baseline: str

    def measure(self, data, n, trials, seed):
        samples = batches(data, n, trials, seed, self.populations)
        truth, where = self.populations[data].mean, f"samples of {n:,} from {data}"
        return _errors.measure(samples, truth, self.estimators, where, self.baseline)


def wrong_unit(rng, shape):
    """Log-normal values with σ = 1, of which 1% are 1,000 times too large."""
    return rng.lognormal(size=shape) * np.where(rng.random(shape) < 0.01, 1000, 1)


def with_shares(*shares):
    return {f"sm.mean, outliers {share:.0%}": partial(sm.mean, outliers=share) for share in shares}


# The target is the mean of the clean values.
CONTAMINATED = {
    "normal-0.5-bad": Law(partial(contaminated, share=0.005), 0.0),
    "normal-2-bad": Law(contaminated, 0.0),
    "normal-10-bad": Law(partial(contaminated, share=0.1), 0.0),
    "lognormal-1-bad": Law(wrong_unit, np.exp(0.5)),
}


def parts():
    """Clean, contaminated and weighted data. Every rival has a place in each."""
    return (
        Part(POPULATIONS, BUILT_IN | with_shares(0.05) | RIVALS, "np.mean"),
        Part(CONTAMINATED, BUILT_IN | with_shares(0.01, 0.05, 0.2) | RIVALS, "np.mean"),
        Part(weighted.POPULATIONS, weighted.estimators(RIVALS), "np.average"),
    )
