import copy
import io
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose

from smoothmean._for_integrations import Averager
from smoothmean.gradient import Aggregator

torch = pytest.importorskip("torch")

from smoothmean.torch import mean, robust_backward  # noqa: E402
from smoothmean.torch._samples import gradients, layout, means, switches  # noqa: E402

nn, assert_close = torch.nn, torch.testing.assert_close
MSE = nn.MSELoss()
# So wide a scale that nothing is clipped, and the result is that of loss.backward().
UNCLIPPED = {"second_moment": 1e30}
# One set of arguments for each way through the averaging.
ROUTES = {
    "default": dict,
    "chunked": lambda: {"chunk_size": 7},
    "gentle": lambda: {"gentle": True},
    "gentle, chunked": lambda: {"gentle": True, "chunk_size": 7},
    "known": lambda: {"second_moment": 4.0},
    "known, chunked": lambda: {"second_moment": 4.0, "chunk_size": 7},
    "aggregator": lambda: {"aggregator": Aggregator()},
    "aggregator, chunked": lambda: {"aggregator": Aggregator(), "chunk_size": 7},
}


@pytest.fixture(params=ROUTES)
def route(request):
    return ROUTES[request.param]


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(2019)


def network(dtype=torch.float64):
    return nn.Sequential(nn.Linear(3, 4), nn.ReLU(), nn.Linear(4, 1)).to(dtype)


def data(n=24, dtype=torch.float64):
    return torch.randn(n, 3, dtype=dtype), torch.randn(n, 1, dtype=dtype) ** 3


def flat_grad(model):
    return torch.cat([p.grad.reshape(-1) for p in model.parameters()])


def robust_grad(model, x, y, **options):
    model.zero_grad()
    robust_backward(model, MSE, x, y, **options)
    return flat_grad(model)


def one_by_one(model, x, y):
    """Per-sample gradients from ordinary autograd."""
    rows = []
    for i in range(len(x)):
        model.zero_grad()
        MSE(model(x[i : i + 1]), y[i : i + 1]).backward()
        rows.append(flat_grad(model).double().numpy())
    model.zero_grad()
    return np.stack(rows)


def assert_like_backward(model, loss_of, x, y, **options):
    """`loss_of(model)` gives the loss function."""
    reference, parameters = copy.deepcopy(model), list(model.parameters())
    expected = loss_of(reference)(reference(x), y)
    expected.backward()
    loss = robust_backward(model, loss_of(model), x, y, **UNCLIPPED, **options)
    assert_close(loss, expected)
    assert not loss.requires_grad
    assert list(map(id, model.parameters())) == list(map(id, parameters))
    assert_close([p.grad for p in parameters], [p.grad for p in reference.parameters()])


@pytest.mark.parametrize("name", plain.ESTIMATORS)
def test_is_the_estimator_of_per_sample_gradients(name):
    model, (x, y), options = network(), data(), plain.ESTIMATORS[name]
    rows = one_by_one(model, x, y)
    for got, column in zip(robust_grad(model, x, y, **options), rows.T, strict=True):
        plain.assert_matches(got, column, 1e-10, **options)


@pytest.mark.parametrize("chunk_size", [1, 5, 23, 24, 1000])
@pytest.mark.parametrize(
    "name", ["default", "outliers", "many_outliers", "centered", "known_mult_b", "known_mult_g"]
)
def test_chunks_change_nothing(name, chunk_size):
    model, (x, y), options = network(), data(), plain.ESTIMATORS[name]
    y[3] = 1e100
    expected = robust_grad(model, x, y, **options)
    got = robust_grad(model, x, y, chunk_size=chunk_size, **options)
    assert_close(got, expected, rtol=1e-10, atol=1e-12)


def test_chunks_of_a_wide_layer():
    model, x, y = nn.Linear(100, 90), torch.randn(30, 100), torch.randn(30, 90)
    for make in (dict, lambda: {"aggregator": Aggregator()}):
        assert_close(
            robust_grad(model, x, y, chunk_size=8, **make()), robust_grad(model, x, y, **make())
        )


