"""The problems. Each has its own truth, data and first weights.

A model is a function of a list of tensors. Those may have leading axes, for runs and for senders,
so one call gives the gradients of every sender in every run.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import NamedTuple

import numpy as np
import torch
from sklearn.datasets import load_digits
from torch.nn import functional

STEPS, ROWS, TEST_ROWS = 300, 8, 2000  # each sender has so many rows in a step
FEATURES, HIDDEN = 10, 16


class Problem(NamedTuple):
    weights: list  # the first ones, each a matrix
    predict: Callable  # (weights, X)
    losses: Callable  # (predictions, y), one for each row
    batch: Callable  # () gives X and y, with a leading axis of senders
    test: tuple  # X and y, where y is free of noise if the task has any
    steps: int = STEPS
    local_steps: int = 0  # a federated client takes so many, and sends its change


def floats(array):
    return torch.as_tensor(array, dtype=torch.float32)


def squared_error(predictions, y):
    return (predictions[..., 0] - y) ** 2


def log_loss(logits, y):
    chosen = y.expand(logits.shape[:-1])[..., None]
    return -logits.log_softmax(-1).gather(-1, chosen)[..., 0]


def layer(rng, inputs, outputs):
    return [
        floats(rng.normal(size=(inputs, outputs)) / (3 * inputs) ** 0.5),
        torch.zeros(1, outputs),
    ]


def network(weights, X):
    first, first_bias, second, second_bias = weights
    return (X @ first + first_bias).relu() @ second + second_bias


def regression(observe, rng, senders):
    """`observe(rng, mean, X)` gives noisy targets, and their true mean."""
    slopes = 2 * rng.normal(size=FEATURES) / FEATURES**0.5

    def draw(*shape):
        X = rng.normal(size=(*shape, FEATURES))
        return floats(X), *map(floats, observe(rng, X @ slopes + np.abs(X[..., 0]), X))

    weights = layer(rng, FEATURES, HIDDEN) + layer(rng, HIDDEN, 1)
    X, _, truth = draw(TEST_ROWS)
    return Problem(weights, network, squared_error, lambda: draw(senders, ROWS)[:2], (X, truth))


def normal_noise(rng, mean, X):
    return mean + 2 * rng.normal(size=mean.shape), mean


def student_noise(rng, mean, X):
    return mean + 2 * rng.standard_t(2.1, mean.shape), mean


def lognormal_noise(rng, mean, X, sigma=1.75):
    return mean + (rng.lognormal(0, sigma, mean.shape) - np.exp(sigma**2 / 2)) / 2, mean


def true_spikes(rng, mean, X, size=200):
    """One row in 200 has a spike, which belongs to the mean that is to be learned."""
    chance = 0.01 * (X[..., 1] > 0)
    spikes = size * (rng.random(mean.shape) < chance)
    return mean + spikes + rng.normal(size=mean.shape), mean + size * chance


def wild_targets(rng, mean, X):
    """One row in 200 is wrong, on whichever sender."""
    is_wild = rng.random(mean.shape) < 0.005
    return mean + rng.normal(0, np.where(is_wild, 4000, 2)), mean


def rare_class(shares, rng, senders):
    """Normal clusters. The test rows have all classes alike, so forgetting one is costly."""
    centers = rng.normal(size=(len(shares), FEATURES))
    centers *= 3 / np.linalg.norm(centers, axis=1, keepdims=True)

    def draw(shape, shares):
        y = rng.choice(len(centers), shape, p=shares)
        return floats(centers[y] + rng.normal(size=(*shape, FEATURES))), torch.tensor(y)

    weights = layer(rng, FEATURES, HIDDEN) + layer(rng, HIDDEN, len(shares))
    batch = partial(draw, (senders, ROWS), shares)
    return Problem(weights, network, log_loss, batch, draw((TEST_ROWS,), None))


def words(rng, senders, vocabulary=300, length=4, width=2):
    """A text's target is the sum of its words' values. The words follow Zipf's law."""
    values, frequencies = rng.normal(size=vocabulary), 1 / np.arange(1, vocabulary + 1)

    def draw(*shape, noise):
        counts = rng.multinomial(length, frequencies / frequencies.sum(), shape)
        return floats(counts), floats(counts @ values + noise * rng.normal(size=shape))

    def predict(weights, counts):
        embeddings, head, bias = weights
        return counts @ embeddings @ head + bias

    weights = [floats(rng.normal(size=(vocabulary, width)) / 10), *layer(rng, width, 1)]
    batch = partial(draw, senders, ROWS, noise=1)
    return Problem(weights, predict, squared_error, batch, draw(TEST_ROWS, noise=0))


