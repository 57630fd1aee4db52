"""Takes a batch, chunk by chunk, through the forward and backward passes."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from smoothmean.torch._errors import must_come_through
from smoothmean.torch._samples import losses
from smoothmean.torch._samples.batch import Batch
from smoothmean.torch._samples.forward import Forward, differentiate, reaches_beyond
from smoothmean.torch._samples.gradients import Gradient, widened
from smoothmean.torch._samples.layout import Place, differ, find_layout, is_inexact
from smoothmean.torch._samples.modes import Frequencies, Rehearsing, Substitution
from smoothmean.torch._samples.objective import Objective
from smoothmean.torch._samples.refusals import unsupported

# The loss is checked on the first chunks that hold this many samples; more would take their memory.
_FEWEST_CHECKED = 16


class Outcome(NamedTuple):
    """What a sweep has found, besides the per-sample gradients."""

    loss: Tensor
    model_changes: bool  # whether a pass changes its state
    loss_changes: bool
    direct: dict[int, Tensor]  # gradients that a batch's loss gives to parameters which it reads
    weight: float = 1.0  # of the per-sample gradients' mean, in the loss's gradient
    is_doubtful: bool = False  # the samples' losses do not add up to the batch's


def _joined(stacked: Tensor, place: Place | None) -> Tensor:
    """The output for a batch, from those for its samples. One with no sample axis is averaged."""
    return place.joined(stacked) if place else stacked.mean(0, dtype=stacked.dtype)


class Sweep:
    """`size` is that of a chunk. `factor` is the scale of a GradScaler, which the backward passes
    carry, and the gradients that come out do not."""

    outcome: Outcome  # once `gradients` has run to its end

    def __init__(
        self, objective: Objective, batch: Batch, size: int, loss_on: losses.LossOn, factor: float
    ) -> None:
        self._objective, self._batch, self._chunks = objective, batch, batch.chunks(size)
        self._rehearsing = Rehearsing()
        self._layout = find_layout(self._rehearse, batch)
        self._is_checked = loss_on == "auto"
        self._sees_batch = loss_on == "batch" or (
            loss_on == "auto"
            and losses.prefers_batch(objective.loss_fn)
            and self._layout.is_known
            and any(self._layout.places)
        )
        if not self._sees_batch:
            losses.check_for_samples(objective.loss_fn)
        elif not self._layout.is_known:
            raise unsupported(
                'loss_on="batch" needs a model that takes batches of any size, and returns '
                "tensors, or tuples and dicts of them"
            )
        self._is_sum = self._sees_batch and losses.is_sum(objective.loss_fn)
        # Under autocast, a sample's whole gradient would overflow float16 long before its share of
        # the batch's does. A power of two changes no digit. Half parameters have no such room.
        keeps_size = self._is_sum or objective.first.dtype == torch.float16
        self._scale = factor / (1 if keeps_size else 2 ** math.ceil(math.log2(batch.size)))
        self._counts = self._count_words()

    def _rehearse(self, batch: Batch) -> tuple[Any, bool]:
        with self._rehearsing:
            return self._objective.rehearse(batch)

    def _count_words(self) -> list[Tensor]:
        """How often the batch has each word, for each lookup with `scale_grad_by_freq`."""
        tables = (layer for layer in self._objective.layers if isinstance(layer, nn.Embedding))
        if not (self._rehearsing.needs_frequencies() or any(t.scale_grad_by_freq for t in tables)):
            return []
        frequencies = Frequencies(None)
        with frequencies, torch.no_grad():
            self._objective.rehearse(self._batch.copy())
        return frequencies.counted

    def gradients(self, kind: type[Forward]) -> Iterator[tuple[int, Gradient]]:
        """Each parameter's id and per-sample gradients, once for each chunk that uses it."""
        self._objective.start_over()
        return self._with_loss_on_batch(kind) if self._sees_batch else self._with_loss_on_each(kind)

    def _forward(self, kind: type[Forward], chunk: Batch) -> Forward:
        forward = kind(self._objective, self._layout, self._counts, with_loss=not self._sees_batch)
        forward.run(chunk.copy())
        return forward

    def _with_loss_on_each(self, kind: type[Forward]) -> Iterator[tuple[int, Gradient]]:
        objective = self._objective
        chunk_losses, checked_outputs, checked_count = [], [], 0
        for chunk in self._chunks:
            forward = self._forward(kind, chunk)
            cotangent = torch.full_like(forward.losses, self._scale)
            yield from forward.gradients([forward.losses], [cotangent], self._scale)
            chunk_losses.append(forward.losses.detach())
            if self._is_checked and checked_count < _FEWEST_CHECKED:
                checked_outputs.append(forward.outputs)
                checked_count += chunk.size
        each = torch.cat(chunk_losses)
        outcome = Outcome(
            each.mean(), objective.model_has_changed(), objective.loss_has_changed(), direct={}
        )
        if checked_count > 1 and not self._adds_up(forward, checked_outputs, each[:checked_count]):
            outcome = outcome._replace(is_doubtful=True)
        self.outcome = outcome

    @torch.no_grad()
    def _adds_up(self, forward: Forward, outputs: list[list[Tensor]], each: Tensor) -> bool:
        """Whether the first samples' losses are consistent with their loss as a batch."""
        objective, rows = self._objective, self._batch.rows(range(len(each))).copy()
        stacked = [torch.cat(parts) for parts in zip(*outputs, strict=False)]
        random = objective.random_state()
        # Joining the samples' outputs is cheap. But the loss may also read what the model stored
        # during a pass, so if that fails the model is run again on these rows.
        for runs_again in (False, True) if self._layout.is_by_sample else (True,):
            try:
                if runs_again:
                    of_batch = objective.outputs(rows)
                else:
                    of_batch = forward.rebuilt(map(_joined, stacked, self._layout.places))
                whole = objective.loss(of_batch, rows.targets)
                # Losses that draw random numbers cannot be compared.
                return random.was_drawn_from() or losses.is_mean_or_sum(whole, each, stacked)
            except Exception as error:
                if must_come_through(error):
                    raise
                objective.lend_state({})
            finally:
                random.restore()
        return True  # the loss was written for one sample only

    def _with_loss_on_batch(self, kind: type[Forward]) -> Iterator[tuple[int, Gradient]]:
        objective, chunks = self._objective, self._chunks
        # The loss needs the outputs of all the chunks before any can be differentiated.
        outputs_by_chunk = []
        for chunk in chunks:
            forward = self._forward(kind, chunk)
            outputs_by_chunk.append([output.detach() for output in forward.outputs])
        stacked = [torch.cat(outputs) for outputs in zip(*outputs_by_chunk, strict=True)]
        model_changes = objective.model_has_changed()
        loss, cotangents, direct = self._batch_loss(forward, stacked)
        weight = self._batch.size if self._is_sum else 1.0
        self.outcome = Outcome(loss, model_changes, objective.loss_has_changed(), direct, weight)

        if len(chunks) == 1:
            yield from forward.gradients(forward.outputs, cotangents, self._scale)
            return
        # No chunk's graph was kept, so each runs again, with the random numbers that it had before.
        after_the_loss = objective.random_state()
        objective.start_over()
        first = 0
        for chunk, earlier_outputs in zip(chunks, outputs_by_chunk, strict=True):
            forward = self._forward(kind, chunk)
            if any(map(differ, forward.outputs, earlier_outputs)):
                raise unsupported(
                    "the model's outputs do not repeat, as chunks of a batch's loss need",
                    'pass loss_on="sample" or no chunk_size',
                )
            rows = slice(first, first + chunk.size)
            own = [None if cotangent is None else cotangent[rows] for cotangent in cotangents]
            yield from forward.gradients(forward.outputs, own, self._scale)
            first = rows.stop
        after_the_loss.restore()

    def _batch_loss(
        self, forward: Forward, stacked: list[Tensor]
    ) -> tuple[Tensor, list[Tensor | None], dict[int, Tensor]]:
        """The loss, and its scaled gradients in the samples' outputs, and its own in parameters."""
        objective = self._objective
        leaves = objective.leaves()
        # The graph is cut at the outputs, so that the loss can be differentiated by itself.
        cuts = [output.requires_grad_() for output in stacked if is_inexact(output)]
        pairs = list(zip(stacked, self._layout.places, strict=True))
        # An output with no sample axis is known only if all samples give the same.
        pooled = [output for output, place in pairs if not place and (output != output[0]).any()]
        # These are copies, as the loss may change them in place. Integers have no mean.
        outputs = [
            _joined(output, place).clone() if place or output.requires_grad else output[0]
            for output, place in pairs
        ]
        objective.lend_loss_state(leaves)
        try:
            with Substitution(leaves):
                loss = objective.loss(forward.rebuilt(outputs), self._batch.targets)
        except Exception as error:
            if must_come_through(error):
                raise
            with torch.no_grad():  # raises the loss's own error, if the fault is not ours
                objective.loss(objective.rehearse(self._batch.copy())[0], self._batch.targets)
            raise _not_by_sample() from error
        if reaches_beyond([loss], [*cuts, *leaves.values()]):
            raise _not_by_sample()

        # A sample's gradient is n times its share of a mean's gradient.
        scale = self._scale * (1 if self._is_sum else self._batch.size)
        wanted = [*cuts, *leaves.values()]
        gradients = differentiate([loss], [torch.full_like(loss, scale)], wanted)
        found = dict(zip(map(id, wanted), gradients, strict=True))
        if any(found.get(id(output)) is not None for output in pooled):
            raise _not_by_sample()
        direct = {
            key: widened(gradient, scale)
            for key, leaf in leaves.items()
            if (gradient := found[id(leaf)]) is not None
        }
        return loss.detach(), [found.get(id(output)) for output in stacked], direct


def _not_by_sample() -> ValueError:
    return unsupported(
        "the loss of the batch reads a tensor that is neither a parameter nor an output of the "
        "model with a row for each sample",
        'return it as such an output, detach it, pass loss_on="sample"',
    )
