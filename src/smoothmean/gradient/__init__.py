"""Robust gradients, coordinate by coordinate."""

from smoothmean.gradient._aggregator import Aggregator
from smoothmean.gradient._linear import linear_gradient

__all__ = ["Aggregator", "linear_gradient"]

# Pickles then name the public path, which later releases keep.
Aggregator.__module__ = linear_gradient.__module__ = __name__
