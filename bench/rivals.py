"""The one table of estimators that the accuracy study and the speed benchmarks compare.

Each entry is called as ``estimator(samples, axis)``. Add a line to have yours measured too.
"""

import numpy as np
from scipy import stats

RIVALS = {
    "np.mean": np.mean,
    "np.median": np.median,
    "trim_mean": lambda a, axis: stats.trim_mean(a, 0.1, axis=axis),
}
