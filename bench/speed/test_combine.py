"""A federated round of 20 updates of 1e6 values, beside the plain and the trimmed mean."""

from functools import partial

import numpy as np
import pytest
from scipy import stats

from bench.speed.cases import on_linux
from bench.speed.memory import extra_megabytes
from smoothmean import gradient

SENDERS = 20
# The layers of an update hold 1e6 values in all.
LAYERS = [(784, 768), (768,), (768, 512), (512,), (10, 339), (2,)]
OUTLIERS = 3


@pytest.fixture
def updates(rng):
    return [[rng.standard_normal(shape, np.float32) for shape in LAYERS] for _ in range(SENDERS)]


def weighted_average(updates, weights):
    """As a careful user would write it, with one running sum for each layer."""
    totals = [np.zeros_like(layer) for layer in updates[0]]
    for update, weight in zip(updates, weights, strict=True):
        for total, layer in zip(totals, update, strict=True):
            total += layer * (weight / sum(weights))
    return totals


def trimmed_mean(updates):
    return [stats.trim_mean(layers, OUTLIERS / SENDERS) for layers in zip(*updates, strict=True)]


def test_time(race, rng, updates):
    weights = rng.integers(100, 1000, SENDERS).tolist()
    race(
        "combine, 20 updates of 1e6",
        partial(gradient.combine, updates, weights),
        partial(weighted_average, updates, weights),
        name="weighted average",
    )


def test_per_coordinate(race, updates, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "1")
    race(
        "combine, 20 updates of 1e6, per coordinate",
        partial(gradient.combine, updates, per_coordinate=True, outliers=OUTLIERS),
        partial(trimmed_mean, updates),
        name="trimmed mean",
    )


@on_linux
@pytest.mark.parametrize("per_coordinate", [False, True])
def test_memory(figure, updates, per_coordinate):
    """The result is one of the updates' worth that is counted."""
    extra = extra_megabytes(partial(gradient.combine, updates, per_coordinate=per_coordinate))
    one_update = sum(layer.nbytes for layer in updates[0]) / 1e6
    figure(f"combine, memory{', per coordinate' * per_coordinate}", extra / one_update, "updates")
