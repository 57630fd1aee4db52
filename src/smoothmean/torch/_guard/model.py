"""`robustify`, and the `Guard` that it returns."""

import contextlib
import copy
import math
from collections.abc import Iterator, Mapping
from typing import Any, Self

from torch import Tensor, nn

from smoothmean._util import checks
from smoothmean.torch._errors import must_come_through
from smoothmean.torch._guard.coverage import Coverage
from smoothmean.torch._guard.layer import GuardedLayer
from smoothmean.torch._guard.report import Report, report
from smoothmean.torch._guard.rule import Rule, Settings
from smoothmean.torch._guard.samples import sample_factors

_STATE_VERSION = 1


class Guard:
    """What `robustify` returns. As a context manager, it calls `remove` on exit.

    Parameters
    ----------
    model : torch.nn.Module
        The model to guard.
    settings : object
        The options, as `robustify` has checked them. Call that to make a guard.

    Raises
    ------
    TypeError
        If `settings` did not come from `robustify`.

    Examples
    --------
    >>> import torch
    >>> from smoothmean.torch import robustify
    >>> model = torch.nn.Sequential(torch.nn.Linear(2, 1))
    >>> with robustify(model) as guard:
    ...     model(torch.ones(3, 2)).sum().backward()
    >>> guard.factors
    {'0': tensor([1., 1., 1.])}
    """

    def __init__(self, model: nn.Module, settings: Settings) -> None:
        if not isinstance(settings, Settings):
            raise TypeError("a Guard is made by calling robustify(model)")
        for module in model.modules():
            if isinstance(earlier := vars(module).get("forward"), GuardedLayer):
                shared = earlier.judge.shared
                if isinstance(shared, Coverage) and shared.model is module:
                    shared.remove()
                earlier.detach()
        self._coverage = Coverage(model, settings)
        self._coverage.scan()

    @property
    def _layers(self) -> dict[str, GuardedLayer]:
        self._coverage.scan()
        return self._coverage.layers

    @property
    def factors(self) -> dict[str, Tensor]:
        """For each layer's name, each row's factor in the last backward pass that reached it.

        A factor below 1 marks a clipped row. The layers nearest the loss see a row first, and those
        before them get its gradient already clipped. A layer that was called several times gives
        each row's least factor. The tensors stay on the layer's device.
        """
        judges = {name: layer.judge for name, layer in self._layers.items() if layer.judge.calls}
        return {name: judge.last_factors()[len(judge.calls[-1])] for name, judge in judges.items()}

    @property
    def sample_factors(self) -> Tensor:
        """One factor for each sample of the last backward pass, on its device; 1 is untouched.

        It is the product of the layers' factors. Where a layer's rows are tokens, a sample takes
        the least factor of its tokens. Rows that belong to no one sample, such as those of a table
        of positions, are left out. The tensor is empty before the first pass.
        """
        return sample_factors(self._coverage)

    def report(self) -> Report:
        """What each layer has clipped so far, and what is not guarded. This waits for the device.

        Returns
        -------
        Report
            Prints as a table. Its ``layers`` maps each layer's name to the count of its ``rows``,
            the share of them that it ``clipped``, and the share of the gradient that it ``kept`` in
            an average pass. Its ``unguarded`` lists the trainable parameters that no layer guards.
        """
        layers, model = self._layers, self._coverage.model
        return report(layers, [] if model is None else self._coverage.watch.unguarded(model))

    @contextlib.contextmanager
    def paused(self) -> Iterator[None]:
        """A context in which passes are exact, and are not remembered.

        Returns
        -------
        context manager
            A call of the model is exact if it, or its backward pass, runs inside.
        """
        coverage = self._coverage
        coverage.scan()
        was_paused, coverage.is_paused = coverage.is_paused, True
        try:
            yield
        finally:
            coverage.is_paused = was_paused

    def state_dict(self) -> dict[str, Any]:
        """The layers' memories, with which a resumed run equals an unbroken one.

        Returns
        -------
        dict
            A copy, which `torch.load` accepts with ``weights_only=True``. Later releases load it.
        """
        layers = {
            name: {group: rule.state() for group, rule in layer.judge.rules.items()}
            for name, layer in self._layers.items()
            if layer.judge.rules
        }
        settings = self._coverage.settings._asdict()
        return copy.deepcopy({"version": _STATE_VERSION, "settings": settings, "layers": layers})

    def load_state_dict(self, state: Mapping[str, Any]) -> None:
        """Replaces the layers' memories. If it raises, nothing has changed.

        Parameters
        ----------
        state : dict
            What `state_dict` gave, for the same model and options. It may be on any device.

        Raises
        ------
        TypeError, ValueError
            If the state is damaged, comes from a later release, or does not fit this guard.
        """
        if not isinstance(state, Mapping):
            raise TypeError(checks.must_be("state", "what Guard.state_dict returns", state))
        if state.get("version") != _STATE_VERSION:
            raise ValueError(
                f"state must come from Guard.state_dict with version {_STATE_VERSION}, but its "
                f"version is {state.get('version')!r}; a later version needs a later smoothmean"
            )
        layers, settings = self._layers, self._coverage.settings
        try:
            stored = Settings(**state["settings"])
            rules = {
                name: {group: Rule.from_state(settings, each) for group, each in groups.items()}
                for name, groups in copy.deepcopy(state["layers"]).items()
            }
            for groups in rules.values():
                for rule in groups.values():
                    rule.check()
        except (AttributeError, LookupError, RuntimeError, TypeError, ValueError) as error:
            if must_come_through(error):
                raise
            raise ValueError(f"the guard's state is damaged: {error!r}") from error
        if stored != settings:
            raise ValueError(f"the state is for {stored}, but this guard has {settings}")
        if unknown := [name for name in rules if name not in layers]:
            raise ValueError(f"the state has layers that this model lacks, such as {unknown[0]!r}")
        for name, layer in layers.items():
            layer.judge.rules, layer.judge.calls = rules.get(name, {}), []

    def remove(self) -> None:
        """Restores the model. A second call does nothing."""
        self._coverage.remove()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *error: object) -> None:
        self.remove()

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "_coverage" in state:
            self._coverage = state["_coverage"]
            return
        # Version 1 stored only the layers. The model itself is among them if it can be called.
        layers: dict[str, GuardedLayer] = state["_layers"]
        settings = next((layer.judge.settings for layer in layers.values()), Settings(1, 0, 1, 0))
        self._coverage = Coverage(layers[""].module if "" in layers else None, settings)
        # A model without parameters of its own had an inactive wrapper. The next scan replaces it.
        if "" in layers and not layers[""].judge.is_active:
            layers.pop("").detach()
        self._coverage.layers = layers
        self._coverage.is_removed = not any(layer.judge.is_active for layer in layers.values())
        for layer in layers.values():
            layer.join(self._coverage)

    def __repr__(self) -> str:
        count = sum(each.judge.is_active and each.owns_parameters for each in self._layers.values())
        return f"<Guard of {count} layers>"


