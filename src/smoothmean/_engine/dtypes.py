"""The types of results, and rounding to them."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from smoothmean._util import checks

# Rounding to float64 can carry the longest timedeltas past the end of int64.
MOST_TICKS = np.nextafter(2.0**63, 0)


def choose_dtype(natural: np.dtype[Any], dtype: DTypeLike | None, out: Any) -> np.dtype[Any]:
    """The result's type, from the data's `natural` one and the arguments `dtype` and `out`."""
    if dtype is None and out is None:
        return natural
    kinds, accepted = ("m", "timedelta64") if natural.kind == "m" else ("biufcO", "numeric")
    try:
        asked = None if dtype is None else np.dtype(dtype)
    except TypeError:
        raise TypeError(checks.must_be("dtype", accepted, dtype)) from None
    if asked is not None and asked.kind not in kinds:
        raise TypeError(checks.must_be("dtype", f"{accepted} for this data", dtype))
    if out is not None and out.dtype.kind not in kinds:
        raise TypeError(f"out must be {accepted} for this data, got dtype {out.dtype}")
    if natural.kind == "m":
        return natural  # the data's unit; copying to `out` converts it
    return np.dtype(asked if out is None else out.dtype)


def as_floats(values: NDArray[Any]) -> NDArray[np.float64]:
    """Timedeltas become their ticks, and NaT becomes NaN."""
    if values.dtype.kind == "m":
        return np.asarray(values / np.ones((), values.dtype))
    return values.astype(np.float64, copy=False)


def cast_into(target: NDArray[Any], values: Any) -> None:
    kind = target.dtype.kind
    if kind == "m":
        ticks = np.clip(np.rint(values), -MOST_TICKS, MOST_TICKS)
        target[...] = np.where(np.isfinite(values), ticks, np.iinfo(np.int64).min).astype(np.int64)
        return
    if kind in "iu":
        limits = np.iinfo(target.dtype)
        whole = np.trunc(values)
        if not ((whole >= float(limits.min)) & (whole < float(limits.max + 1))).all():
            raise ValueError(f"dtype {target.dtype} cannot hold the result; use a floating type")
    target[...] = values


def as_arrays(
    fields: Mapping[str, Any], shape: tuple[int, ...], dtypes: Mapping[str, np.dtype[Any]]
) -> dict[str, NDArray[Any]]:
    """The fields that `dtypes` names. Each is flat, or one number for all slices."""
    results = {name: np.empty(shape, dtype) for name, dtype in dtypes.items()}
    for name, result in results.items():
        cast_into(result.reshape(-1), fields[name])
    return results