@pytest.mark.parametrize("chunk_size", [None, 1, 7])
@pytest.mark.parametrize("delta", [0.1, 0.01, 1e-9])
def test_aggregator_gets_the_per_sample_gradients(chunk_size, delta):
    model, ours, reference = network(), Aggregator(delta=delta), Aggregator(delta=delta)
    for n in (24, 2, 3, 4, 5, 24, 9):
        x, y = data(n)
        y[0] *= 1e50 if n == 9 else 1
        expected = reference.step(one_by_one(model, x, y))
        got = robust_grad(model, x, y, aggregator=ours, chunk_size=chunk_size)
        assert_allclose(got.numpy(), expected, rtol=1e-10, atol=1e-12)
    assert_allclose(ours.scale("0.weight").ravel(), reference.scale()[:12], rtol=1e-10)


def test_a_rare_embedding_is_learned_only_with_an_aggregator():
    def error(**options):
        model = nn.Embedding.from_pretrained(torch.zeros(300, 1), freeze=False)
        optimizer = torch.optim.SGD(model.parameters(), lr=25)
        for _ in range(80):
            robust_grad(model, torch.randint(300, (64,)), torch.ones(64, 1), **options)
            optimizer.step()
        return float((model.weight.detach() - 1).abs().mean())

    assert error(aggregator=Aggregator()) < 0.01
    assert error() > 0.5


def test_checkpoint_loads_with_weights_only():
    model, aggregator, file = network(), Aggregator(memory=300), io.BytesIO()
    for _ in range(3):
        robust_grad(model, *data(), aggregator=aggregator)
    torch.save({"model": model.state_dict(), "aggregator": aggregator.state_dict()}, file)
    restored, batch = Aggregator(), data()
    restored.load_state_dict(
        torch.load(io.BytesIO(file.getvalue()), weights_only=True)["aggregator"]
    )
    expected = robust_grad(model, *batch, aggregator=aggregator)
    assert torch.equal(robust_grad(model, *batch, aggregator=restored), expected)


def test_accumulates_and_runs_hooks(route):
    model, (x, y), seen = network(), data(), []
    robust = robust_grad(model, x, y, **route())
    model.zero_grad()
    MSE(model(x), y).backward()
    before, held = flat_grad(model), model[0].weight.grad
    model[0].weight.register_post_accumulate_grad_hook(seen.append)
    robust_backward(model, MSE, x, y, **route())
    assert_close(flat_grad(model), before + robust)
    assert model[0].weight.grad is held
    assert len(seen) == 1


class Awkward(nn.Module):
    """Every kind of parameter, with a reused layer and a weight that two layers share."""

    def __init__(self):
        super().__init__()
        reused, twin, frozen = (nn.Linear(3, 3) for _ in range(3))
        twin.weight = reused.weight
        self.layers = nn.Sequential(reused, nn.Tanh(), frozen.requires_grad_(False), twin, reused)
        self.unused, self.detached = nn.Linear(3, 3), nn.Parameter(torch.ones(3))
        self.scalar, self.idle = nn.Parameter(torch.tensor(2.0)), nn.Parameter(torch.ones(3))
        self.empty, self.alias = nn.Parameter(torch.ones(0)), self.scalar
        self.transposed = nn.Parameter(torch.randn(2, 3).T)

    def forward(self, x):
        hidden = self.layers(x) * self.scalar + self.detached.detach() + 0 * self.idle
        return (hidden @ self.transposed).sum(1, keepdim=True) + self.empty.sum() + self.alias


@pytest.mark.parametrize("chunk_size", [None, 5])
def test_frozen_shared_and_unused_parameters(chunk_size):
    assert_like_backward(Awkward().double(), lambda _: MSE, *data(), chunk_size=chunk_size)


def test_only_used_parameters_get_a_grad(route):
    model = Awkward().double()
    robust_backward(model, MSE, *data(), **route())
    without = {name.split(".")[0] for name, p in model.named_parameters() if p.grad is None}
    assert without == {"unused", "detached", "layers"}
    assert model.layers[2].weight.grad is None
    assert model.transposed.grad.stride() == model.transposed.stride()


class Skipping(nn.Linear):
    """Uses its bias in the first call only."""

    calls = 0

    def forward(self, x):
        self.calls += 1
        return nn.functional.linear(x, self.weight, self.bias if self.calls == 1 else None)


@pytest.mark.parametrize("options", [{}, {"center": 1.0, "second_moment": 1.0}])
def test_a_parameter_missing_from_a_chunk_has_zeros_there(options):
    model, (x, y) = Skipping(3, 1).double(), data()
    robust_backward(model, MSE, x, y, chunk_size=12, **options)
    first = 2 * (x @ model.weight.T + model.bias - y)[:12].detach().numpy()
    plain.assert_matches(model.bias.grad[0], np.append(first, np.zeros(12)), **options)


