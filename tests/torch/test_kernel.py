"""The Triton kernel behind smoothmean.torch.mean. Without a GPU, Triton's interpreter runs it."""

import copy
import sys

import devices
import numpy as np
import plain
import pytest

import smoothmean as sm
from smoothmean._util.warn import clipping_unreported
from smoothmean.gradient import combine

torch = pytest.importorskip("torch")
pytest.importorskip("triton")

from smoothmean.torch import mean, robust_backward  # noqa: E402
from smoothmean.torch._routes import kernel  # noqa: E402
from smoothmean.torch._samples import means  # noqa: E402

# PyTorch's forward-mode rules and parts of its compiler are scripted, which it has deprecated.
pytestmark = pytest.mark.filterwarnings("ignore:`torch.jit.script.*` is deprecated")


def awkward(rng, n, dtype):
    limits = torch.finfo(dtype)
    values = devices.awkward_columns(rng, n, limits.max, limits.smallest_normal)
    return torch.tensor(values).to(devices.TORCH, dtype)


def exactly(tensor):
    return tensor.double().numpy(force=True)


@pytest.fixture
def x(rng):
    return torch.tensor(rng.standard_t(1.5, (7, 130)), dtype=torch.float32, device=devices.TORCH)


def in_float64(function, *tensors):
    """Float64 never takes the kernel."""
    return function(*(tensor.detach().double() for tensor in tensors)).float()


def gradient_of(x, factors, dim=0, function=mean, **options):
    x = x.detach().requires_grad_()
    return torch.autograd.grad(function(x, dim, **options), x, factors)[0]


@pytest.mark.parametrize(
    ("n", "dtype", "options"),
    [
        (2, "float32", {}),
        (3, "float32", {"gentle": True}),
        (8, "float32", {}),
        (20, "float32", {"delta": 0.4}),  # nothing is trimmed, in several bands
        (30, "float32", {}),
        (30, "float32", {"gentle": True}),
        (30, "bfloat16", {}),
        (30, "float16", {"gentle": True}),
        (16, "float32", {"outliers": 100}),  # the median
        (31, "float32", {"outliers": 0.05, "gentle": True}),
        (49, "float32", {"outliers": 6}),
        (1024, "float32", {}),
    ],
    ids=str,
)
def test_values_are_those_of_the_core(kernel_launches, rng, n, dtype, options):
    x = awkward(rng, n, getattr(torch, dtype))
    got, values = mean(x, 0, **options), x.float().numpy(force=True)
    assert (kernel_launches, got.dtype) == (["means_of"], x.dtype)
    with clipping_unreported():  # only here: the tensor's mean must not warn
        expected = sm.mean(values, 0, np.float64, **options)
        finite = np.isfinite(expected)
        size = sm.mean(np.abs(values[:, finite]), 0, np.float64, **options)
    np.testing.assert_array_equal(exactly(got)[~finite], expected[~finite])
    # Sums in float32 are good to a few units of the last place of the values that count.
    limits = torch.finfo(x.dtype)
    last_place = limits.eps * np.maximum(np.abs(expected[finite]), limits.smallest_normal)
    assert np.all(np.abs(exactly(got)[finite] - expected[finite]) <= last_place + 1e-6 * size)


@pytest.mark.parametrize(
    ("n", "dtype", "options"),
    [
        (4, "float32", {}),
        (4, "float32", {"gentle": True}),
        (22, "float32", {}),
        (22, "float32", {"gentle": True}),
        (22, "bfloat16", {"outliers": 1}),
    ],
    ids=str,
)
def test_derivatives_are_those_of_float64(kernel_launches, rng, n, dtype, options):
    x = awkward(rng, n, getattr(torch, dtype))
    factors = torch.tensor(rng.uniform(1, 2, x.shape[1])).to(x)
    got = gradient_of(x, factors, **options)
    assert (kernel_launches, got.dtype) == (["means_of", "slopes_of"], x.dtype)
    expected = gradient_of(x.cpu().double(), factors.cpu().double(), **options)
    # Values that differ only in their last digits are constant to the gentle mean, by their type.
    columns = ~(x.std(0) < 1e-4 * x.mean(0).abs()).cpu() | (x.std(0) == 0).cpu()
    columns |= "gentle" not in options
    # A slope is a sum of terms as large as its column's greatest.
    limit = torch.finfo(x.dtype).eps * expected.abs() + 5e-6 * expected.abs().amax(0)
    assert ((got.cpu() - expected).abs() <= limit)[:, columns].all()


