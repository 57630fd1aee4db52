"""Why the default takes z = L/2: the worst error over two-point laws, for each choice of z.

By equivariance such a law is a coin with P(1) = p ≤ 1/2, and an estimate depends only on the
count of ones. So the error's distribution is summed from the binomial, with no simulation.
"""

import argparse
import math
import warnings

import numpy as np
import pandas as pd
from scipy import special

import smoothmean as sm
from bench.study import markdown

N, DELTA = 2000, 0.01
SHARES = {"L/4": 1 / 4, "L/3": 1 / 3, "L/2 (the default)": 1 / 2, "2L/3": 2 / 3, "L": 1}
# The worst p lies just beside a jump of the quantile, so each grid is refined around its worst.
GRID_SIZES = (2000, 41, 41)


def estimates_by_count(n, budget):
    """The default's value for 0 to n ones, with z = `budget` in place of L/2."""
    # The value depends on δ only through z = ln(1/δ)/2.
    with warnings.catch_warnings(action="ignore", category=sm.ClippingWarning):
        return sm.mean(np.tri(n + 1, n, -1), 1, delta=math.exp(-2 * budget))


def error_quantiles(estimates, p, miss):
    """For each p, the least size of error that is exceeded with probability at most `miss`."""
    n, p = len(estimates) - 1, p[:, None]
    ones = np.arange(n + 1)
    log_choices = -math.log(n + 1) - special.betaln(ones + 1, n - ones + 1)
    chances = np.exp(log_choices + ones * np.log(p) + (n - ones) * np.log1p(-p))
    errors = np.abs(estimates - p)
    largest_first = np.argsort(-errors, axis=1)
    reached = np.take_along_axis(chances, largest_first, 1).cumsum(axis=1) > miss
    each = np.arange(len(p))
    return errors[each, largest_first[each, reached.argmax(axis=1)]]


def worst_case(estimates, delta, miss):
    """The largest quantile in units of σ·sqrt(2L/n), and the p that gives it."""
    n = len(estimates) - 1
    low, high = miss / (10 * n), 0.5
    for size in GRID_SIZES:
        p = np.geomspace(low, high, size)
        ratios = error_quantiles(estimates, p, miss) / np.sqrt(
            p * (1 - p) * -2 * math.log(delta) / n
        )
        worst = ratios.argmax()
        low, high = p[max(worst - 1, 0)], p[min(worst + 1, len(p) - 1)]
    return ratios[worst], p[worst]


def main(arguments=None):
    argparse.ArgumentParser("python -m bench.two_point", description=__doc__).parse_args(arguments)
    estimators = {
        name: estimates_by_count(N, -share * math.log(DELTA)) for name, share in SHARES.items()
    }
    estimators["sample mean"] = np.arange(N + 1) / N
    cells = pd.DataFrame(index=pd.Index(estimators, name="z"))
    for label, miss in (("1 − δ", DELTA), ("1 − 2δ", 2 * DELTA)):
        worst = [worst_case(estimates, DELTA, miss) for estimates in estimators.values()]
        cells[f"at {label}"] = [f"{ratio:.3f} (np = {N * p:.3g})" for ratio, p in worst]
    print(f"Worst quantile of |error| over σ·sqrt(2L/n), at n = {N} and δ = {DELTA}:\n")
    print(markdown(cells))


if __name__ == "__main__":
    main()