def test_a_penalty_read_from_the_model_counts():
    def loss_of(model):
        return lambda out, y: MSE(out, y) + sum(p.square().sum() for p in model.parameters())

    assert_like_backward(network(), loss_of, *data())


def test_parameters_of_the_loss_count():
    class Scaled(nn.Linear):
        def forward(self, out, y):
            return self.weight * MSE(out, y)

    loss_fn = Scaled(1, 1, bias=False).double()
    loss = robust_backward(network(), loss_fn, *data(), **UNCLIPPED)
    assert_close(loss_fn.weight.grad, loss / loss_fn.weight.detach())


def test_convolution_with_batch_norm_in_eval_mode():
    layers = nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.GroupNorm(2, 4), nn.Flatten()
    model = nn.Sequential(*layers).eval().to(memory_format=torch.channels_last)
    x, y = torch.randn(10, 2, 4, 4), torch.randint(16, (10,))
    assert_like_backward(model, lambda _: nn.CrossEntropyLoss(), x, y)


class Pair(nn.Linear):
    def forward(self, a, b):
        return super().forward(a - 2 * b)


@pytest.mark.parametrize("pack", [lambda a, b: (a, b), lambda a, b: {"b": b, "a": a}])
def test_several_inputs_and_targets(pack):
    model, (a, y), (b, weight) = Pair(3, 1).double(), data(), data()

    def loss_fn(out, targets):
        return targets["weight"] * (out - targets["y"]) ** targets["power"]

    targets = {"y": y, "weight": weight, "power": 2}
    expected = torch.autograd.grad(loss_fn(model(a, b), targets).mean(), model.weight)[0]
    robust_backward(model, loss_fn, pack(a, b), targets, chunk_size=5, **UNCLIPPED)
    assert_close(model.weight.grad, expected)


@pytest.mark.parametrize("chunk_size", [None, 100])
def test_dropout_draws_a_mask_for_each_sample(chunk_size):
    model = nn.Sequential(nn.Dropout(0.5), nn.Linear(20, 1, bias=False))

    def gradient():
        torch.manual_seed(1)
        model.zero_grad()
        ones = torch.ones(400, 20)
        loss = robust_backward(model, lambda out, _: out, ones, None, chunk_size=chunk_size)
        return loss, model[1].weight.grad

    loss, first = gradient()
    # One mask for all would give 0 or 2; the standard error of independent masks is 0.05.
    assert 0.02 < (first - 1).abs().max() < 0.2
    assert_close(loss, (first * model[1].weight).sum(), rtol=0, atol=1e-3)
    assert torch.equal(gradient()[1], first)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_narrow_floats(route, dtype):
    model, (x, y) = nn.Linear(3, 1).to(dtype), data(dtype=dtype)
    got = robust_grad(model, x, y, **route())
    expected = robust_grad(copy.deepcopy(model).double(), x.double(), y.double(), **route())
    assert got.dtype == dtype
    assert_close(got.double(), expected, rtol=0, atol=4 * torch.finfo(dtype).eps)


def test_autocast():
    model, (x, y) = nn.Linear(3, 1), data(dtype=torch.float32)
    expected = robust_grad(model, x, y)
    with torch.autocast("cpu", torch.bfloat16):
        got = robust_grad(model, x, y)
    assert_close(got, expected, rtol=0, atol=4 * torch.finfo(torch.bfloat16).eps)
    assert not torch.equal(got, expected)


def test_dense_layers_and_embeddings_form_no_per_sample_gradients(monkeypatch, route):
    model = nn.Sequential(nn.Embedding(50, 4), nn.Flatten(), nn.Linear(8, 1, bias=False))
    for form in (gradients.Rows, gradients.Outer, gradients.Lookups):
        monkeypatch.setattr(form, "rows", None)
    monkeypatch.setattr(Averager, "of_rows", None)
    robust_backward(model, MSE, torch.randint(4, (24, 2)), torch.randn(24, 1), **route())
    assert model[0].weight.grad[:4].all()
    assert not model[0].weight.grad[4:].any()


