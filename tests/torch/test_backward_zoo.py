"""robust_backward against backward(), over a zoo of models and losses.

Where nothing is clipped, the two must agree in the loss, the gradients and the model's state.
"""

import copy
import dataclasses
import io
import warnings
from functools import partial

import numpy as np
import plain as by_definition
import pytest

import smoothmean as sm

torch = pytest.importorskip("torch")

from torch.utils.checkpoint import checkpoint  # noqa: E402

from smoothmean.torch import robust_backward  # noqa: E402
from smoothmean.torch._samples import forward, means  # noqa: E402

nn, F, assert_close = torch.nn, torch.nn.functional, torch.testing.assert_close
N, UNCLIPPED = 7, {"second_moment": 1e30}
MSE = nn.MSELoss()


@pytest.fixture(autouse=True)
def seeded_and_in_float64():
    torch.manual_seed(2019)
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(torch.float32)


class Net(nn.Module):
    """Runs `how(self, x)` on its parts. Tensors among them are buffers."""

    def __init__(self, how, **parts):
        super().__init__()
        self.how = how
        for name, part in parts.items():
            if type(part) is torch.Tensor:
                self.register_buffer(name, part)
            else:
                setattr(self, name, part)

    def forward(self, x):
        return self.how(self, x)


def two_layers(how, **parts):
    return Net(how, a=nn.Linear(3, 3), b=nn.Linear(3, 3), **parts)


def floats(*shape):
    return lambda: torch.randn(N, *shape)


def words(*shape, high=6):
    return lambda: torch.randint(high, (N, *shape))


def reassigns(net, x):
    hidden = net.a(x)
    output = net.b(hidden - net.mean)
    net.mean, net.steps = 0.9 * net.mean + 0.1 * hidden.detach().mean(0), net.steps + 1
    return output


def changes_in_place(net, x):
    output = net.b(net.a(x) - net.mean.clone())
    net.mean.data.add_(x.sum(0))
    return output


def counts_calls(net, x):
    net.steps += 1
    return net.b(net.a(x)) * net.steps.item()


def keeps_a_history(net, x):
    net.history.append(x.sum().detach())
    net.latest = x.abs().max()
    return net.b(net.a(x))


def reverses_its_gradient(net, x):
    hidden = net.a(x)
    if hidden.requires_grad:
        hidden.register_hook(torch.neg)
    return net.b(hidden)


def branches(net, x):
    return torch.stack([net.a(row) if row[0] > 0 else net.b(row) for row in x])


def experts(net, x, rate=0.0):
    output, chosen = torch.zeros_like(x), x[:, 0] > 0
    for expert, rows in [(net.a, chosen), (net.b, ~chosen)]:
        output[rows] = F.dropout(expert(x[rows]), rate)
    return output


def packed(net, x):
    lengths = 1 + (x[:, 0] > 0).sum(1)
    return net.rnn(nn.utils.rnn.pack_padded_sequence(x, lengths, True, False))[1][0][-1]


class Scale(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x, factor):
        ctx.save_for_backward(x, factor)
        return x * factor

    @staticmethod
    def backward(ctx, gradient):
        x, factor = ctx.saved_tensors
        return gradient * factor, (gradient * x).sum(0)


def tied(**settings):
    net = Net(lambda n, x: n.out(n.table(x).tanh()), out=nn.Linear(3, 6))
    net.table = nn.Embedding(6, 3, **settings)
    net.out.weight = net.table.weight
    return net


def recurrent(kind, **settings):
    return Net(lambda n, x: n.rnn(x)[0], rnn=kind(3, 3, batch_first=True, **settings))


def sequence_first(net, x):
    return net.b(net.a(x.transpose(0, 1)).tanh())


def encoder():
    return nn.TransformerEncoderLayer(4, 2, 5, dropout=0, batch_first=True)


def quietly(make):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # PyTorch has deprecated these, but people use them
        return make()


def partly_frozen():
    net = nn.Sequential(dense(), nn.Sequential(nn.Tanh(), dense().requires_grad_(False)), dense())
    net[2].weight.requires_grad_(False)
    return net


def hooked():
    net = nn.Sequential(dense(), dense())
    net[0].register_forward_hook(lambda layer, inputs, output: output.sin())
    return net


