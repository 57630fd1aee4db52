"""The weighted cases: sm.average beside np.average, and beside the usual caps on weights."""

import math
from functools import partial

import numpy as np
from scipy import stats

import smoothmean as sm
from bench.populations import Law
from smoothmean.benchmark._estimators import along


def survey(rng, shape):
    """Log-normal incomes and design weights, with a correlation of 0.3 between their logarithms."""
    shared = rng.normal(size=shape)
    return np.exp(0.3 * shared + math.sqrt(0.91) * rng.normal(size=shape)), np.exp(shared)


def symmetric_survey(rng, shape):
    """Normal answers, so that only the weights are heavy-tailed."""
    return rng.normal(size=shape), rng.lognormal(0, 1.5, shape)


def importance(target, statistic, rng, shape):
    """Standard Normal draws, weighted to stand for draws from the target."""
    z = rng.normal(size=shape)
    return statistic(z), np.exp(target.logpdf(z) - stats.norm.logpdf(z))


def revenue_per_visit(rng, shape):
    """Users with a heavy-tailed number of visits, a fifth of whom spend."""
    visits = np.ceil(rng.lognormal(0.5, 1, shape))
    return rng.lognormal(0, 1.5, shape) * (rng.random(shape) < 0.2), visits


def _law(draw, mean):
    """Its samples have a last axis for the value and the weight. `mean` is E(wx) / E(w)."""
    return Law(lambda rng, shape: np.stack(draw(rng, shape), -1), mean)


POPULATIONS = {
    "survey": _law(survey, math.exp(0.8)),
    "survey-symmetric": _law(symmetric_survey, 0.0),
    "importance-wider": _law(partial(importance, stats.norm(0, 1.35), np.square), 1.35**2),
    "importance-shifted": _law(partial(importance, stats.norm(1.5), np.positive), 1.5),
    "revenue-per-visit": _law(revenue_per_visit, 0.2 * math.exp(1.5**2 / 2)),
}


def capped_at_quantile(values, axis, weights):
    cap = np.quantile(weights, 0.99, axis, keepdims=True)
    return np.average(values, axis, np.minimum(weights, cap))


def capped_at_root_n(values, axis, weights):
    cap = math.sqrt(weights.shape[axis]) * weights.mean(axis, keepdims=True)
    return np.average(values, axis, np.minimum(weights, cap))


def ratio_of_means(mean, values, axis, weights):
    """How any estimator of a mean can take weights. For np.mean, this is np.average."""
    estimate = along(axis, mean)
    return estimate(values * weights) / estimate(weights)


def _of_pairs(average):
    return lambda pairs, axis: average(pairs[..., 0], axis, pairs[..., 1])


def estimators(rivals):
    """Each takes samples that have a last axis for the value and the weight."""
    averages = {
        "np.average": np.average,
        "sm.average": sm.average,
        "gentle": partial(sm.average, gentle=True),
        "99% cap": capped_at_quantile,
        "√n cap": capped_at_root_n,
    }
    for name, mean in rivals.items():
        if mean is not np.mean:
            averages[name] = partial(ratio_of_means, mean)
    return {name: _of_pairs(average) for name, average in averages.items()}
