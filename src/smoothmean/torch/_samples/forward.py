"""A forward pass in which each sample is a batch of one, and the backward pass that follows it."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.func import vmap

from smoothmean.torch import _private
from smoothmean.torch._errors import must_come_through
from smoothmean.torch._samples.batch import Batch
from smoothmean.torch._samples.gradients import Gradient, Rows, total, widened
from smoothmean.torch._samples.layout import Layout
from smoothmean.torch._samples.modes import Frequencies, Substitution, Tapping
from smoothmean.torch._samples.objective import Objective
from smoothmean.torch._samples.refusals import unsupported
from smoothmean.torch._samples.switches import with_batching_rules_only, without_autocast
from smoothmean.torch._samples.taps import Tap


def reaches_beyond(roots: Iterable[Tensor], known: Iterable[Tensor]) -> bool:
    """Whether backward() from the roots would give a gradient to a leaf that is not known."""
    allowed, roots = set(map(id, known)), [root for root in roots if root.requires_grad]
    if any(root.is_leaf and id(root) not in allowed for root in roots):
        return True
    waiting: list[Any] = [root.grad_fn for root in roots if root.grad_fn]
    seen = set(waiting)
    while waiting:
        node = waiting.pop()
        # The graph ends in a node for each leaf, which holds that leaf as its `variable`.
        if not node.next_functions and id(getattr(node, "variable", None)) not in allowed:
            return True
        for following, _ in node.next_functions:
            if following is not None and following not in seen:
                seen.add(following)
                waiting.append(following)
    return False


def differentiate(
    roots: Sequence[Tensor], cotangents: Sequence[Tensor | None], wanted: Sequence[Any]
) -> list[Tensor | None]:
    """Outside autocast, as backward() should be. None for what the roots do not depend on."""
    pairs = [(r, c) for r, c in zip(roots, cotangents, strict=True) if c is not None]
    pairs = [(root, cotangent) for root, cotangent in pairs if root.requires_grad]
    if not pairs:
        return [None] * len(wanted)
    outputs, given = zip(*pairs, strict=True)
    with without_autocast(outputs[0].device):
        found = torch.autograd.grad(outputs, wanted, given, allow_unused=True)
    # sgn gives zeros that have no memory, and some versions of numpy() read it all the same.
    return [g.clone() if g is not None and _private.is_zerotensor(g) else g for g in found]


class Forward(ABC):
    """`outputs` holds the tensors that the model returned, stacked along a new first axis, as far
    as the layout places them. `losses` has each sample's, if they were asked for."""

    outputs: list[Tensor]
    losses: Tensor

    def __init__(
        self, objective: Objective, layout: Layout, counts: list[Tensor], with_loss: bool
    ) -> None:
        self._objective, self._layout, self._counts = objective, layout, counts
        self._with_loss = with_loss
        self._leaves: list[Any] = []

    def rebuilt(self, tensors: Iterable[Tensor]) -> Any:
        """The structure of the model's outputs, around other tensors."""
        others = iter(tensors)
        leaves = [next(others) if isinstance(leaf, Tensor) else leaf for leaf in self._leaves]
        return _private.tree_unflatten(leaves, self._structure)

    def _of_sample(self, sample: Batch) -> list[Tensor]:
        """The output tensors, and last the loss if it is wanted."""
        with Frequencies(iter(self._counts)) if self._counts else nullcontext():
            outputs = self._objective.outputs(sample)
        tensors: list[Tensor] = []
        if self._layout.is_known:
            self._leaves, self._structure = _private.tree_flatten(outputs)
            returned = [leaf for leaf in self._leaves if isinstance(leaf, Tensor)]
            # A model that ends in squeeze() drops the axis of a batch of one, so it is put back.
            for tensor, place in zip(returned, self._layout.places, strict=True):
                tensors.append(place.as_batch(tensor) if place else tensor)
            if any(place and place.squeezed for place in self._layout.places):
                outputs = self.rebuilt(tensors)
        if not self._with_loss:
            return tensors
        # The outputs are now needed only to check the loss, which may change them in place.
        kept = [tensor.detach().clone() for tensor in tensors] if self._layout.is_by_sample else []
        return [*kept, self._objective.loss(outputs, sample.targets)]

    def _keep(self, results: Sequence[Tensor], leaves: Iterable[Tensor]) -> None:
        if reaches_beyond(results, leaves):
            raise unsupported(
                "the loss depends on a tensor that requires a gradient but was not read as a "
                "parameter of model or loss_fn",
                "detach it, or make it such a parameter",
            )
        self.outputs = list(results)
        if self._with_loss:
            self.losses = self.outputs.pop()

    @abstractmethod
    def run(self, batch: Batch) -> None: ...

    @abstractmethod
    def gradients(
        self, roots: Sequence[Tensor], cotangents: Sequence[Tensor | None], scale: float
    ) -> Iterator[tuple[int, Gradient]]:
        """For the id of each parameter that is used, its per-sample gradients over `scale`."""


