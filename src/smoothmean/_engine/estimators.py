"""The estimators: each chooses a center and a scale for every slice, and makes its passes."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from smoothmean._core.passes import find_root
from smoothmean._engine import curves
from smoothmean._engine.curves import Extent, Smoothing
from smoothmean._engine.guarantees import root_moment_about_pilot
from smoothmean._engine.options import Method, Options
from smoothmean._engine.slices import Slices, plain_mean
from smoothmean._math import scales
from smoothmean._math.budget import outlier_count
from smoothmean._math.noise import NO_NOISE
from smoothmean._math.psi import KNEE
from smoothmean._util.types import Floats, PerSlice


class Fit(NamedTuple):
    """`center` and `scale` apply to `slices`. They are reliable only if details were asked for."""

    value: Floats
    slices: Slices
    center: PerSlice = math.nan
    scale: PerSlice = math.nan


def for_root_moment(
    extent: Extent, options: Options, root_moment: PerSlice
) -> tuple[Smoothing, PerSlice]:
    """The paper's pass at a given √m₂, and its scale."""
    scale = scales.scale(options.noise, options.log_delta, extent.n, root_moment)
    return curves.at_scale(extent, options.noise, options.log_delta, root_moment, scale), scale


def for_second_moment(extent: Extent, options: Options) -> Smoothing:
    """The paper's pass at the m₂ of the options."""
    noise, moment = options.noise, options.second_moment
    assert moment is not None
    if noise.additive or not isinstance(extent.n, float):
        smoothing, _ = for_root_moment(extent, options, scales.root(moment))
        return smoothing
    # With many short columns the square roots matter, and the kernel takes them for free.
    factor = scales.scale(noise, options.log_delta, extent.n, 1.0)
    return curves.multiplicative(extent, noise, options.log_delta, moment, factor, squared=True)


def _root_moment_per_knee(options: Options, n: PerSlice) -> PerSlice:
    """A knee τ stands for m₂ = L·τ²/n."""
    per_knee: PerSlice = np.sqrt(np.divide(options.log_delta, n))
    return per_knee


def for_knee(extent: Extent, options: Options, knee: PerSlice) -> Smoothing:
    """The pass of a self-tuned multiplicative noise. The knee is its width, and sets no more."""
    noise, log_delta = options.noise, options.log_delta
    factor = scales.scale(noise, log_delta, extent.n, _root_moment_per_knee(options, extent.n))
    return curves.multiplicative(extent, noise, log_delta, knee, factor) | {"may_be_rough": True}


def _with_root_moment(
    slices: Slices, options: Options, center: PerSlice, root_moment: PerSlice
) -> Fit:
    smoothing, scale = for_root_moment(Extent.of(slices), options, root_moment)
    return Fit(slices.smooth(center=center, **smoothing), slices, center, scale)


def known_moment(slices: Slices, options: Options, details: bool) -> Fit:
    center = 0.0 if options.center is None else options.center
    if details:
        return _with_root_moment(slices, options, center, scales.root(options.second_moment))
    smoothing = for_second_moment(Extent.of(slices), options)
    return Fit(slices.smooth(center=center, **smoothing), slices)


def self_tuned(slices: Slices, options: Options, details: bool) -> Fit:
    tuning = options.log_delta, options.outliers, options.center
    if options.noise != NO_NOISE:
        fit = slices.fit(["center", "knee"], *tuning)
        center, knee, n = fit["center"], fit["knee"], slices.count()
        if np.fmax.reduce(knee, initial=0) == np.inf:
            raise ValueError("a is spread so widely that its scale overflows float64; rescale it")
        if details or options.noise.additive or not isinstance(n, float):
            root_moment = knee * _root_moment_per_knee(options, n)
            return _with_root_moment(slices, options, center, root_moment)
        smoothing = for_knee(Extent.of(slices), options, knee)
        return Fit(slices.smooth(center=center, **smoothing), slices)
    if not details:
        return Fit(slices.fit(["value"], *tuning, options.rule)["value"], slices)
    fit = slices.fit(["value", "center", "reach"], *tuning, options.rule)
    return Fit(fit["value"], slices, fit["center"], fit["reach"] / KNEE)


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
    # A sample of at most 2L values has an infinite scale, and gets its sample mean.
    if slices.longest() <= 2 * options.log_delta:
        value = plain_mean(slices.fit)
    else:
        start = slices.fit(["value"], options.log_delta, 0)["value"]
        value = find_root(lambda theta: slices.tally(theta, scale).table, slices.size, start, scale)
        if not slices.is_uniform and (too_few := np.isinf(scale)).any():
            value = np.where(too_few, plain_mean(slices.fit), value)
    return Fit(value, slices, value, scale)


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
