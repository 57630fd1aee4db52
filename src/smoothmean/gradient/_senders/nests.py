"""Walks through several nests of dicts, lists and tuples at once, checking that they match."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any


def leaves(
    nests: Sequence[Any], names: Sequence[str], path: str = ""
) -> Iterator[tuple[str, Sequence[Any]]]:
    """Each leaf's path, such as ``['fc.weight']``, and what each of the nests holds there.

    Messages call the nests by their `names`. The order is that of the first nest. None is no leaf.
    """
    first, expected = nests[0], f"{names[0]}{path}"
    for name, nest in zip(names, nests, strict=True):
        if _kind(nest) != _kind(first):
            raise ValueError(f"{name}{path} is {_kind(nest)}, but {expected} is {_kind(first)}")
        if isinstance(first, Mapping) and nest.keys() != first.keys():
            for key in first:
                if key not in nest:
                    raise ValueError(f"{name}{path} lacks the key {key!r}, which {expected} has")
            extra = next(key for key in nest if key not in first)
            raise ValueError(f"{name}{path} has the key {extra!r}, which {expected} lacks")

    if isinstance(first, Mapping | list | tuple):
        for key in first if isinstance(first, Mapping) else range(len(first)):
            yield from leaves([nest[key] for nest in nests], names, f"{path}[{key!r}]")
    elif first is not None:
        yield path, nests


def _kind(nest: Any) -> str:
    if isinstance(nest, Mapping):
        return "a dict"
    if isinstance(nest, list | tuple):
        return f"a list or tuple of length {len(nest)}"
    return "None" if nest is None else "a single value"


def rebuild(nest: Any, new_leaves: Iterator[Any]) -> Any:
    """A nest of the same types, with other leaves. They come in the order that `leaves` gave."""
    kind: Any = type(nest)
    if isinstance(nest, Mapping):
        items = {key: rebuild(value, new_leaves) for key, value in nest.items()}
        if not isinstance(nest, dict):
            return kind(items)
        # A copy keeps what a dict holds beside its items, such as a state_dict's layer versions.
        rebuilt = copy.copy(nest)
        rebuilt.update(items)
        return rebuilt
    if isinstance(nest, list | tuple):
        values = [rebuild(value, new_leaves) for value in nest]
        is_named_tuple = hasattr(nest, "_fields")
        return kind(*values) if is_named_tuple else kind(values)
    return None if nest is None else next(new_leaves)
