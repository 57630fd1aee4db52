"""Watching, pausing, saving and resuming a guard."""

import copy
import io
from pathlib import Path

import pytest

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402
from torch.nn.functional import mse_loss  # noqa: E402

from smoothmean.torch import robustify  # noqa: E402

N, D = 32, 8


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(D, 16), nn.LayerNorm(16), nn.ReLU(), nn.Linear(16, 1))


def train(model, steps):
    """Each step's gradient, under noise so heavy that many rows are clipped."""
    gradients = []
    for step in steps:
        torch.manual_seed(step)
        model.zero_grad()
        mse_loss(model(torch.randn(N, D)), torch.empty(N, 1).cauchy_()).backward()
        gradients.append(torch.cat([each.grad.flatten() for each in model.parameters()]))
    return torch.stack(gradients)


def test_sample_factors_are_what_each_sample_kept():
    model = network()
    guard = robustify(model)
    assert guard.sample_factors.shape == (0,)
    train(model, range(20))
    x, y = torch.randn(N, D), torch.randn(N, 1)
    x[2], y[5] = 1e4 * x[2], 1e6
    slopes = []
    for each in (network(), model):
        mse_loss(each(inputs := x.clone().requires_grad_()), y).backward()
        slopes.append(inputs.grad.norm(dim=1))
    torch.testing.assert_close(guard.sample_factors, slopes[1] / slopes[0], rtol=1e-3, atol=0)
    assert guard.sample_factors[5] < 1e-3


def test_the_report_counts_rows_and_gradient():
    model = nn.Sequential(nn.LayerNorm(D), nn.Linear(D, 1).requires_grad_(False))
    guard, clipped, kept = robustify(model), [], []
    for _ in range(40):
        weights = torch.empty(N, 1).cauchy_()
        (model(torch.randn(N, D)) * weights).sum().backward()
        clipped += (guard.factors["0"] < 1).tolist()
        kept.append(float(guard.factors["0"] @ weights.abs()[:, 0] / weights.abs().sum()))
    report = guard.report()
    assert list(report.layers) == ["0"]
    assert report.layers["0"] == pytest.approx((40 * N, sum(clipped) / 40 / N, sum(kept) / 40))
    assert 0 < report.layers["0"].clipped < 0.1
    assert str(report).splitlines()[1].split()[:2] == ["0", "1,280"]
    assert str(report).endswith("not guarded: none")


def test_the_report_names_what_is_not_guarded():
    model = nn.Sequential(nn.Linear(D, D), *[nn.BatchNorm1d(D).eval() for _ in range(53)])
    guard = robustify(model)
    with pytest.warns(RuntimeWarning, match="'1', '2', '3' and 50 more") as caught:
        model(torch.randn(N, D)).sum().backward()
    assert len(caught) == 1
    assert guard.report().unguarded == [name for name, _ in model.named_parameters()][2:]


def test_watching_changes_nothing():
    model, twin = network(), network()
    guard, _ = robustify(model), robustify(twin)
    for step in range(40):
        assert torch.equal(train(model, [step]), train(twin, [step]))
        guard.report(), guard.state_dict(), guard.sample_factors


def test_paused_passes_are_exact_and_are_not_remembered():
    model, twin = network(), network()
    guard, _ = robustify(model), robustify(twin)
    train(model, range(10)), train(twin, range(10))
    with guard.paused():
        with guard.paused():
            pass
        assert torch.equal(train(model, range(50, 90)), train(network(), range(50, 90)))
    with pytest.raises(KeyError), guard.paused():
        raise KeyError
    assert torch.equal(train(model, range(10, 40)), train(twin, range(10, 40)))


def test_a_pass_is_exact_if_either_half_is_paused():
    model, x = network(), torch.randn(N, D)
    y = torch.zeros(N, 1).index_fill(0, torch.tensor(3), 1e9)
    guard, outside = robustify(model), mse_loss(model(x), y)
    with guard.paused():
        inside = mse_loss(model(x), y)
        assert torch.autograd.grad(outside, model[3].bias)[0].abs() > 1e7
    assert torch.autograd.grad(inside, model[3].bias)[0].abs() > 1e7


