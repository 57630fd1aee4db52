"""Metrics that take each unit's row from tea-tasting, and hand the arms to `compare`."""

import math
from typing import Any, Literal, NamedTuple

import numpy as np
import tea_tasting
from tea_tasting.metrics import MetricBaseGranular

import smoothmean
from smoothmean._util import checks
from smoothmean._util.warn import warn_caller


class Result(NamedTuple):
    """The fields of a `Comparison`, under the names that tea-tasting's tables look for."""

    control: float
    treatment: float
    effect_size: float
    effect_size_ci_lower: float
    effect_size_ci_upper: float
    rel_effect_size: float
    rel_effect_size_ci_lower: float
    rel_effect_size_ci_upper: float
    pvalue: float
    method: str
    plain_pvalue: float


def _without_nulls(arm: Any, names: list[str]) -> Any:
    """The rows of an Arrow table that have all these columns."""
    for name in names:
        if arm[name].null_count:
            arm = arm.filter(arm[name].is_valid())
    return arm


def _filled_covariates(columns: tuple[Any, Any]) -> tuple[Any, Any]:
    """Gives each null the mean of the known covariates, so that its unit is not adjusted.

    Dropping the unit would leave out every new user. The mean is that of both arms together, as a
    value that depended on the arm would make the test too bold.
    """
    if not any(column.null_count for column in columns):
        return columns
    control, treatment = (column.cast("float64", safe=False) for column in columns)
    known = np.concatenate([column.drop_null().to_numpy() for column in (control, treatment)])
    with np.errstate(all="ignore"):  # `compare` reports infinities
        usual = float(known.mean()) if len(known) else 0.0
    return control.fill_null(usual), treatment.fill_null(usual)


class RatioOfMeans(MetricBaseGranular[Result]):  # type: ignore[misc]
    """The sum of one column over the sum of another, compared by `smoothmean.compare`.

    Its result has the fields of tea-tasting's own means but `statistic`, and also `method` and
    `plain_pvalue`. The caps are tuned for each metric and each pair of arms.

    Parameters
    ----------
    numer, denom : str
        The names of the columns. With None for `denom`, this is `Mean`.
    numer_covariate : str, optional
        A column from before the experiment.
    alternative, confidence_level : optional
        By default those of tea-tasting's configuration.
    planned : int, optional
        As in `smoothmean.compare`. It counts the two arms that are compared.
    nan_policy : str
        By default nulls are skipped, as tea-tasting's own means skip them: a unit whose value or
        denominator is null is left out, and one whose covariate is null is not adjusted. pandas
        passes NaN as null. Any other NaN propagates. "omit" drops each unit that has a null or a
        NaN in any column, and "raise" raises ValueError.

    Raises
    ------
    TypeError
        If a column's name is not a string. The options are checked by the analysis.

    Examples
    --------
    >>> import tea_tasting as tt
    >>> from smoothmean.tea_tasting import RatioOfMeans
    >>> users = tt.make_users_data(rng=42)
    >>> result = tt.Experiment(per_session=RatioOfMeans("revenue", "sessions")).analyze(users)
    >>> result["per_session"].method
    'clipped'
    """

    def __init__(
        self,
        numer: str,
        denom: str | None,
        numer_covariate: str | None = None,
        *,
        alternative: Literal["two-sided", "greater", "less"] | None = None,
        confidence_level: float | None = None,
        planned: int | None = None,
        nan_policy: Literal["propagate", "omit", "raise"] = "propagate",
    ) -> None:
        for name in (numer, *(each for each in (denom, numer_covariate) if each is not None)):
            if not isinstance(name, str):
                raise TypeError(checks.must_be("a column's name", "a string", name))
        config = tea_tasting.get_config()
        self.numer, self.denom, self.numer_covariate = numer, denom, numer_covariate
        self.alternative: Any = config["alternative"] if alternative is None else alternative
        self.confidence_level: Any = (
            config["confidence_level"] if confidence_level is None else confidence_level
        )
        self.planned, self.nan_policy = planned, nan_policy

    @property
    def cols(self) -> list[str]:
        """The columns that tea-tasting must fetch."""
        names = dict.fromkeys([self.numer, self.denom, self.numer_covariate])
        return [name for name in names if name is not None]

    def analyze_granular(self, control: Any, treatment: Any) -> Result:
        """Compares two arms. tea-tasting calls this.

        Parameters
        ----------
        control, treatment : pyarrow.Table
            A row for each unit.

        Returns
        -------
        tuple
            With named fields.

        Raises
        ------
        TypeError, ValueError
            As `smoothmean.compare` does.

        Warns
        -----
        RuntimeWarning
            If NaN or an infinity leaves no result. The estimates are then NaN, but `pvalue` is 1.
        """
        skips_nulls = self.nan_policy == "propagate"
        if skips_nulls:
            needed = [name for name in (self.numer, self.denom) if name is not None]
            control, treatment = _without_nulls(control, needed), _without_nulls(treatment, needed)

        def pair(name: str | None) -> Any:
            return None if name is None else (control[name], treatment[name])

        with checks.naming(repr(self.numer)):
            covariates = pair(self.numer_covariate)
            if skips_nulls and covariates is not None:
                covariates = _filled_covariates(covariates)
            found = smoothmean.compare(
                *pair(self.numer),
                covariates=covariates,
                denominators=pair(self.denom),
                alternative=self.alternative,
                confidence=self.confidence_level,
                planned=self.planned,
                nan_policy=self.nan_policy,
            )

        pvalue = found.pvalue
        if math.isnan(pvalue):
            # tea-tasting's corrections for multiple tests sort the p-values. NaN would break that
            # order, and leave other metrics uncorrected.
            pvalue = 1.0
            warn_caller(
                f"the metric of {self.numer!r} has no result, as its data has NaN or infinite "
                "values, so its p-value is given as 1; remove them, or for NaN pass "
                'nan_policy="omit"'
            )
        return Result(
            control=found.control,
            treatment=found.treatment,
            effect_size=found.difference,
            effect_size_ci_lower=found.low,
            effect_size_ci_upper=found.high,
            rel_effect_size=found.relative,
            rel_effect_size_ci_lower=found.relative_low,
            rel_effect_size_ci_upper=found.relative_high,
            pvalue=pvalue,
            method=found.method,
            plain_pvalue=found.plain_pvalue,
        )


class Mean(RatioOfMeans):
    """The mean of a column, compared by `smoothmean.compare`.

    Parameters
    ----------
    value : str
        The name of the column.
    covariate : str, optional
        A column from before the experiment.
    alternative, confidence_level, planned, nan_policy
        As in `RatioOfMeans`.

    Raises
    ------
    TypeError
        If a column's name is not a string.

    Examples
    --------
    >>> import tea_tasting as tt
    >>> from smoothmean.tea_tasting import Mean
    >>> users = tt.make_users_data(rng=42, covariates=True)
    >>> result = tt.Experiment(revenue=Mean("revenue", "revenue_covariate")).analyze(users)
    >>> result["revenue"].pvalue < 0.05
    True
    """

    def __init__(
        self,
        value: str,
        covariate: str | None = None,
        *,
        alternative: Literal["two-sided", "greater", "less"] | None = None,
        confidence_level: float | None = None,
        planned: int | None = None,
        nan_policy: Literal["propagate", "omit", "raise"] = "propagate",
    ) -> None:
        super().__init__(
            value,
            None,
            covariate,
            alternative=alternative,
            confidence_level=confidence_level,
            planned=planned,
            nan_policy=nan_policy,
        )
        self.value, self.covariate = value, covariate  # tea-tasting prints these
