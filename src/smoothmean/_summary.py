"""The default estimator on data that arrives in pieces."""

from __future__ import annotations

import math
import threading
from typing import Any, Self

import numpy as np

from smoothmean import _checks, _estimators, _records, _summary_format
from smoothmean._core import passes
from smoothmean._estimate import Estimate, as_estimate, field_dtypes
from smoothmean._inputs import as_data
from smoothmean._options import NanPolicy, parse_options
from smoothmean._records import Records
from smoothmean._reduction import warn_of_short_slices
from smoothmean._slices import Slices
from smoothmean._summary_format import LARGEST_COUNT, MOST_AXES, Contents


def _parse_shape(shape: Any) -> tuple[int, ...]:
    extents = shape if isinstance(shape, tuple | list) else (shape,)
    if len(extents) > MOST_AXES:
        raise ValueError(_checks.complaint("shape", f"at most {MOST_AXES} extents", shape))
    return tuple(_checks.whole("each extent of shape", extent, 0) for extent in extents)


class Summary:
    """All that the default estimator needs to know of the values seen so far.

    Its size does not grow with n. However the data is cut into batches, and in whatever order
    summaries are merged, `mean` gives `smoothmean.mean` of the whole, to rounding.

    Parameters
    ----------
    shape : int or tuple of ints
        The shape of one observation; each of its entries is summarized on its own.
    delta, outliers, nan_policy
        As in `smoothmean.mean`.

    Examples
    --------
    >>> import smoothmean as sm
    >>> here = sm.Summary().update([1.2, 0.8, 1.1, 0.9]).update([1.0])
    >>> there = sm.Summary().update([1.3, 0.7, 1.0, 1.1, 1e9])
    >>> both = here.merge(sm.Summary.from_bytes(there.to_bytes()))
    >>> print(both.n, both.mean().round(2))
    10 1.05
    """

    def __init__(
        self,
        shape: int | tuple[int, ...] = (),
        *,
        delta: float = 0.01,
        outliers: int = 0,
        nan_policy: NanPolicy = "propagate",
    ) -> None:
        options = parse_options(delta=delta, outliers=outliers, nan_policy=nan_policy)
        if options.outliers > LARGEST_COUNT:
            raise ValueError(_checks.complaint("outliers", "at most 2**53", outliers))
        extents = _parse_shape(shape)
        self._fill(Contents(extents, options, _records.empty(math.prod(extents), options)))

    def _fill(self, contents: Contents) -> Self:
        self._shape, self._options, self._records = contents
        self._lock = threading.Lock()
        return self

    def _snapshot(self) -> Records:
        # Short updates change a scalar summary in place; no other table is ever modified.
        table, keep = self._records
        return Records(table if self._shape else table.copy(), keep)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one observation, and of the results."""
        return self._shape

    @property
    def n(self) -> Any:
        """How many values were used: an int, or an array of `shape`."""
        counts = self._records.table[:, _records.COUNT].astype(np.int64)
        return counts.reshape(self._shape) if self._shape else int(counts[0])

    def update(self, batch: Any) -> Self:
        """Adds a batch of shape ``(m, *shape)``, and returns this summary.

        If it raises, the summary is as it was. Threads may update one summary at once.
        """
        with self._lock:
            full_length = self._records.keep == _records.most_extremes(self._options)
            if not self._shape and full_length and passes.quick_add(*self._records, batch):
                return self
        added = self._summarize(batch)
        with self._lock:
            self._records = _records.merge([self._records, added], self._options)
        return self

    def _summarize(self, batch: Any) -> Records:
        operands, dtype = as_data(batch)
        if dtype.kind == "m":
            raise TypeError("batch must hold real numbers; divide timedeltas by their unit first")
        shape = operands.values.shape
        if not shape or shape[1:] != self._shape:
            expected = ", ".join(["m", *map(str, self._shape)]) if self._shape else "m,"
            raise ValueError(f"batch must have shape ({expected}), got shape {shape}")
        operands = operands.map(lambda array: array.transpose(*range(1, len(shape)), 0))
        slices = Slices(operands, len(self._shape), self._options)
        added = _records.summarize(slices, self._options)
        _records.refuse_nan(added, self._options, slices.has_nan)
        return added

    def merge(self, other: Summary) -> Summary:
        """A new summary of the values of both, which must agree in shape and settings."""
        if not isinstance(other, Summary):
            raise TypeError(_checks.complaint("other", "a Summary", other))
        theirs = other._settings()
        for name, mine in self._settings().items():
            if mine != theirs[name]:
                raise ValueError(
                    f"cannot merge summaries whose {name} differs: {mine!r} and {theirs[name]!r}"
                )
        records = _records.merge([self._snapshot(), other._snapshot()], self._options)
        return object.__new__(type(self))._fill(Contents(self._shape, self._options, records))

    def _close(self, fields: tuple[str, ...]) -> dict[str, Any]:
        fit = _records.close(self._snapshot(), fields, self._options)
        warn_of_short_slices(fit["count"], self._options)
        return fit

    def mean(self) -> Any:
        """The estimate, in float64. Where there are no values it is NaN, with a RuntimeWarning."""
        return self._close(("value", "count"))["value"].reshape(self._shape)[()]

    def estimate(self) -> Estimate:
        """The estimate with its approximate interval, as from `smoothmean.estimate`."""
        fit = self._close(_estimators.SUMMARY_DETAILS)
        fields = _estimators.details_from_summary(fit, self._options.delta)
        dtypes = field_dtypes(np.dtype(np.float64))
        return as_estimate(
            fields,
            self._options,
            lambda name, field: field.astype(dtypes[name]).reshape(self._shape)[()],
        )

    def to_bytes(self) -> bytes:
        """A versioned form that any platform, and every later release, can read."""
        return _summary_format.encode(Contents(self._shape, self._options, self._snapshot()))

    @classmethod
    def from_bytes(cls, data: bytes | bytearray | memoryview) -> Self:
        """The inverse of `to_bytes`. Cut or damaged bytes, or a newer version, raise ValueError."""
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(_checks.complaint("data", "bytes", data))
        return object.__new__(cls)._fill(_summary_format.decode(bytes(data)))

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        return type(self).from_bytes, (self.to_bytes(),)

    def _settings(self) -> dict[str, object]:
        chosen = {
            name: getattr(self._options, name) for name in ("delta", "outliers", "nan_policy")
        }
        return {"shape": self._shape, **chosen}

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings().items())
        return f"<Summary({settings}) of {self._records.most_values:.0f} observations>"