def test_an_offset_costs_no_digit_of_a_long_column(kernel_launches, rng):
    """The first rows lie far from the rest, so sums about a fixed pivot would cancel."""
    values = rng.normal(size=(264, 128)).astype(np.float32)
    values[:8] += 300
    got = mean(torch.tensor(values, device=devices.TORCH), 0)
    expected = [plain.estimate(column).value for column in values.T]
    np.testing.assert_allclose(exactly(got), expected, rtol=1e-6)


@pytest.mark.parametrize(
    ("shape", "view", "dim", "keepdim"),
    [
        ((2, 7, 130), lambda x: x, 1, True),
        ((130, 7), lambda x: x, -1, False),
        ((7, 1100), lambda x: x[:, 3::2], 0, False),  # several blocks, the last of them short
        ((7, 13, 1, 10), lambda x: x, (0, 2), False),
        ((1, 130), lambda x: x.expand(7, 130), 0, False),
    ],
    ids=["a middle axis", "the last axis", "strided", "two axes", "expanded"],
)
def test_layouts(kernel_launches, rng, shape, view, dim, keepdim):
    x = view(torch.tensor(rng.standard_t(1.5, shape), dtype=torch.float32, device=devices.TORCH))
    before, got = x.clone(), mean(x, dim, keepdim)
    torch.testing.assert_close(got, in_float64(lambda x: mean(x, dim, keepdim), x))
    factors = torch.randn_like(got).squeeze()
    expected = in_float64(lambda x, factors: gradient_of(x, factors, dim), x, factors)
    torch.testing.assert_close(gradient_of(x, factors, dim), expected)
    assert kernel_launches == ["means_of", "means_of", "slopes_of"]
    assert torch.equal(x, before)


def test_it_allocates_nothing_but_its_results(kernel_launches, x):
    kernels, rule = kernel.kernels(), kernel.Rule(0.01, 0, False, False)
    seen = []

    def means_of(arranged, rule):
        seen.append(arranged.data_ptr())
        return torch.zeros_like(arranged[:, 0])

    mean(x, 0)  # so that the check is over
    kernels.means_of, saved = means_of, []
    with torch.autograd.graph.saved_tensors_hooks(saved.append, lambda _: None):
        kernel.mean(x.requires_grad_(), (0,), rule)
    assert seen == [tensor.data_ptr() for tensor in saved] == [x.data_ptr()]


@pytest.mark.parametrize(
    "call",
    [
        lambda x: mean(x.double(), 0),
        lambda x: mean(x[:, :100], 0),
        lambda x: mean(x[:1], 0),
        lambda x: mean(x.repeat(147, 1), 0),
        lambda x: mean(x.repeat(5, 1), 0, outliers=7),
        lambda x: mean(x, 0, nan_policy="omit"),
        lambda x: torch.vmap(lambda x: mean(x, 0))(x[None]),
    ],
    ids=["float64", "narrow", "one row", "long", "many extremes", "omitting", "vmap"],
)
def test_what_it_does_not_take(kernel_launches, x, call):
    assert call(x).isfinite().all() and not kernel_launches


def test_forward_and_higher_derivatives_keep_the_portable_form(kernel_launches, x):
    """Through the kernel's operator, a forward derivative would silently be 0."""
    forward_ad, direction = torch.autograd.forward_ad, torch.randn_like(x)

    def change(x, direction):
        return torch.func.jvp(lambda x: mean(x, 0), (x,), (direction,))[1]

    def curvature(x, direction):
        return torch.autograd.functional.vhp(lambda x: mean(x, 0).sum(), x, direction)[1]

    def batched(x, factors):
        x = x.detach().requires_grad_()
        return torch.autograd.grad(mean(x, 0), x, factors, is_grads_batched=True)[0]

    with forward_ad.dual_level():
        dual = forward_ad.unpack_dual(mean(forward_ad.make_dual(x, direction), 0))
    torch.testing.assert_close(dual.tangent, in_float64(change, x, direction))
    for function in (change, curvature, batched):
        expected = in_float64(function, x, direction)
        torch.testing.assert_close(function(x, direction), expected, rtol=1e-3, atol=1e-4)
    assert kernel_launches == ["means_of"] * 2


def test_it_runs_inside_a_compiled_graph_of_any_width(kernel_launches, x):
    def function(x, dim):
        return mean(2 * x, dim, outliers=0.1)

    compiled = torch.compile(function, fullgraph=True, dynamic=True, backend="aot_eager")
    for some, stance in [(x, "default"), (x.repeat(1, 2), "fail_on_recompile")]:
        factors = torch.randn_like(some[0])
        with torch.compiler.set_stance(stance):
            got = gradient_of(some, factors, function=compiled)
        expected = in_float64(lambda x, f: gradient_of(x, f, function=function), some, factors)
        torch.testing.assert_close(got, expected)
    assert kernel_launches == ["means_of", "slopes_of"] * 2


