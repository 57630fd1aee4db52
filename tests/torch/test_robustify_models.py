"""robustify on many kinds of model: exact on clean rows, and firm with a wild one."""

import copy
import warnings
from typing import NamedTuple

import pytest

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402
from torch.nn import functional as F  # noqa: E402
from torch.nn.utils import parametrizations, rnn  # noqa: E402
from torch.utils._pytree import tree_leaves  # noqa: E402

from smoothmean.torch import robustify  # noqa: E402

N, T, D = 24, 5, 8
WILD = 7


class Wired(nn.Module):
    """The given parts, used as `wiring(self, x)` says."""

    def __init__(self, wiring, **parts):
        super().__init__()
        self.wiring = wiring
        for name, part in parts.items():
            setattr(self, name, part)

    def forward(self, x):
        return self.wiring(self, x)


class Gate(nn.Module):
    """Owns a parameter, and takes a mask that must not be mistaken for its input."""

    def __init__(self, pack):
        super().__init__()
        self.gain, self.pack = nn.Parameter(torch.ones(D)), pack

    def forward(self, x, mask=None):
        return self.pack(x * self.gain if mask is None else (x * self.gain + mask).softmax(1))


class Pair(NamedTuple):
    first: torch.Tensor
    second: torch.Tensor


class Case(NamedTuple):
    build: object  # gives a model whose output has the samples first
    shape: tuple = (D,)
    tokens: bool = False
    batch_dim: int = 0
    rows_are_samples: bool = True


def mlp(*middle):
    return nn.Sequential(nn.Linear(D, D), *middle, nn.Linear(D, D))


def tied():
    model = nn.Sequential(nn.Embedding(11, D), nn.Tanh(), nn.Linear(D, 11))
    model[2].weight = model[0].weight
    return model


def packed(self, x):
    lengths = torch.arange(len(x)) % 2 + T - 1
    output, state = self.gru(rnn.pack_padded_sequence(x, lengths, True, enforce_sorted=False))
    return rnn.pad_packed_sequence(output, True)[0].mean(1) + state[0]


def unrolled(self, x):
    state = None
    for step in x.unbind(1):
        state = self.cell(step, state)
    return state[0]


def encoder(**options):
    return nn.TransformerEncoderLayer(D, 2, 16, **options)


def attend(self, x):
    x = x.transpose(0, 1)
    output, weights = self.attention(value=x, key=x, query=x[:2])
    return torch.cat([output.transpose(0, 1), weights], 2)


def gated(pack):
    def wiring(self, x):
        tensors = [leaf for leaf in tree_leaves(self.gate(x)) if torch.is_tensor(leaf)]
        return torch.cat(tensors, 1)

    return lambda: Wired(wiring, gate=Gate(pack))


def masked(self, x):
    mask = torch.zeros_like(x)
    mask[0, 0] = torch.finfo().min
    return self.gate(mask=mask, x=x)


def old_weight_norm():
    with warnings.catch_warnings(action="ignore", category=FutureWarning):
        return nn.utils.weight_norm(nn.Linear(D, D))