def on_sequences():
    """Each sample's gradient is a sum of two outer products."""
    model = nn.Sequential(nn.Linear(7, 9, bias=False), nn.Tanh()).double()
    return model, torch.randn(24, 2, 7).double(), torch.randn(24, 2, 9).double() ** 3


def test_dense_layers_on_sequences_form_a_block_at_a_time(monkeypatch):
    (model, x, y), ours, reference = on_sequences(), Aggregator(), Aggregator()
    monkeypatch.setattr(gradients, "VALUES_IN_A_BLOCK", 1)
    sizes, on_host = [], gradients.on_host
    monkeypatch.setattr(gradients, "on_host", lambda t: sizes.append(t.numel()) or on_host(t))
    for wild in (1, 1e50, np.inf, 1):
        y[3, 0, 8] = wild
        rows = one_by_one(model, x, y)
        assert_allclose(robust_grad(model, x, y, aggregator=ours), reference.step(rows), 1e-10)
        for got, column in zip(robust_grad(model, x, y), rows.T, strict=True):
            if np.isfinite(column).all():
                plain.assert_matches(got, column, 1e-10)
            else:
                assert got == column.mean()
    assert_allclose(ours.scale("0.weight").ravel(), reference.scale(), 1e-10)
    assert max(sizes) == x.numel()


def test_dense_layers_on_sequences_in_chunks_and_on_other_devices(monkeypatch):
    model, x, y = on_sequences()
    expected = robust_grad(model, x, y)
    assert_close(robust_grad(model, x, y, chunk_size=5), expected)
    monkeypatch.setattr(means, "_is_on_host", lambda _: False)
    monkeypatch.setattr(means, "_VALUES_AT_A_TIME", 500)
    monkeypatch.setattr(gradients, "on_host", None)
    assert_close(robust_grad(model, x, y), expected)


@pytest.mark.parametrize("chunk_size", [None, 5])
def test_a_share_of_outliers_is_of_the_whole_batch(chunk_size):
    model, (x, y) = nn.Sequential(nn.LayerNorm(3), network()).double(), data(40)
    y[:8] = 1e9
    got = robust_grad(model, x, y, outliers=0.22, chunk_size=chunk_size)
    assert got.abs().max() < 100
    for value, column in zip(got, one_by_one(model, x, y).T, strict=True):
        plain.assert_matches(value, column, 1e-10, outliers=8)


@pytest.mark.parametrize(
    "options", [{}, {"delta": 0.1, "outliers": 0.1}, {"gentle": True}], ids=str
)
@pytest.mark.parametrize("wild", [1e30, np.inf, np.nan])
def test_other_devices_average_where_they_are(monkeypatch, options, wild):
    """The CPU stands in for such a device."""
    model = nn.Sequential(nn.Linear(3, 20), nn.ReLU(), nn.Linear(20, 2))
    x, y = torch.randn(24, 3), torch.randn(24, 2) ** 3
    x[0, 0], y[0, 0] = 1e10, wild  # their products overflow float32
    expected = robust_grad(model, x, y, **options)
    assert expected.isfinite().all() == (wild == 1e30)
    monkeypatch.setattr(means, "_is_on_host", lambda _: False)
    monkeypatch.setattr(means, "_VALUES_AT_A_TIME", 500)
    with monkeypatch.context() as patch:
        patch.setattr(gradients, "on_host", None)
        assert_close(robust_grad(model, x, y, **options), expected, equal_nan=True)
        if wild != 1e30:
            with pytest.raises(ValueError, match="NaN or infinite"):
                robust_grad(model, x, y, nan_policy="raise")
    # Whatever only the host can do still goes there.
    assert robust_grad(model, x[1:], y[1:], aggregator=Aggregator()).isfinite().all()


@pytest.mark.parametrize("first", [nn.Identity, partial(nn.Conv1d, 2, 2, 1)], ids=["dense", "conv"])
def test_the_meta_device_uses_the_differentiable_mean(monkeypatch, first):
    """Its tensors have no values, so a copy to the host would raise."""
    with torch.device("meta"):
        model = nn.Sequential(first(), nn.Linear(7, 9), nn.ReLU(), nn.Linear(9, 1))
        x, y = torch.ones(24, 2, 7), torch.ones(24, 2, 1)
    calls = []

    def recorded(rows, dim, **options):
        calls.append((rows.device.type, rows.shape, options))
        return mean(rows, dim, **options)

    monkeypatch.setattr(means, "mean", recorded)
    # The rehearsal's comparisons each read one number.
    monkeypatch.setattr(layout, "differ", lambda *_: False)
    monkeypatch.setattr(torch, "equal", lambda *_: False)
    assert robust_backward(model, MSE, x, y, delta=0.1, outliers=0.1).is_meta
    size = sum(p.numel() for p in model.parameters())
    assert calls == [("meta", (24, size), {"delta": 0.1, "outliers": 2, "gentle": False})]
    assert all(p.grad.is_meta and p.grad.shape == p.shape for p in model.parameters())