@pytest.mark.parametrize("strict", [False, True])
def test_an_exported_program_keeps_the_portable_form(kernel_launches, x, strict):
    """It may be loaded where there is no smoothmean."""

    class Mean(torch.nn.Module):
        def forward(self, x):
            return mean(x, 0)

    program = torch.export.export(Mean(), (x,), strict=strict).module()
    torch.testing.assert_close(program(2 * x), in_float64(lambda x: mean(2 * x, 0), x))
    assert not kernel_launches


def test_robust_backward_and_combine_reach_it(kernel_launches, monkeypatch, x):
    torch.manual_seed(0)
    on_host, inputs, targets = torch.nn.Linear(20, 10), torch.randn(7, 20), torch.randn(7, 10)
    on_device, loss = copy.deepcopy(on_host).to(devices.TORCH), torch.nn.MSELoss()
    robust_backward(on_host, loss, inputs, targets)
    monkeypatch.setattr(means, "_is_on_host", lambda _: False)
    robust_backward(on_device, loss, inputs.to(devices.TORCH), targets.to(devices.TORCH))
    torch.testing.assert_close(on_device.weight.grad.cpu(), on_host.weight.grad)
    assert kernel_launches == ["means_of"]

    updates = x.clamp(-3, 3)
    found = combine([{"weight": row} for row in updates], per_coordinate=True)
    torch.testing.assert_close(found.value["weight"], in_float64(lambda x: mean(x, 0), updates))
    assert kernel_launches == ["means_of"] * 2


# The first-use check, and the fallback.


def drops_nan(launch):
    """What a GPU's minimum and maximum do, unless they are told otherwise."""
    return lambda x, *arguments: launch(x.nan_to_num(0, torch.inf, -torch.inf), *arguments)


def is_a_little_off(launch):
    return lambda *arguments: launch(*arguments) * 1.001


def raises(error):
    def broken(launch):
        def launch(*arguments):
            raise error

        return launch

    return broken


@pytest.mark.parametrize("name", ["means_of", "slopes_of"])
@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        (drops_nan, "not those of the portable form"),
        (is_a_little_off, "not those of the portable form"),
        (raises(RuntimeError("Failed to find C compiler")), "Failed to find C compiler"),
    ],
    ids=["drops NaN", "a little off", "does not compile"],
)
def test_a_faulty_kernel_gives_one_warning_and_right_results(
    kernel_launches, monkeypatch, x, name, fault, reason
):
    monkeypatch.setattr(kernel, "_checked", set())
    monkeypatch.setattr(kernel.kernels(), name, fault(getattr(kernel.kernels(), name)))
    factors = torch.randn_like(x[0])
    with pytest.warns(RuntimeWarning, match=reason) as caught:
        gradients = [gradient_of(x, factors) for _ in range(2)]
        value = mean(x, 0, gentle=True)
    assert len(caught) == 1 and name not in kernel_launches
    torch.testing.assert_close(value, in_float64(lambda x: mean(x, 0, gentle=True), x))
    torch.testing.assert_close(gradients, [in_float64(gradient_of, x, factors)] * 2)


def test_a_compiled_graph_falls_back_too(kernel_launches, monkeypatch, x):
    monkeypatch.setattr(kernel.kernels(), "slopes_of", raises(RuntimeError("no ptxas"))(None))
    compiled = torch.compile(lambda x, dim: mean(x, dim), fullgraph=True, backend="aot_eager")
    factors = torch.randn_like(x[0])
    with pytest.warns(RuntimeWarning, match="no ptxas"):
        got = gradient_of(x, factors, function=compiled)
    torch.testing.assert_close(got, in_float64(gradient_of, x, factors))


def test_a_triton_that_cannot_be_imported(monkeypatch, x):
    monkeypatch.setattr(kernel, "DEVICE_TYPES", (x.device.type,))
    monkeypatch.setattr(kernel, "_failed", set())
    monkeypatch.setattr(kernel, "kernels", kernel.kernels.__wrapped__)
    monkeypatch.setitem(sys.modules, "smoothmean.torch._routes.triton_kernels", None)
    with pytest.warns(RuntimeWarning, match="ModuleNotFoundError"):
        torch.testing.assert_close(mean(x, 0), in_float64(lambda x: mean(x, 0), x))


def test_running_out_of_memory_is_not_blamed_on_the_kernel(kernel_launches, monkeypatch, x):
    with monkeypatch.context() as patch:
        patch.setattr(kernel.kernels(), "means_of", raises(torch.OutOfMemoryError())(None))
        with pytest.raises(torch.OutOfMemoryError):
            mean(x, 0)
    mean(x, 0)
    assert kernel_launches == ["means_of"]
