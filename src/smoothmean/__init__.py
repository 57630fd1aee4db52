"""A robust mean for heavy-tailed data, in closed form and as fast as np.mean."""

from smoothmean._api.average import average
from smoothmean._api.bounds import deviation_bound, sample_size
from smoothmean._api.compare import compare
from smoothmean._api.comparison import Comparison
from smoothmean._api.config import __version__, show_config
from smoothmean._api.config import choose_instruction_set as _choose_instruction_set
from smoothmean._api.estimate import Estimate, estimate
from smoothmean._api.group_mean import group_mean
from smoothmean._api.interval import Interval, interval
from smoothmean._api.mean import mean, nanmean
from smoothmean._api.psi import expected_psi, psi
from smoothmean._api.rolling_mean import rolling_mean
from smoothmean._api.soft_clip import soft_clip
from smoothmean._api.summary import Summary
from smoothmean._math.noise import Bernoulli, Normal, StudentT, Weibull
from smoothmean._util.warn import ClippingWarning

__all__ = [
    "Bernoulli",
    "ClippingWarning",
    "Comparison",
    "Estimate",
    "Interval",
    "Normal",
    "StudentT",
    "Summary",
    "Weibull",
    "__version__",
    "average",
    "compare",
    "deviation_bound",
    "estimate",
    "expected_psi",
    "group_mean",
    "interval",
    "mean",
    "nanmean",
    "psi",
    "rolling_mean",
    "sample_size",
    "show_config",
    "soft_clip",
]

# Pickles and help pages then name the public path, which later releases keep.
for _name in __all__:
    if callable(globals()[_name]):
        globals()[_name].__module__ = __name__

_choose_instruction_set()
