"""How much the default estimator clips. csrc/math/fit.h says the same for the kernels."""

import math
from typing import Any

# In floats, 0.29 * 100 falls just short of 29.
JUST_OVER_ONE = 1 + 2**-50
# A budget over 1 trims a value on each side, so that a gentle mean of three or four withstands one.
LEAST_GENTLE_BUDGET = 1.02


def is_share(outliers: float) -> bool:
    return 0 < outliers < 1


def outlier_count(outliers: float, n: Any) -> Any:
    """`outliers` itself, or ⌊share·n⌋. `n` may be an array."""
    return outliers * JUST_OVER_ONE * n // 1 if is_share(outliers) else outliers


def budget(log_delta: float, outliers: float, n: float, gentle: bool = False) -> float:
    """z: the knee τ solves Σ min((x − c)²/τ², 1) = z."""
    count: float = outlier_count(outliers, n)
    of_sample = max(n / 4, LEAST_GENTLE_BUDGET) if gentle else n / 4
    return min(min(log_delta / 2, of_sample) + count, n / 2)


def trimmed(log_delta: float, outliers: float, n: float, gentle: bool = False) -> int:
    """k: how many of n values are trimmed from each side. At most k lie beyond the knee."""
    return max(math.ceil(budget(log_delta, outliers, n, gentle)) - 1, 0)
