"""What goes wrong on sender 0. Each fault changes that sender's flat gradient in place."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

SOUND = "no fault"


class Fault(NamedTuple):
    spoil: Callable  # (rng, gradient)
    share: float  # of the steps


def flip_bits(rng, gradient, count=3):
    places, bits = rng.integers(gradient.shape[-1], size=count), rng.integers(32, size=count)
    gradient.view(np.uint32)[..., places] ^= (1 << bits).astype(np.uint32)


def multiply(factor, rng, gradient):
    gradient *= factor


def shift(rng, gradient):
    """Adds the same to every coordinate, which makes the norm only about √2 times as large."""
    gradient += np.sqrt(np.mean(gradient**2, axis=-1, keepdims=True))


_KINDS = {
    "flipped bits": flip_bits,
    "NaN": partial(multiply, np.nan),
    **{f"× −{factor:,}": partial(multiply, -factor) for factor in (1, 3, 10, 1000)},
}
FAULTS = {
    SOUND: Fault(flip_bits, 0),
    **{f"{kind}, always": Fault(spoil, 1) for kind, spoil in _KINDS.items()},
    **{f"{kind}, now and then": Fault(spoil, 0.1) for kind, spoil in _KINDS.items()},
    # Like a factor of −1, these stay below the size at which a sender stands out.
    "× −1.8, always": Fault(partial(multiply, -1.8), 1),
    "shifted, always": Fault(shift, 1),
}
