"""robustify in the usual training loops, on devices without values, and when it is undone."""

import copy
import gc
import inspect
import io
import pickle
import subprocess
import sys
import warnings
import weakref
from functools import partial
from pathlib import Path

import pytest

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402
from torch._subclasses.fake_tensor import FakeTensorMode  # noqa: E402
from torch.nn.functional import mse_loss  # noqa: E402
from torch.utils._python_dispatch import TorchDispatchMode  # noqa: E402
from torch.utils.checkpoint import checkpoint  # noqa: E402

from smoothmean.torch import robustify  # noqa: E402

N, D = 32, 8


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(D, 16), nn.LayerNorm(16), nn.ReLU(True), nn.Linear(16, 1))


def batches(count=8, seed=1, wild=1e4):
    """Every fourth has a wild target in row 3."""
    generator = torch.Generator().manual_seed(seed)
    for step in range(count):
        x = torch.randn(N, D, generator=generator)
        y = x[:, :1] + torch.rand(N, 1, generator=generator)
        if step % 4 == 3:
            y[3] = wild
        yield x, y


def gradient(model):
    return torch.cat([parameter.grad.flatten() for parameter in model.parameters()])


def history(model, call=None, data=None):
    """The gradient of each batch."""
    gradients = []
    for x, y in data or batches():
        model.zero_grad()
        mse_loss((call or model)(x), y).backward()
        gradients.append(gradient(model))
    return torch.stack(gradients)


def guarded(**options):
    model = network()
    robustify(model, **options)
    return model


@pytest.fixture(scope="module")
def expected():
    gradients = history(guarded())
    assert gradients.abs().max() < 10 < history(network()).abs().max()
    return gradients


def test_training_recovers_the_clean_fit():
    def error(model):
        optimizer = torch.optim.SGD(model.parameters(), 0.05)
        for step, (x, y) in enumerate(batches(150, wild=0)):
            if step % 50 == 40:
                y[0] = 1e4
            optimizer.zero_grad()
            mse_loss(model(x), y).backward()
            optimizer.step()
        return mse_loss(model(x), x[:, :1] + 0.5)

    assert error(guarded()) < 0.1
    assert not error(network()) < 1


def test_accumulation(expected):
    model = guarded()
    for x, y in batches():
        (mse_loss(model(x), y) / 8).backward()
    torch.testing.assert_close(gradient(model), expected.mean(0))


def test_a_short_last_window_of_accumulation():
    """Over its own length of 1, its rows are 16 times the others, as in a wholly wild batch."""
    *earlier, (x, y) = batches(65, wild=1)
    model = network()
    guard = robustify(model)
    for inputs, targets in earlier:
        (mse_loss(model(inputs), targets) / 16).backward()
    state, plain = guard.state_dict(), history(network(), data=[(x, y)])[0]

    def last_window(length):
        guard.load_state_dict(state)
        model.zero_grad()
        (mse_loss(model(x), y) / length).backward()
        return gradient(model)

    # It is held back, but still counts for several times as much as any other batch.
    assert 4 / 16 < last_window(1) @ plain / (plain @ plain) < 1
    # The manual's two remedies.
    assert torch.equal(16 * last_window(16), plain)
    with guard.paused():
        assert torch.equal(last_window(1), plain)


def test_several_forward_passes_before_one_backward():
    model = network()
    guard = robustify(model)
    sum(mse_loss(model(x), y) for x, y in batches(4)).backward()
    assert gradient(model).abs().max() < 20
    assert guard.factors["3"][3] < 0.01


