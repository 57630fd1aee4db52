"""What a container holds, in NumPy's terms."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

Mask: TypeAlias = NDArray[np.bool_]
ACCEPTED = "real numbers or timedeltas"


class Unwrapped(NamedTuple):
    """The values of a container, with its mask and its unit."""

    values: NDArray[Any]
    missing: Mask | None = None  # where it is True, the values mean nothing
    unit: Any = None

    def masked(self) -> NDArray[Any]:
        """As one array, which is masked if need be."""
        return self.values if self.missing is None else np.ma.MaskedArray(self.values, self.missing)


class Dimension(NamedTuple):
    """What a container knows of one of its axes."""

    length: Any  # NaN if Dask does not know it
    labels: Any = None  # a pandas Index, an array of keys, or a list of column names
    name: Any = None  # only xarray has these


Dimensions: TypeAlias = Sequence[Dimension]


def not_numbers(dtype: object) -> TypeError:
    return TypeError(f"a must hold {ACCEPTED}, got dtype {dtype}")


def not_rectangular(reason: str) -> ValueError:
    return ValueError(f"a must be a rectangular array of {ACCEPTED}, got {reason}")


def renamed(error: Exception, name: str) -> Exception:
    """The error with another name for the data, which the adapters' messages all call "a"."""
    message, found = re.subn(r"\ba(?= must | holds )", lambda _: name, str(error), count=1)
    return type(error)(message) if found else error


def is_small_type(dtype: np.dtype[Any]) -> bool:
    """Whether it is bfloat16 or another real type of ml_dtypes. float32 holds each exactly."""
    return dtype.type.__module__ == "ml_dtypes" and "complex" not in dtype.name


def mean_dtype(dtype: np.dtype[Any]) -> np.dtype[Any]:
    """The type of what np.mean returns."""
    if is_small_type(dtype):
        return dtype if "float" in dtype.name else np.dtype(np.float64)
    if dtype.kind == "f":
        return np.dtype(dtype.type)  # in native byte order
    return dtype.newbyteorder("=") if dtype.kind == "m" else np.dtype(np.float64)


def with_nan(values: NDArray[Any], missing: Mask | None) -> NDArray[Any]:
    """With NaN or NaT for the missing values."""
    if missing is None:
        return values
    filled = values.astype(values.dtype if values.dtype.kind in "fm" else np.float64)
    np.putmask(filled, missing, np.timedelta64("NaT") if values.dtype.kind == "m" else np.nan)
    return filled


def common_dtype(dtypes: set[np.dtype[Any]]) -> np.dtype[Any]:
    if len(dtypes) == 1:
        return next(iter(dtypes))
    if len({dtype.kind == "m" for dtype in dtypes}) > 1:
        raise TypeError("a must hold real numbers or timedeltas as the other values do, got both")
    return np.result_type(*(np.float32 if is_small_type(dtype) else dtype for dtype in dtypes))


def stack(parts: Sequence[Unwrapped]) -> Unwrapped:
    """Along a new first axis. The parts have one unit."""
    shapes = {part.values.shape for part in parts}
    if len(shapes) > 1:
        raise not_rectangular(f"items of shapes {sorted(shapes)[:2]}")
    # np.ma.masked is a float64, which must not widen the others.
    typed = [p for p in parts if p.missing is None or p.missing.ndim or not p.missing] or parts
    dtype = common_dtype({part.values.dtype for part in typed})
    values = np.stack([part.values for part in parts], dtype=dtype, casting="unsafe")
    if all(part.missing is None for part in parts):
        return Unwrapped(values, None, typed[0].unit)
    none = np.zeros(values.shape[1:], bool)
    missing = np.stack([none if part.missing is None else part.missing for part in parts])
    return Unwrapped(values, missing, typed[0].unit)


def as_vectors(entries: NDArray[Any], lengths: NDArray[Any], nulls: Mask) -> NDArray[Any]:
    """A row for each vector. `entries` and `lengths` are of those that are not null."""
    if len(lengths) and lengths.min() != lengths.max():
        raise not_rectangular(f"vectors of lengths {lengths.min()} and {lengths.max()}")
    rows = entries.reshape(len(lengths), lengths.max(initial=0), *entries.shape[1:])
    if not nulls.any():
        return rows
    spread = np.zeros((len(nulls), *rows.shape[1:]), rows.dtype)
    spread[~nulls] = rows
    return with_nan(spread, np.broadcast_to(nulls, spread.T.shape).T)


def nulls_of(result: NDArray[Any], given: Unwrapped) -> Mask:
    """Where a result shaped like the data is null: at each NaN but those that were NaN before."""
    nulls: Mask = np.isnan(result)
    if given.values.dtype.kind == "f":
        nulls &= ~np.isnan(given.values) | (False if given.missing is None else given.missing)
    return nulls
