import collections
import copy
import math
import re
import tracemalloc
import types

import numpy as np
import plain
import plain_senders
import pytest

from smoothmean.gradient import combine

close = np.testing.assert_allclose


@pytest.fixture
def torch():
    return pytest.importorskip("torch")


@pytest.fixture(params=["numpy", "torch"])
def convert(request):
    return np.asarray if request.param == "numpy" else pytest.importorskip("torch").from_numpy


@pytest.mark.parametrize("count", [1, 2, 3, 8])
@pytest.mark.parametrize("shape", [(0, 3), (40,), (700, 500), (2, 1, 300_000)])
def test_sound_senders_give_the_plain_average(rng, convert, count, shape):
    updates, weights = rng.normal(size=(count, *shape)), rng.integers(1, 100, count)
    found = combine([convert(x) for x in updates], weights)
    close(found.value, np.tensordot(weights / weights.sum(), updates, 1), atol=1e-14)
    assert found.factors.tolist() == [1] * count


@pytest.mark.parametrize("count", [3, 4, 9])
@pytest.mark.parametrize("reach", [2, 12])
@pytest.mark.parametrize("fault", [-3, 15, -1000, 1e30, np.inf, np.nan])
def test_each_tensor_follows_the_rule(rng, convert, count, reach, fault):
    first, second = rng.normal(size=(2, count, 50))
    first[1] *= fault
    weights = rng.uniform(1, 2, count)
    updates = [[convert(a), convert(b)] for a, b in zip(first, second, strict=True)]
    found = combine(updates, weights, reach=reach)
    close(found.value[0], plain_senders.mean(first, weights, reach), atol=1e-14)
    close(found.value[1], np.average(second, 0, weights), atol=1e-14)
    close(found.factors, plain_senders.factors(first, reach))


@pytest.mark.parametrize(
    ("dtype", "unit"),
    [
        ("f2", 10),
        ("f4", 1e-42),
        ("f4", 1e-23),
        ("f4", 1e18),
        ("f4", 1e34),
        ("f8", 1e-300),
        ("f8", 1e304),
    ],
)
def test_norms_hold_over_the_whole_range(rng, convert, dtype, unit):
    updates = (rng.uniform(1, 2, (5, 10_000)) * [[1], [1], [20], [1], [1]] * unit).astype(dtype)
    found, in_units = combine([convert(x) for x in updates]), updates.astype("f8") / unit
    close(found.factors, plain_senders.factors(in_units), 1e-4)
    tolerance = 4 * max(np.finfo(dtype).eps, np.finfo(dtype).smallest_subnormal / unit, 1e-6)
    close(np.asarray(found.value, "f8") / unit, plain_senders.mean(in_units), tolerance)


@pytest.mark.parametrize(
    ("count", "bad", "is_hidden"),
    [(1, 1, False), (2, 1, True), (2, 2, False), (3, 2, False), (4, 2, False), (5, 2, True)],
)
def test_too_many_nans_reach_the_result(count, bad, is_hidden):
    updates = np.ones((count, 2))
    updates[:bad, 0] = np.nan
    close(combine(updates).value, [1 if is_hidden else np.nan, 1])


def test_two_senders_cannot_outvote_each_other():
    assert combine([np.ones(2), np.full(2, 1e9)], reach=1).factors.tolist() == [1, 1]


def test_a_nan_does_not_shelter_a_huge_sender():
    close(combine([1.0, 3.0, math.nan, 1e30]).value, 2)


def test_infinite_reach_leaves_out_only_what_is_not_finite():
    close(combine([1.0, 2.0, 3.0, 1e6 - 6, math.inf], reach=math.inf).value, 250_000)


def test_a_tensor_that_one_sender_touched_is_kept_unless_it_dwarfs_the_model(rng):
    updates = [{"shared": rng.normal(size=100), "expert": np.zeros(4)} for _ in range(8)]
    updates[2]["expert"] += 80
    close(combine(updates, reach=2).value["expert"], 10)
    updates[2]["expert"] *= 1e6
    close(combine(updates).value["expert"], 0, atol=1e-6)


def test_zeros_do_not_lower_the_median():
    close(combine([0.0] * 5 + [1.0, 2.0, 3.0]).value, 6 / 8)


def test_start_shows_a_change_that_is_small_beside_the_model(rng, convert):
    start, changes = rng.normal(size=1000), rng.normal(size=(5, 1000)) / 1e4
    changes[4] *= -100
    models = [convert(start + change) for change in changes]
    assert combine(models).factors.min() == 1
    found = combine(models, start=convert(start))
    close(np.asarray(found.value) - start, plain_senders.mean(changes), atol=1e-14)


