"""Which layers of a model are guarded: all that own parameters, those added later included."""

import weakref
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn
from torch.nn.utils.parametrize import ParametrizationList

from smoothmean.torch import _private
from smoothmean.torch._guard.backward import UNCLAIMED, Shared
from smoothmean.torch._guard.layer import GuardedLayer
from smoothmean.torch._guard.rule import Settings
from smoothmean.torch._guard.watch import Watch


def _is_container(module: nn.Module) -> bool:
    """Whether it only holds things for its parent: it is never called, or it computes a weight."""
    if isinstance(module, torch.jit.ScriptModule):
        return False
    return type(module).forward is nn.Module.forward or isinstance(
        module, nn.ParameterList | nn.ParameterDict | ParametrizationList
    )


def _owned(module: nn.Module) -> Iterator[nn.Parameter]:
    """Its own parameters, and those of its containers."""
    if isinstance(module, ParametrizationList):
        yield from module.parameters()
        return
    yield from module.parameters(recurse=False)
    for child in module.children():
        if _is_container(child):
            yield from _owned(child)


class Coverage(Shared):
    """The guarded layers of one model. Pickles name this class."""

    def __init__(self, model: nn.Module | None, settings: Settings) -> None:
        super().__init__()
        self.settings = settings
        self.is_removed = False
        self.layers: dict[str, GuardedLayer] = {}
        self.watch = Watch(self)
        self._model = None if model is None else weakref.ref(model)
        self._scanned: list[tuple[weakref.ref[nn.Module], int]] = []

    @property
    def model(self) -> nn.Module | None:
        return None if self._model is None else self._model()

    def scan(self) -> None:
        self.scans += 1
        model = self.model
        if model is None or self.is_removed:
            return
        # This runs at every step, so it stops here unless a module or a parameter has come or gone.
        parts = [
            (weakref.ref(module), len(_private.attribute(module, "_parameters")))
            for module in model.modules()
        ]
        if parts == self._scanned:
            return
        self._scanned = parts

        # A parametrization's modules compute a weight, and their outputs have no rows.
        of_weights = {
            part
            for module in model.modules()
            if isinstance(module, ParametrizationList)
            for part in module.modules()
        }
        # Something may have wrapped our wrapper since, and so hidden it.
        known = {layer.reference(): layer for layer in self.layers.values()}
        self.layers, wrappers = {}, []
        for name, module in model.named_modules():
            owns_parameters = module not in of_weights and any(True for _ in _owned(module))
            is_opaque = _is_container(module) or isinstance(module, torch.jit.ScriptModule)
            if is_opaque or not (owns_parameters or module is model):
                continue
            layer = known.get(module, vars(module).get("forward"))
            if not isinstance(layer, GuardedLayer):
                layer = GuardedLayer.attach(module, self.settings)
            if layer.judge.shared is UNCLAIMED:
                layer.join(self)
            wrappers.append(layer)
            # A part that was given to `robustify` on its own keeps that guard.
            if layer.judge.shared is self:
                layer.is_root, layer.owns_parameters = module is model, owns_parameters
                self.layers[name] = layer
        self.watch.follow(model, wrappers)

    def remove(self) -> None:
        self.scan()  # a copy has yet to find its layers
        self.is_removed = True
        for layer in self.layers.values():
            layer.detach()
        self.watch.stop()

    def __getstate__(self) -> dict[str, Any]:
        layers = {name: each for name, each in self.layers.items() if each.reference() is not None}
        kept = {"model": self.model, "layers": layers, "is_removed": self.is_removed}
        return kept | self.settings._asdict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        settings = Settings(*(state[field] for field in Settings._fields))
        # The model may not be whole yet, so its layers are claimed by the next scan.
        Coverage.__init__(self, state["model"], settings)
        self.layers, self.is_removed = state["layers"], state["is_removed"]