def test_empty_batch(route):
    model = network()
    with pytest.warns(RuntimeWarning, match="empty batch"):
        loss = robust_backward(model, MSE, *data(0), **route())
    assert loss.isnan()
    assert all(p.grad is None for p in model.parameters())


def linear_with_gradients(rows, **options):
    """The gradients of x·w are the rows of x."""
    model = nn.Linear(rows.shape[1], 1, bias=False).to(rows.dtype)
    robust_backward(model, lambda out, _: out, rows, None, **options)
    return model.weight.grad[0]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, torch.float32])
def test_non_finite_gradients_reach_grad(route, dtype):
    rows = torch.randn(24, 6).to(dtype)
    expected = linear_with_gradients(rows, **route())
    rows[2, :4] = torch.tensor([np.inf, -np.inf, np.nan, np.inf])
    rows[20, 3] = -np.inf
    expected[:4] = torch.tensor([np.inf, -np.inf, np.nan, np.nan])
    assert_close(linear_with_gradients(rows, **route()), expected, equal_nan=True)


@pytest.mark.parametrize("dtype", [torch.float16, torch.float32, torch.float64])
def test_finite_gradients_whose_sum_overflows_are_clipped(route, dtype):
    rows = torch.ones(24, 2, dtype=dtype)
    rows[:2] = torch.finfo(dtype).max
    assert linear_with_gradients(rows, nan_policy="raise", **route()).max() < 2


@pytest.mark.parametrize("bad", [np.inf, np.nan])
def test_non_finite_gradients_can_raise(route, bad):
    model, (x, y), options = network(), data(), route()
    before = robust_grad(model, x, y, **options)
    aggregator = options.get("aggregator", Aggregator())
    state, y[20] = aggregator.state_dict(), bad
    with pytest.raises(ValueError, match=r"gradient of 0\.weight is NaN or infinite"):
        robust_backward(model, MSE, x, y, nan_policy="raise", **options)
    assert torch.equal(flat_grad(model), before)
    assert aggregator.state_dict() == state


def test_a_loss_scaler_changes_nothing_and_skips_an_overflow(route):
    scaled = network(torch.float32)
    unscaled, options = copy.deepcopy(scaled), (route(), route())
    optimizers = [torch.optim.SGD(model.parameters(), 0.1) for model in (scaled, unscaled)]
    scaler = torch.amp.GradScaler("cpu", init_scale=2.0**16, growth_factor=16, growth_interval=1)
    for step in range(5):
        x, y = data(dtype=torch.float32)
        if step == 2:
            y[0] = 1e33  # overflows only once it is scaled
        scaled.zero_grad()
        loss = robust_backward(scaled, MSE, x, y, scaler=scaler, **options[0])
        scaler.step(optimizers[0])
        scaler.update()
        if step != 2:
            assert_close(loss, MSE(unscaled(x), y))
            robust_grad(unscaled, x, y, **options[1])
            optimizers[1].step()
        assert_close(scaled.state_dict(), unscaled.state_dict())
    assert scaler.get_scale() == 2.0**16 * 16**4 / 2


@pytest.mark.parametrize(
    ("layer", "message"),
    [
        (nn.BatchNorm1d(3), r"model\.1 \(BatchNorm1d\) normalizes by batch statistics"),
        (nn.BatchNorm1d(3, track_running_stats=False).eval(), "batch statistics"),
        (nn.SyncBatchNorm(3), "batch statistics"),
        (nn.InstanceNorm1d(3, track_running_stats=True), "updates running statistics"),
        (nn.Embedding(3, 3, sparse=True), "sparse=False, or use smoothmean.torch.robustify"),
        (nn.EmbeddingBag(3, 3, scale_grad_by_freq=True), "by frequency.*robustify"),
        (nn.LazyLinear(1), r"model\.1\.weight is not initialized"),
    ],
)
def test_unsuitable_layers(layer, message):
    with pytest.raises(ValueError, match=message):
        robust_backward(nn.Sequential(nn.Linear(3, 3), layer), MSE, *data())


