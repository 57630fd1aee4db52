"""Taps on dense, convolutional and embedding layers.

A tapped layer runs on the whole batch, as usual. Its input and the gradient of its output then say
all that there is to know of its per-sample gradients.
"""

import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.autograd.graph import GradientEdge, get_gradient_edge
from torch.nn import functional, grad

from smoothmean.torch import _private
from smoothmean.torch._samples.gradients import Gradient, Lookups, Outer, Rows, widened

CONVOLUTIONS = {torch.conv1d: 1, torch.conv2d: 2, torch.conv3d: 3}


class Tap(NamedTuple):
    """One use of a layer. `inputs` has the shape (n, T, ...): each sample has T rows in it."""

    weight: int  # the ids of the parameters
    bias: int
    inputs: Tensor
    version: int
    output: GradientEdge
    # From the inputs and the output's gradient, both (n, T, ...), the weight's gradient.
    of_weight: Callable[[Tensor, Tensor], Gradient]

    def gradient(self, parameter: int, of_output: Tensor) -> Gradient:
        of_output = torch.unflatten(of_output, 0, self.inputs.shape[:2])
        if parameter == self.bias:
            # The axes are the samples, their rows, the channels, and a convolution's positions.
            return Rows(of_output.sum([1, *range(3, of_output.ndim)]))
        if _private.version(self.inputs) != self.version:
            raise RuntimeError("a layer's input was changed in place after the layer had read it")
        inputs = self.inputs.detach()
        return self.of_weight(widened(inputs) if inputs.is_floating_point() else inputs, of_output)


def _of_linear(inputs: Tensor, of_output: Tensor) -> Gradient:
    return Outer(of_output, inputs)


def _of_embedding(height: int, padding: int | None, words: Tensor, of_output: Tensor) -> Gradient:
    if padding is not None:
        of_output = of_output.masked_fill((words == padding % height)[..., None], 0)
    return Lookups(words.long(), of_output, height)


def _of_convolution(
    shape: torch.Size, settings: tuple[Any, ...], inputs: Tensor, of_output: Tensor
) -> Gradient:
    """With a group for each sample, the weight's gradient is not summed over them."""
    n = len(inputs)
    *geometry, groups = settings
    weight_gradient = getattr(grad, f"conv{len(shape) - 2}d_weight")
    # Each sample's rows become the batch, and the samples' channels are laid side by side.
    inputs, of_output = (tensor.transpose(0, 1).flatten(1, 2) for tensor in (inputs, of_output))
    rows = weight_gradient(inputs, (n * shape[0], *shape[1:]), of_output, *geometry, n * groups)
    return Rows(torch.unflatten(rows, 0, (n, shape[0])))


class Taps:
    """Each layer's method gives its output, or None if this use of it cannot be tapped.

    It is made under vmap over `count` samples. `leaves` are the detached parameters, by id, and
    `stand_ins` their rows.
    """

    def __init__(
        self, leaves: Mapping[int, Tensor], stand_ins: Mapping[int, Tensor], count: int
    ) -> None:
        self._leaves, self._stand_ins, self._count = leaves, stand_ins, count
        self._level = _private.maybe_current_level()
        self.made: list[Tap] = []

    def _suits(self, weight: Tensor, bias: Tensor | None) -> bool:
        plain = bias is None or (isinstance(bias, nn.Parameter) and bias.shape == weight.shape[:1])
        return id(weight) in self._leaves and weight.ndim >= 2 and plain

    def _tap(
        self,
        layer: Callable[[Tensor, Tensor, Tensor | None], Tensor],
        of_weight: Callable[[Tensor, Tensor], Gradient],
        row_axes: int,
        inputs: Tensor,
        weight: Tensor,
        bias: Tensor | None,
    ) -> Any:
        """A row of the layer's input has `row_axes` axes."""
        # This reaches the tensor that holds all the samples. The public way, an autograd.Function
        # with a vmap rule, costs more than a small layer does.
        if self._level is None or _private.maybe_current_level() != self._level:
            raise NotImplementedError("the model has a torch.func transform of its own")
        whole, axis = _private.unwrap_batched(self._stand_ins.get(id(inputs), inputs), self._level)
        if axis is None:  # the input is the same for all samples
            whole = whole.expand(self._count, *whole.shape)
        elif axis != 0:
            whole = whole.movedim(axis, 0)

        # The axes between the samples and a row, such as a sequence's positions, become one.
        leading, row = whole.shape[: whole.ndim - row_axes], whole.shape[whole.ndim - row_axes :]
        rows = whole.reshape(len(whole), math.prod(leading[1:]), *row)
        output = layer(
            rows.flatten(0, 1) if len(leading) > 1 else whole,
            self._leaves[id(weight)],
            self._leaves.get(id(bias), bias),
        )
        # A later change in place would go round the edge of a view.
        output = output.clone() if _private.is_view(output) else output
        edge = get_gradient_edge(output)
        self.made.append(Tap(id(weight), id(bias), rows, _private.version(rows), edge, of_weight))
        output = torch.unflatten(output, 0, leading) if len(leading) > 1 else output
        return _private.add_batch_dim(output, 0, self._level)

    def linear(self, input: Tensor, weight: Tensor, bias: Tensor | None = None) -> Any:
        if not self._suits(weight, bias):
            return None
        return self._tap(functional.linear, _of_linear, 1, input, weight, bias)

    def embedding(self, input: Tensor, weight: Tensor, **settings: Any) -> Any:
        if not self._suits(weight, None):
            return None
        of_weight = partial(_of_embedding, len(weight), settings["padding_idx"])

        def layer(words: Tensor, table: Tensor, _: Tensor | None) -> Tensor:
            return functional.embedding(words, table, **settings)

        return self._tap(layer, of_weight, 0, input, weight, None)

    def convolution(
        self,
        func: Any,
        input: Tensor,
        weight: Tensor,
        bias: Tensor | None = None,
        stride: Any = 1,
        padding: Any = 0,
        dilation: Any = 1,
        groups: int = 1,
    ) -> Any:
        if isinstance(padding, str) or not self._suits(weight, bias):
            return None
        settings = stride, padding, dilation, groups
        of_weight = partial(_of_convolution, weight.shape, settings)

        def layer(*operands: Any) -> Any:
            return func(*operands, *settings)

        return self._tap(layer, of_weight, CONVOLUTIONS[func] + 1, input, weight, bias)
