"""The errors that no fallback may swallow, and no message of ours may replace."""

import torch

from smoothmean.torch import _private

# Only CUDA's and XPU's allocators raise `torch.OutOfMemoryError`, and TorchScript turns even that
# into a RuntimeError. Everywhere else, the text is all there is to go by.
_SIGNS_OF_NO_MEMORY = (
    "out of memory",  # Apple's GPUs, the drivers of the others, and TorchScript
    "DefaultCPUAllocator",  # the CPU, whose words after this differ between systems
    "ALLOC_FAILED",  # cuBLAS and cuDNN
    "Allocation failed",  # Gaudi
    "bad_alloc",  # C++
)


def must_come_through(error: Exception) -> bool:
    """Whether memory has run out, or PyTorch lacks a private name. Neither is the model's fault.

    A second try would need as much memory or more, and the tools that answer by shrinking the batch
    know the error only by its own type and text.
    """
    if isinstance(error, MemoryError | torch.OutOfMemoryError | _private.MissingNameError):
        return True
    return isinstance(error, RuntimeError) and any(s in str(error) for s in _SIGNS_OF_NO_MEMORY)
