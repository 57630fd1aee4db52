"""A robust stand-in for loss.backward()."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, Protocol, Unpack

import torch
from torch import Tensor, nn

from smoothmean._for_integrations import Averager, MeanOptions
from smoothmean._util import checks
from smoothmean._util.warn import warn_caller
from smoothmean.gradient import Aggregator
from smoothmean.torch import _private
from smoothmean.torch._samples.batch import Batch
from smoothmean.torch._samples.forward import Forward, OneByOne, Vectorized
from smoothmean.torch._samples.losses import LossOn
from smoothmean.torch._samples.means import Means
from smoothmean.torch._samples.objective import LossFunction, Objective
from smoothmean.torch._samples.sweep import Sweep, Swept
from smoothmean.torch._samples.wrappers import Wrapped


class LossScaler(Protocol):
    def scale(self, outputs: Tensor, /) -> Tensor: ...


def _loss_scale(scaler: LossScaler | None, device: torch.device) -> float:
    if scaler is None:
        return 1.0
    if isinstance(scaler, Aggregator) or not callable(getattr(scaler, "scale", None)):
        raise TypeError(checks.must_be("scaler", "None or a torch.amp.GradScaler", scaler))
    # Unlike get_scale(), this also starts a GradScaler, which its step() insists on.
    factor = float(scaler.scale(torch.ones((), device=device)))
    return checks.real("the scale of scaler", factor, "finite and above 0", lambda f: f > 0)


def _swept(sweep: Sweep, objective: Objective, start: Callable[[], Means]) -> tuple[Swept, Means]:
    def attempt(kind: type[Forward]) -> tuple[Swept, Means]:
        means = start()
        return sweep.run(kind, lambda key, rows: means.add(objective.names[key], rows)), means

    try:
        return attempt(Vectorized)
    except _private.MissingNameError:
        raise
    except Exception:
        pass  # vmap refuses in many ways. A fault that is the model's own shows again without it.
    return attempt(OneByOne)


def _gradients(
    objective: Objective, swept: Swept, means: Means, factor: float
) -> dict[nn.Parameter, Tensor]:
    if swept.is_doubtful:
        warn_caller(
            "the loss of the batch is neither the mean nor the sum of its samples' losses, so the "
            'gradient is not that of backward(); pass loss_on="batch" to show loss_fn the whole '
            'batch, or loss_on="sample" to keep showing it one sample at a time'
        )
    for key, gradient in swept.direct.items():
        means.refuse_non_finite(objective.names[key], gradient)
    by_name, gradients = means.finish(), {}
    for key, parameter in objective.parameters.items():
        terms = [swept.direct[key]] if key in swept.direct else []
        if (mean := by_name.get(objective.names[key])) is not None:
            mean = mean.reshape(parameter.shape)
            mean = mean if swept.weight == 1 else mean * swept.weight
            terms.append(mean.to(terms[0]) if terms else mean)
        if terms:
            gradient = sum(terms[1:], terms[0])
            gradients[parameter] = (gradient if factor == 1 else gradient * factor).to(parameter)
    if not gradients:
        raise ValueError("the loss depends on no parameter that requires a gradient")
    return gradients


def robust_backward(
    model: nn.Module,
    loss_fn: LossFunction,
    inputs: Any,
    targets: Any,
    *,
    chunk_size: int | None = None,
    aggregator: Aggregator | None = None,
    scaler: LossScaler | None = None,
    loss_on: LossOn = "auto",
    **options: Unpack[MeanOptions],
) -> Tensor:
    """Like ``loss_fn(model(inputs), targets).backward()``, with a robust mean over the samples.

    Adds to the `.grad` of every parameter that requires a gradient and is used. After any error,
    the model and every `.grad` are as they were. See docs/reference/pytorch.md.

    Parameters
    ----------
    model : torch.nn.Module
        Must treat each sample by itself, so BatchNorm must be in eval mode. It may be wrapped in
        `DistributedDataParallel`, which then averages the ranks' robust means.
    loss_fn : callable
        Takes outputs and targets. What it returns is averaged.
    inputs : Tensor, or tuple or dict of Tensor
        With one row for each sample. A tuple or dict is unpacked into the model's arguments.
    targets : Tensor, or tuple or dict of Tensor, or None
        With one row for each sample.
    chunk_size : int, optional
        How many samples to differentiate at a time. The result is the same to rounding.
    aggregator : smoothmean.gradient.Aggregator, optional
        Carries scales from step to step. Without one, a coordinate that is non-zero for two
        samples or fewer, such as a rare word's embedding, gets no gradient.
    scaler : torch.amp.GradScaler, optional
        Stands for ``scaler.scale(loss).backward()``. The returned loss is not scaled.
    loss_on : str
        With "sample", `loss_fn` sees batches of one sample, and with "batch" the whole batch.
        "auto" is "batch" for PyTorch's loss modules and their subclasses, and otherwise "sample".
    **options
        Those of `smoothmean.mean`, with one number for a center or a moment. A NaN or infinite
        per-sample gradient is never clipped: it reaches `.grad`, or with ``nan_policy="raise"``
        it raises ValueError.

    Returns
    -------
    Tensor
        The plain loss, detached.

    Raises
    ------
    TypeError
        If an argument has the wrong type, or an option is unknown.
    ValueError
        If an argument is out of range, or a sample has no gradient of its own in this model.

    Warns
    -----
    RuntimeWarning
        If the batch is empty; the loss is then NaN. With ``loss_on="auto"``, also if `loss_fn`
        sees samples, and the batch's loss is neither the mean nor the sum of theirs.

    See Also
    --------
    `robustify` clips whole rows, in any model and at a fraction of the cost.

    Notes
    -----
    If a loss ℓ sees the whole batch of n samples, the gradient of sample i is n times the part of
    ∇ℓ that flows through that sample's outputs. The plain mean of these is ∇ℓ.

    References
    ----------
    1. M. J. Holland (2019). Distribution-robust mean estimation via smoothed random
       perturbations.

    Examples
    --------
    >>> import torch
    >>> from smoothmean.torch import robust_backward
    >>> model = torch.nn.Linear(1, 1, bias=False)
    >>> _ = torch.nn.init.zeros_(model.weight)
    >>> targets = torch.tensor([[1.0]] * 9 + [[1e9]])
    >>> loss = robust_backward(model, torch.nn.MSELoss(), torch.ones(10, 1), targets)
    >>> model.weight.grad
    tensor([[-2.]])
    """
    wrapped = Wrapped(model)
    objective = Objective(wrapped.inner, loss_fn, wrapped.prefix)
    batch = Batch.checked(inputs, targets)
    checks.choice("loss_on", loss_on, LossOn)
    size = batch.size if chunk_size is None else checks.whole("chunk_size", chunk_size, 1)
    averager = partial(Averager, batch.size, chunk_size is not None, aggregator, options)
    averager()  # checks the options
    factor = _loss_scale(scaler, objective.first.device)
    if batch.size == 0:
        warn_caller("Mean of empty batch")

    with torch.enable_grad():
        batch = wrapped.before_forward(batch)
        if batch.size == 0:
            if wrapped.is_distributed:  # the other ranks wait for this one
                wrapped.accumulate({p: torch.zeros_like(p) for p in objective.parameters.values()})
            return objective.first.new_full((), math.nan)
        objective.save_state()
        try:
            sweep = Sweep(objective, batch, size, loss_on, factor)
            swept, means = _swept(sweep, objective, lambda: Means(averager(), size >= batch.size))
        finally:
            objective.restore_state()
        gradients = _gradients(objective, swept, means, factor)
        objective.update_state(batch, swept.changes)
        wrapped.accumulate(gradients)
    return swept.loss
