import base64
import copy
import json
import math
import pickle
from pathlib import Path

import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import smoothmean as sm
from smoothmean.gradient import Aggregator

STORED = Path(__file__).parents[1] / "data" / "aggregator-v1.json"


class PlainCoordinate:
    """The rule in Aggregator's docstring for one coordinate, in scalar arithmetic."""

    def __init__(self, memory=1000, delta=0.01):
        self.memory, self.log_delta = memory, -math.log(delta)
        self.carried = self.suggested = None  # squared knees

    def own(self, squares, z):
        if len(squares) <= 2 * math.floor(z):
            return 0.0
        z = min(z, math.floor(z) + len(squares) / 4, len(squares) / 2)
        return min(sum(squares[: len(squares) - j]) / (z - j) for j in range(math.ceil(z)))

    def step(self, x):
        if not x.any():
            return 0.0
        z, squares = self.log_delta / 2, sorted(x**2)
        whole, own = sum(squares) / z, self.own(squares, z)
        if self.suggested is None:
            squared = min(whole, own)
            self.suggested = squared or whole
        else:
            past = self.carried or min(self.suggested, whole)
            decay = 1 - 1 / max(self.memory / len(x), self.log_delta)
            squared = decay * past + min(whole, own + past / z)
            self.carried = min(squared, 4 * past)
        scale = math.sqrt(squared / 2)
        return scale * np.mean(plain.psi(x / scale)) if scale else 0.0


def mixed_batch(rng, n, d=60):
    """Heavy tails, with coordinates from always zero to never zero."""
    return rng.standard_t(1.5, (n, d)) * (rng.random((n, d)) < np.linspace(0, 1, d) ** 4)


def settled(rng, steps=100, share=1.0, **settings):
    aggregator = Aggregator(**settings)
    for _ in range(steps):
        aggregator.step(normal_batch(rng, share))
    return aggregator


def normal_batch(rng, share=1.0):
    return rng.normal(size=(64, 100)) * (rng.random((64, 100)) < share)


@pytest.mark.parametrize("settings", [{}, {"memory": 1}, {"delta": 0.1}, {"delta": 1e-9}])
def test_follows_the_plain_rule(rng, instruction_set, settings):
    aggregator, columns = Aggregator(**settings), [PlainCoordinate(**settings) for _ in range(60)]
    for n in [64, 1, 2, 3, 4, 5, 9, 200, 21, *[32] * 20]:
        batch = mixed_batch(rng, n)
        expected = [column.step(x) for column, x in zip(columns, batch.T, strict=True)]
        assert_allclose(aggregator.step(batch), expected, rtol=1e-10, atol=1e-13)
        scales = [math.sqrt((column.carried or 0) / 2) for column in columns]
        assert_allclose(aggregator.scale(), scales, rtol=1e-11)


@pytest.mark.parametrize("delta", [0.01, math.exp(-4), 1e-9, 1e-20])
@pytest.mark.parametrize(("order", "width"), [("C", 1), ("C", 20), ("F", 20)])
@pytest.mark.parametrize("unit", [1e-250, 1, 1e250])
def test_every_layout_and_magnitude_follows_the_plain_rule(rng, delta, order, width, unit):
    aggregator = Aggregator(delta=delta)
    columns = [PlainCoordinate(delta=delta) for _ in range(width)]
    for n in [4, 30, 1, 3, 12, 5000, 50]:
        batch = mixed_batch(rng, n, 20)[:, -width:]
        expected = [column.step(x) for column, x in zip(columns, batch.T, strict=True)]
        got = aggregator.step(np.asarray(batch * unit, order=order))
        assert_allclose(got / unit, expected, rtol=1e-10, atol=1e-13)


@pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")
def test_first_step_is_the_default_about_zero(rng):
    batch = mixed_batch(rng, 64)
    assert_allclose(Aggregator().step(batch), sm.mean(batch, axis=0, center=0), atol=1e-13)


