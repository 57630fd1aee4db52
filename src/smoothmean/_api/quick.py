"""The quick route: the default or the gentle mean of a plain array of floats, with plain options.

It gives the same bits as the general route, and returns None wherever that one must answer.
"""

from functools import lru_cache
from typing import Any

from smoothmean._core import passes
from smoothmean._engine.options import IMMUTABLE, parse_options
from smoothmean._hosts.inputs import plain_view
from smoothmean._util.threads import threads_for
from smoothmean._util.warn import report_erasure

OPTION_NAMES = (
    "nan_policy",
    "delta",
    "noise",
    "center",
    "second_moment",
    "variance",
    "split",
    "outliers",
    "gentle",
    "workers",
)


def by_name(options: tuple[Any, ...]) -> Any:
    """`MeanOptions`, from their values in the order of `mean`'s signature."""
    return dict(zip(OPTION_NAMES, options, strict=True))


@lru_cache(maxsize=256, typed=True)
def _settings_of(*given: Any) -> tuple[Any, ...] | None:
    """What `QuickMean` needs of `mean`'s options, or None if they ask for another estimator."""
    options = parse_options(**by_name(given))
    if not options.fits_from_summary:
        return None
    return (
        options.log_delta,
        options.outliers,
        options.gentle,
        options.center,
        options.nan_policy,
        options.workers,
    )


quick_mean = passes.QuickMean(_settings_of, IMMUTABLE, plain_view, threads_for, report_erasure).mean
