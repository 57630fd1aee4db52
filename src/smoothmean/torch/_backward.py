"""A robust stand-in for loss.backward()."""

import math
from functools import partial
from typing import Any, Protocol, Unpack

import torch
from torch import Tensor, nn

from smoothmean._for_integrations import Averager, MeanOptions
from smoothmean._util import checks
from smoothmean._util.warn import warn_caller
from smoothmean.gradient import Aggregator
from smoothmean.torch._errors import must_come_through
from smoothmean.torch._samples.batch import Batch
from smoothmean.torch._samples.forward import Forward, OneByOne, Vectorized
from smoothmean.torch._samples.losses import LossOn
from smoothmean.torch._samples.means import Means
from smoothmean.torch._samples.objective import LossFunction, Objective
from smoothmean.torch._samples.sweep import Outcome, Sweep
from smoothmean.torch._samples.wrappers import Wrapped

_DOUBTFUL_LOSS = (
    "the loss of the batch is neither the mean nor the sum of its samples' losses, so the gradient "
    'is not that of backward(); pass loss_on="batch" to show loss_fn the whole batch, or '
    'loss_on="sample" to keep showing it one sample at a time'
)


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


def _take_means(sweep: Sweep, kind: type[Forward], objective: Objective, means: Means) -> None:
    for key, gradient in sweep.gradients(kind):
        means.add(objective.names[key], gradient)
        del gradient  # or it would be held while the next is formed


def _take_means_under_vmap(sweep: Sweep, objective: Objective, means: Means) -> bool:
    """False if vmap refuses the model, which it does with errors of many types.

    A fault that is the model's own shows again without vmap. By then this error has been dropped,
    and with it the tensors that its traceback holds.
    """
    try:
        _take_means(sweep, Vectorized, objective, means)
    except Exception as error:
        if must_come_through(error):
            raise
        return False
    return True


def _gradients(
    objective: Objective, outcome: Outcome, means: Means, factor: float
) -> dict[nn.Parameter, Tensor]:
    """What to add to each `.grad`: the robust mean, and what the loss gave the parameter itself."""
    by_name, gradients = means.finish(), {}
    for key, parameter in objective.parameters.items():
        name = objective.names[key]
        gradient, direct = by_name.get(name), outcome.direct.get(key)
        if means.averager.refuses_non_finite:
            _refuse_non_finite(name, gradient, direct)
        if gradient is not None:
            gradient = _times(gradient.reshape(parameter.shape), outcome.weight)
        if direct is not None:
            gradient = direct if gradient is None else direct + gradient.to(direct)
        if gradient is not None:
            gradients[parameter] = _times(gradient, factor).to(parameter)
    if not gradients:
        raise ValueError("the loss depends on no parameter that requires a gradient")
    return gradients


def _times(tensor: Tensor, factor: float) -> Tensor:
    return tensor if factor == 1 else tensor * factor


def _refuse_non_finite(name: str, *terms: Tensor | None) -> None:
    if any(term is not None and not term.isfinite().all() for term in terms):
        raise ValueError(
            f'a per-sample gradient of {name} is NaN or infinite, and nan_policy is "raise"'
        )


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
        Carries scales from step to step. Without one, the default takes a rare word for an outlier:
        a coordinate gets no gradient if it is non-zero in at most two of nine or more samples,
        or in one of five to eight. Fewer samples than that withstand no outlier.
    scaler : torch.amp.GradScaler, optional
        Stands for ``scaler.scale(loss).backward()``. The returned loss is not scaled.
    loss_on : str
        With "sample", `loss_fn` sees batches of one sample, and with "batch" the whole batch.
        "auto" is "batch" for PyTorch's loss modules and their subclasses, and otherwise "sample".
    **options
        Those of `smoothmean.mean`, with one number for a center or a moment. A NaN or infinite
        per-sample gradient is never clipped: it reaches `.grad`, or with ``nan_policy="raise"``
        it raises ValueError. ``gentle=True`` keeps rare words. But a wild sample then gets through
        wherever nearly all the others have a gradient of 0, as is common behind a ReLU, so clip
        the gradient's norm too.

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
        Running out of memory is not among these: that error comes through as it is.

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
    shapes = {objective.names[key]: tuple(p.shape) for key, p in objective.parameters.items()}
    chunked = chunk_size is not None
    new_averager = partial(Averager, batch.size, shapes, options, aggregator, chunked)
    means = Means(new_averager())  # this checks the options
    factor = _loss_scale(scaler, objective.first.device)
    if batch.size == 0:
        warn_caller("Mean of empty batch")

    with torch.enable_grad():
        batch = wrapped.before_forward(batch)
        if batch.size == 0:
            if wrapped.is_distributed:  # the other ranks wait for this one
                wrapped.accumulate({p: torch.zeros_like(p) for p in objective.parameters.values()})
            return objective.first.new_full((), math.nan)

        # The model runs several times, and none of those passes may leave a trace in it.
        objective.save_state()
        try:
            sweep = Sweep(objective, batch, size, loss_on, factor)
            if not _take_means_under_vmap(sweep, objective, means):
                means = Means(new_averager())
                _take_means(sweep, OneByOne, objective, means)
        finally:
            objective.restore_state()
        outcome = sweep.outcome
        if outcome.is_doubtful:
            warn_caller(_DOUBTFUL_LOSS)
        gradients = _gradients(objective, outcome, means, factor)

        # Nothing has changed until here.
        objective.update_state(batch, outcome.model_changes, outcome.loss_changes)
        means.averager.commit()
        wrapped.accumulate(gradients)
    return outcome.loss