CASES = {
    "dense": Case(lambda: mlp(nn.GELU(), nn.Dropout(0.1))),
    "in place": Case(lambda: mlp(nn.ReLU(inplace=True))),
    "in place on a view": Case(
        lambda: nn.Sequential(nn.Linear(D, D), nn.ELU(inplace=True)), (T, D)
    ),
    "conv1d": Case(lambda: nn.Sequential(nn.Conv1d(T, 4, 3), nn.PReLU(4)), (T, D)),
    "conv2d": Case(
        lambda: nn.Sequential(
            nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.ReLU(True), nn.ConvTranspose2d(4, 2, 2)
        ),
        (2, 6, 6),
    ),
    "channels last": Case(
        lambda: nn.Sequential(nn.Conv2d(2, 4, 3), nn.GroupNorm(2, 4)).to(
            memory_format=torch.channels_last
        ),
        (2, 6, 6),
    ),
    "conv3d": Case(
        lambda: nn.Sequential(nn.Conv3d(1, 2, 2), nn.InstanceNorm3d(2, affine=True)), (1, 4, 4, 4)
    ),
    "norms": Case(lambda: mlp(nn.BatchNorm1d(D), nn.LayerNorm(D), nn.RMSNorm(D))),
    "embedding": Case(lambda: nn.Embedding(11, D, padding_idx=0), (T,), tokens=True),
    "sparse embedding": Case(lambda: nn.Embedding(11, D, sparse=True), (T,), tokens=True),
    "embedding bag": Case(lambda: nn.EmbeddingBag(11, D), (T,), tokens=True),
    "tied": Case(tied, (T,), tokens=True),
    "called twice": Case(lambda: Wired(lambda m, x: m.f(m.f(x).tanh()), f=nn.Linear(D, D))),
    "bilinear": Case(lambda: Wired(lambda m, x: m.f(x, x.cos()), f=nn.Bilinear(D, D, D))),
    "transformer": Case(lambda: nn.TransformerEncoder(encoder(batch_first=True), 2), (T, D)),
    "sequence first": Case(
        lambda: Wired(lambda m, x: m.head(m.f(x.transpose(0, 1))[0]), f=encoder(), head=mlp()),
        (T, D),
        batch_dim=1,
    ),
    "attention": Case(lambda: Wired(attend, attention=nn.MultiheadAttention(D, 2)), (T, D)),
    "lstm": Case(
        lambda: Wired(lambda m, x: m.f(x)[0], f=nn.LSTM(D, D, 2, batch_first=True)), (T, D)
    ),
    "last state": Case(
        lambda: Wired(
            lambda m, x: m.f(x.transpose(0, 1))[1].sum(0), f=nn.GRU(D, D, bidirectional=True)
        ),
        (T, D),
    ),
    "packed": Case(lambda: Wired(packed, gru=nn.GRU(D, D)), (T, D), rows_are_samples=False),
    "cell": Case(lambda: Wired(unrolled, cell=nn.LSTMCell(D, D)), (T, D)),
    "tuple": Case(gated(lambda y: (y, None, y.sin()))),
    "named tuple": Case(gated(lambda y: Pair(y, y.detach()))),
    "dict": Case(gated(lambda y: {"y": y, "more": [y.tanh(), "text"]})),
    "keywords": Case(lambda: Wired(masked, gate=Gate(lambda y: y))),
    "parameter list": Case(
        lambda: Wired(lambda m, x: x @ m.weights[0], weights=nn.ParameterList([torch.eye(D)]))
    ),
    "class token": Case(
        lambda: Wired(lambda m, x: m.f(x + m.token), f=mlp(), token=nn.Parameter(torch.ones(D)))
    ),
    "parametrized": Case(lambda: mlp(parametrizations.spectral_norm(nn.Linear(D, D)))),
    "weight norm": Case(old_weight_norm),
    "lazy": Case(lambda: nn.LazyLinear(D)),
    "complex": Case(
        lambda: Wired(lambda m, x: m.f(x + 1j).conj().imag, f=nn.Linear(D, D, dtype=torch.cfloat))
    ),
    "flattened tokens": Case(
        lambda: Wired(lambda m, x: m.f(x.flatten(0, 1)).view(x.shape), f=mlp()),
        (2, D),
        rows_are_samples=False,
    ),
    "position table": Case(
        lambda: Wired(
            lambda m, x: m.f(x + m.positions(torch.arange(T)) + m.kind(torch.tensor([[0]]))),
            f=mlp(),
            positions=nn.Embedding(T, D),
            kind=nn.Embedding(1, D),
        ),
        (T, D),
        rows_are_samples=False,
    ),
}


def twins(build):
    for _ in range(2):
        torch.manual_seed(0)
        yield build()


def draw(case):
    return torch.randint(1, 11, (N, *case.shape)) if case.tokens else torch.randn(N, *case.shape)


def gradient(model):
    return torch.cat([parameter.grad.to_dense().flatten() for parameter in model.parameters()])


def backward(model, x, wild=1.0):
    """Under a squared loss with noisy targets, one of which is `wild` times too large."""
    model.zero_grad()
    torch.manual_seed(int(x.abs().sum()))  # for dropout
    output = model(x)
    targets = 3 * torch.randn(output.shape)
    targets[WILD] *= wild
    F.mse_loss(output, targets).backward()
    return gradient(model)


