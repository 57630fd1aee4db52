"""Robust gradients for PyTorch models. Needs the extra "torch"."""

from smoothmean._util.extras import require

require("torch", extra="torch")

from smoothmean.torch._backward import robust_backward  # noqa: E402
from smoothmean.torch._guard.model import Guard, robustify  # noqa: E402
from smoothmean.torch._mean import mean  # noqa: E402
from smoothmean.torch._ranks.guard import guard_ranks  # noqa: E402

__all__ = ["Guard", "guard_ranks", "mean", "robust_backward", "robustify"]

# Pickles then name the public path, which later releases keep.
Guard.__module__ = mean.__module__ = robust_backward.__module__ = robustify.__module__ = __name__
guard_ranks.__module__ = __name__
