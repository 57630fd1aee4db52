"""The truncation ψ."""

import math
from typing import Any

KNEE = math.sqrt(2)
PSI_AT_KNEE = 2 * KNEE / 3


def psi(u: Any) -> Any:
    u = u.clip(-KNEE, KNEE)
    return u - u * u * u / 6
