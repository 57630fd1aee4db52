"""The default estimator on tensors."""

from collections.abc import Sequence

import torch
from torch import Tensor

from smoothmean._for_integrations import array_api
from smoothmean._util import checks
from smoothmean.torch import _namespace
from smoothmean.torch._mean_in_core import can_be_read, mean_in_core


def _largest(x: Tensor, count: int) -> Tensor:
    return torch.topk(x, count).values


def mean(
    x: Tensor,
    dim: int | Sequence[int] | None = None,
    keepdim: bool = False,
    *,
    delta: float = 0.01,
    outliers: float = 0,
) -> Tensor:
    """`smoothmean.mean` with its default estimator, as a differentiable function of a tensor.

    It runs on the tensor's device, copies nothing to the host, and works under `torch.vmap` and
    `torch.compile`. On the CPU, outside those, it uses the C core. See docs/reference/pytorch.md.

    Parameters
    ----------
    x : Tensor
        Real values. Floating types narrower than float32 are summed as float32.
    dim, keepdim
        As in `torch.mean`.
    delta : float
        In (0, 0.5). A smaller δ clips more.
    outliers : int or float
        How many more arbitrary values to withstand in each slice, beyond the 2 at δ = 0.01.
        Between 0 and 0.5 it is a share of the slice.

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
    value's is 0.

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
    if not x.is_floating_point():
        x = x.to(torch.get_default_dtype())
    # As in torch.mean, no dimensions mean all of them, and a scalar has the dimensions 0 and -1.
    named = array_api.parse_axes("dim", dim, max(x.ndim, 1))
    axes = named if named and x.ndim else tuple(range(x.ndim))
    keepdim = checks.flag("keepdim", keepdim)
    delta, outliers = checks.delta(delta), checks.outliers(outliers)

    def in_tensors(x: Tensor, keepdim: bool = False) -> Tensor:
        library = array_api.Library(_namespace, _largest, torch.detach)
        result: Tensor = array_api.mean(library, x, axes, keepdim, delta, outliers)
        return result

    if not (can_be_read(x) and x.numel()):
        return in_tensors(x, keepdim)
    if x.itemsize < 4:
        value = mean_in_core(x.float(), axes, delta, outliers, in_tensors).to(x.dtype)
    else:
        value = mean_in_core(x, axes, delta, outliers, in_tensors)
    if keepdim:
        return value.reshape([1 if axis in axes else n for axis, n in enumerate(x.shape)])
    return value