@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16])
def test_autocast_with_a_scaler(dtype):
    def run(model, wild):
        optimizer, scales, gradients = torch.optim.SGD(model.parameters(), 0.01), [], []
        scaler = torch.amp.GradScaler("cpu", 2.0**8, growth_interval=10)
        for step, (x, y) in enumerate(batches(24, wild=0)):
            y[3] = {5: torch.inf, 20: wild}.get(step, 0)
            optimizer.zero_grad()
            with torch.autocast("cpu", dtype):
                loss = mse_loss(model(x), y)
            scaler.scale(loss).backward()
            scaler.step(optimizer)
            scaler.update()
            scales.append(scaler.get_scale())
            gradients.append(gradient(model))
        return scales, torch.stack(gradients)

    (scales, ours), (_, plain) = run(guarded(), 500), run(network(), 500)
    assert scales == [256] * 5 + [128] * 10 + [256] * 9
    assert torch.equal(ours[5].isfinite(), plain[5].isfinite())
    assert ours[20].norm() < 3 * ours[19].norm() < plain[20].norm() / 3
    assert torch.equal(ours[:5], plain[:5])
    # A change of scale is followed with next to no clipping.
    assert (ours[6:20] - plain[6:20]).norm() < 0.05 * plain[6:20].norm()


@pytest.mark.parametrize("use_reentrant", [False, True])
def test_checkpointing(expected, use_reentrant):
    model = guarded()

    def call(x):
        return checkpoint(model, x.requires_grad_(), use_reentrant=use_reentrant)

    assert torch.equal(history(model, call), expected)


@pytest.fixture
def compiler():
    with warnings.catch_warnings():
        # The compiler's own use of deprecated parts of PyTorch.
        warnings.filterwarnings("ignore", category=DeprecationWarning, module="torch")
        torch.compiler.reset()
        yield partial(torch.compile, fullgraph=True, backend="aot_eager")


@pytest.mark.parametrize("backend", ["aot_eager", "inductor"])
def test_compiled_as_one_graph(compiler, backend):
    # Long enough for the refreshes to be several steps apart.
    data, model = list(batches(48, wild=30)), network()
    expected = history(guarded(outliers=0.02), data=data)
    guard = robustify(model, outliers=0.02)
    compiled = compiler(model, backend=backend)
    history(model, compiled, data[:1])
    with torch._dynamo.config.patch(error_on_recompile=True):
        torch.testing.assert_close(history(model, compiled, data[1:]), expected[1:])
    assert guard.factors["3"].argmin() == 3


def test_compiled_before_and_after_with_changing_batch_sizes(compiler):
    data = [(x[: N - step], y[: N - step]) for step, (x, y) in enumerate(batches())]
    model, plain = network(), history(network(), data=data)
    compiled = compiler(model, dynamic=True)
    torch.testing.assert_close(history(model, compiled, data), plain)
    with robustify(compiled):
        ours = history(model, compiled, data)
    torch.testing.assert_close(ours, history(guarded(), data=data))
    torch.testing.assert_close(history(model, compiled, data), plain)


def test_a_compiled_block_draws_no_warning(compiler, expected):
    model = nn.Sequential(compiler(network()))
    robustify(model)
    torch.testing.assert_close(history(model), expected)


def test_a_layer_that_was_stored_alone_compiles_in_a_new_process():
    code = """
import pickle, sys, torch
layer = torch.compile(pickle.load(sys.stdin.buffer), fullgraph=True, backend="aot_eager")
upstream = torch.ones(32, 1)
upstream[3] = 1e6
layer(torch.ones(32, 16)).backward(upstream)
print(layer.bias.grad.item())
"""
    model = guarded()
    stored = pickle.dumps(model[3])
    result = subprocess.run([sys.executable, "-c", code], input=stored, capture_output=True)
    assert result.returncode == 0, result.stderr.decode()
    assert 31 < float(result.stdout) < 1e3  # the plain gradient is 1e6 + 31


def test_compiled_attention_under_checkpointing(compiler):
    def run(wrap):
        torch.manual_seed(0)
        model = nn.TransformerEncoderLayer(4, 2, 8, dropout=0, batch_first=True)
        robustify(model)
        call = wrap(lambda x: checkpoint(model, x.view(N, 2, 4), use_reentrant=False)[:, 0, :1])
        return history(model, call)

    torch.testing.assert_close(run(compiler), run(lambda call: call))


