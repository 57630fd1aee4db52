"""Names the layers whose parameters get a gradient that no guard has seen.

That shows only in a backward pass: a layer's weight may be used without calling the layer, or the
loss may be computed inside it. So each parameter is checked once, when its first gradient arrives.
A weight that is used both by its layer and outside it shows in the graph of the model's output.
"""

import weakref
from typing import Any, NamedTuple

from torch import Tensor, nn
from torch.autograd.function import BackwardCFunction
from torch.utils.hooks import RemovableHandle

from smoothmean._util.warn import warn_caller
from smoothmean.torch import _private
from smoothmean.torch._guard.backward import Shared
from smoothmean.torch._guard.layer import GuardedLayer


class _Cause(NamedTuple):
    """Why a gradient was not guarded, as said of a layer, and of the model's own parameter."""

    of_layer: str
    of_parameter: str


_NOT_WRAPPED = _Cause(
    "it is scripted, or it has no forward method",
    "the model is scripted, or it has no forward method",
)
_EVALUATING = _Cause("it is trained in eval() mode", "the model is trained in eval() mode")
_BYPASSED = _Cause(
    "not all its gradient came through an output with rows, in a plain backward pass "
    "(is its weight used without calling it, or does it compute the loss itself?)",
    "not all its gradient came through an output of the model with rows, in a plain backward pass "
    "(is it used outside the model's forward method, or does the model compute the loss itself?)",
)
_NAMES_SHOWN = 3  # keeps a warning to a few lines; the report has them all


class Watch:
    def __init__(self, shared: Shared) -> None:
        self._shared = shared
        self._covering: dict[str, list[GuardedLayer]] = {}  # by the names of parameters
        self._handles: list[RemovableHandle] = []
        self._bypassed: set[int] = set()  # the ids of parameters
        self._found: set[str] = set()  # the names of parameters whose first gradient was unguarded
        # The names that a warning has yet to give, by their noun and their cause.
        self._unsaid: dict[tuple[str, str], list[str]] = {}

    def follow(self, model: nn.Module, layers: list[GuardedLayer]) -> None:
        """Checks the next gradient of each parameter that the model has now."""
        self.stop()
        # A parameter is covered by its own layer, by any that shares it, and by any around those.
        covering: dict[Tensor, list[GuardedLayer]] = {}
        for layer in layers:
            if layer.owns_parameters:
                for parameter in layer.module.parameters():
                    covering.setdefault(parameter, []).append(layer)
            elif layer.judge.shared is self._shared:
                layer.observer = self._find_bypasses
        self._covering = {name: covering.get(each, []) for name, each in model.named_parameters()}
        for name, parameter in model.named_parameters():
            is_differentiable = parameter.is_floating_point() or parameter.is_complex()
            if is_differentiable and parameter.is_leaf and not nn.parameter.is_lazy(parameter):
                self._add_hook(name, parameter)

    def _find_bypasses(self, output: Any) -> None:
        """Notes the parameters that a gradient can reach from `output` without meeting a guard."""
        leaves = _private.tree_leaves(output)
        nodes: list[Any] = [leaf.grad_fn for leaf in leaves if isinstance(leaf, Tensor)]
        seen = set()
        while nodes:
            node = nodes.pop()
            # A custom function is a guard, or may hold some: a compiled or checkpointed block.
            if node is None or node in seen or isinstance(node, BackwardCFunction):
                continue
            seen.add(node)
            if hasattr(node, "variable"):
                self._bypassed.add(id(node.variable))
            nodes += [following for following, _ in node.next_functions]

    def _add_hook(self, name: str, parameter: nn.Parameter) -> None:
        reference = weakref.ref(self)  # a cycle through a hook is never collected

        def check(trained: Tensor) -> None:
            watch = reference()
            if watch is not None and not watch._shared.is_paused:
                handle.remove()
                watch._check(name, trained)

        # A frozen parameter takes no hook, but keeps one, and may be trained later.
        is_trained = parameter.requires_grad
        parameter.requires_grad_(True)
        handle = parameter.register_post_accumulate_grad_hook(check)  # type: ignore[no-untyped-call]
        parameter.requires_grad_(is_trained)
        self._handles.append(handle)

    def _check(self, name: str, parameter: Tensor) -> None:
        layers = self._covering[name]
        if name in self._found or not all(layer.judge.is_active for layer in layers):
            return  # it has been named, or a later call of `robustify` has taken over
        if any(layer.judge.was_reached for layer in layers) and id(parameter) not in self._bypassed:
            return
        self._found.add(name)
        if not layers:
            cause = _NOT_WRAPPED
        else:
            cause = _BYPASSED if any(layer.module.training for layer in layers) else _EVALUATING
        if layer_name := name.rpartition(".")[0]:
            self._unsaid.setdefault(("layer", cause.of_layer), []).append(layer_name)
        else:  # it belongs to the model itself, which has no name
            self._unsaid.setdefault(("parameter", cause.of_parameter), []).append(name)
        # At the end of the pass, so that all layers with one cause share one warning.
        _private.queue_callback(self._warn)

    def _warn(self) -> None:
        while self._unsaid:
            (noun, cause), names = self._unsaid.popitem()
            names = list(dict.fromkeys(reversed(names)))  # gradients arrive last layer first
            shown = [repr(name) for name in names[:_NAMES_SHOWN]]
            more = f" and {len(names) - len(shown)} more" if len(names) > len(shown) else ""
            if len(names) > 1:
                noun, cause = f"{noun}s", f"for each, {cause}"
            warn_caller(
                f"robustify does not cover the {noun} {', '.join(shown)}{more}: {cause}. "
                "Only the layers between it and the loss clip its gradient"
            )

    def unguarded(self, model: nn.Module) -> list[str]:
        """The trainable parameters that no layer covers, or whose first gradient none saw."""
        return [
            name
            for name, parameter in model.named_parameters()
            if parameter.requires_grad and (name in self._found or not self._covering.get(name))
        ]

    def stop(self) -> None:
        while self._handles:
            self._handles.pop().remove()
