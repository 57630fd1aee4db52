"""Trains one problem under many methods and faults at once. All of them meet the same batches."""

import numpy as np
import torch

from bench.learning.senders.faults import FAULTS, SOUND
from bench.learning.senders.methods import BASELINE, METHODS
from bench.learning.senders.tasks import TASKS
from bench.study import generator

RATES = 2.0 ** np.arange(-9, 2)
TUNING_PROBLEMS = 2


def _tensors(problem, flat):
    parts = flat.split([each.numel() for each in problem.weights], dim=-1)
    return [x.unflatten(-1, each.shape) for x, each in zip(parts, problem.weights, strict=True)]


def _gradients(problem, flat):
    """Of each sender's mean loss on a new batch. `flat` is (runs, senders, coordinates)."""
    X, y = problem.batch()
    flat = flat.expand(-1, len(y), -1).detach().requires_grad_()
    loss = problem.losses(problem.predict(_tensors(problem, flat), X), y).mean(-1).sum()
    return torch.autograd.grad(loss, flat)[0]


def _sent(problem, weights, rates):
    """Ranks send a gradient. Clients send how far some steps of SGD took them, with its sign."""
    local = start = torch.from_numpy(weights)[:, None]
    if not problem.local_steps:
        return _gradients(problem, start).numpy()
    for _ in range(problem.local_steps):
        local = local - torch.from_numpy(rates)[:, None] * _gradients(problem, local)
    return (start - local).numpy()


@np.errstate(all="ignore")
def train(problem, methods, faults, rates, rng, most_steps=None):
    """The test errors, and who was named, with an axis of `methods` and then one of `faults`.

    The rate, which may be one for each fault, falls to 0. Ranks share an Adam step. A federated
    server adds the mean change to its model.
    """
    shape, steps = (len(methods), len(faults)), most_steps or problem.steps
    methods = [make() for make in methods]
    starts = np.cumsum([0, *(each.numel() for each in problem.weights[:-1])])
    first = torch.cat([each.flatten() for each in problem.weights]).numpy()
    weights = np.tile(first, (np.prod(shape), 1))
    rates = np.broadcast_to(rates, shape).reshape(-1, 1).astype(np.float32)
    momentum, squares = np.zeros((2, *weights.shape), np.float32)

    for step in range(1, steps + 1):
        rate = rates * (1 - (step - 1) / steps)
        sent = _sent(problem, weights, rate)
        sent = sent.reshape(*shape, *sent.shape[1:])
        for index, fault in enumerate(faults):
            if rng.random() < fault.share:
                fault.spoil(rng, sent[:, index, 0])
        mean = np.concatenate([method(x, starts) for method, x in zip(methods, sent, strict=True)])
        mean /= np.maximum(np.linalg.norm(mean, axis=1, keepdims=True), 1)  # clip_grad_norm_
        if problem.local_steps:
            weights -= mean
        else:
            momentum += 0.1 * (mean - momentum)
            squares += 0.001 * (mean**2 - squares)
            spread = np.sqrt(squares / (1 - 0.999**step)) + 1e-8
            weights -= rate * momentum / (1 - 0.9**step) / spread

    X, y = problem.test
    errors = [
        float(problem.losses(problem.predict(_tensors(problem, run), X), y).mean())
        for run in torch.from_numpy(weights)
    ]
    named = [np.broadcast_to(method.named, sent.shape[1:3]) for method in methods]
    return np.where(np.isfinite(errors), errors, np.inf).reshape(shape), np.array(named)


def best_rate(task, senders, seed, most_steps=None):
    """For a sound, plain run, on problems that are not scored. Every method then uses it."""
    log_errors, sound = 0, [FAULTS[SOUND]] * len(RATES)
    for index in range(TUNING_PROBLEMS):
        rng = generator(seed, task, senders, "rate", index)
        problem = TASKS[task](rng, senders)
        errors, _ = train(problem, [METHODS[BASELINE]], sound, RATES, rng, most_steps)
        log_errors += np.log(errors[0])
    return float(RATES[np.argmin(log_errors)])
