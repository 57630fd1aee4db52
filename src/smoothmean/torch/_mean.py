"""The default and the gentle mean of tensors, by the quickest route that can take them."""

from collections.abc import Sequence

import torch
from torch import Tensor

from smoothmean._for_integrations import array_api
from smoothmean._util import checks
from smoothmean.torch._routes import core, kernel, portable


def mean(
    x: Tensor,
    dim: int | Sequence[int] | None = None,
    keepdim: bool = False,
    *,
    delta: float = 0.01,
    outliers: float = 0,
    gentle: bool = False,
    nan_policy: array_api.NanPolicy = "propagate",
) -> Tensor:
    """`smoothmean.mean` (default or gentle) as a differentiable function of a tensor.

    It runs on the tensor's device, copies nothing to the host, and works under `torch.vmap` and
    `torch.compile`. Outside function transforms it uses the C core on the CPU, and a Triton kernel
    for wide tensors on a GPU. See docs/reference/devices.md.

    Parameters
    ----------
    x : Tensor
        Real values. Floating types narrower than float32 are summed as float32.
    dim, keepdim
        As in `torch.mean`.
    delta : float
        In (0, 0.5). A smaller δ clips more.
    outliers : int or float
        How many more arbitrary values to withstand in each slice. Between 0 and 0.5 it is a share
        of the slice. Without it, and at δ = 0.01, a slice of nine or more withstands two, one of
        five to eight withstands one, and a shorter one none (the gentle mean: one, from three).
    gentle : bool
        Take the plain mean unless a value stands far out, and let that value fade.
    nan_policy : str
        With "propagate", NaN makes its slice NaN. "omit" leaves it out, with a derivative of 0.

    Returns
    -------
    Tensor
        Of the type of `x`, or of the default floating type for integers and booleans. An empty
        slice gives NaN. One with NaN, or with more infinities than it withstands, gives its plain
        mean.

    Raises
    ------
    TypeError
        If `x` is not a dense tensor of real values, or an option has the wrong type.
    ValueError
        If an option is out of range, or `dim` names a dimension twice.
    IndexError
        If `dim` is out of range.

    Notes
    -----
    The value is c + s·mean(ψ((x − c)/s)), where the center c and the scale s are tuned from the
    data. Derivatives pass through c and s too. A slice's derivatives sum to 1, and a clipped
    value's is 0. In the gentle mean, that of a value that fades is slightly negative.

    Booleans give their plain mean. No `ClippingWarning` is given, as it would have to wait for the
    device.

    References
    ----------
    M. J. Holland (2019), Distribution-robust mean estimation via smoothed random perturbations.

    Examples
    --------
    >>> import torch
    >>> import smoothmean.torch
    >>> losses = torch.tensor([1.2, 0.8, 1.1, 0.9, 1.0, 1.3, 0.7, 1.0, 1.1, 1e30])
    >>> loss = smoothmean.torch.mean(losses.requires_grad_())
    >>> loss.backward()
    >>> print(f"{loss:.2f} {losses.grad.sum():.2f} {losses.grad[-1]:.2f}")
    1.05 1.00 0.00
    """
    if not isinstance(x, Tensor):
        raise TypeError(checks.must_be("x", "a tensor", x))
    if x.is_complex() or x.is_quantized:
        raise TypeError(checks.must_be("x", "of a floating, integer or boolean type", x.dtype))
    if x.is_nested or x.layout != torch.strided:
        raise TypeError("x must be a dense tensor, got a sparse or nested one")
    # As in torch.mean, no dimensions mean all of them, and a scalar has the dimensions 0 and -1.
    named = array_api.parse_axes("dim", dim, max(x.ndim, 1))
    axes = named if named and x.ndim else tuple(range(x.ndim))
    keepdim = checks.flag("keepdim", keepdim)
    rule = array_api.parse_rule(delta, outliers, gentle, nan_policy)
    if x.dtype == torch.bool:  # neither of two values can be an outlier
        return torch.mean(x, axes, keepdim, dtype=torch.get_default_dtype())
    if not x.is_floating_point():
        x = x.to(torch.get_default_dtype())

    if kernel.takes(x, axes, rule):
        value = kernel.mean(x, axes, rule)
    elif core.takes(x, rule):
        value = core.mean(x, axes, rule)
    else:
        value = portable.mean(x, axes, rule)
    if keepdim:
        return value.reshape([1 if axis in axes else n for axis, n in enumerate(x.shape)])
    return value
