"""All that the integrations need of the layers below, beyond their public names."""

from smoothmean._core.passes import slopes_of
from smoothmean._engine.options import MeanOptions
from smoothmean._math.budget import outlier_count, trimmed
from smoothmean.gradient._averaging import Averager

__all__ = ["Averager", "MeanOptions", "outlier_count", "slopes_of", "trimmed"]