class Operations(TorchDispatchMode):
    """Records the operations that run, and the devices of their tensors."""

    def __init__(self):
        super().__init__()
        self.names, self.devices = [], set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **kwargs or {})
        self.names.append(str(function))
        self.devices |= {value.device.type for value in (*args, result) if torch.is_tensor(value)}
        return result


def steps_without_values(device):
    """Long enough to fill the memory. Reading a value, or a copy to the host, would raise."""
    with torch.device(device):
        model = nn.Sequential(nn.Embedding(9, D), nn.LayerNorm(D), nn.Linear(D, 1))
        tokens = torch.zeros(N, 3, dtype=torch.long)
    guard = robustify(model, memory=64, outliers=0.01, delta=0.1)
    with Operations() as operations:
        for _ in range(7):
            model(tokens).sum().backward()
    assert [factors.shape for factors in guard.factors.values()] == [(N,)] * 3
    return operations.devices


def test_it_stays_on_the_meta_device():
    assert steps_without_values("meta") == {"meta"}


def test_it_reads_no_value_of_a_fake_tensor():
    with FakeTensorMode():
        assert steps_without_values("cpu") == {"cpu"}


def test_the_model_may_move_after_training():
    model = guarded()
    history(model)
    wide = history(model.double(), data=[(x.double(), y.double()) for x, y in batches()])
    assert wide.abs().max() < 10
    model.to("meta")(torch.empty(N, D, dtype=torch.float64, device="meta")).sum().backward()


@pytest.mark.parametrize(
    ("is_training", "mode"),
    [(False, torch.enable_grad), (True, torch.no_grad), (False, torch.inference_mode)],
)
def test_evaluation_runs_the_same_operations(is_training, mode):
    model, x = nn.TransformerEncoderLayer(D, 2, batch_first=True), torch.randn(N, 3, D)

    def operations():
        with mode(), Operations() as recorded:
            model.train(is_training)(x)
        return recorded.names

    plain = operations()
    robustify(model)
    assert operations() == plain


def test_transformers_keep_their_fast_evaluation(monkeypatch):
    model = nn.TransformerEncoderLayer(D, 2, batch_first=True).eval()
    robustify(model)
    monkeypatch.setattr(torch, "_transformer_encoder_layer_fwd", lambda *_: "fused")
    with torch.no_grad():
        assert model(torch.randn(N, 3, D)) == "fused"


def test_gradients_that_are_part_of_a_loss_are_exact():
    x, y = list(batches())[3]

    def slopes(model):
        inputs = x.clone().requires_grad_()
        (slope,) = torch.autograd.grad(mse_loss(model(inputs), y), inputs, create_graph=True)
        return slope, torch.func.vmap(torch.func.jacrev(model))(x)

    torch.testing.assert_close(slopes(guarded()), slopes(network()), rtol=0, atol=0)


def test_changing_a_saved_output_in_place_is_still_an_error():
    class Squash(nn.Linear):
        def forward(self, x):
            return super().forward(x).tanh()

    model = Squash(D, D)
    robustify(model)
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        model(torch.randn(N, D)).mul_(2).sum().backward()


def through_a_file(value):
    file = io.BytesIO()
    torch.save(value, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)


@pytest.mark.parametrize(
    "duplicate", [copy.deepcopy, through_a_file, lambda value: pickle.loads(pickle.dumps(value))]
)
def test_copies_are_guarded_and_independent(expected, duplicate):
    model = network()
    guard = robustify(model)
    history(model, data=batches(2, seed=5))
    factors = guard.factors
    twin, twin_guard = duplicate((model, guard))
    assert torch.equal(history(twin), expected)
    assert twin_guard.factors["3"].argmin() == 3
    assert all(guard.factors[name] is factors[name] for name in factors)
    guard.remove()
    assert history(twin, data=batches(4)).abs().max() < 10
    twin_guard.remove()
    assert torch.equal(history(twin), history(network()))


