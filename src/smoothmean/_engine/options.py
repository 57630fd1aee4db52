"""Checks the estimators' options, and decides from them which estimator runs."""

import math
from collections.abc import Callable
from enum import Enum, auto
from functools import lru_cache
from typing import Any, Literal, NamedTuple, Self, TypeAlias, TypedDict, Unpack, get_args

import numpy as np
from numpy.typing import ArrayLike

from smoothmean._math.budget import is_share
from smoothmean._math.noise import NO_NOISE, Noise, as_noise
from smoothmean._util import checks
from smoothmean._util.types import Floats, PerSlice

NanPolicy: TypeAlias = Literal["propagate", "omit", "raise"]


class BoundOptions(TypedDict, total=False):
    delta: float
    noise: str | Noise
    center: ArrayLike
    second_moment: ArrayLike | None
    variance: ArrayLike | None
    split: float


class EstimatorOptions(BoundOptions, total=False):
    outliers: float
    gentle: bool
    workers: int | None


class MeanOptions(EstimatorOptions, total=False):
    nan_policy: NanPolicy


class Method(Enum):
    """The rows of the table in docs/guide/mean.md."""

    SELF_TUNED = auto()
    SELF_TUNED_SPLIT = auto()
    KNOWN_MOMENT = auto()
    KNOWN_SPLIT = auto()
    KNOWN_VARIANCE = auto()


class Rule(NamedTuple):
    """How a summary is fitted, beside its budget. See sm_tuning in csrc/math/tuning.h."""

    gentle: bool = False
    booleans: bool | Floats = False  # or 1 for each slice that holds them, and 0 for the others
    float32: bool = False
    is_watched: bool = False  # for variation that the default erases

    def within(self, index: Any) -> "Rule":
        """That for some of the slices."""
        is_mixed = isinstance(self.booleans, np.ndarray)
        return self._replace(booleans=np.asarray(self.booleans)[index]) if is_mixed else self


class Options(NamedTuple):
    method: Method
    nan_policy: NanPolicy
    delta: float
    noise: Noise
    center: PerSlice | None  # a numeric one
    second_moment: PerSlice | None
    variance: PerSlice | None
    split: float
    outliers: float
    workers: int | None
    gentle: bool = False
    # These come from the data, by way of `for_data`, and make up the `rule`.
    booleans: bool | Floats = False
    float32: bool = False
    is_watched: bool = False

    def for_data(self, booleans: bool | Floats, float32: bool) -> Self:
        """As a user's own call has them: booleans get the plain mean, and harm is reported.

        A moment, a noise or a split asks for one of the paper's estimators, which stays as it is.
        """
        if not self.fits_from_summary:
            return self
        return self._replace(booleans=booleans, float32=float32, is_watched=True)

    @property
    def rule(self) -> Rule:
        return Rule(self.gentle, self.booleans, self.float32, self.is_watched)

    @property
    def log_delta(self) -> float:
        """L = ln(1/δ)."""
        return -math.log(self.delta)

    @property
    def splits(self) -> bool:
        return self.method is Method.SELF_TUNED_SPLIT or self.method is Method.KNOWN_SPLIT

    @property
    def guaranteed(self) -> bool:
        return self.second_moment is not None or self.variance is not None

    @property
    def fits_from_summary(self) -> bool:
        return self.method is Method.SELF_TUNED and self.noise == NO_NOISE

    @property
    def merges_summaries(self) -> bool:
        """Whether parts of a sample can be summarized before its n is known."""
        return self.fits_from_summary and not is_share(self.outliers)

    @property
    def confidence(self) -> float:
        return max(1 - (4 if self.method is Method.KNOWN_SPLIT else 2) * self.delta, 0.0)

    @property
    def is_scalar(self) -> bool:
        per_slice = self.center, self.second_moment, self.variance, self.booleans
        return np.ndarray not in map(type, per_slice)

    def map_arrays(self, change: Callable[[str, Floats], Floats]) -> Self:
        """Applies `change(name, array)` to each option that has one value per slice."""
        if self.is_scalar:
            return self
        changed: dict[str, Any] = {
            name: change(name, value)
            for name in ("center", "second_moment", "variance", "booleans")
            if isinstance(value := getattr(self, name), np.ndarray)
        }
        return self._replace(**changed)

    def within(self, index: Any) -> "Options":
        """Those for a part of the result."""
        return self.map_arrays(lambda _, array: array[index])

    def broadcast_to(self, shape: tuple[int, ...]) -> Self:
        def broadcast(name: str, array: Floats) -> Floats:
            try:
                return array if array.shape == shape else np.broadcast_to(array, shape)
            except ValueError:
                raise ValueError(
                    f"{name} must broadcast to the result's shape {shape}, got shape {array.shape}"
                ) from None

        return self.map_arrays(broadcast)