def robustify(
    model: nn.Module,
    *,
    delta: float = 0.01,
    outliers: float = 0,
    memory: int = 2048,
    batch_dim: int = 0,
) -> Guard:
    """Makes every backward pass through `model` clip the rows whose gradient is wild.

    The training loop stays as it is. Each layer that owns parameters multiplies each row of its
    output's gradient by a factor of at most 1, on the model's device. If no row is clipped, the
    gradients are the plain ones, bit for bit. NaN and infinite gradients are passed on.

    Parameters
    ----------
    model : torch.nn.Module
        Changed in place; its `state_dict` stays the same. Layers that are added later are guarded
        too. Nothing is clipped in ``eval()`` mode, or in a pass that wants only the gradient of
        the inputs. A second call replaces the first.
    delta : float, default 0.01
        Between 0 and 0.5. A smaller value clips harder.
    outliers : float, default 0
        The share of the rows, below 0.5, that may be wild batch after batch. By default, large
        gradients are kept if their size recurs, as those of a rare class do.
    memory : int, default 2048
        How many of the latest rows a layer judges by, and never fewer than 16 passes. A class in
        a share p of the rows needs at least 40/p, if it comes less than once in 50 passes.
    batch_dim : int, default 0
        The axis of the samples: 1 for sequence-first models. Matrices, convolutions, BatchNorm,
        attention and recurrent layers have their own conventions, which are followed.

    Returns
    -------
    Guard
        It shows what was clipped, and can be paused, saved and resumed. ``guard.remove()``
        restores the model, as does leaving ``with robustify(model):``.

    Raises
    ------
    TypeError, ValueError
        If an option is invalid, or `model` is not a module with parameters.

    Warns
    -----
    RuntimeWarning
        Names the layers, and the model's own parameters, whose first gradient is not guarded.

    Notes
    -----
    In a layer with input a and output gradient b, a row's gradient has a size of about r = A‖b‖,
    where A² = ‖a‖² + 1. It is clipped at the knee τ of the remembered rows, where
    Σ min(r²/τ², 1) = 4L + outliers·rows, with L = ln(1/δ) [1], but never below a size that has
    recurred. A row beyond 8τ fades toward 0. The manual has the whole rule. Clipping a vector by
    its norm follows [2].

    References
    ----------
    1. M. J. Holland (2019). Distribution-robust mean estimation via smoothed random
       perturbations.
    2. O. Catoni and I. Giulini (2018). Dimension-free PAC-Bayesian bounds for the estimation of
       the mean of a random vector.

    Examples
    --------
    >>> import torch
    >>> from smoothmean.torch import robustify
    >>> _ = torch.manual_seed(0)
    >>> model = torch.nn.Sequential(torch.nn.Linear(4, 1))
    >>> guard = robustify(model)
    >>> x, y = torch.randn(64, 4), torch.randn(64, 1)
    >>> y[7] = 1e9
    >>> torch.nn.functional.mse_loss(model(x), y).backward()
    >>> bool(model[0].weight.grad.norm() < 2)
    True
    >>> int(guard.sample_factors.argmin())
    7
    """
    if not isinstance(model, nn.Module):
        raise TypeError(checks.must_be("model", "a torch.nn.Module", model))
    if next(model.parameters(), None) is None:
        raise ValueError(checks.must_be("model", "a module with parameters", model))
    share = "a share of the rows, at least 0 and below 0.5"
    settings = Settings(
        log_delta=-math.log(checks.delta(delta)),
        outliers=checks.real("outliers", outliers, share, lambda value: 0 <= value < 0.5),
        memory=checks.whole("memory", memory, 1),
        batch_dim=checks.whole("batch_dim", batch_dim, 0),
    )
    return Guard(model, settings)
