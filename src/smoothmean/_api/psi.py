"""The truncation ψ and its expectation under noise."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from smoothmean._hosts.companions import in_common
from smoothmean._math.noise import Bernoulli, Noise, as_noise
from smoothmean._math.psi import psi as _psi
from smoothmean._util import checks
from smoothmean._util.types import Floats

# The temporary arrays of a block stay in the cache, and Python handles Ctrl-C between blocks.
_BLOCK = 1 << 13


def _doubles(name: str, value: ArrayLike) -> Floats:
    array = checks.real_array(name, value, "real numbers").astype(np.float64, copy=False)
    return array.view(np.float64)  # astype leaves a long double as it is, where that is no wider


def _in_blocks(fill: Callable[..., object], *arrays: Floats) -> Any:
    """Calls `fill` on each block of the broadcast arrays, with the block of the result last."""
    operands: Any = [*arrays, None]
    roles: Any = [["readonly", "aligned"]] * len(arrays) + [["writeonly", "allocate"]]
    flags: Any = ["external_loop", "buffered", "zerosize_ok"]
    with np.nditer(operands, flags, roles, buffersize=_BLOCK) as blocks:
        for block in blocks:
            fill(*block)
        return blocks.operands[-1][()]


def psi(u: ArrayLike) -> Any:
    """The soft truncation ψ that every estimator here applies.

    Parameters
    ----------
    u : array_like
        Real numbers.

    Returns
    -------
    float or ndarray
        ψ(u) in float64, between −2√2/3 and 2√2/3.

    Raises
    ------
    TypeError
        If `u` does not hold real numbers.

    Notes
    -----
    ψ(u) = u − u³/6 for |u| ≤ √2, and is constant beyond. It is due to Catoni and Giulini (2017),
    and lies between −ln(1 − u + u²/2) and ln(1 + u + u²/2), on which the bounds of [1] rest.

    References
    ----------
    1. M. J. Holland (2019), Distribution-robust mean estimation via smoothed random
       perturbations.

    Examples
    --------
    >>> import smoothmean as sm
    >>> sm.psi([0.6, 1e9]).round(4)
    array([0.564 , 0.9428])
    """
    values = _doubles("u", in_common(u=u)["u"])
    with np.errstate(under="ignore"):
        return _in_blocks(lambda block, out: np.copyto(out, _psi(block)), values)


def expected_psi(a: ArrayLike, b: ArrayLike, noise: str | Noise) -> Any:
    """The truncation averaged over noise: F_W(a, b) = E ψ(a + b·W).

    Parameters
    ----------
    a, b : array_like
        Real numbers, which broadcast together.
    noise : str or Bernoulli or Normal or Weibull or StudentT
        W is the standard variable of this family: Bernoulli(θ), N(0, 1), Weibull(shape, scale) or
        Student(df), with no shift.

    Returns
    -------
    float or ndarray
        In float64, within 1e-12·min(1, |a| + |b|) for all finite a and b.

    Raises
    ------
    ValueError
        If `a` and `b` do not broadcast, or `noise` is no known name.
    TypeError
        If `a` or `b` does not hold real numbers.

    Notes
    -----
    The closed form of [1] can lose every digit when |a| or |b| is large. Quadrature then takes
    its place; see docs/reference/mathematics.md.

    References
    ----------
    1. M. J. Holland (2019), Distribution-robust mean estimation via smoothed random
       perturbations.

    Examples
    --------
    >>> import smoothmean as sm
    >>> print(sm.expected_psi(1e8, 1e8, sm.Normal()).round(6))
    0.643646
    """
    family = as_noise(noise)
    shifts, spreads = (_doubles(name, value) for name, value in in_common(a=a, b=b).items())
    try:
        np.broadcast_shapes(shifts.shape, spreads.shape)
    except ValueError:
        raise ValueError(
            f"a and b must broadcast together, got shapes {shifts.shape} and {spreads.shape}"
        ) from None
    if isinstance(family, Bernoulli):
        with np.errstate(all="ignore"):
            return family.theta * psi(shifts + spreads) + (1 - family.theta) * psi(shifts)
    return _in_blocks(family._law(unit_scale=False).expected_psi, shifts, spreads)
