"""The guarantees, before any data is seen."""

from collections.abc import Callable
from typing import Any, Unpack

import numpy as np
from numpy.typing import ArrayLike

from smoothmean._engine.guarantees import guaranteed_bound
from smoothmean._engine.options import BoundOptions, Method, Options, parse_options
from smoothmean._hosts.companions import in_common
from smoothmean._math import scales
from smoothmean._util import checks
from smoothmean._util.types import Floats, PerSlice

# Beyond this, consecutive sample sizes are no longer distinct floats.
LARGEST_SAMPLE = 2.0**53


def _in_common(name: str, argument: Any, options: BoundOptions) -> tuple[Any, Any]:
    given = in_common(**{name: argument}, **options)
    return given.pop(name), given


def _parse(given: BoundOptions, name: str, argument: PerSlice) -> tuple[Options, tuple[int, ...]]:
    options = parse_options(**given)
    if not options.guaranteed:
        raise ValueError("no bound is guaranteed without a moment: pass second_moment or variance")
    shapes = [getattr(x, "shape", ()) for x in (argument, options.second_moment, options.variance)]
    try:
        return options, np.broadcast_shapes(*shapes)
    except ValueError:
        raise ValueError(
            f"{name}, second_moment and variance must broadcast together, got shapes {shapes}"
        ) from None


def deviation_bound(n: ArrayLike, **options: Unpack[BoundOptions]) -> Any:
    """The guaranteed bound on ``|mean(x) - E X|`` for `n` independent values.

    It holds with probability at least 1 − 2δ, or 1 − 4δ with ``center="split"``, for every law
    within the given moments.

    Parameters
    ----------
    n : array_like
        Sample sizes: whole numbers, at least 1.
    **options
        `delta`, `noise`, `center`, `second_moment`, `variance` and `split`, as in `mean`. A moment
        is required.

    Returns
    -------
    float or ndarray
        With the shape to which `n` and the moments broadcast.

    Raises
    ------
    ValueError
        If no moment is given, or `n` or an option is out of range.

    Notes
    -----
    Let L = ln(1/δ). With the default noise, a second moment m₂ gives √(2L·m₂/n) [1]. A variance v
    gives √(2L·v/(n − 2L)), or Chebyshev's √(v/(2δn)) for n ≤ 2L. The other cases are in
    docs/reference/mathematics.md.

    References
    ----------
    1. M. J. Holland (2019), Distribution-robust mean estimation via smoothed random
       perturbations.

    Examples
    --------
    >>> import smoothmean as sm
    >>> print(round(sm.deviation_bound(1000, second_moment=4.0), 4))
    0.1919
    """
    n, options = _in_common("n", n, options)
    accepted = "a whole number, at least 1"
    sizes = np.asarray(checks.per_slice("n", n, accepted, least=1), np.float64)
    if np.any(sizes % 1):
        raise ValueError(checks.must_be("n", accepted, n))
    parsed, _ = _parse(options, "n", sizes)
    if parsed.splits and np.any(scales.first_part(parsed.split, sizes) < 1):
        raise ValueError(checks.must_be("n", f"at least 1/split = {1 / parsed.split:g}", n))
    with np.errstate(all="ignore"):
        return np.asarray(guaranteed_bound(parsed, sizes))[()]


def _least_size(suffices: Callable[[Floats], Any], too_few: Floats, enough: Floats) -> Floats:
    while np.any(undecided := enough - too_few > 1):
        middle = too_few + np.floor((enough - too_few) / 2)
        passed = suffices(middle)
        enough = np.where(undecided & passed, middle, enough)
        too_few = np.where(undecided & ~passed, middle, too_few)
    return enough


def sample_size(error: ArrayLike, **options: Unpack[BoundOptions]) -> Any:
    """The least n whose `deviation_bound`, with the same options, is at most `error`.

    Parameters
    ----------
    error : array_like
        The largest error to allow: finite and positive.
    **options
        Those of `deviation_bound`.

    Returns
    -------
    int or ndarray
        With the shape to which `error` and the moments broadcast.

    Raises
    ------
    ValueError
        If no moment is given, an option is out of range, or no n up to 2**53 suffices.

    Examples
    --------
    >>> import smoothmean as sm
    >>> sm.sample_size(0.1, variance=4.0)
    3694
    """
    error, options = _in_common("error", error, options)
    target = checks.per_slice("error", error, "finite and positive", least=5e-324)
    parsed, shape = _parse(options, "error", target)

    def suffices(n: Floats) -> Any:
        usable = scales.first_part(parsed.split, n) >= 1 if parsed.splits else n >= 1
        return usable & (guaranteed_bound(parsed, n) <= target)

    with np.errstate(all="ignore"):
        enough = np.full(shape, LARGEST_SAMPLE)
        if parsed.method is Method.KNOWN_VARIANCE:
            # The bound falls up to n = 2L, jumps up there, and falls again.
            last_chebyshev = np.full(shape, np.floor(2 * parsed.log_delta))
            enough = np.where(suffices(last_chebyshev), last_chebyshev, enough)
        if not np.all(suffices(enough)):
            raise ValueError(checks.must_be("error", "within reach of 2**53 values", error))
        least = _least_size(suffices, np.zeros(shape), enough)
    return least.astype(np.int64) if shape else int(least)
