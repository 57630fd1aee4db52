"""Seeded samples, in batches that stay in the cache."""

import zlib
from collections.abc import Callable, Iterator

import numpy as np

from smoothmean._util.types import Floats

VALUES_PER_BATCH = 1 << 16


def generator(seed: int, *labels: object) -> np.random.Generator:
    """A stream that depends only on its labels, so that a piece is the same alone as in a run."""
    return np.random.default_rng([seed, *(zlib.crc32(str(label).encode()) for label in labels)])


def batch_sizes(n: int, trials: int) -> list[int]:
    step = max(VALUES_PER_BATCH // n, 1)
    return [min(step, trials - first) for first in range(0, trials, step)]


def batches(draw: Callable[[tuple[int, int]], Floats], n: int, trials: int) -> Iterator[Floats]:
    """`trials` samples of size `n`, as the rows of a few arrays from `draw(shape)`."""
    return (draw((rows, n)) for rows in batch_sizes(n, trials))