def test_what_no_sender_changed_stays_exactly(rng):
    start = {"frozen": rng.normal(size=99).astype("f4"), "mask": np.array([0, -np.inf])}
    found = combine([start] * 7, rng.uniform(size=7), start=start)
    np.testing.assert_equal(found.value, start)
    assert found.factors.min() == 1


def test_a_sender_of_weight_zero_is_ignored():
    found = combine([1.0, math.nan, math.nan, 3.0], [1e308, 0, 0, 1e308])
    assert found.value == 2


def test_containers_keep_their_types_and_nothing_is_modified():
    Pair = collections.namedtuple("Pair", "weight bias")

    def update(x):
        layers = [Pair(np.full((2, 2), x, "f4"), None), (np.float16(x), float(x), np.array(x))]
        frozen = types.MappingProxyType({"x": np.full(2, x, ">f8")})
        return collections.OrderedDict(layers=layers, frozen=frozen, empty={})

    updates = [update(1), update(2), update(6)]
    updates[1].move_to_end("layers")
    before = repr(updates)
    found = combine(iter(updates))
    assert repr(found.value) == repr(update(3))
    assert repr(updates) == before
    alone = combine(updates[:1]).value["layers"][0].weight
    assert not np.shares_memory(alone, updates[0]["layers"][0].weight)


def test_counters_are_rounded_and_not_judged(convert):
    steps, sizes = [10, 11, 900, 10**15], [1.0, 1.0, 1.0, 1e20]
    updates = [
        [convert(np.array(x)) for x in (size, step, 2**62 + 1, step > 10)]
        for size, step in zip(sizes, steps, strict=True)
    ]
    found = combine(updates)
    assert [x.item() for x in found.value[1:]] == [307, 2**62 + 1, True]
    assert [x.dtype for x in found.value] == [x.dtype for x in updates[0]]
    assert found.factors[:3].min() == 1


def test_integers_alone_are_judged():
    assert combine(np.array([[1, 2], [3, 2], [2, 2], [10**9, 0]])).value.tolist() == [2, 2]


def test_a_counter_survives_when_every_sender_is_left_out_somewhere():
    updates = [[*np.where(np.arange(3) == sender, np.nan, 1), 4] for sender in range(3)]
    assert combine(updates).value == [1, 1, 1, 4]


@pytest.mark.parametrize("dtype", ["float32", "bfloat16", "float16"])
@pytest.mark.parametrize("per_coordinate", [False, True])
def test_state_dicts_from_disk_load_into_the_model(torch, tmp_path, dtype, per_coordinate):
    torch.manual_seed(0)
    model = torch.nn.Sequential(torch.nn.Conv2d(2, 4, 3), torch.nn.BatchNorm2d(4))
    model.to(getattr(torch, dtype), memory_format=torch.channels_last)
    start, sent = copy.deepcopy(model.state_dict()), []
    for client in range(5):
        model.load_state_dict(start)
        for tensor in model.state_dict().values():
            tensor += 3 if client else 30_000
        torch.save(model.state_dict(), tmp_path / "client.pt")
        sent.append(torch.load(tmp_path / "client.pt"))
    found = combine(sent, torch.arange(1, 6), start=start, per_coordinate=per_coordinate)
    torch.testing.assert_close(found.value, sent[1])
    assert found.value._metadata == start._metadata
    assert found.factors.argmin() == 0
    model.load_state_dict(found.value)


def test_bfloat16_is_summed_in_float32(rng, torch):
    ml_dtypes = pytest.importorskip("ml_dtypes")
    updates = rng.uniform(1, 2, (600, 30)).astype(ml_dtypes.bfloat16)
    tensors = torch.tensor(updates.astype("f4"), dtype=torch.bfloat16, requires_grad=True)
    array, tensor = combine(updates).value, combine(tensors).value
    assert (array.dtype, tensor.dtype, tensor.requires_grad) == (
        updates.dtype,
        tensors.dtype,
        False,
    )
    for value in (array.astype("f8"), tensor.double()):
        close(value, updates.astype("f8").mean(0), 2**-8)


def test_jax_pytrees_come_back_as_such():
    jax = pytest.importorskip("jax")
    updates = [{"w": jax.numpy.full(3, x, "bfloat16")} for x in (1, 2, 3, math.inf)]
    value = combine(updates).value["w"]
    assert isinstance(value, jax.Array)
    assert (value.dtype, value.tolist()) == ("bfloat16", [2, 2, 2])


@pytest.mark.parametrize("options", [{}, {"per_coordinate": True, "outliers": 1}])
def test_tensors_stay_on_their_device(torch, options):
    update = [torch.empty(9, 300, dtype=torch.bfloat16), torch.tensor(1)]
    update = [tensor.to("meta") for tensor in update]
    found = combine([update] * 6, range(1, 7), start=update, **options)
    assert repr(found.value) == repr(update)


