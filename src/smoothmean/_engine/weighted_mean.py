"""The weighted mean, from fits of the values, of the weights and of the terms w·(x − c).

It does not know where the data lies: in memory and on Dask, only the fits differ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smoothmean._core.passes import HEAVY_MULTIPLE, HEAVY_SHARE
from smoothmean._engine.options import Options
from smoothmean._engine.slices import Fitter, plain_mean
from smoothmean._util import checks
from smoothmean._util.types import Floats
from smoothmean._util.warn import report_clipping, report_heavy_row, would_report_clipping

# Weights and values beyond 2 to the power ± these are rescaled, so that their products neither
# overflow nor vanish.
_ORDINARY_WEIGHT_EXPONENT, _ORDINARY_VALUE_EXPONENT = 100, 400
_LARGEST_EXPONENT = 1022  # for which a power of two and its inverse are both normal floats
_LARGEST_FLOAT = np.finfo(np.float64).max


class WeightedRows(NamedTuple):
    """The rows whose weight is above 0. The weights may be fitted once for all slices."""

    values: Fitter
    weights: Fitter
    terms: Callable[..., Fitter]  # takes the arguments of passes.Slices.as_terms


def bad_weight(weight: float) -> ValueError:
    return ValueError(checks.must_be("weights", "finite and at least 0", weight))


def _scale_for(size: Floats, ordinary_exponent: int) -> Floats:
    """The factor that makes this size ordinary. It is a power of two, and so changes no digit."""
    exponent = np.frexp(size)[1].clip(-_LARGEST_EXPONENT, _LARGEST_EXPONENT)
    scale: Floats = np.ldexp(1.0, np.where(np.abs(exponent) > ordinary_exponent, -exponent, 0))
    return scale


def _about(
    rows: WeightedRows,
    values: dict[str, Floats],
    center: Floats,
    mean_weight: Floats,
    mean_of: Callable[[Fitter], Floats],
) -> Floats:
    """center + mean(w·(x − center)) / mean_weight. `values` is their fit. If that has a "reach",
    the differences fade beyond it."""
    size = np.minimum(np.maximum(np.abs(values["value"]), values["knee"]), _LARGEST_FLOAT)
    value_scale = _scale_for(size, _ORDINARY_VALUE_EXPONENT)
    scale = _scale_for(mean_weight, _ORDINARY_WEIGHT_EXPONENT)
    terms = rows.terms(
        center=center * value_scale,
        scale=np.broadcast_to(scale, center.shape),
        value_scale=value_scale,
        reach=values["reach"] * value_scale if "reach" in values else None,
    )
    mean = (center * value_scale + mean_of(terms) / (mean_weight * scale)) / value_scale
    return np.where(np.isfinite(center), mean, center)


def _trusting_weights(rows: WeightedRows, options: Options) -> Floats:
    """np.average of the values as the gentle mean counts them."""
    mean_weight = plain_mean(rows.weights)
    if np.isinf(mean_weight).any():
        raise bad_weight(math.inf)
    rule = options.rule._replace(gentle=True)
    fields = "value", "center", "knee", "reach"
    values = rows.values(fields, options.log_delta, options.outliers, rule=rule)
    # About 0, a tiny share of booleans keeps all its digits.
    center = np.where(options.booleans, 0.0, values["center"])
    return _about(rows, values, center, mean_weight, plain_mean)


@np.errstate(all="ignore")
def weighted_mean(rows: WeightedRows, options: Options) -> Floats:
    """The default is c + mean(w·(x − c)) / mean(w), where c = mean(x) and each mean is robust."""
    if options.gentle or options.booleans is True:
        return _trusting_weights(rows, options)

    tuning = options.log_delta, options.outliers
    weights = rows.weights(["value", "center", "count", "mean", "greatest"], *tuning)
    if np.isinf(weights["value"]).any() or np.isinf(weights["mean"]).any():
        raise bad_weight(math.inf)
    are_numbers = np.logical_not(options.booleans)
    if np.any(are_numbers & (weights["value"] < weights["mean"] / 2)):
        report_clipping(
            "clipping has taken over half of the weight, as a few rows have most of it; "
            "if the weights are counts or sizes that you trust, pass gentle=True or use np.average"
        )
    values = rows.values(["value", "knee"], *tuning, rule=options.rule)
    mean = _about(
        rows,
        values,
        values["value"],
        weights["value"],
        lambda fit: fit(["value"], *tuning)["value"],
    )

    # Only a heavy row or a column of booleans is worth another look at the data.
    share = weights["greatest"] / weights["mean"] / weights["count"]
    is_heavy = (share >= HEAVY_SHARE) & (weights["greatest"] >= HEAVY_MULTIPLE * weights["center"])
    if np.all(are_numbers) and not (is_heavy.any() and would_report_clipping()):
        return mean
    # The gentle mean keeps a heavy row unless its value stands out. Clipping that row has hurt if
    # it has moved the result as far as a standard deviation of the row's value would.
    trusted = _trusting_weights(rows, options)
    deviation = values["knee"] * np.sqrt(options.log_delta / 2 / weights["count"])
    if np.any(are_numbers & is_heavy & (np.abs(mean - trusted) > share * deviation)):
        report_heavy_row()
    return np.where(are_numbers, mean, trusted)
