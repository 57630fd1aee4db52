"""``python -m bench.speed.cliffs`` looks for calls that are far slower than the plain operation.

It crosses every public function that reads data with a few shapes, types, layouts and options, and
prints the worst ratios at the usual size. It then measures each function's worst cases at ten times
that size, where a ratio that grows shows a cost that grows faster than the job.

A last search varies the values: huge and tiny magnitudes, markers for no data, and steep series.
Each call is there compared with itself on ordinary values.
"""

import argparse
import itertools
import math
import sys
import warnings
from functools import partial
from typing import NamedTuple

import numpy as np

import smoothmean as sm
from bench.speed.memory import extra_megabytes
from smoothmean import baselines
from smoothmean.benchmark._clock import SLOW, seconds_per_call
from smoothmean.gradient import Aggregator, combine, linear_gradient

# A ratio above this is a cliff.
CLIFF = 15
SHOWN = 20

# Each gives the shape of a matrix of this many values. Samples are its columns.
SHAPES = {
    "one sample": lambda size: (size, 1),
    "n = 8": lambda size: (8, size // 8),
    "n = 100": lambda size: (100, size // 100),
    "100 samples": lambda size: (size // 100, 100),
}
STORAGE = {
    "float32": lambda x: x.astype(np.float32),
    "float64, Fortran order": np.asfortranarray,
    "int32, strided": lambda x: np.repeat(1000 * x, 2, axis=1).astype(np.int32)[:, ::2],
}


def times(factor):
    return lambda x: factor * x


def marked(marker, share):
    return lambda x: np.where(np.random.default_rng(3).random(x.shape) < share, marker, x)


def geometric(first, last):
    """Down each column, and so through each window and each batch."""
    return lambda x: np.geomspace(first, last, len(x))[:, None] * (1 + np.abs(x))


# Each makes a float64 matrix from one of ordinary values. The core changes its unit at 2^±200 and
# 2^±600, and its vectors give up a little sooner, near 1e57 and 1e-57.
VALUES = {
    **{f"times {x:.0e}": times(x) for x in (1e-310, 1e-180, 1e-60, 1e57, 1e180, 1e300)},
    "an offset of 1e15": lambda x: x + 1e15,
    "1% at -9999": marked(-9999, 0.01),
    "1% at float32's least": marked(float(np.finfo(np.float32).min), 0.01),
    "1% at float64's least": marked(np.finfo(float).min, 0.01),
    # About as many as the calls with `outliers` withstand, so that some samples are swept away.
    "20% at float64's least": marked(np.finfo(float).min, 0.2),
    "99% at float64's least": marked(np.finfo(float).min, 0.99),
    "1% at infinity": marked(np.inf, 0.01),
    "90% at 0": marked(0, 0.9),
    "steep growth": geometric(1e-300, 1e300),
    "steep decay": geometric(1e300, 1e-300),
}


def some_left_out(x):
    """True for nine values in ten, in the layout of x."""
    flags = np.empty_like(x, bool)
    flags[...] = np.random.default_rng(1).random(x.shape, np.float32) > 0.1
    return flags


def with_nan(x):
    return np.where(some_left_out(x), x, np.float32(np.nan))


def weights_for(x):
    """They grow with the values, but stay ordinary where those do not."""
    return np.minimum(np.abs(x), 10**6) + 1


def of_mean(**options):
    return lambda x: (partial(sm.mean, x, 0, workers=1, **options), partial(np.mean, x, 0))


def of_rival(function):
    return lambda x: (partial(function, x, 0), partial(np.mean, x, 0))


def of_where(x):
    flags = some_left_out(x)
    return partial(sm.mean, x, 0, where=flags, workers=1), partial(np.mean, x, 0, where=flags)


def of_nanmean(x, **options):
    x = with_nan(x)
    return partial(sm.nanmean, x, 0, workers=1, **options), partial(np.nanmean, x, 0)


def of_average(x, zeros=False, **options):
    weights = weights_for(x) * (some_left_out(x) if zeros else 1)
    ours = partial(sm.average, x, 0, weights, workers=1, **options)
    return ours, partial(np.average, x, 0, weights)


def beside_deviation(function, **options):
    """The plain interval needs a mean and a standard deviation."""
    return lambda x: (
        partial(function, x, 0, workers=1, **options),
        lambda: (x.mean(0), x.std(0)),
    )


def of_soft_clip(x):
    def plain():
        center, spread = x.mean(0), 3 * x.std(0)
        return np.clip(x, center - spread, center + spread)

    return partial(sm.soft_clip, x, 0, workers=1), plain


def of_groups(x, weighted=False, **options):
    import pandas as pd

    values = x.ravel("K")
    labels = np.random.default_rng(1).integers(x.shape[1], size=x.size)
    weights = weights_for(values) if weighted else None
    ours = partial(sm.group_mean, values, labels, weights=weights, workers=1, **options)
    return ours, lambda: pd.Series(values).groupby(labels).mean()


def of_rolling(x, **options):
    """A window is a quarter of its series."""
    import pandas as pd

    window = len(x) // 4
    ours = partial(sm.rolling_mean, x, window, 0, workers=1, **options)
    return ours, lambda: pd.Series(x.ravel("K")).rolling(window).mean().to_numpy()


def of_summary(x, **options):
    batches = np.array_split(x, min(len(x), 100))

    def ours():
        summary = sm.Summary(x.shape[1], **options)
        for batch in batches:
            summary.update(batch)
        return summary.mean()

    return ours, lambda: sum(batch.sum(0, np.float64) for batch in batches) / len(x)


def of_compare(x, covariates=False):
    from scipy import stats

    arms = np.array_split(x.ravel("K"), 2)
    before = [np.roll(arm, 1) for arm in arms] if covariates else None
    ours = partial(sm.compare, *arms, covariates=before, workers=1)
    return ours, partial(stats.ttest_ind, *arms, equal_var=False)


def of_linear_gradient(x, **options):
    residual = x[:, 0] / np.float32(2)
    ours = partial(linear_gradient, x, residual, workers=1, **options)
    return ours, lambda: (x * residual[:, None]).mean(0)


def of_aggregator(x):
    return partial(Aggregator(workers=1).step, x), partial(np.mean, x, 0)


def of_combine(x, **options):
    senders = min(len(x), 100)
    updates = list(np.array_split(x[: len(x) // senders * senders], senders))
    return partial(combine, updates, **options), lambda: sum(updates) / len(updates)


def of_torch(x, **options):
    import torch

    from smoothmean.torch import mean

    torch.set_num_threads(1)
    tensor = torch.from_numpy(x if x.dtype.kind == "f" else x.astype("f4")).requires_grad_()

    def with_backward(function, **options):
        return torch.autograd.grad(function(tensor, 0, **options).sum(), tensor)[0]

    return partial(with_backward, mean, **options), partial(with_backward, torch.mean)


def of_psi(x, noise=None):
    ours = partial(sm.psi, x) if noise is None else partial(sm.expected_psi, x, 0.5, noise)
    return ours, partial(np.tanh, x, dtype=np.float64)


# Each takes the matrix, and gives our call and the plain one.
CALLS = {
    "mean": of_mean(),
    "mean, outliers=8": of_mean(outliers=8),
    "mean, outliers=0.2": of_mean(outliers=0.2),
    "mean, gentle": of_mean(gentle=True),
    "mean, gentle, outliers=0.2": of_mean(gentle=True, outliers=0.2),
    "mean, mult_g": of_mean(noise="mult_g"),
    "mean, add_w": of_mean(noise="add_w"),
    "mean, second_moment": of_mean(second_moment=3.0),
    "mean, variance": of_mean(variance=3.0),
    "mean, split": of_mean(center="split"),
    "mean, where": of_where,
    "nanmean": of_nanmean,
    "nanmean, outliers=0.2": partial(of_nanmean, outliers=0.2),
    "average": of_average,
    "average, zero weights": partial(of_average, zeros=True),
    "average, outliers=0.2": partial(of_average, outliers=0.2),
    "average, gentle": partial(of_average, gentle=True),
    "estimate": beside_deviation(sm.estimate),
    "estimate, mult_g": beside_deviation(sm.estimate, noise="mult_g"),
    "interval": beside_deviation(sm.interval),
    "interval, tail": beside_deviation(sm.interval, method="tail"),
    "soft_clip": of_soft_clip,
    "group_mean": of_groups,
    "group_mean, outliers=0.2": partial(of_groups, outliers=0.2),
    "group_mean, weights": partial(of_groups, weighted=True),
    "group_mean, gentle": partial(of_groups, gentle=True),
    "rolling_mean": of_rolling,
    "rolling_mean, outliers=0.2": partial(of_rolling, outliers=0.2),
    "rolling_mean, gentle": partial(of_rolling, gentle=True),
    "rolling_mean, gentle, outliers=0.2": partial(of_rolling, gentle=True, outliers=0.2),
    "Summary": of_summary,
    "Summary, outliers=20": partial(of_summary, outliers=20),
    "compare": of_compare,
    "compare, covariates": partial(of_compare, covariates=True),
    "linear_gradient": of_linear_gradient,
    "linear_gradient, outliers=0.2": partial(of_linear_gradient, outliers=0.2),
    "Aggregator": of_aggregator,
    "combine": of_combine,
    "combine, per_coordinate": partial(of_combine, per_coordinate=True),
    "torch.mean, backward": of_torch,
    "torch.mean, backward, outliers=0.2": partial(of_torch, outliers=0.2),
    "median_of_means": of_rival(baselines.median_of_means),
    "lee_valiant": of_rival(baselines.lee_valiant),
    "gudermannian_mean": of_rival(baselines.gudermannian_mean),
    "psi": of_psi,
    "expected_psi": partial(of_psi, noise="mult_g"),
}
# The shape makes no difference to these.
FLAT = ("compare", "psi", "expected_psi")


class Row(NamedTuple):
    ratio: float
    memory: float  # at its peak, beyond the result, over the size of the data
    case: tuple[str, str, str]


def least_seconds(function):
    """Even a slow call is repeated, as its first time may be spent on an import."""
    first = seconds_per_call(function)
    return min(first, *(seconds_per_call(function) for _ in range(1 if first > SLOW else 2)))


def measure_storage(cases, size):
    draws = np.random.default_rng(2019).standard_t(3, size)
    for (shape, storage), calls in itertools.groupby(sorted(cases), lambda case: case[:2]):
        extents = SHAPES[shape](size)
        x = STORAGE[storage](draws[: math.prod(extents)].reshape(extents))
        for case in calls:
            ours, plain = CALLS[case[2]](x)
            ratio = least_seconds(ours) / least_seconds(plain)
            extra = extra_megabytes(ours) if sys.platform == "linux" else math.nan
            yield Row(ratio, max(extra, 0) * 1e6 / x.nbytes, case)


def measure_values(cases, size):
    """Each ratio is over the same call's time on ordinary values. Memory is not measured."""
    draws = np.random.default_rng(2019).standard_t(3, size)
    for (shape, call), kinds in itertools.groupby(
        sorted(cases, key=shape_and_call), shape_and_call
    ):
        extents = SHAPES[shape](size)
        x = draws[: math.prod(extents)].reshape(extents)
        usual = least_seconds(CALLS[call](x)[0])
        for case in kinds:
            ours, _ = CALLS[call](VALUES[case[1]](x))
            try:
                yield Row(least_seconds(ours) / usual, math.nan, case)
            except ValueError as error:
                print(f"refused: {call}; {shape}; {case[1]}: {error}", file=sys.stderr)


def shape_and_call(case):
    return case[0], case[2]


def show(title, rows, count, earlier=None):
    print(f"\n{title}\n{'ratio':>7}{'memory':>8}")
    for ratio, memory, case in sorted(rows, reverse=True)[:count]:
        was = "" if earlier is None else f"  (was {earlier[case].ratio:.1f})"
        peak = "" if math.isnan(memory) else f"{memory:.1f}"
        print(f"{ratio:7.1f}{peak:>8}  {case[2]}; {case[0]}; {case[1]}{was}")
    print(f"{sum(row.ratio > CLIFF for row in rows)} of {len(rows)} cases are above {CLIFF}")


def search(measure, variants, given, size, title):
    """Crosses the shapes and the calls with the variants, which are of storage or of values."""
    cases = [
        (shape, variant, call)
        for shape, variant, call in itertools.product(SHAPES, variants, CALLS)
        if given.only in call and (shape == "one sample" or not call.startswith(FLAT))
    ]
    usual = {row.case: row for row in measure(cases, size)}
    show(f"{title}, {size:,} values", list(usual.values()), given.shown)
    if given.no_growth:
        return
    # Each call's worst case, and its worst of one sample, in which n itself grows.
    worst, worst_of_one_sample = {}, {}
    for row in sorted(usual.values(), key=lambda row: row.ratio):
        shape, _, call = row.case
        worst[call] = row.case
        if shape == "one sample":
            worst_of_one_sample[call] = row.case
    larger = list(measure({*worst.values(), *worst_of_one_sample.values()}, 10 * size))
    show(f"{title}, {10 * size:,} values", larger, given.shown, usual)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--size", type=int, default=10**6, help="the usual number of values")
    parser.add_argument("--only", default="", help="the calls whose names have this in them")
    parser.add_argument("--shown", type=int, default=SHOWN, help="rows in each table")
    parser.add_argument("--no-growth", action="store_true", help="skip ten times the size")
    parser.add_argument("--search", choices=["storage", "values"], help="run only this one")
    given = parser.parse_args(arguments)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):
        if given.search != "values":
            search(measure_storage, STORAGE, given, given.size, "Over the plain operation")
        if given.search != "storage":
            # It has five times as many cases, so it starts at a tenth of the size.
            search(measure_values, VALUES, given, given.size // 10, "Over ordinary values")


if __name__ == "__main__":
    main()
