"""The truncation ψ."""

import math
from typing import Any

KNEE = math.sqrt(2)


def psi(u: Any) -> Any:
    u = u.clip(-KNEE, KNEE)
    return u - u * u * u / 6
