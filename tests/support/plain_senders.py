"""The rule for senders, for one tensor that at least three of them have touched, in plain NumPy."""

import numpy as np


def factors(tensors, reach=12):
    norms = np.array([np.linalg.norm(np.asarray(x, np.float64).ravel()) for x in tensors])
    limit = reach * np.median([norm for norm in norms if 0 < norm < np.inf])
    return np.array([0 if not r < np.inf else (limit / r) ** 4 if r > limit else 1 for r in norms])


def mean(tensors, weights=1, reach=12):
    stack = np.array([np.asarray(x, np.float64) for x in tensors])
    weights = weights * factors(stack, reach)
    return np.average(stack[weights > 0], 0, weights[weights > 0])