@pytest.mark.parametrize(
    ("share", "background", "rate"), [(0.01, 0, 3), (0.01, 1e-3, 3), (0.001, 0, 30)]
)
@pytest.mark.filterwarnings("ignore::smoothmean.ClippingWarning")
def test_learns_a_rare_feature_from_a_cold_start(share, background, rate):
    def learned(average):
        """100 independent regressions, each with the true weight 1."""
        rng, weights = np.random.default_rng(1), np.zeros(100)
        for _ in range(300):
            x = (rng.random((64, 100)) < share) + background * rng.normal(size=(64, 100))
            weights -= rate * average(x * (x * (weights - 1) + rng.normal(0, 0.1, x.shape)))
        return np.sqrt(np.mean((weights - 1) ** 2))

    error = learned(Aggregator().step)
    assert error < 1.2 * learned(lambda rows: rows.mean(axis=0)) < 0.1
    assert learned(lambda rows: sm.mean(rows, axis=0)) > 0.3


def test_keeps_the_frequency_of_a_rare_class(rng):
    """The gradient of a logit is small in most rows and near −1 in 1% of them."""
    aggregator, logits = Aggregator(), np.zeros(100)
    for _ in range(600):
        logits -= 3 * aggregator.step(1 / (1 + np.exp(-logits)) - (rng.random((64, 100)) < 0.01))
    assert np.mean(1 / (1 + np.exp(-logits))) == pytest.approx(0.01, rel=0.15)


@pytest.mark.parametrize("share", [1.0, 0.01])
@pytest.mark.parametrize("huge", [1e6, -1e300])
def test_one_huge_gradient_counts_as_one_at_the_knee(rng, share, huge):
    hit = settled(rng, share=share)
    spared, knee = copy.deepcopy(hit), math.sqrt(2) * hit.scale()
    batch = normal_batch(rng, share)
    clean = spared.step(batch)
    batch[7] = huge
    assert np.all(np.abs(hit.step(batch) - clean) < 0.1 * knee)
    assert np.all(hit.scale() <= 2 * knee / math.sqrt(2))
    assert np.median(hit.scale() / spared.scale()) < 1.25


@pytest.mark.parametrize("share", [1.0, 0.01])
@pytest.mark.parametrize("rows", [slice(1), slice(None)], ids=["one row", "every row"])
@pytest.mark.parametrize(("zeros_first", "step"), [(0, 0), (5, 0), (0, 1), (0, 2), (0, 30)])
def test_scale_recovers_from_a_huge_gradient_at_any_step(rng, share, rows, step, zeros_first):
    hit, spared = Aggregator(), Aggregator()
    for _ in range(zeros_first):
        hit.step(np.zeros((64, 100)))
    for now in range(250):
        batch = normal_batch(rng, share)
        spared.step(batch)
        if now == step:
            batch[rows] = 1e30
        gradient = hit.step(batch)
        assert hit.scale().max() < 100
        assert np.abs(gradient).max() < 2 or (now == step and rows == slice(None))
    assert_allclose(hit.scale(), spared.scale(), rtol=0.15)


@pytest.mark.parametrize("share", [1.0, 0.01])
@pytest.mark.parametrize(("factor", "steps"), [(1e-3, 700), (1e3, 200)])
def test_scale_follows_a_jump(rng, share, factor, steps):
    aggregator = settled(rng, share=share)
    before = np.median(aggregator.scale())
    for _ in range(steps):
        aggregator.step(factor * normal_batch(rng, share))
    assert np.median(aggregator.scale()) == pytest.approx(factor * before, rel=0.15)


@pytest.mark.parametrize("rate", [0.99, 1.01, 1.2])
def test_scale_follows_a_drift(rng, rate):
    aggregator = settled(rng)
    before = np.median(aggregator.scale())
    for size in rate ** np.arange(1000):
        aggregator.step(size * normal_batch(rng))
    assert 0.4 < np.median(aggregator.scale()) / (size * before) < 1.5


def test_dense_growth_is_not_held_back(rng):
    assert_allclose(settled(rng).step(np.full((64, 100), 1e9)), 1e9, rtol=0.02)


