"""How far to trust each sender, judged by the sizes of its tensors.

One coordinate cannot tell a rare word from a fault, but a whole tensor can. A sender's *size* r is
the norm of one of its tensors, and m is the median of the senders' sizes that are not 0. Then

    limit = reach·m        factor = min(1, limit/r)⁴, or 0 if r is not finite

and the result is the mean of the tensors, weighted by the factors.

A table of sizes has a row for each tensor and a column for each sender. Any axes before those two
are separate problems. `xp` is NumPy or PyTorch. No value is read in Python, so the rule never waits
for a device.
"""

import math
from typing import Any, TypeAlias

from smoothmean._util import checks

Array: TypeAlias = Any

# Of two sizes, either may be the wrong one. It takes three to outvote one.
QUORUM = 3
# A tensor that fewer senders have touched, such as an expert's, is judged by the model's largest
# tensor. That is a poor likeness, so it gets this many times the usual reach.
_MARGIN_WITHOUT_QUORUM = 10


def check_reach(reach: Any) -> float:
    """Below 1, the median sender itself would be held."""
    if isinstance(reach, float) and reach == math.inf:
        return reach
    return checks.real("reach", reach, "at least 1", lambda value: value >= 1)


def typical_size(xp: Any, sizes: Array) -> Array:
    """The median of each row's sizes, or 0 if too few senders have a say. It keeps the last axis.

    Zeros have no say, as they come from senders that did not use the tensor.
    """
    has_a_say = (sizes > 0) & xp.isfinite(sizes)
    count = has_a_say.sum(axis=-1, keepdims=True)
    ordered = xp.sort(xp.where(has_a_say, sizes, math.inf), axis=-1)
    ordered = getattr(ordered, "values", ordered)  # PyTorch returns the indices too
    # An odd count has its middle in one place, which is then taken twice.
    place = xp.arange(sizes.shape[-1], device=sizes.device)
    lower = xp.where(place == (count - 1) // 2, ordered, 0).sum(axis=-1, keepdims=True)
    upper = xp.where(place == count // 2, ordered, 0).sum(axis=-1, keepdims=True)
    return xp.where(count >= QUORUM, lower / 2 + upper / 2, 0)


def yardstick(xp: Any, typical: Array, largest: Array) -> Array:
    """m, which is infinite if nothing can be judged. `largest` is the greatest typical size of any
    of the model's tensors."""
    size = xp.where(typical > 0, typical, _MARGIN_WITHOUT_QUORUM * largest)
    return xp.where(size > 0, size, math.inf)


def factors(xp: Any, sizes: Array, limits: Array) -> Array:
    """Each sender's factor for each tensor.

    The fourth power makes a sender's pull, r times its factor, fall quickly beyond the limit, but
    with no jump that rounding could decide.
    """
    faded = xp.where(sizes > limits, limits / sizes, 1) ** 4
    # A sender that is not finite shows itself, so one of two can be left out. But where half of
    # many fail together, the cause is common to all, and must not be hidden.
    is_broken = ~xp.isfinite(sizes)
    count = sizes.shape[-1]
    most_to_leave_out = 1 if count == 2 else (count - 1) // 2
    are_too_many = is_broken.sum(axis=-1, keepdims=True) > most_to_leave_out
    return xp.where(are_too_many, 1, xp.where(is_broken, 0, faded))
