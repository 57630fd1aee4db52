"""The default estimator on data that arrives in pieces."""

from __future__ import annotations

import functools
import math
import os
import threading
from typing import Any, Self
from weakref import WeakValueDictionary

import numpy as np

from smoothmean._api.estimate import Estimate, as_estimate
from smoothmean._api.interval import Interval, IntervalMethod
from smoothmean._core import passes
from smoothmean._engine import summary_format, summary_table
from smoothmean._engine.interval import interval_at, outliers_for_tails
from smoothmean._engine.options import NanPolicy, Options, parse_options
from smoothmean._engine.running_summary import RunningSummary, summarize_rows
from smoothmean._engine.statistics import DETAILS, VALUE, Fields, Statistic
from smoothmean._engine.summary_format import LARGEST_COUNT, MOST_AXES, Contents
from smoothmean._engine.summary_table import SummaryTable
from smoothmean._hosts.companions import Basis
from smoothmean._hosts.inputs import Input
from smoothmean._util import checks

# An update swaps the state, or adds a short batch in one call that a fork waits for, so every
# summary is whole at a fork. But a thread that held a lock is gone in the child, which needs new
# locks.
_ALIVE: WeakValueDictionary[int, Summary] = WeakValueDictionary()


def _renew_locks() -> None:
    for summary in _ALIVE.values():
        summary._lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_renew_locks)


_NO_BASIS = Basis()


def _parse_shape(shape: Any) -> tuple[int, ...]:
    extents = shape if isinstance(shape, tuple | list) else (shape,)
    if len(extents) > MOST_AXES:
        raise ValueError(checks.must_be("shape", f"at most {MOST_AXES} extents", shape))
    return tuple(checks.whole("each extent of shape", extent, 0) for extent in extents)