def stack(*makers):
    return lambda: nn.Sequential(*(make() for make in makers))


dense = partial(nn.Linear, 3, 3)
ROWS, SEQUENCES, WORDS = floats(3), floats(4, 3), words(4)
MODELS = {
    "dense": (stack(dense, partial(nn.ReLU, inplace=True), dense), ROWS),
    "dense, frozen": (partly_frozen, ROWS),
    "dense, with a hook": (hooked, ROWS),
    "dense on sequences": (stack(dense, partial(nn.ReLU, inplace=True), dense), SEQUENCES),
    "dense on short sequences": (stack(partial(nn.Linear, 5, 9), nn.Tanh), floats(2, 5)),
    "dense used twice": (lambda: two_layers(lambda n, x: n.a(n.b(n.a(x)).sin())), ROWS),
    "dense on a parameter": (lambda: two_layers(lambda n, x: x * n.a(n.b.bias)), ROWS),
    "dense on a constant": (lambda: two_layers(lambda n, x: n.b(x) * n.a(torch.ones(3))), ROWS),
    "weight also read": (lambda: two_layers(lambda n, x: n.b(n.a(x)) @ n.a.weight.T), ROWS),
    "inputs changed in place": (stack(partial(nn.LeakyReLU, inplace=True), dense), ROWS),
    "norms": (stack(dense, partial(nn.LayerNorm, 3), nn.PReLU, partial(nn.RMSNorm, 3)), ROWS),
    "conv1d": (lambda: nn.Conv1d(4, 6, 2, stride=2, padding=1, groups=2), SEQUENCES),
    "conv2d": (lambda: nn.Conv2d(2, 3, (2, 3), dilation=(2, 1), bias=False), floats(2, 5, 4)),
    "conv3d": (lambda: nn.Conv3d(1, 2, 2, padding=1, padding_mode="reflect"), floats(1, 3, 3, 3)),
    "conv, same": (lambda: nn.Conv1d(4, 2, 3, padding="same"), SEQUENCES),
    "conv, transposed": (lambda: nn.ConvTranspose1d(4, 2, 3), SEQUENCES),
    "conv on frames": (
        lambda: Net(lambda n, x: n.c(x.flatten(0, 1)), c=nn.Conv1d(2, 3, 2)),
        floats(3, 2, 4),
    ),
    "embedding": (lambda: nn.Embedding(9, 3), words()),
    "embedding, padded": (lambda: nn.Embedding(6, 3, padding_idx=-1), WORDS),
    "embedding, by frequency": (lambda: nn.Embedding(9, 3, scale_grad_by_freq=True), WORDS),
    "embedding, by frequency in a function": (
        lambda: two_layers(lambda n, x: F.embedding(x, n.a.weight, scale_grad_by_freq=True)),
        words(4, high=3),
    ),
    "embedding, renormed": (lambda: nn.Embedding(6, 3, max_norm=1), WORDS),
    "embedding, used twice": (
        lambda: Net(lambda n, x: n.e(x).sum(1) * n.e(x[:, 0]), e=nn.Embedding(6, 3)),
        WORDS,
    ),
    "embedding, tied": (tied, WORDS),
    "embedding, tied, by frequency": (partial(tied, scale_grad_by_freq=True), WORDS),
    "embedding bag": (lambda: nn.EmbeddingBag(6, 3), WORDS),
    "attention": (
        lambda: two_layers(lambda n, x: F.scaled_dot_product_attention(n.a(x), x, x)),
        floats(2, 4, 3),
    ),
    "GRU": (partial(recurrent, nn.GRU), SEQUENCES),
    "LSTM": (partial(recurrent, nn.LSTM, bidirectional=True), SEQUENCES),
    "RNN": (partial(recurrent, nn.RNN, num_layers=2), SEQUENCES),
    "GRU cell": (lambda: nn.GRUCell(3, 2), ROWS),
    "transformer": (encoder, floats(3, 4)),
    "transformer, eval": (lambda: encoder().eval(), floats(3, 4)),
    "squeeze to a number": (lambda: two_layers(lambda n, x: n.a(x)[:, :1].squeeze()), ROWS),
    "squeeze to a row": (lambda: two_layers(lambda n, x: n.a(x)[:, :2].squeeze()), ROWS),
    "sequence first": (lambda: two_layers(sequence_first), SEQUENCES),
    "flattened": (lambda: two_layers(lambda n, x: n.a(x).flatten(0, 1)), SEQUENCES),
    "interleaved": (lambda: two_layers(lambda n, x: sequence_first(n, x).flatten(0, 1)), SEQUENCES),
    "sgn": (lambda: two_layers(lambda n, x: n.b(torch.sgn(n.a(x)))), ROWS),
    "spectral_norm": (lambda: nn.utils.spectral_norm(dense()), ROWS),
    "parametrized spectral_norm": (lambda: nn.utils.parametrizations.spectral_norm(dense()), ROWS),
    "weight_norm": (lambda: quietly(lambda: nn.utils.weight_norm(dense())), ROWS),
    "parametrized weight_norm": (lambda: nn.utils.parametrizations.weight_norm(dense()), ROWS),
    "buffer reassigned": (
        lambda: two_layers(reassigns, mean=torch.ones(3), steps=torch.tensor(0)),
        ROWS,
    ),
    "buffer changed through data": (lambda: two_layers(changes_in_place, mean=torch.ones(3)), ROWS),
    "buffer that counts": (lambda: two_layers(counts_calls, steps=torch.tensor(0)), ROWS),
    "attributes": (lambda: two_layers(keeps_a_history, history=[]), ROWS),
    "gradient hook": (lambda: two_layers(reverses_its_gradient), ROWS),
    "experts": (lambda: two_layers(experts), ROWS),
    "packed sequences": (lambda: Net(packed, rnn=nn.LSTM(3, 3)), SEQUENCES),
    "branches": (lambda: two_layers(branches), ROWS),
    "checkpoint": (
        lambda: two_layers(lambda n, x: checkpoint(n.b, n.a(x), use_reentrant=False).sin()),
        ROWS,
    ),
    "autograd function": (lambda: two_layers(lambda n, x: Scale.apply(n.a(x), n.b.bias)), ROWS),
    "vmap": (lambda: two_layers(lambda n, x: torch.vmap(n.a, 1, 1)(x)), SEQUENCES),
    "TorchScript": (lambda: quietly(lambda: torch.jit.script(stack(dense, nn.Tanh)())), ROWS),
}