@pytest.mark.parametrize("n", [1, 8, 64])
def test_scale_is_that_of_the_default_on_memory_rows(rng, n):
    aggregator = Aggregator(memory=400)
    for _ in range(2400 // n):
        aggregator.step(rng.normal(size=(n, 100)))
    expected = sm.estimate(rng.normal(size=(400, 100)), axis=0, center=0).scale
    assert aggregator.scale().mean() == pytest.approx(expected.mean(), rel=0.03)


def test_zeros_leave_the_scale_alone(rng):
    aggregator = settled(rng, 5)
    before = aggregator.state_dict()
    assert not aggregator.step(np.zeros((64, 100))).any()
    assert aggregator.state_dict() == before


def unaligned(array):
    return np.frombuffer(b"\0" + array.tobytes(), array.dtype, offset=1).reshape(array.shape)


LAYOUTS = {
    "fortran": np.asfortranarray,
    "rotated": lambda a: a.transpose(0, 2, 3, 1).copy().transpose(0, 3, 1, 2),
    "reversed": lambda a: a[::-1, ::-1].copy()[::-1, ::-1],
    "big-endian": lambda a: a.astype(">f8"),
    "unaligned": unaligned,
    "list": np.ndarray.tolist,
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout_changes_nothing(rng, layout):
    flat, shaped = Aggregator(), Aggregator()
    for _ in range(30):
        batch = mixed_batch(rng, 16)
        batch.flags.writeable = False
        got = shaped.step(LAYOUTS[layout](batch.reshape(16, 3, 4, 5)))
        assert_allclose(got, flat.step(batch).reshape(3, 4, 5), rtol=1e-10, atol=1e-13)


@pytest.mark.parametrize("factor", [-1, 2.0**-980, 2.0**980])
def test_is_equivariant(rng, factor):
    unit, scaled = Aggregator(), Aggregator()
    for _ in range(10):
        batch = mixed_batch(rng, 16)
        assert_allclose(scaled.step(factor * batch) / factor, unit.step(batch), atol=1e-11)


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
@pytest.mark.parametrize("rows", [1, 64])
def test_the_largest_floats_give_finite_results(dtype, rows):
    aggregator, batch = Aggregator(), np.zeros((64, 3), dtype)
    batch[:rows] = np.finfo(dtype).max
    for _ in range(20):
        gradient = aggregator.step(batch)
    assert np.all(np.isfinite(gradient) & (gradient > 0))
    Aggregator().load_state_dict(aggregator.state_dict())


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64, np.int32, bool])
@pytest.mark.parametrize("shape", [(), (0,), (2, 0), (3, 1, 2)])
def test_shape_and_dtype_are_those_of_numpy(dtype, shape):
    aggregator, batch = Aggregator(), np.ones((40, *shape), dtype)
    for _ in range(20):
        got = aggregator.step(batch)
    assert_allclose(got, batch.mean(axis=0), rtol=0.003, strict=True)
    assert aggregator.scale().shape == shape


def test_workers_change_no_bit(rng):
    one, two = Aggregator(workers=1), Aggregator(workers=2)
    for _ in range(4):
        batch = rng.standard_cauchy((32, 70_000)).astype(np.float32)
        assert_array_equal(one.step(batch), two.step(batch))


def test_names_are_independent_and_may_come_and_go(rng):
    together, apart = Aggregator(), {name: Aggregator() for name in "ab"}
    for names in ["a", "a", "ab", "b", "ba", "", "ab"]:
        batches = {name: mixed_batch(rng, 16, ord(name)) for name in names}
        got = together.step(batches)
        assert list(got) == list(names)
        for name in names:
            assert_array_equal(got[name], apart[name].step(batches[name]))
    assert_array_equal(together.scale("b"), apart["b"].scale())
    with pytest.raises(ValueError, match=r"name must be .*\['a', 'b'\], got 'c'"):
        together.scale("c")


@pytest.mark.parametrize("steps_before", [0, 1, 5])
@pytest.mark.parametrize("n", [2, 64])
def test_non_finite_values_show_and_leave_the_state(rng, instruction_set, steps_before, n):
    aggregator = settled(rng, steps_before)
    before, batch = aggregator.state_dict(), rng.normal(size=(n, 100)).astype(np.float32)
    expected = copy.deepcopy(aggregator).step(batch)
    batch[0, :4], batch[1, 3] = [np.inf, -np.inf, np.nan, np.inf], -np.inf
    expected[:4] = [np.inf, -np.inf, np.nan, np.nan]
    got = aggregator.step({"other": np.ones((n, 2)), "": batch})
    assert_allclose(got[""], expected, rtol=1e-6)
    assert aggregator.state_dict() == before


