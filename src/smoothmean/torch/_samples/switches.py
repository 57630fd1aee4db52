"""Settings of PyTorch that a pass must change. All but autocast hold for the whole process."""

import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from typing import Any

import torch
from torch.nn.attention import SDPBackend, sdpa_kernel

from smoothmean.torch import _private


def without_autocast(device: torch.device) -> Any:
    active = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
    return torch.autocast(device.type, enabled=False) if active else nullcontext()


class _Shared:
    """A context that the first thread enters for all, and that the last one leaves.

    If each thread saved and restored the setting, one could save another's change, and so make it
    last.
    """

    def __init__(self, context: Callable[[], Any]) -> None:
        self._context, self._entered = context, ExitStack()
        self._lock, self._users = threading.Lock(), 0

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._entered.enter_context(self._context())
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._entered.close()


@contextmanager
def _without_fallback() -> Iterator[None]:
    before = _private.is_vmap_fallback_enabled()
    _private.set_vmap_fallback_enabled(False)
    try:
        yield
    finally:
        _private.set_vmap_fallback_enabled(before)


# vmap's own loop over samples has a backward pass whose time grows with n²; ours has not.
with_batching_rules_only = _Shared(_without_fallback)
# The fused kernels of attention have no batching rule.
with_plain_attention = _Shared(lambda: sdpa_kernel(SDPBackend.MATH))
