"""A network with one hidden layer, trained by Adam on mini-batches with each rule."""

from functools import partial

import torch
from torch import func, nn
from torch.nn.functional import huber_loss, mse_loss

from bench.learning.methods import COORDINATE_RULES, Method, stepwise
from smoothmean.gradient import Aggregator
from smoothmean.torch import robust_backward

CHECKPOINTS = (5, 10, 20, 30, 50, 75, 100, 120)
HIDDEN, BATCH = 32, 128


def _tensor(array):
    return torch.tensor(array, dtype=torch.float32)


def _train(prepare, problem, checkpoints, rate, **settings):
    X, y = _tensor(problem.X), _tensor(problem.y)[:, None]
    # Every method starts from the same weights and sees the same batches.
    with torch.random.fork_rng(devices=[]):
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(X.shape[1], HIDDEN), nn.GELU(), nn.Linear(HIDDEN, 1))
        batches = iter(torch.randint(len(y), (checkpoints[-1], BATCH)))
    backward = prepare(model, **settings)
    optimizer = torch.optim.Adam(model.parameters(), rate)
    schedule = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, checkpoints[-1])

    def take_step():
        rows = next(batches)
        optimizer.zero_grad()
        backward(X[rows], y[rows])
        optimizer.step()
        schedule.step()

    return stepwise(
        take_step, lambda rows: model(_tensor(rows)).detach().numpy()[:, 0], checkpoints
    )


def _adam(prepare, ranges):
    """`prepare(model, **settings)` gives a function of a batch that fills in the gradients."""
    return Method(partial(_train, prepare), {"rate": (0.005, 0.5), **ranges})


def _plain(model):
    return lambda X, y: mse_loss(model(X), y).backward()


def _huber(model, knee):
    return lambda X, y: huber_loss(model(X), y, delta=knee).backward()


def _clipped_batch(model, norm):
    def backward(X, y):
        _plain(model)(X, y)
        nn.utils.clip_grad_norm_(model.parameters(), norm)

    return backward


def _robust(model, outliers):
    return partial(robust_backward, model, mse_loss, outliers=int(outliers))


def _aggregated(model, delta):
    return partial(robust_backward, model, mse_loss, aggregator=Aggregator(delta=delta))


def _from_rows(rule, model, **settings):
    parameters = dict(model.named_parameters())
    values = {name: parameter.detach() for name, parameter in parameters.items()}
    row_gradients = func.vmap(
        func.grad(lambda values, x, y: mse_loss(func.functional_call(model, values, x), y)),
        in_dims=(None, 0, 0),
    )

    def backward(X, y):
        rows = torch.cat([part.flatten(1) for part in row_gradients(values, X, y).values()], dim=1)
        gradient = torch.as_tensor(rule(rows.numpy(), **settings), dtype=torch.float32)
        parts = gradient.split([value.numel() for value in values.values()])
        for parameter, part in zip(parameters.values(), parts, strict=True):
            parameter.grad = part.view_as(parameter)

    return backward


def _clip_rows(rows, norm):
    rows = torch.from_numpy(rows)
    return (norm / rows.norm(dim=1).clamp(min=norm)) @ rows / len(rows)


METHODS = {
    "sm.mean": _adam(_robust, {"outliers": (0.5, 30)}),
    "Aggregator": _adam(_aggregated, {"delta": (1e-30, 0.1)}),
    "plain mean": _adam(_plain, {}),
    "norm clipping, each row": _adam(partial(_from_rows, _clip_rows), {"norm": (10, 3000)}),
    "norm clipping, batch": _adam(_clipped_batch, {"norm": (0.3, 100)}),
    **{
        name: _adam(partial(_from_rows, rule), ranges)
        for name, (rule, ranges) in COORDINATE_RULES.items()
    },
    "Huber loss": _adam(_huber, {"knee": (1, 100)}),
}