@pytest.mark.parametrize(("outliers", "count"), [(0, 0), (3, 3), (0.2, 2)])
@pytest.mark.parametrize("is_weighted", [False, True])
def test_per_coordinate_is_the_estimator_on_the_senders_that_are_kept(
    rng, convert, outliers, count, is_weighted
):
    updates = rng.standard_t(5, (14, 3, 2000)) + 100
    updates[0, 0, 0], updates[1] = np.nan, 1e9
    weights = rng.uniform(1, 9, 14) if is_weighted else np.ones(14)
    found = combine(map(convert, updates), weights, per_coordinate=True, outliers=outliers)
    for row, column in [(0, 0), (1, 1500), (2, 1999)]:
        x, w = updates[2:, row, column], weights[2:]
        expected = plain.estimate(x, outliers=count).value
        if is_weighted:
            expected += plain.estimate(w * (x - expected), outliers=count).value / w.mean()
        close(float(found.value[row, column]), expected, 1e-11)


def test_per_coordinate_stops_a_spike_of_ordinary_norm_and_erases_a_rare_word(rng):
    updates = rng.normal(size=(12, 10_000))
    updates[:, 1] = 0
    updates[0, :2] = 120
    close(combine(updates, reach=2).value[:2], 10, atol=1)
    close(combine(updates, per_coordinate=True).value[:2], 0, atol=1)


@pytest.mark.parametrize("per_coordinate", [False, True])
@pytest.mark.parametrize("order", ["C", "F"])
def test_memory_stays_within_three_updates(rng, per_coordinate, order):
    update = np.asarray(rng.normal(size=(1000, 1000)), "f4", order)
    updates = [update] * 19 + [update * 1e6]
    combine([update[:1]] * 3)  # imports what it needs
    tracemalloc.start()
    combine(updates, range(1, 21), start=update.T, per_coordinate=per_coordinate)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 3 * update.nbytes


@pytest.mark.parametrize(
    ("odd", "error", "message"),
    [
        ({}, ValueError, "updates[2] lacks the key 'fc'"),
        ({"fc": [np.ones(2)], "x": 1}, ValueError, "updates[2] has the key 'x'"),
        ([np.ones(2)], ValueError, "updates[2] is a list or tuple of length 1"),
        ({"fc": []}, ValueError, "updates[2]['fc'] is a list or tuple of length 0"),
        ({"fc": [None]}, ValueError, "updates[2]['fc'][0] is None"),
        ({"fc": [np.ones(1)]}, ValueError, "updates[2]['fc'][0] has the shape (1,)"),
        ({"fc": [np.ones(2, int)]}, ValueError, "updates[2]['fc'][0] has the type int64"),
        ({"fc": ["text"]}, TypeError, "updates[2]['fc'][0] must be a dense array"),
        ({"fc": [np.ones(2, complex)]}, TypeError, "updates[2]['fc'][0] must be a dense array"),
        ({"fc": [np.ma.array([1.0, 2], mask=[0, 1])]}, TypeError, "updates[2]['fc'][0] has a mask"),
    ],
)
def test_errors_name_the_sender_and_the_key(odd, error, message):
    usual = {"fc": [np.ones(2)]}
    with pytest.raises(error, match=re.escape(message)):
        combine([usual, usual, odd])
    if "has the type" not in message:
        with pytest.raises(error, match=re.escape(message.replace("updates[2]", "start"))):
            combine([usual, usual], start=odd)


def test_tensors_that_cannot_be_combined(torch):
    ones = torch.ones(2)
    for odd, message in [
        (np.ones(2, "f4"), "is an array"),
        (ones.to("meta"), "is a tensor on meta"),
    ]:
        with pytest.raises(ValueError, match=rf"updates\[1\] {message}"):
            combine([ones, odd])
    for odd in (ones.to_sparse(), ones.cfloat()):
        with pytest.raises(TypeError, match="dense array or tensor of real numbers"):
            combine([odd, odd])


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("updates", []),
        ("updates", {"a": 1.0}),
        ("updates", 1.0),
        *[("weights", w) for w in ([1], [1, -1], [0, 0], [1, np.nan], [1, np.inf], ["a", "b"])],
        *[("reach", reach) for reach in (0.5, np.nan, "far")],
        ("per_coordinate", "yes"),
        ("outliers", -1),
        ("outliers", 1),
    ],
)
def test_bad_options_are_named(name, value):
    with pytest.raises((TypeError, ValueError), match=f"^{name} "):
        combine(**{"updates": [1.0, 2.0], name: value})
