"""The model and its loss: their parameters, and their state while they run."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor, nn

from smoothmean._util import checks
from smoothmean.torch import _private
from smoothmean.torch._samples.batch import Batch
from smoothmean.torch._samples.refusals import check_layer, check_parameter
from smoothmean.torch._samples.state import ModuleState, RandomState

LossFunction = Callable[[Any, Any], Tensor]


class Objective:
    """`prefix` goes before the names of the model's parameters."""

    def __init__(self, model: nn.Module, loss_fn: LossFunction, prefix: str) -> None:
        if not isinstance(model, nn.Module):
            raise TypeError(checks.must_be("model", "a torch.nn.Module", model))
        if not callable(loss_fn):
            raise TypeError(checks.must_be("loss_fn", "a function of (outputs, targets)", loss_fn))
        self.model, self.loss_fn = model, loss_fn
        layers = {layer: path for path, layer in model.named_modules(prefix="model")}
        in_model = len(layers)
        if isinstance(loss_fn, nn.Module):
            for path, layer in loss_fn.named_modules(prefix="loss_fn"):
                layers.setdefault(layer, path)
        # By id, so that a shared parameter comes once.
        self.parameters: dict[int, nn.Parameter] = {}
        self.names: dict[int, str] = {}
        for layer, path in layers.items():
            check_layer(path, layer)
            for name, parameter in _private.attribute(layer, "_parameters").items():
                if parameter is not None and parameter.requires_grad:
                    full = f"{path}.{name}"
                    check_parameter(full, parameter)
                    # The model's have the names of `named_parameters`. The loss's start with a dot,
                    # so that they cannot clash with those.
                    in_loss = full.startswith("loss_fn")
                    own = f".{full}" if in_loss else prefix + full.removeprefix("model.")
                    self.parameters.setdefault(id(parameter), parameter)
                    self.names.setdefault(id(parameter), own)
        if not self.parameters:
            raise ValueError("model must have a parameter that requires a gradient, and has none")
        self.first = next(iter(self.parameters.values()))
        self.layers = list(layers)
        self._stateful = self.layers[:in_model], self.layers[in_model:]

    def save_state(self) -> None:
        self._model_state, self._loss_state = map(ModuleState, self._stateful)
        self._random = self.random_state()

    def random_state(self) -> RandomState:
        return RandomState(self.first.device)

    def lend_state(self, stand_ins: Mapping[int, Tensor], keep_numbers: bool = False) -> None:
        self._model_state.lend(stand_ins, keep_numbers)
        self._loss_state.lend(stand_ins, keep_numbers)

    def lend_loss_state(self, stand_ins: Mapping[int, Tensor]) -> None:
        self._loss_state.lend(stand_ins)

    def model_has_changed(self) -> bool:
        return self._model_state.has_changed()

    def loss_has_changed(self) -> bool:
        return self._loss_state.has_changed()

    def restore_state(self) -> None:
        self._model_state.restore()
        self._loss_state.restore()

    def start_over(self) -> None:
        self.restore_state()
        self._random.restore()

    def leaves(self) -> dict[int, Tensor]:
        """Stand-ins that share the parameters' values, but not their hooks or their .grad."""
        return {key: p.detach().requires_grad_() for key, p in self.parameters.items()}

    def outputs(self, batch: Batch) -> Any:
        if isinstance(batch.inputs, Mapping):
            return self.model(**batch.inputs)
        if isinstance(batch.inputs, Tensor):
            return self.model(batch.inputs)
        return self.model(*batch.inputs)

    def loss(self, outputs: Any, targets: Any) -> Tensor:
        loss = self.loss_fn(outputs, targets)
        if not (isinstance(loss, Tensor) and loss.is_floating_point()):
            raise TypeError(f"loss_fn must return a floating-point tensor, got {type(loss)}")
        return loss.mean() if loss.ndim else loss

    def rehearse(self, batch: Batch) -> tuple[Any, bool]:
        """The outputs from the first state, and whether random numbers went into them."""
        self._random.restore()
        self.lend_state({})
        return self.outputs(batch), self._random.was_drawn_from()

    @torch.no_grad()
    def update_state(self, batch: Batch, model_changes: bool, loss_changes: bool) -> None:
        """Changes the state as one ordinary forward pass would, if a pass is known to change it."""
        if not (model_changes or loss_changes):
            return
        with self._model_state.undone_on_error(), self._loss_state.undone_on_error():
            outputs = self.outputs(batch)
            if loss_changes:
                self.loss(outputs, batch.targets)
