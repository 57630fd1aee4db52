"""The steps of the default estimator's tree that arrays and groups share."""

from collections.abc import Callable
from typing import Any

from smoothmean import _estimators, _records
from smoothmean._options import Options
from smoothmean._records import Records
from smoothmean._reduction import nan_error, warn_of_short_slices


def refuse_nan(records: Records, options: Options, has_nan: Callable[[], bool]) -> None:
    """Strays may also be infinities, which only another look at the chunk can tell from NaN."""
    if options.nan_policy == "raise" and records.table[:, _records.STRAYS].any() and has_nan():
        raise nan_error()


def close(records: Records, options: Options, details: bool, masked: bool) -> dict[str, Any]:
    """The estimator's fields, and "empty"."""
    wanted = _estimators.SUMMARY_DETAILS if details else ("value", "count")
    fit = _records.close(records, wanted, options)
    warn_of_short_slices(fit["count"], options, masked)
    fields = _estimators.details_from_summary(fit, options.delta) if details else fit
    return {**fields, "empty": fit["count"] == 0}
