"""A layer's `forward`, wrapped so that the gradient of its outputs is clipped row by row.

Hooks would not do. PyTorch's transformers give up their fast evaluation when any is attached, a
tensor's hook is lost when a view is changed in place, and `torch.compile` cannot trace their state.
"""

import inspect
import weakref
from collections.abc import Callable, Sequence
from types import CodeType
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import PackedSequence

from smoothmean.torch import _private
from smoothmean.torch._guard import rows
from smoothmean.torch._guard.backward import JUDGES, UNCLAIMED, ClipRows, Group, Judge, Shared
from smoothmean.torch._guard.rule import Settings


def _scan_all_models() -> None:
    """The compiler runs this once for each trace, and leaves it out of the graph."""
    for shared in {judge.shared for judge in list(JUDGES.values())}:
        shared.scan()


def _written_back(original: Any, rebuilt: Any) -> Any:
    """`rebuilt`, in the very dicts and lists of `original`, which the caller may hold too."""
    if isinstance(original, (dict, list)):
        for key in list(original) if isinstance(original, dict) else range(len(original)):
            value = _written_back(original[key], rebuilt[key])
            if value is not original[key]:
                original[key] = value
        return original
    if type(original) is tuple:
        return tuple(_written_back(*pair) for pair in zip(original, rebuilt, strict=True))
    return rebuilt


