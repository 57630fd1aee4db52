"""guard_ranks on four gloo processes. Each test's body runs on every rank.

Every rank knows all the ranks' batches, and so works out the right gradient by itself.
"""

import contextlib
import copy
import functools
import inspect
import io
import math
import os
import warnings
from unittest import mock

import numpy as np
import plain_senders
import pytest
from gloo_ranks import Ranks

torch = pytest.importorskip("torch")

import torch.distributed as dist  # noqa: E402
from torch import nn  # noqa: E402
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook  # noqa: E402
from torch.distributed.device_mesh import init_device_mesh  # noqa: E402
from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard  # noqa: E402
from torch.distributed.tensor import parallel  # noqa: E402
from torch.nn.parallel import DistributedDataParallel  # noqa: E402
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402

from smoothmean.torch import guard_ranks, robust_backward, robustify  # noqa: E402
from smoothmean.torch._ranks import referee  # noqa: E402

RANKS, TINY_BUCKETS = 4, {"bucket_cap_mb": 1e-4}
close = torch.testing.assert_close


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    imports = ["pytest", "torch.distributed.fsdp", "transformers.trainer"]
    ranks = Ranks(RANKS, tmp_path_factory.mktemp("ranks"), imports)
    yield ranks
    ranks.stop()


def run_body(rank, name, route, **arguments):
    """On the route "device", the CPU runs the operations that a GPU would."""
    with mock.patch.object(referee, "_can_be_read_at_once", lambda _: route == "host"):
        return globals()[name].__wrapped__(rank, **arguments)


def on_every_rank(body):
    """The body's first argument is its rank. What it returns must be the same on all of them."""

    @functools.wraps(body)
    def test(ranks, route, **arguments):
        first, *others = ranks.run(run_body, name=body.__name__, route=route, **arguments)
        np.testing.assert_equal(others, [first] * len(others))

    rank, *others = inspect.signature(body).parameters.values()
    fixtures = [rank.replace(name="ranks"), rank.replace(name="route")]
    test.__signature__ = inspect.Signature(fixtures + others)
    return test


@pytest.fixture
def route():
    return "host"


on_both_routes = pytest.mark.parametrize("route", ["host", "device"])


def network():
    return nn.Sequential(nn.Linear(6, 8), nn.Tanh(), nn.Linear(8, 8), nn.Tanh(), nn.Linear(8, 5))


def batches(count=RANKS):
    return torch.randn(count, 32, 6)


def loss(model, x):
    return (model(x) - x[:, :5]).square().mean()


def gradients(model):
    whole = [getattr(p.grad, "full_tensor", lambda p=p: p.grad)() for p in model.parameters()]
    return [gradient.clone() for gradient in whole]


def backward(model, x, factor=1):
    model.zero_grad()
    (factor * loss(model, x)).backward()
    return gradients(model)


def each_ranks(reference, xs, factors):
    return [backward(reference, x, factor) for x, factor in zip(xs, factors, strict=True)]


def by_the_rule(reference, xs, factors):
    tensors = zip(*each_ranks(reference, xs, factors), strict=True)
    return [torch.tensor(plain_senders.mean([x.numpy() for x in each])).float() for each in tensors]


def mean_of(reference, xs):
    return backward(reference, torch.cat(list(xs)))


def bits(tensors):
    return [tensor.detach().flatten().view(torch.uint8).numpy() for tensor in tensors]


def shard(model, shape=(RANKS,), **options):
    names = ("replicas", "shards")[-len(shape) :]
    mesh = init_device_mesh("cpu", shape, mesh_dim_names=names)
    for unit in (model[0], model[2], model):
        fully_shard(unit, mesh=mesh, **options)
    return model


