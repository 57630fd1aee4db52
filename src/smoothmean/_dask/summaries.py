"""The last step of the default estimator's tree, which arrays and groups share."""

from typing import Any

from smoothmean import _estimators, _records
from smoothmean._options import Options
from smoothmean._records import Records
from smoothmean._reduction import warn_of_short_slices


def close(records: Records, options: Options, details: bool, masked: bool) -> dict[str, Any]:
    """The estimator's fields, and "empty"."""
    wanted = _estimators.SUMMARY_DETAILS if details else ("value", "count")
    fit = _records.close(records, wanted, options)
    warn_of_short_slices(fit["count"], options, masked)
    fields = _estimators.details_from_summary(fit, options.delta) if details else fit
    return {**fields, "empty": fit["count"] == 0}