def twins(make):
    """Some of these models cannot be deep-copied."""
    with torch.random.fork_rng():
        reference = make()
    return make(), reference


def gradients(model):
    return {name: parameter.grad for name, parameter in model.named_parameters()}


def assert_same_step(model, reference, loss_of, x, y, **options):
    """`loss_of(model)` gives the loss function."""
    expected = loss_of(reference)(reference(x.clone()), y).mean()
    expected.backward()
    assert_close(robust_backward(model, loss_of(model), x, y, **UNCLIPPED, **options), expected)
    assert_close(gradients(model), gradients(reference), rtol=1e-9, atol=1e-11)
    assert_close(model.state_dict(), reference.state_dict())


@pytest.mark.parametrize("route", ["batch", "batch in chunks", "samples in chunks"])
@pytest.mark.parametrize("name", MODELS)
def test_models(name, route):
    make, draw = MODELS[name]
    model, reference = twins(make)
    parameters, shape = list(model.parameters()), make()(draw()).shape
    for _ in range(2):
        x, y, loss_fn = draw(), torch.randn(N), MSE
        if shape[0] == N and route != "samples in chunks":
            y = torch.randn(shape)
        else:
            loss_fn, y = lambda out, _: out.sin().mean(), None
        options = {"chunk_size": 3} if "chunks" in route else {}
        loss_on = "auto" if loss_fn is MSE or "samples" in route else "batch"
        assert_same_step(model, reference, lambda _: loss_fn, x, y, loss_on=loss_on, **options)  # noqa: B023
    assert list(map(id, model.parameters())) == list(map(id, parameters))
    assert_close(getattr(model, "history", []), getattr(reference, "history", []))
    stored = [v for m in model.modules() for v in vars(m).values() if torch.is_tensor(v)]
    torch.save([model.state_dict(), stored], io.BytesIO())
    assert_close(model(x.clone()), reference(x.clone()))


