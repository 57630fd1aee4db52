"""Warnings that point at the user's own line."""

import sys
import warnings
from contextvars import ContextVar
from pathlib import Path

import numpy as np

# As a decorator, np.errstate puts a frame of its own between two of ours.
_OUR_FRAMES = str(Path(__file__).parents[1]), np.errstate()(print).__code__.co_filename


class ClippingWarning(RuntimeWarning):
    """The default estimator has clipped what were probably sound values.

    A call warns if it erases all variation from a slice, as with rare events among zeros, or if it
    clips a row that holds much of the weight. Pass ``gentle=True`` to keep such values.

    Examples
    --------
    >>> import warnings
    >>> import smoothmean as sm
    >>> ratings = [5] * 8 + [1] * 2
    >>> with warnings.catch_warnings(action="ignore", category=sm.ClippingWarning):
    ...     print(sm.mean(ratings), sm.mean(ratings, gentle=True))
    5.0 4.2
    """


def warn_caller(message: str, category: type[Warning] = RuntimeWarning) -> None:
    """The warning is attributed to the first caller outside this package."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_code.co_filename.startswith(_OUR_FRAMES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


# Whether a report of clipping may still be shown: in a list, so that the first can close the way.
# Outside the contexts below there is no list, and every report is shown.
_may_report: ContextVar[list[bool] | None] = ContextVar("may_report", default=None)


def would_report_clipping() -> bool:
    may_report = _may_report.get()
    return may_report is None or may_report[0]


def report_clipping(message: str) -> None:
    if would_report_clipping():
        if (may_report := _may_report.get()) is not None:
            may_report[0] = False
        warn_caller(message, ClippingWarning)


def report_erasure() -> None:
    report_clipping(
        "the default has erased all variation from a slice, as so few of its values differ from "
        "the rest; pass gentle=True to keep rare events, ratings and counts"
    )


def report_heavy_row() -> None:
    report_clipping(
        "the default has clipped a row that holds much of the weight, though its value does not "
        "stand out; if the weights are counts or sizes that you trust, pass gentle=True"
    )


class clipping_reported_once:
    """A context for one public call, which may work in many blocks. An outer context prevails."""

    def __enter__(self) -> None:
        self._token = _may_report.set(_may_report.get() or [True])

    def __exit__(self, *_: object) -> None:
        _may_report.reset(self._token)


class clipping_unreported(clipping_reported_once):
    """A context for the training tools. Gradients are mostly zeros, and clipping is their job."""

    def __enter__(self) -> None:
        self._token = _may_report.set([False])
