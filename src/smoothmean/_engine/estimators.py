"""The estimators: each chooses a center and a scale for every slice, and makes its passes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smoothmean._engine.curves import multiplicative_mean, noisy_mean
from smoothmean._engine.guarantees import root_moment_about_pilot
from smoothmean._engine.options import Method, Options
from smoothmean._engine.slices import Slices
from smoothmean._math import scales
from smoothmean._math.budget import outlier_count
from smoothmean._math.noise import NO_NOISE
from smoothmean._math.psi import KNEE
from smoothmean._math.root import find_root
from smoothmean._util.types import Floats, PerSlice


class Fit(NamedTuple):
    """`center` and `scale` apply to `slices`. They are reliable only if details were asked for."""

    value: Floats
    slices: Slices
    center: PerSlice = math.nan
    scale: PerSlice = math.nan


def _with_root_moment(
    slices: Slices, options: Options, center: PerSlice, root_moment: PerSlice
) -> Fit:
    scale = scales.scale(options.noise, options.log_delta, slices.count(), root_moment)
    value = noisy_mean(slices, options.noise, options.log_delta, center, root_moment, scale)
    return Fit(value, slices, center, scale)


def known_moment(slices: Slices, options: Options, details: bool) -> Fit:
    center = 0.0 if options.center is None else options.center
    noise, moment, n = options.noise, options.second_moment, slices.count()
    assert moment is not None
    if details or noise.additive or not isinstance(n, float):
        return _with_root_moment(slices, options, center, scales.root(moment))
    # With many short columns the square roots matter, and the kernel takes them for free.
    factor = scales.scale(noise, options.log_delta, n, 1.0)
    value = multiplicative_mean(slices, noise, options.log_delta, center, moment, factor, True)
    return Fit(value, slices)


def self_tuned(slices: Slices, options: Options, details: bool) -> Fit:
    tuning = options.log_delta, options.outliers, options.center
    if options.noise != NO_NOISE:
        fit = slices.fit(["center", "knee"], *tuning)
        center, knee, noise, n = fit["center"], fit["knee"], options.noise, slices.count()
        if np.fmax.reduce(knee, initial=0) == np.inf:
            raise ValueError("a is spread so widely that its scale overflows float64; rescale it")
        per_knee = np.sqrt(np.divide(options.log_delta, n))  # m₂ = L·τ²/n
        if details or noise.additive or not isinstance(n, float):
            return _with_root_moment(slices, options, center, knee * per_knee)
        factor = scales.scale(noise, options.log_delta, n, per_knee)
        value = multiplicative_mean(
            slices, noise, options.log_delta, center, knee, factor, may_be_rough=True
        )
        return Fit(value, slices)
    if not details:
        return Fit(slices.fit(["value"], *tuning)["value"], slices)
    fit = slices.fit(["value", "center", "knee"], *tuning)
    return Fit(fit["value"], slices, fit["center"], fit["knee"] / KNEE)


def self_tuned_split(slices: Slices, options: Options, details: bool) -> Fit:
    head, tail = slices.split(scales.first_part(options.split, slices.count()))
    # A share is of the whole sample, as all the outliers may lie in one part.
    options = options._replace(outliers=outlier_count(options.outliers, slices.count()))
    pilot = self_tuned(head, options, False).value
    return self_tuned(tail, options._replace(center=pilot), details)


def known_split(slices: Slices, options: Options, details: bool) -> Fit:
    m = scales.first_part(options.split, slices.count())
    head, tail = slices.split(m)
    pilot = known_moment(head, options, False).value
    return _with_root_moment(tail, options, pilot, root_moment_about_pilot(options, m))


def known_variance(slices: Slices, options: Options, details: bool) -> Fit:
    scale = scales.catoni_scale(options.log_delta, slices.count(), scales.root(options.variance))
    scale = np.broadcast_to(scale, slices.size)
    too_few = np.isinf(scale)
    if too_few.all():
        value = _sample_mean(slices)
    else:
        start = slices.fit(["value"], options.log_delta, 0)["value"]
        value = find_root(lambda theta: slices.tally(theta, scale), start, scale)
        if too_few.any():
            value = np.where(too_few, _sample_mean(slices), value)
    return Fit(value, slices, value, scale)


def _sample_mean(slices: Slices) -> Floats:
    # With L = 0 nothing is trimmed from the center.
    return slices.fit(["center"], 0.0, 0)["center"]


_ESTIMATORS: dict[Method, Callable[[Slices, Options, bool], Fit]] = {
    Method.SELF_TUNED: self_tuned,
    Method.SELF_TUNED_SPLIT: self_tuned_split,
    Method.KNOWN_MOMENT: known_moment,
    Method.KNOWN_SPLIT: known_split,
    Method.KNOWN_VARIANCE: known_variance,
}


def run(slices: Slices, options: Options, details: bool) -> Fit:
    if options.splits and 0 < slices.longest() * options.split < 1 and slices.is_uniform:
        raise ValueError(
            f'center="split" with split={options.split} needs at least {1 / options.split:g} '
            f"values, got {slices.longest():.0f}"
        )
    return _ESTIMATORS[options.method](slices, options, details)