def gradients_alone(make, loss_fn, x, y=None):
    """For each parameter, the gradient that each sample has in a fresh model of its own."""
    rows = []
    for i, row in enumerate(x.split(1)):
        with torch.random.fork_rng():
            alone = make()
        loss_fn(alone(row.clone()), None if y is None else y[i : i + 1]).backward()
        rows.append([torch.zeros_like(p) if p.grad is None else p.grad for p in alone.parameters()])
    return [torch.stack(each).numpy() for each in zip(*rows, strict=True)]


# A sample alone cannot know the frequencies of the batch.
SEPARABLE = [name for name in MODELS if "frequency" not in name]


@pytest.mark.parametrize("name", SEPARABLE)
def test_each_sample_has_the_gradient_that_it_has_alone(name):
    make, draw = MODELS[name]
    x, loss_fn = draw(), lambda out, _: out.sin().mean()
    rows, model = gradients_alone(make, loss_fn, x), make()
    robust_backward(model, loss_fn, x, None)
    for parameter, each in zip(model.parameters(), rows, strict=True):
        got = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
        with warnings.catch_warnings(action="ignore", category=sm.ClippingWarning):
            np.testing.assert_allclose(got, sm.mean(each, 0), 1e-9, 1e-12)


@pytest.mark.parametrize("name", SEPARABLE)
def test_the_gentle_mean_of_every_layer(monkeypatch, name):
    make, draw = MODELS[name]
    x, weights, loss_fn = draw(), torch.ones(N), lambda out, w: (w * out.sin().mean()).sum()
    weights[2] = 1e4
    expected = [
        np.reshape([by_definition.gentle(c).value for c in rows.reshape(N, -1).T], rows.shape[1:])
        for rows in gradients_alone(make, loss_fn, x, weights)
    ]
    for route in ("whole", "chunks", "device"):
        if route == "device":
            monkeypatch.setattr(means, "_is_on_host", lambda _: False)
        with torch.random.fork_rng():
            model = make()
        options = {"chunk_size": 3 if route == "chunks" else None, "loss_on": "sample"}
        robust_backward(model, loss_fn, x, weights, gentle=True, **options)
        for parameter, each in zip(model.parameters(), expected, strict=True):
            got = torch.zeros_like(parameter) if parameter.grad is None else parameter.grad
            np.testing.assert_allclose(got, each, 1e-8, 1e-11, err_msg=route)


@pytest.mark.parametrize(
    "name",
    [
        name
        for name in MODELS
        if name.startswith(("att", "dense", "conv", "transf", "sq", "norms", "weight"))
    ],
)
def test_common_layers_need_no_loop_over_samples(monkeypatch, name):
    monkeypatch.setattr(forward.OneByOne, "run", None)
    make, draw = MODELS[name]
    assert robust_backward(make(), lambda out, _: out.sin().mean(), draw(), None).isfinite()


class Smoothed(nn.CrossEntropyLoss):
    def forward(self, out, y):
        return super().forward(out / 2, y)


def contrastive(out, _):
    return F.cross_entropy(out[..., 0] @ out[..., 1].T, torch.arange(len(out)))


def padded():
    classes = torch.randint(3, (N, 4))
    classes[0], classes[1, 1:], classes[5, 2:] = -100, -100, -100
    return classes


def penalized(model):
    held = list(model.parameters())
    return lambda out, y: MSE(out, y) + sum(p.square().sum() for p in held)


def weights():
    return torch.tensor([0.1, 1.0, 5.0])


def always(make):
    return lambda _: make()


