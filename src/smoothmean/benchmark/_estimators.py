"""The estimators that are always measured, and the one way in which any estimator is called."""

import inspect
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import numpy as np

from smoothmean._api.mean import mean
from smoothmean._util import checks
from smoothmean._util.types import Floats

Estimator: TypeAlias = Callable[..., Any]

PLAIN, DEFAULT, GENTLE = "np.mean", "sm.mean", "gentle"
BUILT_IN: dict[str, Estimator] = {PLAIN: np.mean, DEFAULT: mean, GENTLE: partial(mean, gentle=True)}


def with_built_in(estimators: Mapping[str, Estimator] | None) -> dict[str, Estimator]:
    if estimators is None:
        return dict(BUILT_IN)
    if not isinstance(estimators, Mapping):
        accepted = "a dict from names to functions f(samples, axis)"
        raise TypeError(checks.must_be("estimators", accepted, estimators))
    for name, estimator in estimators.items():
        if not isinstance(name, str):
            raise TypeError(checks.must_be("an estimator's name", "a string", name))
        if not callable(estimator):
            accepted = "a function f(samples, axis)"
            raise TypeError(checks.must_be(f"the estimator {name!r}", accepted, estimator))
        # The ratios and the advice rely on what these names mean.
        if BUILT_IN.get(name, estimator) is not estimator:
            raise ValueError(f"{name!r} is a built-in estimator, so give yours another name")
    return {**BUILT_IN, **estimators}


def along(axis: int, estimator: Estimator) -> Callable[[Floats], Any]:
    """The estimator as a function of the samples alone.

    The axis goes by name where it can, since it is not always second, as in a `functools.partial`
    of `numpy.quantile` or of `scipy.stats.trim_mean`.
    """
    try:
        parameter = inspect.signature(estimator).parameters.get("axis")
    except (TypeError, ValueError):  # a compiled function may not tell its signature
        parameter = None
    if parameter is not None and parameter.kind is not parameter.POSITIONAL_ONLY:
        return partial(estimator, axis=axis)
    return lambda samples: estimator(samples, axis)


def checked_estimates(
    name: str, call: Callable[[Floats], Any], samples: Floats, shape: tuple[int, ...], where: str
) -> Floats:
    """What `call` gives, which must be finite numbers of that shape. `where` is for errors."""
    try:
        # A copy, so that an estimator which sorts in place cannot change what the next one meets.
        found = np.ma.asarray(call(samples.copy()))
    except MemoryError:
        raise
    except Exception as error:
        raise ValueError(
            f"the estimator {name!r} failed on {where}, with {type(error).__name__}: {error}"
        ) from error

    if found.dtype.kind not in "biuf":
        fault = f"values of type {found.dtype}"
    elif found.shape != shape:
        fault = f"the shape {found.shape} instead of {shape}"
    else:
        estimates: Floats = np.ma.filled(found.astype(np.float64), np.nan)
        if np.isfinite(estimates).all():
            return estimates
        fault = "NaN or infinity"
    raise ValueError(
        f"the estimator {name!r} must give one finite number for each sample, "
        f"but gave {fault} on {where}"
    )
