"""As much of PyTorch as `_for_integrations.array_api` needs, under the array API's names.

PyTorch takes `axis` and `keepdims` for its own keywords. array-api-compat does all this too, but
`smoothmean.torch` must import wherever PyTorch alone is installed.
"""

import torch
from torch import (
    Tensor,
    abs,
    arange,
    clip,
    concat,
    finfo,
    float32,
    full_like,
    iinfo,
    int32,
    isfinite,
    isinf,
    isnan,
    maximum,
    minimum,
    ones_like,
    reshape,
    sign,
    sqrt,
    sum,
    where,
    zeros_like,
)
from torch import cumsum as cumulative_sum
from torch import permute as permute_dims

__all__ = [
    "abs",
    "arange",
    "astype",
    "clip",
    "concat",
    "cumulative_sum",
    "finfo",
    "flip",
    "float32",
    "full_like",
    "iinfo",
    "int32",
    "isfinite",
    "isinf",
    "isnan",
    "maximum",
    "minimum",
    "ones_like",
    "permute_dims",
    "reshape",
    "sign",
    "sqrt",
    "sum",
    "take_along_axis",
    "where",
    "zeros_like",
]


def astype(x: Tensor, dtype: torch.dtype) -> Tensor:
    return x.to(dtype)


def flip(x: Tensor, axis: int) -> Tensor:
    return torch.flip(x, (axis,))


def take_along_axis(x: Tensor, indices: Tensor, axis: int) -> Tensor:
    return torch.take_along_dim(x, indices.long(), axis)
