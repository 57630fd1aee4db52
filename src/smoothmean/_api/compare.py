"""The comparison of two arms of an experiment."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from smoothmean._api.comparison import Comparison
from smoothmean._engine import comparison
from smoothmean._engine.arms import ArmInMemory, check_one_column
from smoothmean._engine.comparison import ARMS, Question
from smoothmean._engine.dtypes import cast_into
from smoothmean._engine.options import NanPolicy, Options, parse_options
from smoothmean._hosts.adapter import in_unit, numbers, unit_of
from smoothmean._hosts.companions import Basis, as_weights
from smoothmean._hosts.inputs import Input
from smoothmean._math.student import Alternative, Design
from smoothmean._math.two_sample import Analysis
from smoothmean._util import checks


class _EagerArm:
    """The counterpart of `_dask.comparison.LazyArm`."""

    def __init__(self, data: Input, unit: Any, companions: Mapping[str, Any]) -> None:
        check_one_column(data.name, data.shape)
        self._data = Basis(unit).conform(data)
        self._companions = {name: as_weights(x, data, name=name) for name, x in companions.items()}

    def result_dtype(self) -> np.dtype[Any]:
        return self._data.result_dtype

    def open(self, options: Options, dtype: np.dtype[Any]) -> ArmInMemory:
        """It reads timedeltas in the ticks of `dtype`."""
        operands = self._data.operands(in_blocks=not self._companions)
        if dtype.kind == "m":
            operands = operands._replace(values=operands.values.astype(dtype, copy=False))
        return ArmInMemory(self._data.name, operands, self._companions, options)


def _as_arm(data: Input, unit: Any, companions: Mapping[str, Any]) -> Any:
    if not data.is_lazy:
        return _EagerArm(data, unit, companions)
    from smoothmean._dask.comparison import LazyArm

    return LazyArm(data, unit, companions)


def _for_each_arm(name: str, pair: Any) -> list[Any]:
    """The control's column and the treatment's, in one unit."""
    is_sequence = isinstance(pair, tuple | list) or (type(pair) is np.ndarray and pair.ndim)
    if not (is_sequence and len(pair) == 2):
        raise TypeError(checks.must_be(name, "a pair: the control's, and the treatment's", pair))
    # A frame of one column is aligned by its rows alone, whatever that column is called.
    first, second = (
        x.iloc[:, 0] if hasattr(x, "iloc") and x.shape[1:] == (1,) else x for x in pair
    )
    unit, other = unit_of(first), unit_of(second)
    if not (unit is None or other is None or unit == other):
        second = in_unit(name, numbers(second), unit).masked()
    return [first, second]


def _as_timedeltas(fields: dict[str, Any], dtype: np.dtype[Any]) -> dict[str, Any]:
    def cast(ticks: Any) -> Any:
        times = np.empty(np.shape(ticks), dtype)
        cast_into(times.reshape(-1), np.ravel(ticks))
        return times[()]

    names = (*ARMS, "difference", "plain_difference", "scale")
    return (
        fields
        | {name: cast(fields[name]) for name in names}
        | {name: cast(np.floor(fields[name])) for name in ("low", "plain_low")}
        | {name: cast(np.ceil(fields[name])) for name in ("high", "plain_high")}
        | {"caps": tuple(map(tuple, cast(fields["caps"])))}
    )


def compare(
    control: Any,
    treatment: Any,
    *,
    covariates: tuple[Any, Any] | None = None,
    denominators: tuple[Any, Any] | None = None,
    alternative: Alternative = "two-sided",
    planned: int | None = None,
    method: Analysis = "auto",
    confidence: float = 0.95,
    delta: float = 0.01,
    outliers: float | None = None,
    nan_policy: NanPolicy = "propagate",
    workers: int | None = None,
) -> Comparison:
    """Tests whether two arms of an experiment differ in their true means, on heavy-tailed data.

    Both arms are clipped at one scale, which the data chooses. That finds effects that Welch's
    test misses. If the values beyond the caps tell another story, Welch's result is given instead.

    Parameters
    ----------
    control, treatment : array_like
        A column each, with one value for each independent unit, such as revenue for each user. Dask
        data is computed at once. Quantities are taken in the control's unit.
    covariates : pair of array_like, optional
        A number for each unit of the control and of the treatment, from before the experiment,
        such as earlier revenue. What it predicts is taken out, which narrows the intervals.
    denominators : pair of array_like, optional
        A number for each unit, such as its sessions. The metric is then the sum of the values over
        the sum of these. Like covariates, they are aligned with their arm by label.
    alternative : str
        "two-sided", or "greater" or "less" for a one-sided test and intervals. "greater" tests
        whether the treatment's mean is the larger.
    planned : int, optional
        The final size of both arms together. With it, you may look as often as you like and stop
        at any time, even past that size. Keep it the same at every look.
    method : str
        "auto" chooses between two analyses. Pass "clipped" if extreme values are errors, which must
        have no say, or "plain" for Welch's test.
    confidence : float
        The nominal coverage of the intervals, between 0 and 1; above 0.5 if they are one-sided.
    delta, workers
        As in `mean`.
    outliers : int or float, optional
        How many values of the two arms together the clipped analysis withstands, or their share.
        By default it is about √m, where m counts the values, less any that fill most of their arm
        with one number, as zeros do in revenue. No more than a quarter of an arm is ever clipped.
    nan_policy : str
        With "propagate", NaN in any column makes every estimate NaN. "omit" drops its unit, and
        "raise" raises ValueError.

    Returns
    -------
    Comparison
        For timedeltas, the fields that have a unit are timedeltas, and intervals are rounded
        outward. A difference that rounding can explain is tested as 0. If neither arm varies, the
        p-value is 1 if they are equal and 0 otherwise. For one side it is 0.5 if they are equal,
        and 1 if they differ the other way. With `planned` it is 1 until an arm has varied.

    Raises
    ------
    ValueError
        If an arm has fewer than 2 values or several columns, if a covariate or a denominator does
        not fit its arm, if an option is out of range, or if NaN meets `nan_policy` "raise". Also if
        an arm's denominators have no positive mean (once clipped, for the method "clipped"), or if
        finite data overflows.
    TypeError
        Unless both arms hold real numbers, or both timedeltas.

    Warns
    -----
    RuntimeWarning
        If a value is infinite, or if the covariate differs between the arms beyond chance. Also if
        `outliers` would clip away all the denominators; the default count is then used.

    Notes
    -----
    Each arm has its own center, a trimmed mean. The knee τ solves Σ min(d²/τ², 1) = ln(1/δ)/2 +
    outliers over the residuals d of both arms, which are then clipped to ±τ. The relative interval
    is Fieller's. docs/reference/mathematics.md has the details.

    Examples
    --------
    >>> import numpy as np
    >>> import smoothmean as sm
    >>> control, treatment = np.random.default_rng(1).lognormal(0, 1.75, (2, 5000))
    >>> sm.compare(control, 1.4 * treatment)
                       control   treatment
    values               5,000       5,000
    cap                133.492     134.597
    beyond the cap          17          16
    clipped mean       4.32012     5.48622
    <BLANKLINE>
                      estimate   95% interval
    difference          +1.166   +0.6574 to +1.675
    relative            +27.0%   +14.4% to +46.1%
    p-value            7.1e-06
    plain difference    +1.103   +0.1697 to +2.037
    <BLANKLINE>
    This is the clipped analysis, as the unclipped values do not contradict it.
    """
    design = Design(
        checks.confidence(confidence), checks.choice("alternative", alternative, Alternative)
    )
    if alternative != "two-sided" and design.confidence <= 0.5:
        raise ValueError(checks.must_be("confidence", "above 0.5 for one side", confidence))
    planned = None if planned is None else checks.whole("planned", planned, 4)
    method = checks.choice("method", method, Analysis)
    options = parse_options(
        delta=delta,
        outliers=0 if outliers is None else outliers,
        nan_policy=nan_policy,
        workers=workers,
    )
    given = {"denominator": denominators, "covariate": covariates}
    pairs = {role: _for_each_arm(f"{role}s", x) for role, x in given.items() if x is not None}
    question = Question(["value", *pairs], options, outliers is None, design, planned, method)

    inputs = Input(control, ARMS[0], keep_lazy=True), Input(treatment, ARMS[1], keep_lazy=True)
    arms = []
    for i, data in enumerate(inputs):
        companions = {f"the {data.name}'s {role}": pair[i] for role, pair in pairs.items()}
        arms.append(_as_arm(data, inputs[0].unit, companions))
    dtypes = [arm.result_dtype() for arm in arms]
    if (dtypes[0].kind == "m") != (dtypes[1].kind == "m"):
        raise TypeError("control and treatment must both hold timedeltas, or neither")
    dtype = np.result_type(*dtypes)
    fields = comparison.compare([arm.open(options, dtype) for arm in arms], question)
    if dtype.kind == "m":
        fields = _as_timedeltas(fields, dtype)
    return Comparison(
        confidence=design.confidence, alternative=alternative, planned=planned, **fields
    )