WRAPPERS = {
    "DDP": DistributedDataParallel,
    "buckets": functools.partial(DistributedDataParallel, **TINY_BUCKETS),
    "views": functools.partial(DistributedDataParallel, gradient_as_bucket_view=True),
    "static": functools.partial(DistributedDataParallel, static_graph=True),
    "FSDP2": shard,
    "hybrid": functools.partial(shard, shape=(2, 2)),
}


def guarded(wrapper="DDP", **options):
    """A parallel model, its guard, and an ordinary copy."""
    reference = network()
    model = WRAPPERS[wrapper](copy.deepcopy(reference))
    return model, guard_ranks(model, **options), reference


@contextlib.contextmanager
def names(*expected):
    """There must be just one warning for each of the `expected` phrases."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        yield
    assert len(caught) == len(expected), [str(each.message) for each in caught]
    for each, phrase in zip(caught, expected, strict=True):
        assert each.category is RuntimeWarning
        assert phrase in str(each.message)


@pytest.mark.parametrize("wrapper", WRAPPERS)
@on_every_rank
def test_sound_ranks_get_the_plain_gradients_bit_for_bit(rank, wrapper):
    model, guard, reference = guarded(wrapper)
    plain = WRAPPERS[wrapper](reference)
    assert guard.factors.tolist() == [1] * RANKS
    for _ in range(4):
        x = batches()[rank]
        close(backward(model, x), backward(plain, x), rtol=0, atol=0)
    assert guard.report() == (4, dict.fromkeys(range(RANKS), (0, 0, 0, 1, False)))


@pytest.mark.parametrize("wrapper", WRAPPERS)
@pytest.mark.parametrize(
    ("fault", "route"),
    [(-1e4, "host"), (1e30, "host"), (math.inf, "host"), (math.nan, "host"), (math.inf, "device")],
)
@on_every_rank
def test_a_bad_rank_is_left_out_and_named_once(rank, wrapper, fault):
    model, guard, reference = guarded(wrapper)
    with names("left rank 2 out"):
        for is_bad in (True, False, True):
            xs = batches()
            found = backward(model, xs[rank], fault if is_bad and rank == 2 else 1)
            close(found, mean_of(reference, xs[[0, 1, 3]] if is_bad else xs))
            close(guard.factors, torch.tensor([1.0, 1, not is_bad, 1]))
    assert guard.report().ranks[2][:3] == (2, 2, 0 if math.isfinite(fault) else 2)
    return bits([*found, guard.factors])


@on_both_routes
@pytest.mark.parametrize("unit", [1e-30, 1, 1e25])
@on_every_rank
def test_norms_hold_over_the_whole_range(rank, unit):
    model, _, reference = guarded()
    with names("left rank 0 out"):
        for fault in (1, 1e8, math.inf, math.nan):
            xs = batches()
            found = backward(model, xs[rank], unit * (fault if rank == 0 else 1))
            close([x / unit for x in found], mean_of(reference, xs[fault != 1 :]))


@on_both_routes
@on_every_rank
def test_a_rank_just_beyond_the_reach_fades_by_the_rule(rank):
    model, guard, reference = guarded()
    xs, factors = batches(), [1, -16, 1, 1]
    close(backward(model, xs[rank], factors[rank]), by_the_rule(reference, xs, factors))
    assert 0.01 < guard.factors[1] < 1


@on_every_rank
def test_a_flipped_bit_costs_the_rank_only_that_tensor(rank):
    def flip(gradient):
        gradient = gradient.clone()
        gradient.view(torch.int32)[0, 0] ^= (rank == 3) << 30
        return gradient

    model, _, reference = guarded()
    model.module[0].weight.register_hook(flip)
    xs = batches()
    with names("left rank 3 out"):
        found = backward(model, xs[rank])
    close(found, mean_of(reference, xs[:3])[:1] + mean_of(reference, xs)[1:])


@pytest.mark.parametrize(
    ("wrapper", "route"), [("buckets", "host"), ("DDP", "device"), ("FSDP2", "host")]
)
@on_every_rank
def test_a_rank_that_keeps_standing_out_is_held_and_later_let_go(rank, wrapper):
    model, guard, reference = guarded(wrapper)
    with names("rank 1 is far larger than the others' step after step"):
        for _ in range(20):
            xs = batches()
            found = backward(model, xs[rank], -4 if rank == 1 else 1)
    close(found, mean_of(reference, xs[[0, 2, 3]]), atol=0.01, rtol=0)
    assert [each.is_held for each in guard.report().ranks.values()] == [False, True, False, False]
    assert str(guard.report()).splitlines()[2].endswith("yes")
    for _ in range(8):
        backward(model, batches()[rank])
    assert guard.factors.min() == 1


@on_every_rank
def test_only_the_first_three_ranks_that_take_turns_are_warned_of(rank):
    model, guard, _ = guarded()
    with names("rank 0", "rank 1", "rank 2"):
        for bad in [*range(RANKS)] * 3:
            backward(model, batches()[rank], 1e4 if rank == bad else 1)
    assert [each.left_out for each in guard.report().ranks.values()] == [3] * RANKS


@pytest.mark.parametrize("wrapper", ["DDP", "FSDP2"])
@pytest.mark.parametrize("fault", [1e30, math.nan])
@on_both_routes
@on_every_rank
def test_half_of_the_ranks_cannot_be_outvoted(rank, wrapper, fault):
    model, guard, _ = guarded(wrapper)
    assert not backward(model, batches()[rank], fault if rank < 2 else 1)[0].abs().max() < 1e20
    assert guard.factors.min() == 1


@on_every_rank
def test_subgroups_of_three_two_and_one(rank):
    for members in ([1, 2, 3], [0, 2], [3]):
        group, reference, xs = dist.new_group(members), network(), batches()
        if rank not in members:
            continue
        for fault in (math.nan, 1e9):
            model = DistributedDataParallel(copy.deepcopy(reference), process_group=group)
            guard, last = guard_ranks(model), members[-1]
            is_outvoted = len(members) >= (2 if math.isnan(fault) else 3)
            with names(*[f"left rank {last} out"] * is_outvoted):
                found = backward(model, xs[rank], fault if rank == last else 1)
            if is_outvoted:
                close(found, mean_of(reference, xs[members[:-1]]))
            else:
                assert not found[0].abs().max() < 1e3
            assert list(guard.report().ranks) == members
            assert ("three ranks" in str(guard.report())) == (len(members) < 3)


@pytest.mark.parametrize("wrapper", ["DDP", "FSDP2"])
@on_both_routes
@on_every_rank
def test_accumulation_is_judged_as_one_step(rank, wrapper):
    model, guard, reference = guarded(wrapper)
    first, second = batches(), batches()
    if wrapper == "FSDP2":
        model.set_requires_gradient_sync(False)
    with model.no_sync() if wrapper == "DDP" else contextlib.nullcontext():
        (loss(model, first[rank]) * (math.nan if rank == 3 else 0.5)).backward()
    if wrapper == "FSDP2":
        model.set_requires_gradient_sync(True)
    with names("left rank 3 out"):
        (loss(model, second[rank]) / 2).backward()
    close(gradients(model), mean_of(reference, [*first[:3], *second[:3]]))
    assert guard.report().steps == 1


@pytest.mark.parametrize("counts_all", [True, False])
@on_both_routes
@on_every_rank
def test_join(rank, counts_all):
    model, guard, reference = guarded("buckets")
    steps, lengths = [batches() for _ in range(25)], [1, 25, 3, 3]
    with names("left rank 2 out"), model.join(divide_by_initial_world_size=counts_all):
        for step, xs in enumerate(steps[: lengths[rank]]):
            is_bad = step == 2
            found = backward(model, xs[rank], 1e9 if is_bad and rank == 2 else 1)
            sound = [r for r in range(RANKS) if step < lengths[r] and not (is_bad and r == 2)]
            share = len(sound) / (RANKS - is_bad) if counts_all else 1
            close(found, [share * each for each in mean_of(reference, xs[sound])])
    return str(guard.report())


class Experts(nn.Module):
    def __init__(self):
        super().__init__()
        self.shared, self.experts = network(), nn.ModuleList(nn.Linear(5, 5) for _ in range(5))
        self.chosen = 0

    def forward(self, x):
        return self.experts[self.chosen](self.shared(x))


@on_both_routes
@on_every_rank
def test_parameters_that_one_rank_uses_are_kept_unless_that_rank_is_wild(rank):
    reference = Experts()
    reference.chosen = rank
    model, plain = (
        DistributedDataParallel(copy.deepcopy(reference), find_unused_parameters=True)
        for _ in range(2)
    )
    guard_ranks(model)
    x = batches()[rank]
    loss(model, x).backward(), loss(plain, x).backward()
    close(*([p.grad for p in each.parameters()] for each in (model, plain)))
    model.zero_grad()
    with names("left rank 1 out"):
        (loss(model, x) * (1e9 if rank == 1 else 1)).backward()
    assert max(p.grad.abs().max() for p in model.parameters() if p.grad is not None) < 1
    assert model.module.experts[4].weight.grad is None


@on_every_rank
def test_half_precision_compression(rank):
    model, _, reference = guarded("buckets", hook=default_hooks.fp16_compress_hook)
    with names("left rank 0 out"):
        for fault in (1, 1e9, math.nan):
            xs = batches()
            found = backward(model, xs[rank], fault if rank == 0 else 1)
            close(found, mean_of(reference, xs[fault != 1 :]), atol=5e-4, rtol=0)


@on_every_rank
def test_power_sgd_keeps_no_trace_of_the_fault(rank):
    state = powerSGD_hook.PowerSGDState(None, 2, start_powerSGD_iter=2, min_compression_rate=1)
    model, _, _ = guarded("buckets", hook=powerSGD_hook.powerSGD_hook, state=state)
    with names("left rank 0 out"):
        for step in range(8):
            found = backward(model, batches()[rank], math.nan if (step, rank) == (4, 0) else 1)
            assert all(0 < each.abs().max() < 2 for each in found)
    assert len(state.error_dict) > 1
    return bits(found)


@pytest.mark.parametrize("dtype", ["float16", "bfloat16", "float64", "complex64"])
@pytest.mark.parametrize("fault", [-3000, math.nan])
@on_both_routes
@on_every_rank
def test_other_types(rank, dtype, fault):
    dtype = getattr(torch, dtype)
    # In float16, the faulty rank's values are finite, but their norm is not.
    layer = nn.Linear(1000, 3, dtype=dtype)
    layer.empty = nn.Parameter(torch.empty(0, dtype=dtype))
    model = DistributedDataParallel(layer, find_unused_parameters=True)
    guard_ranks(model)
    with names("left rank 0 out"):
        x = torch.full((1, 1000), fault if rank == 0 else rank, dtype=dtype)
        model(x).real.sum().backward()
    close(layer.weight.grad, torch.full_like(layer.weight, plain_senders.mean([fault, 1, 2, 3])))


@on_every_rank
def test_sharding_in_bfloat16(rank):
    reference, xs = network(), batches()
    model = shard(copy.deepcopy(reference), mp_policy=MixedPrecisionPolicy(torch.bfloat16))
    with torch.no_grad():
        model(xs[rank])
    guard_ranks(model)
    with names("left rank 3 out"):
        found = backward(model, xs[rank], 1e30 if rank == 3 else 1)
    close(found, mean_of(reference, xs[:3]), atol=0.005, rtol=0)


def train_with_a_scaler(model, rank, steps, fault=1):
    """The scale after each step. It doubles in every step in which nothing overflows."""
    scaler, scales = torch.amp.GradScaler("cpu", 2.0**14, growth_interval=1), []
    optimizer = torch.optim.SGD(model.parameters(), 0.1)
    torch.manual_seed(0)
    for _ in range(steps):
        optimizer.zero_grad()
        with torch.autocast("cpu", torch.float16):
            scaled = scaler.scale(loss(model, batches()[rank]) * fault)
        scaled.backward()
        scaler.step(optimizer)
        scaler.update()
        scales.append(scaler.get_scale())
    return scales


@on_every_rank
def test_a_loss_scaler_sees_every_overflow(rank):
    model, guard, reference = guarded()
    plain = DistributedDataParallel(reference)
    assert train_with_a_scaler(model, rank, 60) == train_with_a_scaler(plain, rank, 60)
    close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)
    # Some overflows were on only a few ranks, and so could have been hidden.
    assert len({each.not_finite for each in guard.report().ranks.values()}) > 1


@on_both_routes
@on_every_rank
def test_under_a_loss_scaler_a_rank_that_always_fails_is_left_out(rank):
    model, _, reference = guarded()
    with names("left rank 2 out"):
        scales = train_with_a_scaler(model, rank, 40, math.nan if rank == 2 else 1)
    assert min(scales) >= 2**8
    x = batches()[0]
    assert loss(model.module, x) < 0.9 * loss(reference, x)


@on_every_rank
def test_a_disabled_scaler_changes_nothing(rank):
    model, _, _ = guarded()
    scaler = torch.amp.GradScaler("cpu", enabled=False)
    with names("left rank 2 out"):
        scaler.scale(loss(model, batches()[rank]) * (math.inf if rank == 2 else 1)).backward()


@pytest.mark.parametrize("wrapper", ["DDP", "FSDP2"])
@on_every_rank
def test_compiled_and_robustified(rank, wrapper):
    reference = network()
    model = copy.deepcopy(reference)
    robustify(model)
    with warnings.catch_warnings(action="ignore"):  # the compiler has some of its own
        model = torch.compile(WRAPPERS[wrapper](model), backend="eager")
        guard = guard_ranks(model)
        for _ in range(2):
            xs = batches()
            found = backward(model, xs[rank], math.nan if rank == 1 else 1)
            close(found, mean_of(reference, xs[[0, 2, 3]]))
    assert guard.report().ranks[1].left_out == 2


@on_every_rank
def test_robust_backward(rank):
    model, _, reference = guarded()
    xs = batches()
    xs[0] *= math.nan
    with names("left rank 0 out"):
        robust_backward(model, nn.MSELoss(), xs[rank], xs[rank, :, :5])
    for x in xs[1:]:
        robust_backward(reference, nn.MSELoss(), x, x[:, :5])
    close(gradients(model), [each / 3 for each in gradients(reference)])


@on_every_rank
def test_a_guarded_model_can_be_copied_and_saved(rank):
    model, _, reference = guarded()
    xs = batches()
    backward(model, xs[rank])
    torch.save(model, io.BytesIO())
    close(backward(copy.deepcopy(model), xs[rank]), mean_of(reference, xs))


class Watch(TorchDispatchMode):
    """Notes the operations, and the size of what each one allocates or sends."""

    def __init__(self):
        super().__init__()
        self.seen = []

    def __torch_dispatch__(self, operation, types, arguments=(), options=None):
        result = operation(*arguments, **options or {})
        is_new = not any(each.alias_info for each in operation._schema.returns)
        leaves = torch.utils._pytree.tree_leaves(result) if is_new else []
        self.seen.append((str(operation), sum(x.numel() for x in leaves if torch.is_tensor(x))))
        return result


@pytest.mark.parametrize("route", ["device"])
@on_every_rank
def test_a_device_gets_no_copy_and_no_wait_and_sends_a_few_numbers(rank):
    # The meta device has no values, so reading one is an error.
    judge = referee.Referee([dist.group.WORLD], [0, 1, 2, 3], torch.device("meta"), 12)
    tensors = list(torch.empty(3, 1000, device="meta"))
    with Watch() as watch:
        for _ in range(2):
            judge.weigh(0, 0, tensors, total=1)
    assert judge.log.factors.is_meta
    assert max(size for _, size in watch.seen) < 100
    assert len([name for name, _ in watch.seen if "c10d" in name]) == 2


@on_every_rank
def test_a_warning_waits_until_the_device_has_sent_it(rank):
    model, _, _ = guarded()
    with mock.patch.object(torch.cpu.Event, "query", return_value=False), names():
        backward(model, batches()[rank], math.nan if rank == 1 else 1)
    with names("left rank 1 out"):
        backward(model, batches()[rank])


@on_every_rank
def test_what_is_not_covered_is_refused_at_set_up(rank):
    def refused(message, model, **options):
        with pytest.raises((TypeError, ValueError), match=message):
            guard_ranks(model, **options)

    model, _, reference = guarded()
    refused("torch.nn.Module", [model])
    refused("wrapper itself", model.module)
    refused("already has a communication hook", model)
    refused("reach must be at least 1", model, reach=0)
    refused("hook must be", model, hook="fp16")
    refused("no hook", model, state=1)
    refused("several parallel models", nn.ModuleList([model, shard(network())]))
    refused("sparse=True", DistributedDataParallel(nn.Embedding(3, 2, sparse=True)))
    late = network()
    delays = {"delay_all_reduce_named_params": [("0.weight", late[0].weight)]}
    refused("delay", DistributedDataParallel(late, **delays, param_to_hook_all_reduce=late[0].bias))
    refused("no such hooks", shard(network()), hook=default_hooks.allreduce_hook)
    refused("one shard for each replica", shard(network(), (4, 1)))
    mesh, split = init_device_mesh("cpu", (2, 2), mesh_dim_names=("data", "tensor")), network()
    with warnings.catch_warnings(action="ignore"):
        parallel.parallelize_module(split, mesh["tensor"], {"0": parallel.ColwiseParallel()})
    refused("tensor parallelism", fully_shard(split, mesh=mesh["data"]))

    xs = batches()
    close(backward(model, xs[rank]), mean_of(reference, xs))


def train_under_the_trainer(rank, folder):
    """As docs/guide/senders.md has it."""
    import transformers

    class GuardRanks(transformers.TrainerCallback):
        def on_train_begin(self, args, state, control, **kwargs):
            if args.world_size > 1:
                self.guard = guard_ranks(trainer.model_wrapped)

    class Model(nn.Linear):
        def forward(self, x):
            return {"loss": loss(super().forward, x) * (math.nan if rank == 1 else 1)}

    sizes = dict.fromkeys(["WORLD_SIZE", "LOCAL_WORLD_SIZE"], RANKS)
    launch = {"RANK": rank, "LOCAL_RANK": rank, "MASTER_ADDR": "127.0.0.1", **sizes}
    launch["OMP_NUM_THREADS"] = 1  # torchrun sets this too, and accelerate warns without it
    with mock.patch.dict(os.environ, {key: str(value) for key, value in launch.items()}):
        arguments = transformers.TrainingArguments(
            folder, max_steps=3, use_cpu=True, ddp_backend="gloo", ddp_find_unused_parameters=False
        )
        rows, callback = [{"x": x} for x in torch.randn(96, 6)], GuardRanks()
        trainer = transformers.Trainer(Model(6, 5), arguments, train_dataset=rows)
        trainer.add_callback(callback)
        with names("left rank 1 out"):
            trainer.train()
    return callback.guard.report().ranks[1].left_out, bool(trainer.model.weight.isfinite().all())


def test_under_the_hugging_face_trainer(ranks, tmp_path):
    pytest.importorskip("transformers")
    pytest.importorskip("accelerate")
    assert ranks.run(train_under_the_trainer, folder=str(tmp_path)) == [(3, True)] * RANKS
