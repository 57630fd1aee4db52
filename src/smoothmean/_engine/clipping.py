"""The terms of which the default or the gentle mean is the plain mean."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._engine.array_slices import Operands
from smoothmean._engine.dtypes import as_floats, cast_into
from smoothmean._engine.options import Options
from smoothmean._engine.slices import Slices
from smoothmean._engine.statistics import Dtypes, Fields, Statistic
from smoothmean._math.psi import KNEE, psi
from smoothmean._util.types import Floats
from smoothmean._util.warn import report_clipping

# The intermediate arrays of this many values stay in cache.
_BLOCK = 1 << 13


def _of_fit(fit: dict[str, Floats], options: Options) -> Fields:
    # An infinite reach is in order among zeros and booleans, where nothing is clipped.
    is_bounded = np.logical_not(options.gentle or options.booleans)
    if np.any(is_bounded & (fit["reach"] == np.inf)):
        raise ValueError("a is spread so widely that its scale overflows float64; rescale it")
    # Where there is no estimate, the center is NaN or infinite, and every term equals it.
    return {"value": fit["center"], "reach": np.where(np.isfinite(fit["center"]), fit["reach"], 0)}


def _of_slices(slices: Slices, options: Options) -> Fields:
    tuning = options.log_delta, options.outliers, None, options.rule
    return _of_fit(slices.fit(["center", "reach"], *tuning), options)


def _dtypes(value: np.dtype[Any]) -> Dtypes:
    return dict.fromkeys(("value", "reach"), np.dtype(np.float64))


# Its "value" is the center. The default's reach is its knee.
CENTER_AND_REACH = Statistic(_of_slices, ("center", "reach", "count"), _of_fit, _dtypes)


@np.errstate(all="ignore")
def _default_terms(x: Floats, center: Floats, knee: Floats) -> Floats:
    scale = knee / KNEE
    u = np.divide(x - center, scale, out=np.zeros(len(x)), where=scale > 0)
    terms: Floats = center + scale * psi(u)
    return np.where(np.isnan(x) | (knee == np.inf), x, terms)


@np.errstate(all="ignore")
def _gentle_terms(x: Floats, center: Floats, reach: Floats) -> Floats:
    """Values within the reach come back bit for bit."""
    half_distance = x / 2 - center / 2  # which cannot overflow
    fades = np.abs(half_distance) > reach / 2
    terms = np.where(fades, center + reach * (reach / 2 / half_distance), x)
    return np.where(np.isfinite(center) | np.isnan(x), terms, center)


def soft_clip(
    operands: Operands, center: Floats, reach: Floats, dtype: np.dtype[Any], gentle: bool
) -> NDArray[Any]:
    """The center and the reach broadcast. NaN and values that are left out stay."""
    terms = _gentle_terms if gentle else _default_terms
    result = np.empty_like(operands.values, dtype)
    used = np.True_ if operands.where is None else operands.where
    masked = np.False_ if operands.hidden is None else operands.hidden
    can_flatten, is_flattened = not (gentle or np.all(reach > 0)), False
    access: list[Any] = [["readonly"]] * 5 + [["writeonly"]]
    with np.nditer(
        [operands.values, center, reach, used, masked, result],
        flags=["external_loop", "buffered", "refs_ok", "zerosize_ok"],
        op_flags=access,
        buffersize=_BLOCK,
    ) as blocks:
        for values, c, r, where, hidden, out in blocks:
            x = as_floats(values)
            cast_into(out, terms(x, c, r))
            if operands.is_masked:
                np.copyto(out, values, "unsafe", where=hidden | ~where)
            if can_flatten:
                differs = np.isfinite(c) & ((x < c) | (x > c)) & where & ~hidden
                is_flattened |= bool(np.any(differs & (r == 0)))
    if is_flattened:
        report_clipping(
            "soft_clip has made a slice constant, since too few of its values differ from the "
            "rest; pass gentle=True, lower `outliers`, or leave this data unclipped"
        )
    return result
