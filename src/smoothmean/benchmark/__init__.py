"""Measures estimators of the mean on your own data and on your own machine."""

from smoothmean.benchmark._accuracy import accuracy
from smoothmean.benchmark._speed import speed

__all__ = ["accuracy", "speed"]

for _public in (accuracy, speed):
    _public.__module__ = __name__
