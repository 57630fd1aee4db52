"""`combine`, and its result."""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from smoothmean._util import checks
from smoothmean._util.extras import is_instance
from smoothmean.gradient._senders import nests, rule
from smoothmean.gradient._senders.tensors import SentTensor

# The per-coordinate estimator counts a sender wholly or not at all, whichever is nearer.
_LEAST_FACTOR_PER_COORDINATE = 0.5


class Combined(NamedTuple):
    """What `combine` returns."""

    value: Any
    factors: NDArray[np.float64]


def _check_weights(weights: Any, count: int) -> NDArray[np.float64]:
    """The greatest becomes 1, so that their sum cannot overflow."""
    if weights is None:
        return np.ones(count)
    if is_instance(weights, "torch", "Tensor"):
        weights = weights.tolist()
    accepted = f"{count} finite numbers, one for each update, at least 0 and not all 0"
    array = checks.real_array("weights", weights, accepted).astype(np.float64)
    if array.shape != (count,) or not (array.min() >= 0 and 0 < array.max() < np.inf):
        raise ValueError(checks.must_be("weights", accepted, weights))
    relative: NDArray[np.float64] = array / array.max()
    return relative


@np.errstate(all="ignore")
def _means_and_factors(
    tensors: list[SentTensor],
    weights: NDArray[np.float64],
    reach: float,
    per_coordinate: bool,
    outliers: float,
) -> tuple[list[Any], NDArray[np.float64]]:
    # A client that took many more steps than the others has large counters, and is not at fault.
    judged = [tensor for tensor in tensors if tensor.is_floating] or tensors

    # Mostly no sender stands out, so the plain mean is taken while the sizes are being read.
    means, sizes = {}, np.zeros((len(judged), np.count_nonzero(weights)))
    for row, tensor in enumerate(judged):
        means[tensor], sizes[row] = tensor.mean_and_sizes(weights)
    typical = rule.typical_size(np, sizes)
    limits = reach * rule.yardstick(np, typical, typical.max(initial=0))
    table = np.ones((len(judged), len(weights)))
    table[:, weights > 0] = rule.factors(np, sizes, limits)
    factors_of, least = dict(zip(judged, table, strict=True)), table.min(axis=0, initial=1)

    for tensor in tensors:
        factors = factors_of.get(tensor, least)
        if per_coordinate and tensor.is_floating:
            del means[tensor]  # frees its memory first
            is_kept = factors >= _LEAST_FACTOR_PER_COORDINATE
            means[tensor] = tensor.mean_per_coordinate(weights * is_kept, outliers)
        elif tensor not in means or factors.min() < 1:
            # A counter has no one to trust if each sender was left out of some other tensor.
            means[tensor] = tensor.mean(weights * factors if (weights * factors).any() else weights)
    return [means[tensor] for tensor in tensors], least


def combine(
    updates: Iterable[Any],
    weights: ArrayLike | None = None,
    *,
    start: Any = None,
    reach: float = 12,
    per_coordinate: bool = False,
    outliers: float = 0,
) -> Combined:
    """The weighted average of several senders' updates, without those that are huge or not finite.

    The senders may be federated clients, micro-batches or checkpoints. If none stands out, the
    result is the plain weighted average, to rounding. Nothing is modified.

    Parameters
    ----------
    updates : iterable
        One update for each sender: an array, a tensor, or any nest of dicts, lists and tuples of
        them, such as a `state_dict`. All have the same keys, shapes, types and devices.
    weights : array_like, optional
        One number for each sender, such as its count of rows. They are trusted, so cap those that
        a sender reports itself. A sender of weight 0 is ignored.
    start : optional
        The model that the senders began from, if they send whole models. Sizes are then measured
        from it. Without it, a bad change can hide behind the size of the model itself.
    reach : float, default 12
        How many times the median size a sender may have before it fades. The default suits
        gradients and accidents. Against hostile clients, use 2. With `math.inf`, only senders that
        are not finite are left out.
    per_coordinate : bool, default False
        Also take `smoothmean.mean` of each coordinate, among the senders whose factor is at least
        0.5. That resists senders of ordinary size, but erases what only a few senders have seen.
    outliers : int or float
        With `per_coordinate`, how many more bad senders each coordinate withstands, as in
        `smoothmean.mean`. By default that is none of up to four, one of up to eight, and then two.

    Returns
    -------
    Combined
        Its ``value`` has the structure, library, device and types of an update, and no gradient.
        Its ``factors`` is a NumPy array of each sender's least factor: 1 is untouched, and 0 is
        left out.

    Raises
    ------
    ValueError
        If two updates differ in structure, naming the sender and the key, or if an option is out
        of range.
    TypeError
        If an update holds anything but real numbers, or an option has the wrong type.

    Notes
    -----
    For each tensor, let r be a sender's norm, and m the median of the norms that are not 0. The
    sender's weight is multiplied by the factor min(1, reach·m/r)⁴, or by 0 if r is not finite. It
    takes three senders to outvote a huge one. If half of the senders or more are bad, the fault
    reaches the result, except that one of two is left out if it is not finite.

    Integers and booleans beside floating tensors are taken for counters, and are not judged. They
    are averaged with each sender's least factor, and rounded.

    Examples
    --------
    >>> import numpy as np
    >>> from smoothmean.gradient import combine
    >>> updates = [{"w": np.array([1.0, 2.0]) + shift} for shift in (-0.1, 0.0, 0.1, 1e9)]
    >>> found = combine(updates)
    >>> print(found.value, found.factors.round(2))
    {'w': array([1., 2.])} [1. 1. 1. 0.]
    """
    if isinstance(updates, Mapping | str) or not isinstance(updates, Iterable):
        raise TypeError(checks.must_be("updates", "a list, with one for each sender", updates))
    sent = list(updates)
    if not (count := len(sent)):
        raise ValueError("updates must hold at least one update")
    trust = _check_weights(weights, count)
    reach, outliers = rule.check_reach(reach), checks.outliers(outliers)
    if not checks.flag("per_coordinate", per_coordinate) and outliers:
        raise ValueError("outliers needs per_coordinate=True; to judge sizes closer, lower reach")

    names = [f"updates[{sender}]" for sender in range(count)]
    if start is not None:
        sent, names = [*sent, start], [*names, "start"]
    tensors = [
        SentTensor(leaves, [name + path for name in names], count)
        for path, leaves in nests.leaves(sent, names)
    ]
    means, factors = _means_and_factors(tensors, trust, reach, per_coordinate, outliers)
    return Combined(nests.rebuild(sent[0], iter(means)), factors)