LIKE_OUTPUTS, CLASSES = floats(3, 4), words(4, high=3)
# The loss of a model, its targets, and whether it must be told to see the batch.
LOSSES = {
    "padding": (always(nn.CrossEntropyLoss), padded, False),
    "class weights": (always(lambda: nn.CrossEntropyLoss(weights())), padded, False),
    "subclass": (always(lambda: Smoothed(weights(), label_smoothing=0.1)), CLASSES, False),
    "NLL": (always(lambda: nn.NLLLoss(weights(), ignore_index=1)), CLASSES, False),
    "sum": (always(lambda: nn.HuberLoss(reduction="sum")), LIKE_OUTPUTS, False),
    "none": (always(lambda: nn.CrossEntropyLoss(reduction="none")), padded, False),
    "batchmean": (
        always(lambda: nn.KLDivLoss(reduction="batchmean", log_target=True)),
        LIKE_OUTPUTS,
        False,
    ),
    "row weights": (
        always(lambda: nn.BCEWithLogitsLoss(torch.arange(N)[:, None, None])),
        LIKE_OUTPUTS,
        False,
    ),
    "penalty": (penalized, LIKE_OUTPUTS, False),
    "penalty on the batch": (penalized, LIKE_OUTPUTS, True),
    "padding in a function": (always(lambda: F.cross_entropy), padded, True),
    "contrastive": (always(lambda: contrastive), CLASSES, True),
    "root": (always(lambda: lambda out, y: MSE(out, y).sqrt()), LIKE_OUTPUTS, True),
}


@pytest.mark.parametrize("chunk_size", [None, 1, 3])
@pytest.mark.parametrize("name", LOSSES)
def test_losses(name, chunk_size):
    loss_of, draw, on_batch = LOSSES[name]
    model, reference = twins(stack(partial(nn.Conv1d, 2, 3, 1), nn.Tanh, partial(nn.Linear, 4, 4)))
    options = {"chunk_size": chunk_size, "loss_on": "batch" if on_batch else "auto"}
    assert_same_step(model, reference, loss_of, torch.randn(N, 2, 4), draw(), **options)


def test_padded_targets_count_by_the_word():
    model, y = nn.Conv1d(1, 2, 1), torch.tensor([[0, 0, 0, 0], [1, -100, -100, -100]])
    for parameter in model.parameters():
        nn.init.zeros_(parameter)
    robust_backward(model, nn.CrossEntropyLoss(), torch.ones(2, 1, 4), y, **UNCLIPPED)
    assert_close(model.bias.grad, torch.tensor([-0.3, 0.3]))


@pytest.mark.parametrize("chunk_size", [None, 1, 3])
@pytest.mark.parametrize("name", ["padding in a function", "contrastive", "root"])
def test_a_function_that_needs_the_batch_gets_a_warning(name, chunk_size):
    loss_of, draw, _ = LOSSES[name]
    model, x, y = nn.Conv1d(2, 3, 1), torch.randn(N, 2, 4), draw()
    quiet = copy.deepcopy(model)
    with pytest.warns(RuntimeWarning, match='loss_on="batch"') as caught:
        robust_backward(model, loss_of(model), x, y, chunk_size=chunk_size)
    assert [warning.filename for warning in caught] == [__file__]
    robust_backward(quiet, loss_of(quiet), x, y, chunk_size=chunk_size, loss_on="sample")
    assert_close(gradients(model), gradients(quiet), equal_nan=True)


def test_a_model_that_returns_its_own_loss_gets_the_warning_too():
    model = two_layers(lambda n, x: {"loss": n.a(x).square().mean().sqrt()})
    with pytest.warns(RuntimeWarning, match="loss_on"):
        robust_backward(model, lambda out, _: out["loss"], ROWS(), None)


@pytest.mark.parametrize(
    "loss_fn",
    [
        lambda out, y: (out - y).square().sum(),
        lambda out, y: (out.view(3) - y.view(3)).square().sum(),
    ],
    ids=["a sum", "for one sample only"],
)
def test_a_function_keeps_its_batch_of_one_with_no_warning(loss_fn):
    (model, reference), x, y = twins(dense), ROWS(), ROWS()
    robust_backward(model, loss_fn, x, y, **UNCLIPPED)
    ((reference(x) - y).square().sum() / N).backward()
    assert_close(gradients(model), gradients(reference))


def test_a_sum_is_n_times_the_mean_at_the_same_scale():
    (summed, averaged), x, y = twins(partial(nn.Linear, 3, 1)), ROWS(), floats(1)()
    robust_backward(summed, nn.MSELoss(reduction="sum"), x, y, second_moment=0.5)
    robust_backward(averaged, MSE, x, y, second_moment=0.5)
    assert_close(summed.weight.grad, N * averaged.weight.grad)


@dataclasses.dataclass
class Boxed:
    value: torch.Tensor


