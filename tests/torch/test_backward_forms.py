"""Per-sample gradients of every form, whole or in chunks, have the means of their rows."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import smoothmean as sm
from smoothmean._for_integrations import Averager
from smoothmean.gradient import Aggregator

torch = pytest.importorskip("torch")

from smoothmean.torch._samples import means  # noqa: E402
from smoothmean.torch._samples.gradients import Lookups, Outer, Rows  # noqa: E402

N, HEIGHT, WIDTH = 24, 11, 7
ESTIMATORS = {
    "default": {},
    "gentle": {"gentle": True},
    "known": {"center": 1.0, "second_moment": 4.0},
    "aggregator": {},
}


def outer(rng, n, terms=1):
    left, right = (rng.standard_t(2, (n, terms, size)) for size in (HEIGHT, WIDTH))
    return Outer(torch.tensor(left), torch.tensor(right)), np.einsum("ntj,ntk->njk", left, right)


def lookups(rng, n, terms=3):
    words, values = 1 + rng.zipf(1.5, (n, terms)) % 8, rng.standard_t(2, (n, terms, WIDTH))
    rows = np.zeros((n, HEIGHT, WIDTH))
    np.add.at(rows, (np.arange(n)[:, None], words), values)
    return Lookups(torch.tensor(words), torch.tensor(values), HEIGHT), rows


def formed(rng, n):
    rows = rng.standard_t(2, (n, HEIGHT, WIDTH))
    return Rows(torch.tensor(rows)), rows


CHUNKS = {
    "outer": outer,
    "two terms": lambda rng, n: outer(rng, n, 2),
    "lookups": lookups,
    "more lookups": lambda rng, n: lookups(rng, n, 5),
    "rows": formed,
    "missing": lambda rng, n: (None, np.zeros((n, HEIGHT, WIDTH))),
}


@pytest.mark.parametrize("second", CHUNKS)
@pytest.mark.parametrize("first", ["outer", "lookups", "rows"])
@pytest.mark.parametrize("name", ESTIMATORS)
def test_chunks_may_differ_in_form(rng, name, first, second):
    ours, reference = Aggregator() if name == "aggregator" else None, Aggregator()
    for _ in range(3):
        chunks = CHUNKS[first](rng, 15), CHUNKS[second](rng, N - 15)
        taken = means.Means(Averager(N, {"w": (HEIGHT, WIDTH)}, ESTIMATORS[name], ours, True))
        for gradient, _ in chunks:
            if gradient is not None:
                taken.add("w", gradient)
        rows = np.concatenate([rows for _, rows in chunks])
        with warnings.catch_warnings(action="ignore", category=sm.ClippingWarning):
            expected = reference.step(rows) if ours else sm.mean(rows, 0, **ESTIMATORS[name])
        assert_allclose(taken.finish()["w"], expected, 1e-11, 1e-12)
        taken.averager.commit()


def test_a_product_beyond_float32_is_clipped_in_chunks_of_different_forms():
    factors = torch.ones(12, 1, 1)
    factors[0] = 1e30
    taken = means.Means(Averager(N, {"w": (1, 1)}, {}, None, True))
    taken.add("w", Outer(factors, factors))
    taken.add("w", Rows(torch.ones(12, 1, 1)))
    assert taken.finish()["w"] == 1
