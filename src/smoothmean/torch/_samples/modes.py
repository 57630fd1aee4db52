"""Modes that stand between the operations of a forward pass and the parameters that they read.

Under vmap, each sample reads its own row of an expanded stand-in, so that ordinary autograd gives
per-sample gradients. Layers that can be tapped are spared that.
"""

from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from smoothmean.torch import _private
from smoothmean.torch._samples.refusals import unsupported
from smoothmean.torch._samples.switches import with_plain_attention
from smoothmean.torch._samples.taps import CONVOLUTIONS, Taps

_ASKS_REQUIRES_GRAD = Tensor.requires_grad.__get__  # type: ignore[attr-defined]
_WITHOUT_GRADIENT = {Tensor.data.__get__, Tensor.detach}  # type: ignore[attr-defined]


def _weight_norm(v: Tensor, g: Tensor, dim: int = 0) -> Tensor:
    # To PyTorch, −1 means that all axes share one norm. Other negative axes count from the end.
    others = [axis for axis in range(v.ndim) if dim == -1 or axis != dim % v.ndim]
    norm = torch.linalg.vector_norm(v, dim=others, keepdim=True) if others else v.abs()
    return v * (g / norm)


def _unfused(attention: Any, *args: Any, **kwargs: Any) -> Any:
    with with_plain_attention:
        return attention(*args, **kwargs)


_ATTENTIONS = functional.scaled_dot_product_attention, functional.multi_head_attention_forward
_WITH_A_BATCHING_RULE: dict[Any, Any] = {
    _private.weight_norm: _weight_norm,
    **{attention: partial(_unfused, attention) for attention in _ATTENTIONS},
}


class Substitution(TorchFunctionMode):
    """Replaces parameters, known by id, wherever an operation could pass them a gradient."""

    def __init__(self, stand_ins: Mapping[int, Tensor]) -> None:
        super().__init__()
        self.stand_ins = stand_ins

    def _replaced(self, item: Any) -> Any:
        if type(item) in (tuple, list):
            return type(item)(map(self._replaced, item))
        return self.stand_ins.get(id(item), item)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if not torch.is_grad_enabled() or func in _WITHOUT_GRADIENT:
            return func(*args, **kwargs or {})
        named = {key: self._replaced(item) for key, item in (kwargs or {}).items()}
        return func(*self._replaced(args), **named)


class Tapping(Substitution):
    """For use under vmap over `count` samples.

    `leaves` are the detached parameters, and `stand_ins` their rows.
    """

    def __init__(
        self, leaves: Mapping[int, Tensor], stand_ins: Mapping[int, Tensor], count: int
    ) -> None:
        super().__init__(stand_ins)
        self.taps = Taps(leaves, stand_ins, count)

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        output = None
        if func == _ASKS_REQUIRES_GRAD and not isinstance(args[0], nn.Parameter):
            raise NotImplementedError("under vmap the answer is always no, and hooks would be lost")
        func = _WITH_A_BATCHING_RULE.get(func, func)
        if torch.is_grad_enabled():
            if func is functional.linear:
                output = self.taps.linear(*args, **kwargs or {})
            elif func is functional.embedding:
                output = self.taps.embedding(*args, **kwargs or {})
            elif func in CONVOLUTIONS:
                output = self.taps.convolution(func, *args, **kwargs or {})
        return super().__torch_function__(func, types, args, kwargs) if output is None else output


_WITH_DROPOUT = {functional.multi_head_attention_forward} | {
    getattr(functional, name)
    for name in ("dropout", "dropout1d", "dropout2d", "dropout3d", "alpha_dropout")
}
_RECURRENT = {torch.lstm, torch.gru, torch.rnn_tanh, torch.rnn_relu}


class Rehearsing(TorchFunctionMode):
    """Turns dropout off, as a sample's mask may shift with the length or the route of another.

    It also notes the lookups that scale their gradients by frequency.
    """

    def __init__(self) -> None:
        super().__init__()
        self._by_frequency: set[Any] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _WITH_DROPOUT:
            kwargs = kwargs | {"training": False}
        elif func in _RECURRENT:  # the rate of dropout is their only float
            args = [0.0 if type(item) is float else item for item in args]
        elif kwargs.get("scale_grad_by_freq"):
            self._by_frequency.add(func)
        return func(*args, **kwargs)

    def needs_frequencies(self) -> bool:
        if functional.embedding_bag in self._by_frequency:
            raise unsupported(
                "embedding_bag scales gradients by frequency", "use an Embedding and a sum"
            )
        return bool(self._by_frequency)


class Frequencies(TorchFunctionMode):
    """Gives `scale_grad_by_freq` the counts of the whole batch, and not those of one sample.

    With no `counts`, it collects them in `counted`, an entry for each such lookup in turn.
    """

    def __init__(self, counts: Iterator[Tensor] | None) -> None:
        super().__init__()
        self._counts = counts
        self.counted: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is not functional.embedding or not kwargs["scale_grad_by_freq"]:
            return func(*args, **kwargs or {})
        words, table = args
        output = func(words, table, **kwargs | {"scale_grad_by_freq": False})
        if self._counts is None:
            self.counted.append(torch.bincount(words.flatten(), minlength=len(table)))
            return output
        counts = next(self._counts)[words.reshape(-1)].reshape(*words.shape, 1)
        return output.detach() + (output - output.detach()) / counts.clamp(min=1)