class GuardedLayer:
    """Stands in for `module.forward`. Pickles of guarded models name this class."""

    def __init__(self, module: nn.Module, settings: Settings, inner: Callable[..., Any] | None):
        # The module holds this object. A strong reference back would keep `del model` from freeing.
        self.reference = weakref.ref(module)
        self.inner = inner  # another library's stand-in for the class's forward, if there is one
        self.judge = Judge(settings, UNCLAIMED)
        self.is_root = False
        self.owns_parameters = True
        self.observer: Callable[[Any], None] | None = None  # is shown the next output in training
        self.packing: tuple[Any, ...] | None = None  # how a recurrent layer's rows were packed
        self._scans_seen = 0
        self._measured = rows.measured_inputs(module)
        self._argument_names = tuple(inspect.signature(type(module).forward).parameters)
        # Here and not at import, as this loads PyTorch's compiler.
        torch.compiler.assume_constant_result(_scan_all_models)  # type: ignore[no-untyped-call]

    @classmethod
    def attach(cls, module: nn.Module, settings: Settings) -> "GuardedLayer":
        layer = vars(module)["forward"] = cls(module, settings, vars(module).get("forward"))
        return layer

    def join(self, shared: Shared) -> None:
        self.judge.shared, self._scans_seen = shared, shared.scans

    def detach(self) -> None:
        # If something has wrapped this in turn, it stays where it is, and passes calls through.
        self.judge.is_active, self.observer, module = False, None, self.reference()
        if module is not None and vars(module).get("forward") is self:
            if self.inner is None:
                del vars(module)["forward"]
            else:
                vars(module)["forward"] = self.inner

    @property
    def module(self) -> nn.Module:
        module = self.reference()
        if module is None:
            raise ReferenceError(
                "this is the forward method of a robustified module that has been deleted; "
                "keep the module itself, and copy it with copy.deepcopy"
            )
        return module

    def __getstate__(self) -> dict[str, Any]:
        """A copy starts with an empty memory, so that pickles do not depend on the rule."""
        judge = self.judge
        kept = {"module": self.module, "inner": self.inner, "is_active": judge.is_active}
        # Only the model's own wrapper takes the rest along, so that a layer can be copied alone.
        return kept | judge.settings._asdict() | {"shared": judge.shared if self.is_root else None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        settings = Settings(*(state[field] for field in Settings._fields))
        GuardedLayer.__init__(self, state["module"], settings, state["inner"])
        self.judge.is_active = state["is_active"]
        if state.get("shared") is not None:  # version 1 has no such entry
            self.judge.shared, self.is_root = state["shared"], True

    @property
    def __wrapped__(self) -> Callable[..., Any]:
        """What `inspect.signature` reads: trainers choose a batch's columns by it."""
        return self.inner or type(self.module).forward.__get__(self.module)

    @property
    def __code__(self) -> CodeType:
        """What `torch.export` reads."""
        return self.__wrapped__.__code__

    def __call__(self, /, *args: Any, **kwargs: Any) -> Any:
        module, judge = self.module, self.judge
        is_recording = (
            judge.is_active
            and torch.is_grad_enabled()
            and not _private.are_functorch_transforms_active()
            and not _private.is_exporting()
        )
        if is_recording:
            self._follow_the_model(module, args, kwargs)
        parameters = self._trained(module) if is_recording and module.training else []
        if parameters and judge.shared.is_paused:
            parameters = []
            if not torch.compiler.is_compiling():
                judge.was_reached = True

        # Before the call, which may change its input in place.
        input_norms = self._input_norms(module, args, kwargs) if parameters else None
        if self.inner is not None:
            output = self.inner(*args, **kwargs)
        else:  # looked up each time, as lazy and parametrized modules change their class
            output = type(module).forward(module, *args, **kwargs)

        if not parameters:
            # There is nothing to guard, but the watch may want to search this output's graph.
            is_shown = is_recording and module.training and not judge.shared.is_paused
            if is_shown and not torch.compiler.is_compiling() and self.observer is not None:
                self.observer(output)
                self.observer = None
            return output
        if rows.has_rows(output) and output.requires_grad:
            axis = rows.row_axis(module, output.ndim, judge.settings.batch_dim)
            return self._clipping(Group(0, (axis,)), parameters, input_norms, (output,))[0]
        return self._guard_nested(module, output, parameters, input_norms)

    def _follow_the_model(
        self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> None:
        """Has new layers guarded, and notes the size of the model's batch."""
        shared = self.judge.shared
        if torch.compiler.is_compiling():
            _scan_all_models()
            return
        # A layer that comes round again marks a new step, even if the model is never called.
        if self.is_root or self._scans_seen == shared.scans:
            shared.scan()
        self._scans_seen = shared.scans
        if self.is_root and module.training:
            shared.next_batch_sizes = rows.batch_sizes(
                module, [*args, *kwargs.values()], self.judge.settings.batch_dim
            )

    def _trained(self, module: nn.Module) -> list[Tensor]:
        if not self.owns_parameters:
            return []
        if _private.attribute(module, "_modules"):
            return [parameter for parameter in module.parameters() if parameter.requires_grad]
        own = _private.attribute(module, "_parameters").values()  # far faster than `parameters`
        return [parameter for parameter in own if parameter is not None and parameter.requires_grad]

    def _input_norms(
        self, module: nn.Module, args: tuple[Any, ...], kwargs: dict[str, Any]
    ) -> Tensor | None:
        """Each row's norm over the layer's measured inputs, or None if it has none with rows."""
        given = args[: self._measured]
        if self._measured and not (len(given) == self._measured and isinstance(given[0], Tensor)):
            # They came by keyword, or inside a container. Keywords count in the signature's order.
            named = [kwargs[name] for name in self._argument_names if name in kwargs]
            leaves = _private.tree_leaves([args, named or kwargs])
            given = tuple(leaf for leaf in leaves if isinstance(leaf, Tensor))[: self._measured]
        total, previous = None, None
        for value in given:
            # Self-attention is given one tensor three times, which counts once.
            if value is not previous and rows.has_rows(value):
                axis = rows.row_axis(module, value.ndim, self.judge.settings.batch_dim)
                if total is None or rows.count(value, axis) == total.shape[0]:
                    total = rows.joined(total, rows.norms(value.detach(), axis))
            previous = value
        return total

    def _guard_nested(
        self, module: nn.Module, output: Any, parameters: list[Tensor], input_norms: Tensor | None
    ) -> Any:
        """Guards the tensors in a tuple, dict or other container that the layer has returned."""
        if isinstance(module, nn.RNNBase):
            is_packed = isinstance(output, tuple) and isinstance(output[0], PackedSequence)
            self.packing = output[0][1:] if is_packed else None  # all its fields but the data
        leaves, structure = _private.tree_flatten(output)
        axes: dict[int, rows.Axis] = {}  # by the places of the leaves that have yet to be guarded
        for place, leaf in enumerate(leaves):
            if rows.has_rows(leaf) and leaf.requires_grad:
                batch_dim = self.judge.settings.batch_dim
                axes[place] = rows.row_axis(module, leaf.ndim, batch_dim, is_main=not axes)
        if not axes:
            return output
        # Each round takes the leaves that have as many rows as the first one left. A dict by the
        # count would be simpler, but under `torch.compile` a count may be a symbol.
        number = 0
        while axes:
            counts = [rows.count(leaves[place], axis) for place, axis in axes.items()]
            places = [place for place, n in zip(axes, counts, strict=True) if n == counts[0]]
            group = Group(number, tuple(axes.pop(place) for place in places))
            guarded = self._clipping(group, parameters, input_norms, [leaves[p] for p in places])
            for place, tensor in zip(places, guarded, strict=True):
                leaves[place] = tensor
            number += 1
        return _written_back(output, _private.tree_unflatten(leaves, structure))

    def _clipping(
        self,
        group: Group,
        parameters: list[Tensor],
        input_norms: Tensor | None,
        outputs: Sequence[Tensor],
    ) -> Any:
        n, device = rows.count(outputs[0], group.axes[0]), outputs[0].device
        if input_norms is not None and (input_norms.shape[0], input_norms.device) != (n, device):
            input_norms = None
        return ClipRows.apply(self.judge, group, parameters, input_norms, *outputs)  # type: ignore[no-untyped-call]
