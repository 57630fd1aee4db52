"""The robust mean of mini-batch gradients, with scales carried from step to step."""

from collections.abc import Mapping
from typing import Any, NamedTuple, overload

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smoothmean._engine.options import parse_options
from smoothmean._hosts.companions import Basis
from smoothmean._hosts.inputs import Input
from smoothmean._math.psi import KNEE
from smoothmean._util import checks
from smoothmean._util.types import Floats
from smoothmean.gradient import _aggregator_state
from smoothmean.gradient._aggregator_rule import KneeRule

_UNNAMED = ""


def _label(name: str) -> str:
    return "gradients" if name == _UNNAMED else f"gradients[{name!r}]"


class _Rows(NamedTuple):
    values: NDArray[Any]
    result_dtype: np.dtype[Any]
    basis: Basis


def _as_rows(name: object, gradients: Any, earlier: Basis | None) -> _Rows:
    """`earlier` is what the carried scales mean."""
    if not isinstance(name, str):
        raise TypeError(checks.must_be("each name in gradients", "a string", name))
    accepted = "a dense array of real numbers, with none masked"
    try:
        data = Input(gradients)
        (rows, _, hidden, *_), basis = data.operands(), Basis.of(data)
    except (TypeError, ValueError) as error:
        raise type(error)(checks.must_be(_label(name), accepted, gradients)) from error
    if rows.dtype.kind not in "biuf" or (hidden is not None and hidden.any()):
        raise TypeError(checks.must_be(_label(name), accepted, gradients))
    if rows.ndim == 0 or len(rows) == 0:
        raise ValueError(
            f"{_label(name)} must have shape (n, ...) with at least one row, got shape {rows.shape}"
        )
    if earlier is not None:
        # The result is a bare array, so it could not show that it had been converted.
        if not earlier.agrees(basis):
            raise ValueError(
                f"{_label(name)} must have the unit and the columns, in order, of earlier steps"
            )
        basis = earlier.completed_by(basis)
    return _Rows(rows, data.result_dtype if hidden is None else Input(rows).result_dtype, basis)