class Vectorized(Forward):
    """All samples at once, under vmap."""

    def run(self, batch: Batch) -> None:
        leaves = self._objective.leaves()
        self._rows = {key: leaf.expand(batch.size, *leaf.shape) for key, leaf in leaves.items()}
        self._taps: list[Tap] = []

        def of_sample(*tensors: Tensor) -> tuple[Tensor, ...]:
            """Takes the sample's own row of each parameter, and then its data."""
            own_rows, own_data = tensors[: len(leaves)], tensors[len(leaves) :]
            tapping = Tapping(leaves, dict(zip(leaves, own_rows, strict=True)), batch.size)
            self._taps = tapping.taps.made
            with tapping:
                return tuple(self._of_sample(batch.holding(own_data, 1)))

        self._objective.lend_state({}, keep_numbers=True)
        data = [tensor.unsqueeze(1) for tensor in batch.tensors()]
        with with_batching_rules_only:
            results = vmap(of_sample, randomness="different")(*self._rows.values(), *data)
        self._keep(results, leaves.values())

    def gradients(
        self, roots: Sequence[Tensor], cotangents: Sequence[Tensor | None], scale: float
    ) -> Iterator[tuple[int, Gradient]]:
        wanted = [*self._rows.values(), *(tap.output for tap in self._taps)]
        found = differentiate(roots, cotangents, wanted)
        of_rows, of_taps = found[: len(self._rows)], found[len(self._rows) :]
        # A parameter has a gradient from each tapped layer that used it, and one from all its
        # other uses together.
        untapped = dict(zip(self._rows, of_rows, strict=True))
        tapped: dict[int, list[tuple[Tap, Tensor]]] = {}
        for tap, of_output in zip(self._taps, of_taps, strict=True):
            if of_output is not None:
                use = tap, widened(of_output, scale)
                tapped.setdefault(tap.weight, []).append(use)
                tapped.setdefault(tap.bias, []).append(use)
        del found, of_rows, of_taps

        # One parameter at a time, so that its rows can be dropped before the next are formed.
        for key, parameter in self._objective.parameters.items():
            uses: list[Gradient] = []
            with without_autocast(parameter.device):
                uses += [tap.gradient(key, of_output) for tap, of_output in tapped.pop(key, [])]
                if (rows := untapped.pop(key)) is not None:
                    uses.append(Rows(widened(rows, scale)))
            if uses:
                yield key, total(uses)


class OneByOne(Forward):
    """For what vmap cannot run: branches on values, checkpoints, TorchScript, and the like."""

    def run(self, batch: Batch) -> None:
        self._stand_ins: list[Mapping[int, Tensor]] = []
        results = []
        for row in range(batch.size):
            self._stand_ins.append(leaves := self._objective.leaves())
            self._objective.lend_state(leaves)
            with Substitution(leaves):
                results.append(self._of_sample(batch.rows([row])))
        # An output whose shape varies is left out, which does no harm if the losses are known.
        stacked = []
        for tensors in zip(*results, strict=True):
            if len({tensor.shape for tensor in tensors}) == 1:
                stacked.append(torch.stack(tensors))
            elif not self._with_loss:
                raise unsupported(
                    "the shape of the model's output varies from sample to sample",
                    'pass loss_on="sample"',
                )
        self._keep(stacked, (leaf for leaves in self._stand_ins for leaf in leaves.values()))

    def gradients(
        self, roots: Sequence[Tensor], cotangents: Sequence[Tensor | None], scale: float
    ) -> Iterator[tuple[int, Gradient]]:
        parameters, count = self._objective.parameters, len(self._stand_ins)
        wanted = [leaves[key] for key in parameters for leaves in self._stand_ins]
        try:
            found = differentiate(roots, cotangents, wanted)
        except RuntimeError as error:
            if must_come_through(error):
                raise
            raise unsupported(f"torch.autograd.grad fails on the model ({error})") from error
        for key, parameter in parameters.items():
            rows, found = found[:count], found[count:]
            if any(row is not None for row in rows):
                zeros = torch.zeros_like(parameter)
                dense = [zeros if row is None else row.to_dense() for row in rows]
                yield key, Rows(widened(torch.stack(dense), scale))