@pytest.mark.parametrize(
    ("bad", "error", "message"),
    [
        (np.ones((64, 99)), ValueError, r"must have shape \(100,\).*got shape \(99,\)"),
        (np.ones((0, 100)), ValueError, "at least one row"),
        (1.0, ValueError, "at least one row"),
        ([[1.0], [1.0, 2.0]], ValueError, "gradients must be a dense array"),
        (np.ones((64, 100), complex), TypeError, "gradients must be .* real numbers"),
        (np.ones((64, 100), "m8[s]"), TypeError, "real numbers"),
        (np.ma.masked_equal(np.eye(100), 1), TypeError, "none masked"),
        (None, TypeError, "real numbers"),
    ],
)
def test_a_failed_step_leaves_the_state(rng, bad, error, message):
    aggregator = settled(rng, 3)
    before = aggregator.state_dict()
    with pytest.raises(error, match=message):
        aggregator.step({"good": np.ones((64, 2)), "": bad})
    assert aggregator.state_dict() == before


def test_names_must_be_strings():
    with pytest.raises(TypeError, match="must be a string, got 0"):
        Aggregator().step({0: np.ones((4, 2))})


@pytest.mark.parametrize(
    ("name", "value"), [("memory", 0), ("memory", 1.5), ("delta", 0.2), ("workers", 0)]
)
def test_bad_settings(name, value):
    with pytest.raises(ValueError, match=f"{name} must be .*, got {value}"):
        Aggregator(**{name: value})


def through_json(aggregator):
    restored = Aggregator()
    restored.load_state_dict(json.loads(json.dumps(aggregator.state_dict())))
    return restored


@pytest.mark.parametrize("restore", [through_json, lambda a: pickle.loads(pickle.dumps(a))])
@pytest.mark.parametrize("steps", [0, 1, 10])
def test_a_restored_run_goes_on_bit_for_bit(rng, restore, steps):
    aggregator = settled(rng, steps, 0.01, memory=500, delta=0.05)
    restored = restore(aggregator)
    assert repr(restored) == "Aggregator(memory=500, delta=0.05)"
    for _ in range(5):
        batch = normal_batch(rng, 0.01)
        assert_array_equal(restored.step(batch), aggregator.step(batch))


def test_reads_version_1():
    """The file holds the knees [[0, −3], [2, 1e-300]] under "weight", and 8 under ""."""
    aggregator = Aggregator()
    aggregator.load_state_dict(json.loads(STORED.read_text()))
    assert repr(aggregator) == "Aggregator(memory=640, delta=0.05)"
    assert_allclose(aggregator.scale("weight") * math.sqrt(2), [[0, 0], [2, 1e-300]])
    assert_allclose(aggregator.scale() * math.sqrt(2), 8)
    # The size suggested by one batch was stored too, and now bounds a larger one.
    aggregator.step({"weight": np.full((64, 2, 2), 1e6)})
    assert_allclose(aggregator.scale("weight")[0] * math.sqrt(2), [0, 6])


def one_entry(shape, values):
    knees = values if isinstance(values, str) else base64.b64encode(np.array(values)).decode()
    return {"gradients": {"w": {"shape": shape, "knees": knees}}}


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"version": 2}, ValueError, "version 2.*upgrade"),
        ({"version": "1"}, TypeError, "version"),
        ({"memory": 0}, ValueError, "memory must be"),
        ({"delta": 0.4}, ValueError, "delta must be"),
        ({"gradients": None}, TypeError, "gradients"),
        ({"gradients": {1: {}}}, TypeError, "each name"),
        ({"gradients": {"w": 1}}, TypeError, "must be a dict"),
        ({"gradients": {"w": {"shape": [1]}}}, ValueError, "has no 'knees'"),
        (one_entry([-1], [1.0]), ValueError, "each extent"),
        (one_entry([2], [1.0]), ValueError, "damaged"),
        (one_entry([10**30], [1.0]), ValueError, "damaged"),
        (one_entry([1], [np.nan]), ValueError, "damaged"),
        (one_entry([1], [-np.inf]), ValueError, "damaged"),
        (one_entry([1], "AAAA"), ValueError, "damaged"),
        (one_entry([1], "é!"), ValueError, "damaged"),
    ],
)
def test_a_bad_state_is_refused_and_changes_nothing(rng, change, error, message):
    aggregator = settled(rng, 3)
    before = aggregator.state_dict()
    with pytest.raises(error, match=message):
        aggregator.load_state_dict(json.loads(STORED.read_text()) | change)
    assert aggregator.state_dict() == before


def test_an_optimizers_state_is_refused():
    with pytest.raises(ValueError, match="no 'version'"):
        Aggregator().load_state_dict({"state": {}, "param_groups": []})