class OnBoxed(nn.MSELoss):
    def forward(self, out, y):
        return super().forward(out.value, y)


def several(net, x):
    return {"mean": net.a(x), "more": (net.b.bias.exp(), None, x.argmax(1), net.b(x).sum())}


@pytest.mark.parametrize(
    ("how", "loss_fn", "loss_on"),
    [
        (several, lambda out, y: ((out["mean"] - y) * out["more"][0]).std(), "batch"),
        (lambda n, x: Boxed(n.a(x)), OnBoxed(), "auto"),
        (lambda n, x: torch.fft.fft(n.a(x)), lambda out, y: (out - y).abs().std(), "batch"),
        (
            lambda n, x: torch.distributions.Normal(n.a(x), 1),
            lambda out, y: -out.log_prob(y),
            "auto",
        ),
    ],
    ids=["nested", "dataclass", "complex", "distribution"],
)
def test_other_outputs(how, loss_fn, loss_on):
    model, reference = twins(partial(two_layers, how))
    assert_same_step(model, reference, lambda _: loss_fn, ROWS(), ROWS(), loss_on=loss_on)


def test_a_compiled_model():
    model, reference = twins(dense)
    compiled, x, y = torch.compile(model, backend="eager"), ROWS(), ROWS()
    robust_backward(compiled, MSE, x, y, **UNCLIPPED)
    MSE(reference(x), y).backward()
    assert_close(gradients(model), gradients(reference))


@pytest.mark.parametrize("chunk_size", [None, 3])
def test_the_loss_and_the_gradient_share_their_dropout_masks(chunk_size):
    model = nn.Sequential(nn.Dropout(0.5), nn.Linear(3, 3, bias=False))
    options = {"chunk_size": chunk_size, "loss_on": "batch", **UNCLIPPED}
    losses = set()
    for _ in range(3):
        model.zero_grad()
        loss = robust_backward(model, lambda out, _: out.norm(), torch.ones(N, 3), None, **options)
        # The loss is homogeneous of degree 1 in the weight.
        assert_close((model[1].weight * model[1].weight.grad).sum(), loss)
        losses.add(float(loss))
    assert len(losses) == 3


@pytest.mark.parametrize("loss_fn", [MSE, F.mse_loss], ids=["batch", "samples"])
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_autocast(dtype, loss_fn):
    torch.set_default_dtype(torch.float32)
    layers = partial(nn.Conv1d, 4, 1, 1), nn.Flatten, partial(nn.Linear, 3, 8)
    model, reference = twins(stack(*layers, partial(nn.LayerNorm, 8), partial(nn.Linear, 8, 1)))
    x, y = torch.randn(128, 4, 3), torch.randn(128, 1)
    y[0] = 1e5
    with torch.autocast("cpu", dtype):
        loss = loss_fn(reference(x), y)
        robust_backward(model, loss_fn, x, y, **UNCLIPPED)
    loss.backward()
    for got, expected in zip(gradients(model).values(), gradients(reference).values(), strict=True):
        assert expected.isfinite().all()
        assert_close(got, expected, rtol=0, atol=8 * torch.finfo(dtype).eps * expected.abs().max())
    model.zero_grad()
    with torch.autocast("cpu", dtype):
        robust_backward(model, loss_fn, x, y)
    assert max(gradient.abs().max() for gradient in gradients(model).values()) < 5


def stores(net, x):
    net.extra = net.b(x).square().mean()
    return net.a(x)


def stores_by_branches(net, x):
    return stores(net, x) * (1 if x.sum() > -1e9 else 2)


def with_own_generator(net, x):
    return net.a(x) * torch.rand((), generator=net.generator).item()


def plain(_):
    return MSE


def with_extra(model):
    return lambda out, y: MSE(out, y) + model.extra


