"""Robust gradients, coordinate by coordinate."""

from smoothmean.gradient._linear import linear_gradient

__all__ = ["linear_gradient"]