class Aggregator:
    """Averages per-sample gradients robustly, carrying each coordinate's scale between steps.

    On one small batch, `smoothmean.mean` cannot tell a rare feature from an outlier, and drops
    both. This clips about 0 at the scale that the default would choose for the latest `memory`
    rows, so a size that recurs is kept and one that does not is clipped.

    Parameters
    ----------
    memory : int
        About how many rows the scale looks back, and never fewer than ln(1/δ) batches. Large
        values in a share p of the rows are kept if `memory` is about 10/p or more; among exact
        zeros, they are kept however rare. A shorter memory clips more.
    delta : float
        In (0, 0.1]. As in `smoothmean.mean`, a smaller δ clips more.
    workers : int, optional
        The most threads to use. The result does not depend on it.

    Raises
    ------
    TypeError, ValueError
        If a setting is not a number in its range.

    See Also
    --------
    `smoothmean.torch.robust_backward` takes an aggregator for a PyTorch model.

    Notes
    -----
    Each coordinate carries a knee τ. With L = ln(1/δ) and z = L/2, a batch of n rows that has
    S = Σx², and the self-tuned knee K about 0, is clipped at:

        knee² = decay·τ² + min(S/z, K² + τ²/z)        decay = 1 − 1/max(memory/n, L)

    That knee is carried on, but at most 2τ. The state is one float64 a coordinate.

    References
    ----------
    1. M. J. Holland (2019). Distribution-robust mean estimation via smoothed random
       perturbations. It gives the mean at a known scale; the rule that carries one is ours.

    Examples
    --------
    >>> import numpy as np
    >>> from smoothmean.gradient import Aggregator
    >>> batch = np.zeros((64, 1))
    >>> batch[0] = 64.0
    >>> aggregator = Aggregator()
    >>> for _ in range(50):
    ...     gradient = aggregator.step(batch)
    >>> gradient.round(2)
    array([0.95])
    >>> batch[0] = 1e30
    >>> aggregator.step(batch).round(2)
    array([1.99])
    """

    def __init__(
        self, *, memory: int = 1000, delta: float = 0.01, workers: int | None = None
    ) -> None:
        self._memory = checks.whole("memory", memory, 1)
        # Above e⁻², the default withstands no outlier at all.
        delta = checks.real("delta", delta, "above 0 and at most 0.1", lambda d: 0 < d <= 0.1)
        self._options = parse_options(delta=delta, workers=workers)
        # Replaced whole at each step, never modified, so that a failure changes nothing.
        self._knees: dict[str, Floats] = {}
        self._bases: dict[str, Basis] = {}

    @overload
    def step(self, gradients: Mapping[str, ArrayLike]) -> dict[str, NDArray[Any]]: ...
    @overload
    def step(self, gradients: ArrayLike) -> NDArray[Any]: ...
    def step(self, gradients: Any) -> Any:
        """The robust mean along axis 0 of an array of shape (n, ...), or of each in a dict.

        A coordinate with NaN or an infinity gives what `numpy.mean` gives. Such a step, like one
        that raises, leaves every scale as it was.

        Parameters
        ----------
        gradients : array_like, or dict of str to array_like
            A row for each sample. Each name has its own scales, and must keep its shape; n may
            vary. A null counts as NaN.

        Returns
        -------
        ndarray, or dict of str to ndarray
            With the shape and dtype of ``numpy.mean(gradients, axis=0)``.

        Raises
        ------
        TypeError
            If an array is not dense and real, has masked values, or a name is not a string.
        ValueError
            If an array has no rows, or its rows have another shape, unit or labels than before.
        """
        if not isinstance(gradients, Mapping):
            return self.step({_UNNAMED: gradients})[_UNNAMED]
        given = {name: _as_rows(name, a, self._bases.get(name)) for name, a in gradients.items()}
        means, knees = {}, {}
        for name, (rows, _, _) in given.items():
            carried = self._carried(name, rows.shape[1:])
            means[name], knees[name] = self._rule(len(rows)).step_rows(carried, rows)
        self._carry_on(knees)
        self._bases |= {name: a.basis for name, a in given.items() if name in self._knees}
        return {name: means[name].astype(a.result_dtype, copy=False) for name, a in given.items()}

    # The three parts of a step. `robust_backward` takes them too, on gradients of other forms.

    def _rule(self, count: int) -> KneeRule:
        return KneeRule(count, self._options, self._memory)

    def _carried(self, name: str, shape: tuple[int, ...]) -> Floats:
        """The knees of this name, which must not be modified. A new name has zeros."""
        if name not in self._knees:
            return np.zeros(shape)
        if self._knees[name].shape != shape:
            raise ValueError(
                f"each row of {_label(name)} must have shape {self._knees[name].shape}, as in "
                f"earlier steps, got shape {shape}"
            )
        return self._knees[name]

    def _carry_on(self, knees: dict[str, Floats]) -> None:
        """A step is forgotten if any gradient was not finite, which leaves NaN in its knees."""
        if not any(np.isnan(own.min(initial=0)) for own in knees.values()):
            self._knees = self._knees | knees

    def scale(self, name: str = _UNNAMED) -> NDArray[np.float64]:
        """The carried scale s of each coordinate; values beyond about √2·s are clipped.

        Parameters
        ----------
        name : str, optional
            A key of the dicts given to `step`, or a parameter's name in PyTorch.

        Returns
        -------
        ndarray
            0 until a coordinate has been non-zero in two batches.

        Raises
        ------
        ValueError
            If no step has had this name.
        """
        if name not in self._knees:
            seen = f"one that step has seen, of {list(self._knees)}"
            raise ValueError(checks.must_be("name", seen, name))
        return np.asarray(np.maximum(self._knees[name], 0) / KNEE, np.float64)

    def state_dict(self) -> dict[str, Any]:
        """The settings and scales, as plain Python values that later releases can load.

        Returns
        -------
        dict
            Fit for JSON, and for `torch.load` with ``weights_only=True``. Units and labels are not
            among them.
        """
        return _aggregator_state.encode(self._memory, self._options.delta, self._knees)

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Restores `memory`, `delta` and the scales. If it raises, nothing has changed.

        Parameters
        ----------
        state : dict
            What `state_dict` gave, in this release or an earlier one.

        Raises
        ------
        TypeError, ValueError
            If the state is damaged, or comes from a later release.
        """
        memory, delta, knees = _aggregator_state.decode(state)
        checked = Aggregator(memory=memory, delta=delta, workers=self._options.workers)
        self._memory, self._options, self._knees = checked._memory, checked._options, knees
        self._bases = {}

    def __getstate__(self) -> dict[str, Any]:
        return {**self.state_dict(), "workers": self._options.workers}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._options = parse_options(workers=state["workers"])
        self.load_state_dict(state)

    def __repr__(self) -> str:
        return f"Aggregator(memory={self._memory}, delta={self._options.delta})"
