"""The mean in PyTorch's own operations, which serve on any device and under any transform."""

from collections.abc import Sequence

import torch
from torch import Tensor

from smoothmean._for_integrations import array_api
from smoothmean._for_integrations.array_api import Axes, Library, Rule
from smoothmean._for_integrations.array_api.library import merge_outermost
from smoothmean.torch._routes import namespace
from smoothmean.torch._routes.watchers import may_be_differentiated, without_vmap

# topk takes one slice at a time, which is slow if they are many and short. Merging whole rows is
# quicker for lists and slices up to these lengths.
_LONGEST_MERGED_LIST = 6
_LONGEST_MERGED_SLICE = 256
# It takes about a hundred more operations, which only this many values repay. The figure for other
# devices is an estimate: there, an operation on fewer is over before the next can be launched.
_FEWEST_MERGED_ON_THE_CPU, _FEWEST_MERGED_ELSEWHERE = 2**15, 2**22


def mean(x: Tensor, axes: Axes, rule: Rule) -> Tensor:
    library = Library(namespace, torch.detach, _change_in, _totals, _outermost)
    value: Tensor = array_api.mean(library, x, axes, rule, differentiable=may_be_differentiated(x))
    return value


def slopes(x: Tensor, gradient: Tensor, axes: Axes, rule: Rule) -> Tensor:
    """The backward pass of the other routes, in the cases that they leave to this one."""
    needs_graph = torch.is_grad_enabled()  # for a derivative of a higher order
    with torch.enable_grad():
        # A view keeps this inner pass from running the hooks of x.
        x = x.view_as(x) if x.requires_grad else x.detach().requires_grad_()
        value = mean(x, axes, rule)
    return torch.autograd.grad(value, x, gradient, create_graph=needs_graph)[0]


def _change_in(x: Tensor) -> Tensor:
    return x - x.detach().nan_to_num(0.0, 0.0, 0.0)


def _totals(tensors: Sequence[Tensor]) -> list[Tensor]:
    return [tensor.sum(0) for tensor in tensors]


def _outermost(x: Tensor, count: int, largest: bool) -> Tensor:
    if count == 1:
        return x.amax(0, keepdim=True) if largest else x.amin(0, keepdim=True)
    if _suits_merging(x, count):
        return torch.cat(_merge_halves([x], count, largest))
    return torch.topk(x, count, 0, largest).values  # it counts NaN as the largest value


def _suits_merging(x: Tensor, count: int) -> bool:
    length, values = x.shape[0], without_vmap(x).numel()
    fewest = _FEWEST_MERGED_ON_THE_CPU if x.is_cpu else _FEWEST_MERGED_ELSEWHERE
    return (
        count <= _LONGEST_MERGED_LIST
        and _is_fixed(length)
        and length <= _LONGEST_MERGED_SLICE
        and (not _is_fixed(values) or values >= fewest)
    )


def _is_fixed(size: int) -> bool:
    """False if a graph is being traced for any size. A test of the size would tie it down."""
    if not torch.compiler.is_compiling():
        return isinstance(size, int)
    # This takes a second to import, unless the compiler has done so already.
    from torch.fx.experimental.symbolic_shapes import has_static_value

    return has_static_value(size)


def _merge_halves(lists: list[Tensor], count: int, largest: bool) -> list[Tensor]:
    """Row i of the `lists` is one list, outermost first. Merges them all into a single row."""
    odd_ones = []
    while (length := lists[0].shape[0]) > 1:
        half = length // 2
        if length % 2:
            odd_ones.append([rows[-1:] for rows in lists])
        first, second = [rows[:half] for rows in lists], [rows[half : 2 * half] for rows in lists]
        lists = merge_outermost(namespace, first, second, count, largest)
    for odd_one in odd_ones:
        lists = merge_outermost(namespace, lists, odd_one, count, largest)
    return lists
