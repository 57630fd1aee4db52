"""The stored form of an Aggregator. Version 1 is

    {"version": 1, "memory": int, "delta": float,
     "gradients": {name: {"shape": [int, ...], "knees": str}}}

where "knees" is the Base64 of little-endian float64 values in C order, signed as in
csrc/math/step.h. It holds no arrays or bytes, so that JSON and torch.load with weights_only=True
both accept it.
"""

import base64
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from smoothmean._util import checks
from smoothmean._util.types import Floats

VERSION = 1


def encode(memory: int, delta: float, knees: Mapping[str, Floats]) -> dict[str, Any]:
    gradients = {
        name: {
            "shape": list(array.shape),
            "knees": base64.b64encode(array.astype("<f8", copy=False).tobytes()).decode(),
        }
        for name, array in knees.items()
    }
    return {"version": VERSION, "memory": memory, "delta": delta, "gradients": gradients}


def _entry(holder: object, label: str, key: str, kind: Any, accepted: str) -> Any:
    if not isinstance(holder, Mapping):
        raise TypeError(checks.must_be(label, "a dict from Aggregator.state_dict", holder))
    if key not in holder:
        raise ValueError(f"{label} has no {key!r}; it must come from Aggregator.state_dict")
    if not isinstance(holder[key], kind):
        raise TypeError(checks.must_be(f"{label}[{key!r}]", accepted, holder[key]))
    return holder[key]


def _decode_knees(name: object, stored: object) -> Floats:
    if not isinstance(name, str):
        raise TypeError(checks.must_be("each name in state['gradients']", "a string", name))
    label = f"state['gradients'][{name!r}]"
    extents = _entry(stored, label, "shape", list | tuple, "a list of extents")
    shape = [checks.whole(f"each extent of {label}['shape']", extent, 0) for extent in extents]
    text = _entry(stored, label, "knees", str, "a string")
    try:
        knees = np.frombuffer(base64.b64decode(text, validate=True), "<f8").reshape(shape)
        if np.isfinite(knees).all():
            return knees.astype(np.float64, copy=False)
    except ValueError:
        pass
    raise ValueError(
        f"{label}['knees'] is damaged: it must be the Base64 of {math.prod(shape)} finite numbers"
    )


def decode(state: object) -> tuple[int, float, dict[str, Floats]]:
    """`memory`, `delta` and the knees. The caller checks the range of the first two."""
    version = _entry(state, "state", "version", int, "a whole number")
    if version != VERSION:
        raise ValueError(
            f"state has version {version}, and this release reads version {VERSION}"
            + ("; upgrade smoothmean" if version > VERSION else "")
        )
    memory = _entry(state, "state", "memory", int, "a whole number")
    delta = _entry(state, "state", "delta", float, "a float")
    gradients = _entry(state, "state", "gradients", Mapping, "a dict")
    return memory, delta, {name: _decode_knees(name, stored) for name, stored in gradients.items()}
