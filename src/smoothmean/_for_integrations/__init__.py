"""All that the integrations need of the layers below, beyond their public names."""

from smoothmean._core.passes import slopes_of
from smoothmean._engine.options import MeanOptions
from smoothmean._engine.options import Rule as CoreRule
from smoothmean._for_integrations.averager import Averager
from smoothmean._math.budget import outlier_count, trimmed
from smoothmean.gradient._products import VALUES_IN_A_BLOCK
from smoothmean.gradient._senders.record import LEFT_OUT, Record
from smoothmean.gradient._senders.rule import check_reach

__all__ = [
    "LEFT_OUT",
    "VALUES_IN_A_BLOCK",
    "Averager",
    "CoreRule",
    "MeanOptions",
    "Record",
    "check_reach",
    "outlier_count",
    "slopes_of",
    "trimmed",
]
