"""smoothmean.torch.mean under PyTorch's transforms. tests/bridge checks its values."""

import pickle
from functools import partial

import numpy as np
import pytest

import smoothmean as sm

torch = pytest.importorskip("torch")
mean = pytest.importorskip("smoothmean.torch").mean


@pytest.fixture
def x(rng):
    return torch.tensor(rng.standard_t(1.5, (2, 11)), requires_grad=True)


# PyTorch's own forward-mode rules are scripted, which it has deprecated.
@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
@pytest.mark.parametrize("options", [{}, {"delta": 0.4}, {"gentle": True}], ids=str)
def test_first_and_second_derivatives(x, options):
    x.data[0, 0] = 200  # far enough to fade

    def function(x):
        return mean(x, 1, **options)

    assert torch.autograd.gradcheck(function, x, check_forward_ad=True, check_batched_grad=True)
    assert torch.autograd.gradgradcheck(function, x, check_fwd_over_rev=True, fast_mode=True)


@pytest.mark.parametrize("first", [3.0, 1e30, float("inf"), float("nan")])
@pytest.mark.parametrize("spread", [0, 1])
@pytest.mark.parametrize("options", [{}, {"gentle": True}, {"nan_policy": "omit"}], ids=str)
def test_no_step_of_two_backward_passes_meets_nan(first, spread, options):
    x = 3 + spread * torch.linspace(0, 1, 11) ** 2
    x[0] = first
    with torch.autograd.set_detect_anomaly(True):
        assert torch.autograd.functional.hessian(partial(mean, **options), x).isfinite().all()


@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")
def test_vmap(x):
    torch.testing.assert_close(torch.vmap(mean)(x), mean(x, 1))
    (expected,) = torch.autograd.grad(mean(x, 0).sum(), x)
    torch.testing.assert_close(torch.vmap(torch.func.grad(mean), 1, 1)(x), expected)
    # Derivatives that are taken outside vmap do not show on the tensors within it.
    down_columns = torch.vmap(mean, 1)
    torch.testing.assert_close(torch.autograd.grad(down_columns(x).sum(), x)[0], expected)
    x = x.detach()
    torch.testing.assert_close(torch.func.grad(lambda x: down_columns(x).sum())(x), expected)
    with torch.autograd.forward_ad.dual_level():
        dual = down_columns(torch.autograd.forward_ad.make_dual(x, x))
        torch.testing.assert_close(*torch.autograd.forward_ad.unpack_dual(dual))


def test_one_compiled_graph_serves_any_batch_size(rng):
    def loss(errors):
        return mean(errors.square(), outliers=0.01)

    compiled = torch.compile(loss, fullgraph=True, dynamic=True, backend="eager")
    for n, stance in [(120, "default"), (150, "fail_on_recompile")]:
        errors = torch.tensor(rng.standard_t(1.5, n), requires_grad=True)
        with torch.compiler.set_stance(stance):
            value = compiled(errors)
        assert value.item() == pytest.approx(sm.mean(errors.detach().numpy() ** 2, outliers=1))
        torch.testing.assert_close(*(torch.autograd.grad(v, errors) for v in (value, loss(errors))))


@pytest.mark.parametrize("options", [{}, {"gentle": True, "nan_policy": "omit"}], ids=str)
def test_nothing_is_read_on_the_host(options):
    """A meta tensor has no values, so any copy to the host, or branch on one, raises."""
    x = torch.empty(4, 50, 6, device="meta", dtype=torch.bfloat16, requires_grad=True)
    value = mean(x, (0, 1), outliers=0.02, **options)
    value.sum().backward()
    assert (value.device, value.shape, value.dtype) == (x.device, (6,), x.dtype)
    assert (x.grad.device, x.grad.shape) == (x.device, x.shape)


def test_bfloat16_and_autocast(x):
    narrow = x.detach().bfloat16()
    expected = torch.tensor(sm.mean(narrow.double().numpy(), 1))
    assert torch.equal(mean(narrow, 1), expected.bfloat16())
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(mean(narrow.float(), 1), expected.float())


@pytest.mark.parametrize("keepdim", [False, True])
@pytest.mark.parametrize(
    ("shape", "dim"),
    [((), None), ((), 0), ((), -1), ((2, 3), ()), ((2, 3), [1]), ((2, 3), np.int64(0))],
)
def test_dimensions_are_read_as_torch_reads_them(shape, dim, keepdim):
    x = torch.full(shape, 2.5)
    torch.testing.assert_close(mean(x, dim, keepdim), torch.mean(x, dim, keepdim))


def test_views_are_read_and_left_alone(x):
    view = x.detach().T[::2, None].expand(6, 4, 2)
    before = view.clone()
    np.testing.assert_allclose(mean(view, (0, 1)), sm.mean(view.numpy(), (0, 1)), rtol=1e-12)
    assert torch.equal(view, before)


def test_only_dense_tensors_are_taken():
    with pytest.raises(TypeError, match="x must be a tensor"):
        mean(np.ones(3))
    with pytest.raises(TypeError, match="dense"):
        mean(torch.ones(3).to_sparse())


def test_it_pickles_under_its_public_name():
    assert b"_mean" not in pickle.dumps(mean)


@pytest.mark.parametrize("options", [{}, {"outliers": 0.2}, {"gentle": True}], ids=str)
@pytest.mark.parametrize(
    ("shape", "dim"),
    [
        ((48, 300), 0),
        ((300, 5), 1),
        ((9, 70), 1),
        ((70, 3), 0),
        ((4, 20, 9), 1),
        ((5, 3, 7), (0, 2)),
    ],
    ids=str,
)
def test_the_cores_derivatives_are_those_of_autograd(instruction_set, rng, shape, dim, options):
    """torch.func differentiates PyTorch's own operations. Zeros give ties and constant slices."""
    values = rng.standard_t(1.5, shape) * (rng.random(shape) < rng.random(shape[-1]))
    for x in (torch.tensor(values), torch.tensor(np.asfortranarray(values))):
        value, pull_back = torch.func.vjp(lambda x: mean(x, dim, **options), x)
        factors = torch.tensor(rng.normal(size=value.shape))
        (got,) = torch.autograd.grad(mean(x.requires_grad_(), dim, **options), x, factors)
        torch.testing.assert_close(got, pull_back(factors)[0], rtol=1e-10, atol=1e-13)


def test_tracers_record_the_operations_and_not_the_value(x):
    from torch.fx.experimental.proxy_tensor import make_fx

    x, function = x.detach(), lambda x: mean(x, 1)
    for traced in (make_fx(function)(x), torch.export.export(Mean(), (x,)).module()):
        torch.testing.assert_close(traced(2 * x), 2 * mean(x, 1))


class Mean(torch.nn.Module):
    def forward(self, x):
        return mean(x, 1)


@pytest.mark.parametrize("create_graph", [False, True])
def test_hooks_run_once_and_a_change_in_place_is_noticed(x, create_graph):
    seen, y = [], x * 1
    y.register_hook(seen.append)
    torch.autograd.grad(mean(y), x, create_graph=create_graph)
    assert len(seen) == 1
    value = mean(y)
    y += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        value.backward()
