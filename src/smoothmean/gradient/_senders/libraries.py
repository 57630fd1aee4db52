"""What `combine` needs of NumPy and of PyTorch, beyond the operators that the two share."""

import sys
from functools import cache
from typing import Any

import numpy as np

from smoothmean._api.mean import mean
from smoothmean._util import checks
from smoothmean._util.extras import is_instance, require
from smoothmean._util.warn import clipping_unreported
from smoothmean.gradient._senders.rule import Array

_ACCEPTED = "a dense array or tensor of real numbers"


@cache
def _blas(name: str, dtype: Any) -> Any:
    """NumPy cannot add a multiple in one pass. Its dot product would do, but runs on the threads
    of a second BLAS, which compete with these."""
    from scipy.linalg import get_blas_funcs  # slow to import, and needed nowhere else

    return get_blas_funcs(name, dtype=dtype)


class NumPy:
    """For NumPy's arrays, and for numbers and JAX's arrays, which are read as such."""

    xp: Any = np
    place = "an array"
    # A block and its sum then stay in a core's own cache.
    values_in_a_block = 1 << 16
    # Stacked for the per-coordinate mean, the senders' blocks take a few megabytes at most.
    values_in_a_stack = 1 << 19

    def read(self, name: str, leaf: Any) -> Array:
        is_number = isinstance(leaf, int | float | np.generic)
        is_array = isinstance(leaf, np.ndarray) or is_instance(leaf, "jax", "Array")
        if not (is_number or is_array):
            raise TypeError(checks.must_be(name, _ACCEPTED, leaf))
        if checks.has_mask(leaf) or checks.declared_unit(leaf) is not None:
            raise TypeError(f"{name} has a mask or a unit, which would be lost")
        array = np.asarray(leaf)
        # bfloat16 and its like come from other packages, and have no kind of their own.
        if array.dtype.kind not in "biuf" and "float" not in array.dtype.name:
            raise TypeError(checks.must_be(name, _ACCEPTED, array.dtype))
        return array

    def write(self, value: Array, like: Any) -> Any:
        """The result, as the kind of thing that was read."""
        if is_instance(like, "jax", "Array"):
            return sys.modules["jax"].device_put(value, like.sharding)
        if isinstance(like, np.ndarray):
            return value
        return value[()] if isinstance(like, np.generic) else value.item()

    def is_floating(self, array: Array) -> bool:
        return array.dtype.kind not in "biu"

    def working_type(self, array: Array) -> Any:
        """The type in which to sum."""
        return np.float32 if self.is_floating(array) and array.itemsize <= 4 else np.float64

    def convert(self, array: Array, dtype: Any) -> Array:
        return array.astype(dtype, copy=False)

    def number(self, scalar: Array) -> float:
        return float(scalar)

    def sum_of_squares(self, block: Array) -> float:
        """Blocks are flat, and have the working type."""
        return float(_blas("dot", block.dtype)(block, block))

    def add_multiple(self, total: Array, factor: float, block: Array) -> None:
        _blas("axpy", block.dtype)(block, total, a=factor)

    def robust_mean(self, rows: Array, outliers: float) -> Array:
        with clipping_unreported():
            return mean(rows, 0, outliers=outliers)


class PyTorch(NumPy):
    """For tensors, which stay on their device."""

    def __init__(self, device: Any) -> None:
        self.xp = sys.modules["torch"]
        self.place = f"a tensor on {device}"
        # Apple's GPUs have no float64.
        self._widest = self.xp.float32 if device.type == "mps" else self.xp.float64
        if device.type == "cpu":
            self.values_in_a_block = 1 << 18  # its calls cost several times NumPy's
        else:
            # Each operation is a launch, which needs millions of values to be worth its cost.
            self.values_in_a_block = self.values_in_a_stack = 1 << 24

    def read(self, name: str, leaf: Any) -> Array:
        is_dense = leaf.layout == self.xp.strided and not leaf.is_nested
        if not is_dense or is_instance(leaf, "torch.distributed.tensor", "DTensor"):
            raise TypeError(f"{name} must be {_ACCEPTED}, got a sparse, nested or sharded one")
        if leaf.is_complex() or leaf.is_quantized:
            raise TypeError(checks.must_be(name, _ACCEPTED, leaf.dtype))
        return leaf.detach()

    def write(self, value: Array, like: Any) -> Any:
        return value

    def is_floating(self, array: Array) -> bool:
        return bool(array.is_floating_point())

    def working_type(self, array: Array) -> Any:
        return self.xp.float32 if self.is_floating(array) and array.itemsize <= 4 else self._widest

    def convert(self, array: Array, dtype: Any) -> Array:
        return array.to(dtype)

    def number(self, scalar: Array) -> float:
        """This waits for the device. The meta device has shapes, but no values."""
        return 0.0 if scalar.is_meta else float(scalar)

    def sum_of_squares(self, block: Array) -> float:
        return self.number(block.dot(block))

    def add_multiple(self, total: Array, factor: float, block: Array) -> None:
        total.add_(block, alpha=factor)

    def robust_mean(self, rows: Array, outliers: float) -> Array:
        # That function chooses among the C core, a GPU's kernel and the portable form. It belongs
        # to a higher layer, which cannot be imported before a tensor shows that PyTorch is there.
        return require("smoothmean.torch", extra="torch").mean(rows, 0, outliers=outliers)


def library_of(leaf: Any) -> NumPy:
    return PyTorch(leaf.device) if is_instance(leaf, "torch", "Tensor") else NumPy()