STORED_OPTIONS = {"delta": 0.1, "outliers": 0.2, "memory": 700, "batch_dim": 1}


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_model_and_its_guard_still_load(version):
    """The file is `torch.save((model, robustify(model, **STORED_OPTIONS)))`. Never rewrite it."""
    path = Path(__file__).parents[1] / "data" / f"robustified-v{version}.pt"
    stored, guard = torch.load(path, weights_only=False)
    fresh = network()
    fresh.load_state_dict(stored.state_dict())
    # Sequence first, and long enough to fill the memory, so that every option has an effect.
    data = [(x.expand(2, N, D), y.expand(2, N, 1)) for x, y in batches(48)]
    plain = history(fresh, data=data)
    robustify(fresh, **STORED_OPTIONS)
    assert torch.equal(history(stored, data=data), history(fresh, data=data))
    assert guard.factors["3"].argmin() == 3
    guard.remove()
    assert torch.equal(history(stored, data=data), plain)
    assert not any("forward" in vars(module) for module in stored.modules())


def test_a_pickled_guard_has_its_public_name():
    assert b"csmoothmean.torch\nGuard\n" in pickle.dumps(robustify(nn.Linear(1, 1)), 0)


def test_state_and_signature_are_unchanged():
    plain, model = network(), guarded()
    history(model)
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)
    assert repr(model) == repr(plain)
    assert inspect.signature(model[0].forward) == inspect.signature(plain[0].forward)


def test_remove_restores_the_model():
    model = network()
    before = [dict(vars(module)) for module in model.modules()]
    with robustify(model) as guard:
        pass
    guard.remove()
    assert [vars(module) for module in model.modules()] == before
    assert not any(parameter._post_accumulate_grad_hooks for parameter in model.parameters())
    assert torch.equal(history(model), history(network()))


def test_a_second_call_replaces_the_first(expected):
    model = network()
    first, second = robustify(model, outliers=0.4), robustify(model)
    assert torch.equal(history(model), expected)
    assert not first.factors
    second.remove()
    assert "forward" not in vars(model[0])


def test_other_wrappers_of_forward_are_respected():
    model, x = nn.Linear(D, 1), torch.randn(N, D)
    plain = model(x)
    model.forward = inner = lambda x: 2 * nn.Linear.forward(model, x)
    with robustify(model):
        assert torch.equal(model(x), 2 * plain)
    assert model.forward is inner
    with robustify(model) as guard:
        ours = model.forward
        model.forward = lambda x: ours(x) + 1
    model(x).sum().backward()
    assert torch.equal(model(x), 2 * plain + 1)
    assert not guard.factors


@pytest.mark.parametrize("steps", [0, 2])
def test_a_dropped_model_is_freed(steps):
    model = guarded()
    for x, _ in batches(steps):
        model(x).sum().backward()
    weight = weakref.ref(model[0].weight)
    gc.disable()
    try:
        del model
        assert weight() is None
    finally:
        gc.enable()


@pytest.mark.parametrize("strict", [False, True])
@pytest.mark.parametrize("training", [False, True])
def test_export(training, strict):
    model, x = guarded(), torch.randn(N, D)
    history(model)
    exported = torch.export.export(model.train(training), (x,), strict=strict)
    assert torch.equal(exported.module()(x), model(x))
    assert "smoothmean" not in str(exported.graph)


def test_a_layer_returns_the_dict_that_it_updated():
    class Step(nn.Linear):
        def forward(self, batch):
            batch["y"] = super().forward(batch["x"])
            return batch

    model, (x, y) = Step(D, 1), list(batches())[3]
    robustify(model)
    batch = {"x": x}
    assert model(batch) is batch
    mse_loss(batch["y"], y).backward()
    assert gradient(model).norm() < 10