@cache
def _digits():
    """By E. Alpaydin and C. Kaynak (UCI, CC BY 4.0), as scikit-learn ships them."""
    X, y = load_digits(return_X_y=True)
    return floats((X - X.mean(0)) / 16), torch.tensor(y)


def digits(rng, senders, is_federated=False):
    """The classes are nearly separable, so late in training a few hard rows carry the gradient.

    A federated client's shares of the classes are Dirichlet(0.3), so three have most of its rows.
    """
    X, y = _digits()
    test, train = np.split(rng.permutation(len(y)), [500])
    shares = rng.dirichlet(np.full(10, 0.3 if is_federated else 1e6), senders)
    chances = shares[:, y[train]] / shares[:, y[train]].sum(1, keepdims=True)
    own_rows = np.array([rng.choice(train, len(train), p=each) for each in chances])

    def batch():
        rows = rng.choice(own_rows, ROWS, axis=1)
        return X[rows], y[rows]

    def predict(weights, X):
        return X @ weights[0] + weights[1]

    problem = Problem(layer(rng, 64, 10), predict, log_loss, batch, (X[test], y[test]))
    return problem._replace(steps=100, local_steps=5) if is_federated else problem


@cache
def _last_layer():
    """MiniLM's last normalization, and what enters it and the dense layer before it.

    The text is Python's reference manual (PSF licence). A row is a word in its context.
    """
    from pydoc_data.topics import topics

    from bench.pretrained import models

    encoder, entering = models.pretrained(models.ENCODER), []
    last = encoder.encoder.layer[-1].output
    text = " ".join(" ".join(topics.values()).split())[:100_000]
    pieces = models.tokens(models.ENCODER, text).unfold(0, 16, 16)[:500]
    with last.register_forward_pre_hook(lambda _, inputs: entering.append(inputs)):
        models.in_batches(lambda batch: encoder(batch).last_hidden_state, pieces)
    hidden, residual = (torch.cat(parts).flatten(0, 1) for parts in zip(*entering, strict=True))
    with torch.no_grad():
        X = torch.cat([hidden, last.dense(hidden) + residual], dim=1)
    return X, pieces.flatten(), last.LayerNorm


def pretrained(rng, senders):
    """Fine-tunes MiniLM's last layer, by a low-rank adapter and its normalization, with a new head.

    The target is how common the word is, as the logarithm of its count.
    """
    X, tokens, norm = _last_layer()
    y, width = tokens.bincount()[tokens].log(), len(norm.weight)
    y = (y - y.mean()) / y.std()
    test, train = np.split(rng.permutation(len(y)), [len(y) // 8])

    def predict(weights, X):
        down, up, gain, head, bias = weights
        adapted = X[..., -width:] + X[..., :-width] @ down @ up
        normalized = functional.layer_norm(adapted, [width]) * gain + norm.bias.detach()
        return normalized @ head + bias

    def batch():
        rows = rng.choice(train, (senders, ROWS))
        return X[rows], y[rows]

    adapter = [layer(rng, X.shape[1] - width, 1)[0], torch.zeros(1, width)]
    weights = [*adapter, norm.weight.detach()[None], *layer(rng, width, 1)]
    return Problem(weights, predict, squared_error, batch, (X[test], y[test]), steps=100)


# The rule's constants were chosen on these.
TUNING_TASKS = {
    "normal": partial(regression, normal_noise),
    "student": partial(regression, student_noise),
    "rare-positives": partial(rare_class, [0.998, 0.002]),
    "wild": partial(regression, wild_targets),
    "digits": digits,
}
SCORED_TASKS = {
    "words": words,
    "rare-class": partial(rare_class, [0.335, 0.33, 0.33, 0.005]),
    "spikes": partial(regression, true_spikes),
    "lognormal": partial(regression, lognormal_noise),
    "pretrained": pretrained,
    "federated": partial(digits, is_federated=True),
}
TASKS = TUNING_TASKS | SCORED_TASKS