BY_SAMPLE = {"loss_on": "sample"}
OUTSIDE = torch.ones(24, 3, dtype=torch.float64, requires_grad=True)


@pytest.mark.parametrize(
    ("change", "error", "message"),
    [
        ({"model": len}, TypeError, "model must be a torch.nn.Module"),
        ({"model": nn.ReLU()}, ValueError, "a parameter that requires a gradient"),
        ({"model": nn.Linear(3, 1, dtype=torch.complex64)}, TypeError, "must be real"),
        ({"loss_fn": "mse"}, TypeError, "loss_fn must be"),
        ({"loss_fn": lambda out, y: 1.0}, TypeError, "floating-point tensor"),
        ({"loss_fn": lambda out, y: y}, ValueError, "depends on no parameter"),
        ({"loss_fn": nn.MSELoss(reduction="sum"), **BY_SAMPLE}, ValueError, "averaged"),
        ({"loss_fn": partial(nn.functional.l1_loss, reduction="sum")}, ValueError, "averaged"),
        ({"loss_fn": nn.CrossEntropyLoss(torch.ones(3)), **BY_SAMPLE}, ValueError, "class weights"),
        ({"loss_fn": lambda out, y: out * OUTSIDE[0, 0]}, ValueError, "detach it"),
        ({"inputs": OUTSIDE}, ValueError, "detach it"),
        ({"inputs": np.ones((24, 3))}, TypeError, "inputs must be a tensor"),
        ({"targets": [1.0] * 24}, TypeError, "targets must be None, a tensor"),
        ({"targets": torch.ones(23, 1)}, ValueError, r"shapes \[\(24, 3\), \(23, 1\)\]"),
        ({"targets": torch.tensor(1.0)}, ValueError, "one row for each sample"),
        ({"loss_on": "row"}, ValueError, "loss_on must be"),
        ({"chunk_size": 0}, ValueError, "chunk_size must be"),
        ({"chunk_size": 5, "noise": "mult_g"}, ValueError, "needs all samples at once"),
        ({"chunk_size": 5, "variance": 1}, ValueError, "needs all samples at once"),
        ({"chunk_size": 5, "noise": "add_g", **UNCLIPPED}, ValueError, "all samples at once"),
        ({"nan_policy": "omit"}, ValueError, "never hidden"),
        ({"center": np.zeros(3)}, TypeError, "center must be one number"),
        ({"axis": 0}, TypeError, "unknown option 'axis'"),
        ({"aggregator": Aggregator}, TypeError, "aggregator must be"),
        ({"aggregator": Aggregator(), "delta": 0.1}, ValueError, "pass it or delta"),
        ({"aggregator": Aggregator(), "gentle": True}, ValueError, "pass it or gentle"),
        ({"gentle": True, **UNCLIPPED}, ValueError, "does not go with a known moment"),
        ({"scaler": 1024.0}, TypeError, "scaler must be"),
    ],
)
def test_bad_arguments(change, error, message):
    model, (x, y) = network(), data()
    parameters = list(model.parameters())
    with pytest.raises(error, match=message):
        robust_backward(**{"model": model, "loss_fn": MSE, "inputs": x, "targets": y} | change)
    assert all(
        p is q and p.grad is None for p, q in zip(parameters, model.parameters(), strict=True)
    )


def test_the_missing_extra_is_named():
    code = "import sys; sys.modules['torch'] = None; import smoothmean.torch"
    result = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert 'pip install ".[torch]"' in result.stderr


@pytest.mark.parametrize("dim", [None, -3, -2, -1, 0, 1, 2])
def test_weight_norm_along_any_axis(dim):
    torch.manual_seed(0)
    model = nn.utils.parametrizations.weight_norm(nn.Conv1d(3, 4, 2).double(), dim=dim)
    x, y = torch.randn(1, 3, 5).double().repeat(6, 1, 1), torch.ones(6, 4, 4).double()
    loss = robust_backward(model, MSE, x, y)  # of equal samples, so nothing is clipped
    expected = MSE(model(x), y)
    torch.testing.assert_close(loss, expected)
    for parameter, gradient in zip(
        model.parameters(), torch.autograd.grad(expected, [*model.parameters()]), strict=True
    ):
        torch.testing.assert_close(parameter.grad, gradient)