@pytest.mark.parametrize("case", CASES.values(), ids=CASES)
def test_clean_gradients_are_identical_and_a_wild_row_is_clipped(case):
    plain, model = twins(case.build)
    guard = robustify(model, batch_dim=case.batch_dim, delta=0.1)
    for x in [draw(case) for _ in range(4)]:
        clean = backward(plain, x)
        assert torch.equal(backward(model, x), clean)
        assert all((factors == 1).all() for factors in guard.factors.values())

    assert backward(plain, x, 1e8).norm() > 1e4 * clean.norm()
    assert backward(model, x, 1e8).norm() < 4 * clean.norm()
    if case.rows_are_samples:
        assert {factors.shape for factors in guard.factors.values()} == {(N,)}
    assert guard.sample_factors.shape == (N,)
    assert guard.sample_factors.argmin() == WILD
    assert guard.sample_factors[WILD] < 1e-5


def test_each_layer_gets_the_product_of_the_factors_after_it():
    plain, model = twins(lambda: mlp(nn.Tanh()).double())
    guard = robustify(model)
    x, y = torch.randn(2, N, D, dtype=torch.float64)
    x[1], y[2] = 1e6 * x[1], 1e5
    model[0].weight.data[:, 0] = plain[0].weight.data[:, 0] = 0
    x[1, 1:] = 0  # a wild input that saturates nothing, so that only the first layer sees it
    F.mse_loss(model(x), y).backward()
    first, last = guard.factors["0"], guard.factors["2"]
    assert first[1] < 1 and last[2] < 1
    for index, weights in [(0, first * last), (2, last)]:
        loss = (weights[:, None] * (plain(x) - y) ** 2).mean()
        (expected,) = torch.autograd.grad(loss, plain[index].weight)
        torch.testing.assert_close(model[index].weight.grad, expected)


@pytest.mark.parametrize("name", ["dense", "conv1d", "attention", "lstm", "keywords", "bilinear"])
def test_a_wild_input_is_found(name):
    case = CASES[name]
    torch.manual_seed(0)
    model, x = case.build(), draw(case)
    guard = robustify(model)
    x[3] *= 1e3
    x[3].view(-1)[1] = x[3].max()  # a tie keeps a softmax from saturating
    backward(model, x)
    assert torch.stack(list(guard.factors.values())).prod(0).argmin() == 3


@pytest.mark.parametrize(
    ("layer", "shape"), [(nn.Linear(D, D), (D,)), (nn.Conv1d(T, 6, 3), (T, D))], ids=["1", "2"]
)
def test_an_unbatched_sample_is_one_row(layer, shape):
    with robustify(layer) as guard:
        layer(torch.randn(shape)).sum().backward()
    assert guard.factors[""].tolist() == [1]


def test_empty_batches_and_sparse_inputs():
    plain, model = twins(mlp)
    robustify(model)
    for x in (torch.empty(0, D), torch.empty(3, 0, D), torch.eye(D).to_sparse()):
        for each in (plain, model):
            each(x).sum().backward()
        assert torch.equal(gradient(model), gradient(plain))


def padded(output):
    targets = torch.arange(N * T).view(N, T) % D
    targets[::2, 3:] = targets[0] = -100
    return F.cross_entropy(output.mT, targets)


def contrastive(output):
    left, right = F.normalize(output[:, :2], dim=2).unbind(1)
    return F.cross_entropy(left @ right.T, torch.arange(N))


@pytest.mark.parametrize("loss", [padded, contrastive])
def test_any_loss(loss):
    plain, model = twins(lambda: mlp(nn.Tanh()))
    robustify(model)
    for x in torch.randn(8, N, T, D):
        for each in (plain, model):
            loss(each(x)).backward()
    assert torch.equal(gradient(model), gradient(plain))