def _method(
    splits: bool, centered: bool, has_moment: bool, has_variance: bool, noise: Noise
) -> Method:
    if splits:
        if has_moment != has_variance:
            raise ValueError(
                'center="split" takes second_moment and variance together, or neither; '
                f"pass {'variance' if has_moment else 'second_moment'} as well"
            )
        return Method.KNOWN_SPLIT if has_moment else Method.SELF_TUNED_SPLIT
    if not has_variance:
        return Method.KNOWN_MOMENT if has_moment else Method.SELF_TUNED
    if has_moment:
        raise ValueError(
            'second_moment and variance go together only with center="split"; '
            "pass that, or only one of them"
        )
    if centered:
        raise ValueError(
            "variance finds its own center; with a numeric center, pass second_moment, "
            "a bound on E(X - center)**2"
        )
    if noise != NO_NOISE:
        raise ValueError(
            f'variance alone needs noise="mult_b", got {noise!r}; for other noise pass '
            'second_moment, or center="split" with second_moment and variance'
        )
    return Method.KNOWN_VARIANCE


def _moment(name: str, value: object) -> PerSlice | None:
    return None if value is None else checks.per_slice(name, value, "finite and at least 0", 0)


def parse_options(**given: Unpack[MeanOptions]) -> Options:
    # Arrays and tensors can change, so only plain values are remembered.
    is_plain = IMMUTABLE.issuperset(map(type, given.values()))
    return _parse_once(**given) if is_plain else check_options(**given)


def check_options(
    *,
    nan_policy: NanPolicy = "propagate",
    delta: float = 0.01,
    noise: str | Noise = "mult_b",
    center: ArrayLike = "auto",
    second_moment: ArrayLike | None = None,
    variance: ArrayLike | None = None,
    split: float = 0.5,
    outliers: float = 0,
    gentle: bool = False,
    workers: int | None = None,
    **unknown: object,
) -> Options:
    if unknown:
        accepted = ", ".join(MeanOptions.__annotations__)
        raise TypeError(f"unknown option {next(iter(unknown))!r}; the options are {accepted}")
    checks.choice("nan_policy", nan_policy, NanPolicy)
    centers = '"auto", "split", or finite numbers'
    rule = center if isinstance(center, str) else None
    if rule not in (None, "auto", "split"):
        raise ValueError(checks.must_be("center", centers, center))

    family = as_noise(noise)
    options = Options(
        delta=checks.delta(delta),
        center=None if rule else checks.per_slice("center", center, centers),
        second_moment=_moment("second_moment", second_moment),
        variance=_moment("variance", variance),
        split=checks.real("split", split, "between 0 and 1", lambda share: 0 < share < 1),
        outliers=checks.outliers(outliers),
        workers=None if workers is None else checks.whole("workers", workers, 1),
        gentle=checks.flag("gentle", gentle),
        nan_policy=nan_policy,
        noise=family,
        method=_method(
            rule == "split", not rule, second_moment is not None, variance is not None, family
        ),
    )
    if options.gentle and not options.fits_from_summary:
        conflict = "a known moment" if options.guaranteed else f"noise={noise!r}"
        conflict = 'center="split"' if options.splits else conflict
        raise ValueError(
            f"gentle=True has a rule of its own, and does not go with {conflict}; "
            "pass only one of them"
        )
    if options.outliers and options.guaranteed:
        raise ValueError(
            f"outliers={outliers} tunes the scale, which a known moment fixes; "
            "pass outliers or second_moment and variance, not both"
        )
    if options.split != 0.5 and not options.splits:
        raise ValueError(f'split={split} has an effect only with center="split"; pass that too')
    return options


_NUMBERS = bool, int, float, np.int64, np.float32, np.float64
IMMUTABLE: set[type] = {str, type(None), *_NUMBERS, *get_args(Noise)}
_parse_once: Callable[..., Options] = lru_cache(maxsize=128, typed=True)(check_options)
