"""Searches for the law on which the default errs most, among those with up to three values.

By equivariance the values are 0, a and 1. With no blur, the error's distribution is summed from
the multinomial. With Normal noise added it is simulated, and the worst law found is scored again
on new draws, so that the luck of the search does not count.
"""

import argparse
import math
import warnings
from functools import partial

import numpy as np
import pandas as pd
from scipy import optimize, stats

import smoothmean as sm
from bench.study import generator, markdown

DELTA = 0.01
SIZES = (200, 500)
# a; the logarithms of the expected counts of 1 and of a; the logarithm of the blur over σ.
BOUNDS = [(-1, 1), (-5, 4), (-5, 4), (-3, 1)]
NEGLIGIBLE = 1e-7


def law(point, n):
    """The values, their chances, the mean and the standard deviation."""
    values, chances = np.array([1, point[0], 0]), np.exp(point[1:3]) / n
    chances = np.append(chances, 1 - chances.sum())
    mean = chances @ values
    return values, chances, mean, math.sqrt(chances @ (values - mean) ** 2)


def unit(n):
    return math.sqrt(-2 * math.log(DELTA) / n)


def exact_error(n, point):
    """The 1 − δ quantile of the error's size, over σ·√(2L/n)."""
    values, chances, mean, deviation = law(point, n)
    ends = stats.binom.interval(1 - NEGLIGIBLE, n, chances[:2])
    ones, others = np.mgrid[tuple(map(slice, ends[0], ends[1] + 1))].reshape(2, -1, 1)
    masses = stats.binom.pmf(ones, n, chances[0])
    masses *= stats.binom.pmf(others, n - ones, chances[1] / (1 - chances[0]))
    places = np.arange(n)
    samples = np.where(places < ones, 1, np.where(places < ones + others, values[1], 0))
    with warnings.catch_warnings(action="ignore", category=sm.ClippingWarning):
        errors = abs(sm.mean(samples, 1, delta=DELTA, workers=1) - mean)
    order = np.argsort(-errors)
    return errors[order[(masses[order, 0].cumsum() > DELTA).argmax()]] / (deviation * unit(n))


def simulated_error(n, uniforms, normals, point):
    values, chances, mean, deviation = law(point, n)
    blur = deviation * math.exp(point[3])
    samples = blur * normals + (uniforms < chances[0])
    samples += values[1] * (uniforms > 1 - chances[1])
    with warnings.catch_warnings(action="ignore", category=sm.ClippingWarning):
        errors = abs(sm.mean(samples, 1, delta=DELTA, workers=1) - mean)
    return np.quantile(errors, 1 - DELTA) / (math.hypot(deviation, blur) * unit(n))


def search(error, bounds, generations, rng):
    return optimize.differential_evolution(
        lambda point: -error(point), bounds, maxiter=generations, tol=0, polish=False, rng=rng
    ).x


def worst_laws(n, generations, trials, rng):
    def on_new_draws(count):
        return partial(simulated_error, n, rng.random((count, n)), rng.normal(size=(count, n)))

    exact = partial(exact_error, n)
    point = search(exact, BOUNDS[:3], generations, rng)
    yield "three values", point, exact(point)
    point = search(on_new_draws(trials), BOUNDS, generations // 4, rng)
    yield "with Normal noise", point, on_new_draws(20 * trials)(point)


def main(arguments=None):
    parser = argparse.ArgumentParser("python -m bench.worst_law", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="a search too short to be trusted")
    effort = (1, 100) if parser.parse_args(arguments).quick else (80, 3000)
    rows = {
        f"{name}, n = {n}": {
            "error": f"{error:.3f}",
            "a": f"{point[0]:.2f}",
            "expected counts of 1 and a": "{:.3g}, {:.3g}".format(*np.exp(point[1:3])),
        }
        for n in SIZES
        for name, point, error in worst_laws(n, *effort, generator(2019, n))
    }
    print(f"The worst 1 − δ quantile of |error| over σ·sqrt(2L/n), at δ = {DELTA}:\n")
    print(markdown(pd.DataFrame(rows).T))


if __name__ == "__main__":
    main()
