"""A robust mean for heavy-tailed data, in closed form and as fast as np.mean."""

from smoothmean import _config
from smoothmean._bounds import deviation_bound, sample_size
from smoothmean._config import __version__, show_config
from smoothmean._estimate import Estimate, estimate
from smoothmean._groups import group_mean
from smoothmean._mean import mean, nanmean
from smoothmean._noise import Bernoulli, Normal, StudentT, Weibull
from smoothmean._psi import expected_psi, psi
from smoothmean._summary import Summary

__all__ = [
    "Bernoulli",
    "Estimate",
    "Normal",
    "StudentT",
    "Summary",
    "Weibull",
    "__version__",
    "deviation_bound",
    "estimate",
    "expected_psi",
    "group_mean",
    "mean",
    "nanmean",
    "psi",
    "sample_size",
    "show_config",
]

# Pickles and help pages then name the public path, which later releases keep.
for _name in __all__:
    if callable(globals()[_name]):
        globals()[_name].__module__ = __name__

_config.choose_instruction_set()