def test_overlapping_calls_leave_pytorchs_settings_as_they_were():
    """The first call to start is also the first to end, inside the second one."""
    inside, first_is_done = [threading.Event() for _ in range(2)], threading.Event()

    def train(turn):
        def loss_fn(outputs, targets):
            if torch._C._functorch.is_batchedtensor(outputs):
                with switches.with_plain_attention:
                    inside[turn].set()
                    assert (first_is_done if turn else inside[1]).wait(60)
            return MSE(outputs, targets)

        assert turn == 0 or inside[0].wait(60)
        robust_backward(nn.Linear(2, 1), loss_fn, torch.randn(5, 2), torch.ones(5, 1))
        first_is_done.set()

    with ThreadPoolExecutor(2) as pool:
        list(pool.map(train, range(2)))
    assert all(event.is_set() for event in inside)
    assert torch._C._functorch._is_vmap_fallback_enabled()
    assert torch.backends.cuda.flash_sdp_enabled()


@pytest.mark.parametrize("loss_fn", [MSE, nn.functional.mse_loss], ids=["batch", "samples"])
def test_a_device_takes_more_rows_than_float16_can_count(monkeypatch, loss_fn):
    monkeypatch.setattr(means, "_is_on_host", lambda _: False)
    model, ones = nn.Linear(1, 1), torch.ones(70_000, 1)
    nn.init.zeros_(model.weight), nn.init.zeros_(model.bias)
    scaler = torch.amp.GradScaler("cpu", init_scale=1024.0)
    with torch.autocast("cpu", torch.float16):
        robust_backward(model, loss_fn, ones, ones, scaler=scaler)
    assert_close(flat_grad(model) / 1024, torch.tensor([-2.0, -2.0]), rtol=1e-3, atol=0)


def test_chunks_of_sequences_are_not_formed_in_float16():
    """Each factor fits float16, and their product does not."""
    model, x = nn.Linear(7, 9, bias=False), torch.full((24, 2, 7), 512.0)
    nn.init.zeros_(model.weight)
    with torch.autocast("cpu", torch.float16):
        robust_backward(model, lambda out, _: 256 * out.float().sum(), x, None, chunk_size=5)
    assert_close(model.weight.grad, torch.full((9, 7), 2 * 512 * 256.0))


@pytest.mark.parametrize("chunk_size", [None, 7])
@pytest.mark.parametrize("factored", [False, True])
def test_the_gentle_mean_knows_the_rounding_of_float32(factored, chunk_size):
    """Values that differ only in their last bit give no scale by which 3 would stand out."""
    rows = torch.ones(24, 1)
    rows[::2], rows[5] = 1 + 2**-23, 3
    model = nn.Linear(1, 1, bias=False) if factored else nn.Conv1d(1, 1, 1, bias=False)
    inputs = rows if factored else rows[:, None]
    robust_backward(model, lambda out, _: out, inputs, None, gentle=True, chunk_size=chunk_size)
    assert_close(model.weight.grad.sum(), rows.mean())


def test_gentle_training_learns_rare_words_and_withstands_wild_targets():
    def errors(backward):
        torch.manual_seed(0)
        effects, table = torch.randn(200), nn.Embedding(200, 1)
        dense, batches = nn.Linear(3, 1), torch.randn(150, 32, 3)
        optimizers = (
            torch.optim.SGD(table.parameters(), 8),
            torch.optim.SGD(dense.parameters(), 0.1),
        )
        for x in batches:
            words, y = torch.randint(200, (32,)), x.sum(1, keepdim=True) + torch.randn(32, 1) / 10
            y[0] = 1e6
            table.zero_grad(), dense.zero_grad()
            backward(table, MSE, words, effects[words, None]), backward(dense, MSE, x, y)
            for optimizer in optimizers:
                optimizer.step()
        return (table.weight[:, 0] - effects).abs().mean(), (dense.weight - 1).abs().max()

    gentle, default = errors(partial(robust_backward, gentle=True)), errors(robust_backward)
    plain = errors(lambda model, loss_fn, x, y: loss_fn(model(x), y).backward())
    assert max(*gentle, default[1], plain[0]) < 0.05
    assert min(default[0], plain[1]) > 0.5