class Summary:
    """All that the default and the gentle mean need to know of the values seen so far.

    Its size does not grow with n. However the data is cut into batches, and in whatever order
    summaries are merged, `mean` gives `smoothmean.mean` of the whole, to rounding. It keeps no
    types, so booleans are numbers here, and their plain mean is ``mean(gentle=True)``.

    Parameters
    ----------
    shape : int or tuple of ints
        The shape of one observation; each of its entries is summarized on its own.
    delta, outliers, nan_policy
        As in `smoothmean.mean`, but `outliers` must be a count.

    Raises
    ------
    ValueError
        If an argument is out of range, or `outliers` is a share.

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
        if not options.merges_summaries:
            accepted = "a whole number, as a Summary cannot know the n of which to take a share"
            raise ValueError(checks.must_be("outliers", accepted, outliers))
        if options.outliers > LARGEST_COUNT:
            raise ValueError(checks.must_be("outliers", "at most 2**53", outliers))
        extents = _parse_shape(shape)
        table = summary_table.empty(math.prod(extents), options)
        # A scalar's table may be changed in place, and so is never taken to be blank.
        self._fill(Contents(extents, options, table), is_blank=bool(extents))

    def _fill(self, contents: Contents, basis: Basis = _NO_BASIS, is_blank: bool = False) -> Self:
        self._shape, self._options, table = contents
        self._running = RunningSummary(table, self._options, is_blank)
        self._basis = basis
        self._lock = threading.Lock()
        _ALIVE[id(self)] = self
        return self

    def _snapshot(self) -> SummaryTable:
        with self._lock:
            rows, per_side = self._running.whole()
            # Short updates change a scalar summary in place; no other table is ever modified.
            return SummaryTable(rows if self._shape else rows.copy(), per_side)

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one observation, and of the results."""
        return self._shape

    @property
    def n(self) -> Any:
        """How many values were used: an int, or an array of `shape`."""
        counts = self._snapshot().rows[:, summary_table.COUNT].astype(np.int64)
        return counts.reshape(self._shape) if self._shape else int(counts[0])

    def update(self, batch: Any) -> Self:
        """Adds a batch of shape ``(m, *shape)``, and returns this summary.

        Batches may be as short as one row. Threads may update one summary at once, and a process
        may fork meanwhile.

        Parameters
        ----------
        batch : array_like
            Real numbers. The first batch that has a unit or column labels sets them, and later
            ones are converted and aligned. Bytes, pickles and copies keep neither.

        Returns
        -------
        Summary

        Raises
        ------
        ValueError
            If the batch has another shape, unit or labels, or NaN that `nan_policy` refuses.
            After any error the summary is as it was.
        TypeError
            If it does not hold real numbers.
        """
        if not self._shape:
            with self._lock:
                rows, per_side = self._running.table
                is_full_length = per_side == summary_table.most_extremes(self._options)
                if is_full_length and passes.quick_add(rows, per_side, batch):
                    return self
        data = Input(batch, "batch")
        basis = self._basis.completed_by(Basis.of(data))
        data = basis.conform(data)
        if data.result_dtype.kind == "m":
            raise TypeError("batch must hold real numbers; divide timedeltas by their unit first")
        if not data.shape or data.shape[1:] != self._shape:
            expected = ", ".join(["m", *map(str, self._shape)]) if self._shape else "m,"
            raise ValueError(f"batch must have shape ({expected}), got shape {data.shape}")
        if not (data.is_sparse or data.pieces or data.operands().is_masked):
            with self._lock:
                if self._basis.agrees(basis) and self._running.add_rows(data.operands().values):
                    self._basis = self._basis.completed_by(basis)
                    return self
        # A long batch is read outside the lock, so that other threads can read theirs meanwhile.
        added = functools.reduce(
            lambda *pair: summary_table.merge(pair, self._options),
            (summarize_rows(block, self._options) for block in data.row_blocks()),
        )
        with self._lock:
            if self._basis.agrees(basis):
                self._running.add_table(added)
                self._basis = self._basis.completed_by(basis)
                return self
        return self.update(batch)  # another thread gave the first unit or labels meanwhile

    def merge(self, other: Summary) -> Summary:
        """A new summary of the values of both.

        Parameters
        ----------
        other : Summary
            With the same shape and settings.

        Returns
        -------
        Summary

        Raises
        ------
        ValueError
            If the two differ in shape, settings, unit or labels.
        TypeError
            If `other` is no summary.
        """
        if not isinstance(other, Summary):
            raise TypeError(checks.must_be("other", "a Summary", other))
        theirs = other._settings()
        for name, mine in self._settings().items():
            if mine != theirs[name]:
                raise ValueError(
                    f"cannot merge summaries whose {name} differs: {mine!r} and {theirs[name]!r}"
                )
        if not self._basis.agrees(other._basis):
            raise ValueError("cannot merge summaries whose batches differ in unit or in labels")
        table = summary_table.merge([self._snapshot(), other._snapshot()], self._options)
        return object.__new__(type(self))._fill(
            Contents(self._shape, self._options, table), self._basis.completed_by(other._basis)
        )

    def _as_called(self, gentle: bool) -> Options:
        return self._options._replace(gentle=checks.flag("gentle", gentle)).for_data(False, False)

    def _evaluate(self, statistic: Statistic, options: Options) -> Fields:
        fields = summary_table.evaluate(self._snapshot(), statistic, options)
        return {
            name: fields[name].astype(dtype, copy=False).reshape(self._shape)[()]
            for name, dtype in statistic.dtypes(np.dtype(np.float64)).items()
        }

    def mean(self, *, gentle: bool = False) -> Any:
        """The estimate, as from `smoothmean.mean`.

        Parameters
        ----------
        gentle : bool
            As in `smoothmean.mean`. Every summary can give both, also one that was stored earlier.

        Returns
        -------
        float64 or ndarray
            Where there are no values it is NaN, with a RuntimeWarning.

        Raises
        ------
        TypeError
            If `gentle` is not a bool.

        Warns
        -----
        ClippingWarning
            As `smoothmean.mean` does.
        """
        return self._evaluate(VALUE, self._as_called(gentle))["value"]

    def estimate(self, *, gentle: bool = False) -> Estimate:
        """The estimate with its center and scale, as from `smoothmean.estimate`.

        Parameters
        ----------
        gentle : bool
            As in `smoothmean.mean`. Every summary can give both, also one that was stored earlier.

        Returns
        -------
        Estimate
            On skewed data its interval covers far less often than that of `interval`.

        Raises
        ------
        TypeError
            If `gentle` is not a bool.

        Warns
        -----
        ClippingWarning
            As `smoothmean.mean` does.
        """
        return as_estimate(self._evaluate(DETAILS, self._as_called(gentle)), self._options)

    def interval(
        self, confidence: float = 0.95, *, method: IntervalMethod = "cautious"
    ) -> Interval:
        """An interval for the true mean, as from `smoothmean.interval`.

        Parameters
        ----------
        confidence : float
            The nominal coverage, between 0 and 1.
        method : str
            "cautious" or "tail". The second needs a summary that holds 9 extremes a side, as
            ``Summary(outliers=7)`` does.

        Returns
        -------
        Interval
            `low` and `high`, in float64. Where there are no values they are NaN, with a
            RuntimeWarning.

        Raises
        ------
        ValueError
            If an argument is out of range, or the summary holds too few extremes for `method`.

        Examples
        --------
        >>> import smoothmean as sm
        >>> sm.Summary().update([4.0, 6.0, 5.0]).update([3.0, 7.0]).interval()
        Interval(low=3.03676, high=6.96324)
        """
        method = checks.choice("method", method, IntervalMethod)
        if method == "tail" and self._options.outliers < (n := outliers_for_tails(self._options)):
            raise ValueError(
                'method="tail" needs more extremes than this summary holds; '
                f"make it with Summary(outliers={n})"
            )
        statistic = interval_at(checks.confidence(confidence), method)
        return Interval(**self._evaluate(statistic, self._options))

    def to_bytes(self) -> bytes:
        """A versioned form that any platform, and every later release, can read.

        Returns
        -------
        bytes
            See docs/reference/summary-format.md.
        """
        return summary_format.encode(Contents(self._shape, self._options, self._snapshot()))

    @classmethod
    def from_bytes(cls, data: bytes | bytearray | memoryview) -> Self:
        """The inverse of `to_bytes`.

        Parameters
        ----------
        data : bytes-like
            What `to_bytes` gave, in this release or an earlier one.

        Returns
        -------
        Summary

        Raises
        ------
        ValueError
            If the bytes are cut or damaged, or of a newer version.
        TypeError
            If `data` is not bytes.
        """
        if not isinstance(data, bytes | bytearray | memoryview):
            raise TypeError(checks.must_be("data", "bytes", data))
        return object.__new__(cls)._fill(summary_format.decode(bytes(data)))

    def __reduce__(self) -> tuple[Any, tuple[bytes]]:
        return type(self).from_bytes, (self.to_bytes(),)

    def _settings(self) -> dict[str, object]:
        chosen = {
            name: getattr(self._options, name) for name in ("delta", "outliers", "nan_policy")
        }
        return {"shape": self._shape, **chosen}

    def __repr__(self) -> str:
        settings = ", ".join(f"{name}={value!r}" for name, value in self._settings().items())
        return f"<Summary({settings}) of {self._snapshot().most_values:.0f} observations>"
