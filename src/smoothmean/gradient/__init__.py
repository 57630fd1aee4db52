"""Robust gradients: coordinate by coordinate, and across senders."""

from smoothmean.gradient._aggregator import Aggregator
from smoothmean.gradient._linear import linear_gradient
from smoothmean.gradient._senders.combine import combine

__all__ = ["Aggregator", "combine", "linear_gradient"]

# Pickles then name the public path, which later releases keep.
Aggregator.__module__ = combine.__module__ = linear_gradient.__module__ = __name__
