"""Lines up an array that goes with the data, such as `where`, by labels and by names of axes."""

import reprlib
import sys
from typing import Any

import numpy as np
from numpy.typing import NDArray

from smoothmean._hosts.contents import Dimension, Dimensions
from smoothmean._hosts.keys import as_index


def with_levels_like(own: Any, wanted: Any) -> Any:
    """A pandas Index, with its levels in the order of `wanted`'s if they have the same names."""
    if len(set(own.names)) > 1 and set(own.names) == set(wanted.names):
        return own.reorder_levels(wanted.names)
    return own


def positions(name: str, own: Any, wanted: Any) -> NDArray[np.intp] | None:
    """Where each wanted label is among its `own`, or −1. None means to go by position."""
    if own is None or wanted is None or own is wanted:
        return None
    if isinstance(own, list) and not hasattr(wanted, "get_indexer"):
        # Libraries without an index pair columns by position, whatever their names.
        permuted = own != list(wanted) and len(own) == len(wanted) and set(own) == set(wanted)
        return np.array([own.index(label) for label in wanted]) if permuted else None
    wanted = as_index(wanted)
    own = with_levels_like(as_index(own), wanted)
    if own.equals(wanted):
        return None
    if not own.is_unique:
        raise ValueError(f"{name} has another index than the data, with duplicates; pass an array")
    if own.nlevels != wanted.nlevels:
        return np.full(len(wanted), -1)
    found: NDArray[np.intp] = own.get_indexer(wanted)
    return found


def _fit(own: Dimension, axis: Dimension) -> int:
    """2 if it has just the axis's labels, 1 if it has more, and 0 if it lacks some."""
    if axis.labels is None and axis.length != own.length:
        return 0
    labels = sys.modules["pandas"].RangeIndex(own.length) if axis.labels is None else axis.labels
    try:
        found = positions("", own.labels, labels)
    except ValueError:
        return 0
    if found is not None and np.any(found < 0):
        return 0
    return 2 if own.length == axis.length else 1


def _axis_of_series(name: str, own: Dimension, target: Dimensions) -> int:
    """The axis whose labels it has. If several have the same, the last, as in broadcasting."""
    fits = [_fit(own, axis) for axis in target]
    if max(fits) == 1 and fits.count(1) > 1:
        raise ValueError(f"{name} has the labels of more than one axis of the data; pass an array")
    return max(range(len(target)), key=lambda axis: (fits[axis], axis))


def _places(name: str, own: Dimensions, target: Dimensions) -> list[int]:
    """The target's axis for each of its own."""
    names = [axis.name for axis in target]
    if all(axis.name is not None for axis in (*own, *target)):
        if strays := [axis.name for axis in own if axis.name not in names]:
            raise ValueError(f"{name} must have dimensions among {tuple(names)}, got {strays[0]!r}")
        return [names.index(axis.name) for axis in own]
    if len(own) == 1 and len(target) > 1 and own[0].labels is not None:
        return [_axis_of_series(name, own[0], target)]
    return list(range(len(target) - len(own), len(target)))


def aligned(name: str, array: Any, own: Dimensions | None, target: Dimensions | None) -> Any:
    """`array`, whose dimensions are `own`, ready to broadcast against the target.

    Where either has no labels, it goes by position. A Dask array stays lazy.
    """
    if not own or not target or len(own) > len(target) or array.ndim != len(own):
        return array
    places = _places(name, own, target)
    for axis, place in enumerate(places):
        found = positions(name, own[axis].labels, target[place].labels)
        if found is None:
            continue
        if np.any(found < 0):
            lacking = reprlib.repr(as_index(target[place].labels)[found < 0][:4].tolist())
            raise ValueError(
                f"{name} is aligned by label, and lacks the labels {lacking}; "
                "to go by position, pass an array"
            )
        array = array[(*[slice(None)] * axis, found)]
    spread = tuple(slice(None) if axis in places else None for axis in range(len(target)))
    return array.transpose(np.argsort(places).tolist())[spread]