@pytest.mark.parametrize("family", ["GPT2", "Llama", "Bert"])
def test_hugging_face(family):
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 16, "num_hidden_layers": 2, "num_attention_heads": 2}
    tokens = {"vocab_size": 30, "bos_token_id": 1, "eos_token_id": 2}
    config = getattr(transformers, f"{family}Config")(**sizes, **tokens, intermediate_size=32)
    auto = transformers.AutoModelForMaskedLM if family == "Bert" else None
    plain, model = twins(lambda: (auto or transformers.AutoModelForCausalLM).from_config(config))
    guard = robustify(model, delta=0.1)
    ids, mask = torch.randint(3, 30, (N, T + 3)), torch.ones(N, T + 3, dtype=torch.long)
    mask[::2, -2:] = 0

    def step(each, wild=1.0):
        each.zero_grad()
        torch.manual_seed(1)
        output = each(input_ids=ids, attention_mask=mask, labels=ids.where(mask == 1, -100))
        weights = torch.ones(N, 1, 1).index_fill(0, torch.tensor(WILD), wild)
        output.logits.register_hook(lambda gradient: gradient * weights)
        output.loss.backward()
        return gradient(each)

    clean = step(plain)
    assert torch.equal(step(model), clean)
    assert step(model, 1e8).norm() < 4 * clean.norm()
    assert guard.sample_factors.shape == (N,)
    assert guard.sample_factors.argmin() == WILD
    owners = {name for name, part in model.named_modules() if list(part.parameters(False))}
    assert owners == set(guard.factors)
    # Later versions renamed it.
    (
        getattr(model, "activation_checkpointing_enable", None)
        or model.gradient_checkpointing_enable
    )()
    model.config.use_cache = False
    torch.testing.assert_close(step(model), clean)
    assert copy.deepcopy(model).state_dict().keys() == plain.state_dict().keys()


def scripted():
    with warnings.catch_warnings(action="ignore"):
        return nn.Sequential(torch.jit.script(nn.Linear(D, D)), nn.Linear(D, 1))


UNCOVERED = {
    "never called": (
        lambda: Wired(lambda m, x: F.linear(x, m.f.weight, m.f.bias), f=nn.Linear(D, D)),
        "'f'.*without calling it",
    ),
    "tied by hand": (
        lambda: Wired(lambda m, x: m.g(m.f(x)) @ m.f.weight, f=nn.Linear(D, D), g=mlp()),
        "'f'.*without calling it",
    ),
    "scalar output": (lambda: nn.Sequential(Gate(torch.sum)), "'0'.*compute the loss itself"),
    "loss beside the rows": (
        lambda: Wired(lambda m, x: m.f(x)[0], f=Gate(lambda y: (y.sum(), y))),
        "'f'.*compute the loss itself",
    ),
    "scripted": (scripted, "'0'.*scripted"),
    "eval mode": (lambda: mlp(nn.BatchNorm1d(D).eval()), r"'1'.*eval\(\) mode"),
}


def test_an_uncovered_parameter_of_the_model_itself_is_named():
    """A policy of stable-baselines3 is trained like this, through another method than forward."""
    model = Wired(lambda m, x: m.actor(x), actor=nn.Linear(D, 1))
    model.log_std = nn.Parameter(torch.zeros(1))
    guard = robustify(model)
    with pytest.warns(RuntimeWarning, match="cover the parameter 'log_std': .*outside") as caught:
        (model.actor(torch.randn(N, D)) * model.log_std.exp()).sum().backward()
    assert len(caught) == 1
    assert guard.report().unguarded == ["log_std"]


@pytest.mark.parametrize(("build", "message"), UNCOVERED.values(), ids=UNCOVERED)
def test_an_uncovered_layer_is_named_once(build, message):
    model = build()
    robustify(model)
    with pytest.warns(RuntimeWarning, match=message) as caught:
        for _ in range(3):
            model(torch.randn(N, D)).sum().backward()
    assert len(caught) == 1


def test_a_penalty_on_the_weights_is_exact_and_draws_no_warning():
    plain, model = twins(mlp)
    robustify(model)
    x = torch.randn(N, D)
    for each in (plain, model):
        (each(x).mean() + sum(weight.square().sum() for weight in each.parameters())).backward()
    assert torch.equal(gradient(model), gradient(plain))


def test_frozen_layers_are_guarded_once_they_are_trained():
    model = mlp()
    model[1].requires_grad_(False)
    guard = robustify(model)
    assert not model[1].weight.requires_grad
    model(torch.randn(N, D)).sum().backward()
    assert list(guard.factors) == ["0"]
    model.requires_grad_(True)
    model(torch.randn(N, D)).sum().backward()
    assert list(guard.factors) == ["0", "1"]
