"""Bias, RMSE and the 99% error of each estimator, with their Monte Carlo uncertainty."""

import math
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from smoothmean._util.types import Floats
from smoothmean._util.warn import clipping_unreported
from smoothmean.benchmark._estimators import PLAIN, Estimator, along, checked_estimates

# Sums round, so even the mean of equal values can miss them by a few units in the last place. An
# error below this share of the truth counts as none, or constant data would give arbitrary ratios.
ROUNDING = 16 * float(np.finfo(np.float64).eps)


def standard_error(values: Floats) -> float:
    return float(values.std(ddof=1)) / math.sqrt(len(values))


def scaled(errors: Floats) -> tuple[Floats, float]:
    """The errors in units of the largest, so that their squares neither overflow nor vanish."""
    unit = float(np.abs(errors).max()) or 1.0
    return errors / unit, unit


def summarize(errors: Floats) -> dict[str, float]:
    """Standard errors for bias and RMSE, and a 95% interval for the 99% error.

    The interval comes from order statistics and holds for any law. The standard errors need
    moments of the errors, so on the heaviest tails they are themselves rough.
    """
    from scipy.stats import binom  # it takes most of a second to load

    trials = len(errors)
    shares, unit = scaled(errors)
    rmse = math.sqrt(np.mean(shares**2))
    # The true quantile exceeds a binomial number of the errors. With too few trials, that number
    # may be all of them, and the interval is then open above.
    ordered = [0.0, *np.sort(np.abs(errors)).tolist(), math.inf]
    fewest, most = map(int, binom.interval(0.95, trials, 0.99))
    return {
        "bias": unit * float(shares.mean()),
        "bias_se": unit * standard_error(shares),
        "rmse": unit * rmse,
        "rmse_se": unit * standard_error(shares**2) / (2 * rmse) if rmse else 0.0,
        "q99": ordered[math.ceil(0.99 * trials)],
        "q99_low": ordered[fewest],
        "q99_high": ordered[most + 1],
    }


def rmse_ratio(errors: Floats, plain_errors: Floats) -> dict[str, float]:
    """One RMSE over another on the same samples, with a standard error from the delta method.

    A sample that is hard for one estimator is usually hard for the other, so the ratio is known far
    better than either RMSE.
    """
    if not (errors.any() and plain_errors.any()):
        ratio = math.inf if errors.any() else 0.0 if plain_errors.any() else 1.0
        return {"rmse_ratio": ratio, "rmse_ratio_se": 0.0}
    (ours, our_unit), (theirs, their_unit) = scaled(errors), scaled(plain_errors)
    our_mse, their_mse = float(np.mean(ours**2)), float(np.mean(theirs**2))
    ratio = our_unit / their_unit * math.sqrt(our_mse / their_mse)
    # How far each sample moves the logarithm of the ratio.
    influence = (ours**2 / our_mse - theirs**2 / their_mse) / 2
    return {"rmse_ratio": ratio, "rmse_ratio_se": ratio * standard_error(influence)}


def measure(
    batches: Iterable[Floats],
    truth: float,
    estimators: Mapping[str, Estimator],
    where: str,
    baseline: str = PLAIN,
) -> list[dict[str, Any]]:
    """A row for each estimator. All of them meet the same samples, which are the batches' rows."""
    calls = {name: along(1, estimator) for name, estimator in estimators.items()}
    estimates: dict[str, list[Floats]] = {name: [] for name in calls}
    # Among thousands of samples, some always earn a warning. The table shows what clipping costs.
    with clipping_unreported():
        for samples in batches:
            for name, call in calls.items():
                found = checked_estimates(name, call, samples, samples.shape[:1], where)
                estimates[name].append(found)

    errors = {name: np.concatenate(parts) - truth for name, parts in estimates.items()}
    for each in errors.values():
        each[np.abs(each) <= ROUNDING * abs(truth)] = 0
    return [
        {"estimator": name, "truth": truth, **summarize(each), **rmse_ratio(each, errors[baseline])}
        for name, each in errors.items()
    ]