ON_BATCH = {"loss_on": "batch"}
REFUSED = {
    "centered": (lambda n, x: n.a(x - x.mean(0)), plain, {}, "depends on the rest of the batch"),
    "centered, with dropout": (
        lambda n, x: n.a(F.dropout(x, 0.1) - x.mean(0)),
        plain,
        {},
        "depends on the rest",
    ),
    "a recurrence over the samples": (lambda n, x: n.a(x).cumsum(0), plain, {}, "on the rest"),
    "over the largest": (lambda n, x: n.a(x / x.max()), plain, {}, "depends on the rest"),
    "over the least": (lambda n, x: n.a(x / x.min()), plain, {}, "depends on the rest"),
    "by position": (lambda n, x: n.a(x) + torch.arange(len(x))[:, None], plain, {}, "on the rest"),
    "a bag by frequency": (
        lambda n, x: F.embedding_bag((x > 0).long(), n.a.weight, scale_grad_by_freq=True),
        plain,
        {},
        "by frequency",
    ),
    "divided by n": (lambda n, x: n.a(x) / len(x), plain, {}, "depends on the rest"),
    "functional batch norm": (
        lambda n, x: F.batch_norm(n.a(x), n.mean, n.mean + 1, training=True),
        plain,
        {},
        "fails on a batch of one sample",
    ),
    "reentrant checkpoint": (
        lambda n, x: checkpoint(n.b, n.a(x), use_reentrant=True),
        plain,
        {},
        "use_reentrant",
    ),
    "pairs": (
        lambda n, x: n.a(x) @ n.b(x).T,
        always(lambda: lambda out, _: F.cross_entropy(out, torch.arange(N))),
        ON_BATCH,
        "a row for each sample",
    ),
    "pooled": (
        lambda n, x: n.a(x).sum(),
        always(lambda: lambda out, _: out),
        ON_BATCH,
        "a row for",
    ),
    "stored": (stores, with_extra, ON_BATCH, "neither a parameter nor an output"),
    "stored in a loop": (stores_by_branches, with_extra, ON_BATCH, "neither a parameter"),
    "opaque": (lambda n, x: Boxed(n.a(x)), always(OnBoxed), ON_BATCH, "tuples and dicts"),
    "own generator": (with_own_generator, plain, {"chunk_size": 3}, "do not repeat"),
}


@pytest.mark.parametrize("name", REFUSED)
def test_a_refusal_names_the_cause_and_leaves_the_model(name):
    how, loss_of, options, cause = REFUSED[name]

    def counted(net, x):
        net.calls += 1
        net.steps += 1
        return how(net, x)

    state = {"mean": torch.zeros(3), "steps": torch.tensor(0), "generator": torch.Generator()}
    model = two_layers(counted, calls=0, **state)
    before, attributes = copy.deepcopy(model.state_dict()), dict(vars(model))
    with pytest.raises(ValueError, match=rf"(?s){cause}.*smoothmean\.torch\.robustify"):
        robust_backward(model, loss_of(model), ROWS(), ROWS(), **options)
    assert_close(model.state_dict(), before)
    assert vars(model) == attributes
    assert all(type(p) is nn.Parameter and p.grad is None for p in model.parameters())


def test_equal_rows_do_not_hide_a_dependence_on_the_batch():
    x = ROWS()
    x[-2:] = x[0]
    with pytest.raises(ValueError, match="depends on the rest of the batch"):
        robust_backward(two_layers(lambda n, x: n.a(x - x.mean(0))), MSE, x, ROWS())


@pytest.mark.parametrize(
    ("make", "draw"),
    [
        (lambda: two_layers(partial(experts, rate=0.5)), ROWS),
        (lambda: Net(packed, rnn=nn.LSTM(3, 3, 2, dropout=0.5)), SEQUENCES),
    ],
    ids=["experts", "packed sequences"],
)
def test_dropout_that_shifts_with_other_samples_is_not_taken_for_a_dependence(make, draw):
    for _ in range(6):
        assert robust_backward(make(), MSE, draw(), ROWS()).isfinite()


def test_a_generator_of_its_own_is_not_taken_for_the_rest_of_the_batch():
    model = two_layers(with_own_generator, generator=torch.Generator())
    assert robust_backward(model, MSE, ROWS(), ROWS()).isfinite()


def test_a_fault_of_the_model_or_the_loss_is_raised_as_it_is():
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        robust_backward(nn.Linear(4, 3), MSE, ROWS(), ROWS())
    with pytest.raises(IndexError, match="out of bounds"):
        robust_backward(dense(), nn.CrossEntropyLoss(), ROWS(), torch.full((N,), 5))