@pytest.mark.parametrize("stop", [0, 1, 7, 64, 75])
def test_a_resumed_run_equals_an_unbroken_one(stop):
    model, resumed, fresh = network(), network(), network()
    guard, file = robustify(model, memory=600), io.BytesIO()
    if stop:
        train(model, range(stop))
    state = guard.state_dict()
    later = range(stop, stop + 50)
    expected = train(model, later)
    torch.save(state, file)  # only now, as the state must be a copy

    resumed_guard = robustify(resumed, memory=600)
    train(resumed, [999])
    resumed_guard.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(train(resumed, later), expected)
    assert resumed_guard.report() == guard.report()
    robustify(fresh, memory=600)
    assert torch.equal(train(fresh, later), expected) == (stop == 0)


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float32])
@pytest.mark.parametrize("steps", [1, 70])
def test_the_state_has_no_float64_unless_the_model_has(dtype, steps):
    """Apple's GPUs cannot load it."""
    model = network().to(dtype)
    guard = robustify(model)
    for _ in range(steps):
        model(torch.randn(N, D, dtype=dtype)).square().mean().backward()
    leaves = torch.utils._pytree.tree_leaves(guard.state_dict())
    assert {each.dtype for each in leaves if torch.is_tensor(each)} == {torch.float32, torch.int64}


def test_a_row_beyond_float32_leaves_a_state_that_resumes():
    model, resumed = network(), network()
    guard, resumed_guard = robustify(model), robustify(resumed)
    train(model, range(20))
    model(torch.randn(N, D)).backward(torch.ones(N, 1).index_fill(0, torch.tensor(3), 3e38))
    resumed_guard.load_state_dict(guard.state_dict())
    later = train(model, range(20, 50))
    assert later.isfinite().all()
    assert torch.equal(train(resumed, range(20, 50)), later)


def test_a_stored_state_still_loads():
    """The file is the guard's state after `train(network(), range(70))`. Never rewrite it."""
    model, twin = network(), network()
    stored = torch.load(Path(__file__).parents[1] / "data" / "guard-state-v1.pt", weights_only=True)
    robustify(model).load_state_dict(stored)
    robustify(twin)
    train(twin, range(70))
    torch.testing.assert_close(train(model, range(70, 110)), train(twin, range(70, 110)))


def in_rule(**changes):
    return lambda state: state["layers"]["3"][0].update(changes)


DAMAGE = {
    "later version": (lambda state: state.update(version=2), "later smoothmean"),
    "other options": (lambda state: state["settings"].update(memory=5), "memory=5"),
    "other model": (lambda state: state["layers"].update(x=state["layers"]["3"]), "'x'"),
    "no layers": (lambda state: state.pop("layers"), "damaged"),
    "no passes": (in_rule(new=[]), "damaged"),
    "text": (in_rule(recent=["1"]), "damaged"),
    "count": (in_rule(passes=None), "damaged"),
    "NaN": (in_rule(limit=torch.tensor(torch.nan)), "damaged"),
}


@pytest.mark.parametrize(("damage", "message"), DAMAGE.values(), ids=DAMAGE)
def test_a_state_that_does_not_fit_changes_nothing(damage, message):
    model, twin = network(), network()
    guard, _ = robustify(model), robustify(twin)
    train(model, range(5))
    state = copy.deepcopy(guard.state_dict())
    damage(state)
    train(model, range(5, 9)), train(twin, range(9))
    with pytest.raises(ValueError, match=message):
        guard.load_state_dict(state)
    with pytest.raises(TypeError, match="state must be"):
        guard.load_state_dict("guard.pt")
    assert torch.equal(train(model, range(9, 30)), train(twin, range(9, 30)))
