"""Running out of memory comes through as it is, and at once, so that a caller can react to it."""

from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

import smoothmean as sm
from smoothmean.gradient import Aggregator, linear_gradient

X = np.arange(60.0)


class DeviceIsFull(RuntimeError):
    """PyTorch and JAX raise a RuntimeError of their own, and no MemoryError."""


def unreadable_array(fail):
    return type("Unreadable", (), {"__array__": fail})()


def list_with_an_unreadable_number(fail):
    return [*X[1:].tolist(), type("Unreadable", (Fraction,), {"__float__": fail})(1)]


def column_with_an_unreadable_number(fail):
    return pd.Series(list_with_an_unreadable_number(fail), dtype=object)


CALLS = {
    "mean": sm.mean,
    "mean, split": lambda a: sm.mean(a, center="split"),
    "estimate": sm.estimate,
    "interval": sm.interval,
    "soft_clip": sm.soft_clip,
    "rolling_mean": lambda a: sm.rolling_mean(a, 5),
    "group_mean": lambda a: sm.group_mean(a, X % 3),
    "weights": lambda a: sm.average(X, weights=a),
    "compare": lambda a: sm.compare(X, a),
    "covariates": lambda a: sm.compare(X, X, covariates=(X, a)),
    "Summary": lambda a: sm.Summary().update(a),
    "Aggregator": lambda a: Aggregator().step(a),
    "linear_gradient": lambda a: linear_gradient(X[:, None], a),
}


@pytest.mark.parametrize("kind", [MemoryError, DeviceIsFull])
@pytest.mark.parametrize(
    "container",
    [unreadable_array, list_with_an_unreadable_number, column_with_an_unreadable_number],
)
@pytest.mark.parametrize("whole", [True, False], ids=["whole", "in pieces"])
def test_from_a_container(in_pieces, kind, container, whole):
    if not whole:
        in_pieces()
    for name, call in CALLS.items():
        raised = []

        def fail(*arguments, raised=raised, **options):
            raised.append(kind("out of memory"))
            raise raised[-1]

        with pytest.raises(kind) as caught:
            call(container(fail))
        assert raised == [caught.value], name
