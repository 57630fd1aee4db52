"""The time of each estimator on the user's machine."""

import statistics
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from smoothmean._api.config import __version__
from smoothmean._core import passes
from smoothmean._util.types import Floats
from smoothmean._util.warn import clipping_unreported
from smoothmean.benchmark._clock import calls_per_round, paired_ratios, seconds_per_call
from smoothmean.benchmark._display import Progress, Table, aligned, number
from smoothmean.benchmark._estimators import (
    PLAIN,
    Estimator,
    along,
    checked_estimates,
    with_built_in,
)


class Layout(NamedTuple):
    shape: tuple[int, ...]
    axis: int
    dtype: type = np.float64


# None is large enough for a call to start threads, so each estimator has one core, as np.mean does.
LAYOUTS = {
    "100 values": Layout((100,), 0),
    "10,000 values": Layout((10**4,), 0),
    "1,000,000 values": Layout((10**6,), 0),
    "10,000 rows of 20": Layout((10_000, 20), 1),
    "1,000 rows of 1,000": Layout((1000, 1000), 1),
    "30,000 float32 columns of 32": Layout((32, 30_000), 0, np.float32),
}
# An odd number, so that the median is a measured ratio, and enough to outvote a few interruptions.
ROUNDS = 15


def speed(estimators: Mapping[str, Estimator] | None = None) -> Table:
    """The time of each estimator over that of np.mean, on this machine.

    It times arrays of several shapes in a few seconds. An estimator and np.mean take turns, so that
    other work on the machine slows both alike.

    Parameters
    ----------
    estimators : dict, optional
        From names to functions ``f(samples, axis)``, as for `accuracy`. They join "np.mean",
        "sm.mean" and "gentle". A call that takes over a quarter of a second is made only twice.

    Returns
    -------
    table
        Print it for the ratios, where below 1 is faster. Its ``rows`` are dicts with the keys
        "data", "estimator", "ratio" and "seconds", which is the time of one call.

    Raises
    ------
    TypeError
        If an estimator is no function.
    ValueError
        If an estimator fails, or does not give one finite number for each sample.

    Examples
    --------
    >>> import numpy as np
    >>> from smoothmean.benchmark import speed
    >>> print(speed({"median": np.median}))
    Time over np.mean's...
    data    np.mean    sm.mean    gentle    median
    100 values...
    """
    estimators = with_built_in(estimators)
    rng = np.random.default_rng(0)
    rows: list[dict[str, Any]] = []
    lines = [["data", *estimators]]
    with Progress("speed", len(LAYOUTS) * len(estimators)) as progress, clipping_unreported():
        for title, (shape, axis, dtype) in LAYOUTS.items():
            # Positive values, so that estimators such as the geometric mean can be timed too.
            samples: Floats = rng.lognormal(size=shape).astype(dtype)
            plain = partial(along(axis, estimators[PLAIN]), samples)
            seconds = min(seconds_per_call(plain, calls_per_round(plain)) for _ in range(3))
            cells = [title]
            for name, estimator in progress.counting(estimators.items()):
                call = along(axis, estimator)
                checked_estimates(name, call, samples, shape[:axis] + shape[axis + 1 :], title)
                if name == PLAIN:
                    ratio = 1.0
                    cells.append(f"{number(1e6 * seconds)} us")
                else:
                    # A copy, in case it works in place and so would change the others' task.
                    ours = partial(call, samples.copy())
                    ratio = statistics.median(paired_ratios(ours, plain, ROUNDS))
                    cells.append(f"{ratio:.2f}" if ratio < 10 else number(ratio))
                rows.append(
                    {"data": title, "estimator": name, "ratio": ratio, "seconds": ratio * seconds}
                )
            lines.append(cells)
    heading = (
        "Time over np.mean's on log-normal values, so below 1 is faster "
        f"(smoothmean {__version__}, {passes.instruction_set()})"
    )
    return Table(rows, f"{heading}\n{aligned(lines, labels=1)}")
