"""The training tools give on a device what they give on the CPU, where the other tests hold them.

Under .ci/gpu the device is a GPU. Elsewhere it is the CPU, made to take the routes of a device.
"""

import contextlib
import copy

import devices
import pytest

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402

from smoothmean.torch import mean, robust_backward, robustify  # noqa: E402
from smoothmean.torch._samples import means  # noqa: E402


def dense():
    return nn.Sequential(nn.Linear(12, 16), nn.LayerNorm(16), nn.Tanh(), nn.Linear(16, 3)), (12,)


def convolutional():
    return nn.Sequential(nn.Conv1d(4, 12, 3), nn.Tanh(), nn.Flatten(), nn.Linear(48, 3)), (4, 6)


every_model = pytest.mark.parametrize("build", [dense, convolutional])


@pytest.fixture(autouse=True)
def in_full_precision(monkeypatch):
    torch.manual_seed(2019)
    monkeypatch.setattr(torch.backends.cudnn, "enabled", False)  # it rounds float32 to 10 bits


def batch(shape, is_wild):
    inputs, targets = torch.randn(12, *shape), torch.randn(12, 3)
    targets[0] *= 1e4 if is_wild else 1
    return inputs, targets


def assert_same_gradients(on_device, on_host):
    for ours, theirs in zip(on_device.parameters(), on_host.parameters(), strict=True):
        assert ours.grad.device.type == torch.device(devices.TORCH).type
        assert theirs.grad.abs().max() < 20  # the wild row alone would give hundreds
        torch.testing.assert_close(ours.grad.cpu(), theirs.grad, rtol=1e-3, atol=1e-5)


@contextlib.contextmanager
def never_waiting():
    """On a GPU, whatever makes the host wait for it raises."""
    if devices.TORCH == "cpu":
        yield
        return
    torch.cuda.set_sync_debug_mode("error")
    try:
        yield
    finally:
        torch.cuda.set_sync_debug_mode("default")


@every_model
@pytest.mark.parametrize("gentle", [False, True])
def test_robust_backward(build, gentle, request, monkeypatch):
    on_host, shape = build()
    on_device, (inputs, targets) = copy.deepcopy(on_host).to(devices.TORCH), batch(shape, True)
    robust_backward(on_host, nn.MSELoss(), inputs, targets, gentle=gentle)
    launches = request.getfixturevalue("kernel_launches")
    monkeypatch.setattr(means, "_is_on_host", lambda _: False)
    moved = inputs.to(devices.TORCH), targets.to(devices.TORCH)
    robust_backward(on_device, nn.MSELoss(), *moved, gentle=gentle)
    assert_same_gradients(on_device, on_host)
    assert launches


@every_model
def test_robustify(build):
    on_host, shape = build()
    on_device = copy.deepcopy(on_host).to(devices.TORCH)
    robustify(on_host), robustify(on_device)
    for step in range(20):
        inputs, targets = batch(shape, is_wild=step == 19)
        for model, device in [(on_host, "cpu"), (on_device, devices.TORCH)]:
            model.zero_grad()
            nn.functional.mse_loss(model(inputs.to(device)), targets.to(device)).backward()
    assert_same_gradients(on_device, on_host)


@pytest.mark.filterwarnings("ignore:Synchronization debug mode is a prototype")
@pytest.mark.parametrize("options", [{}, {"nan_policy": "omit", "outliers": 0.1}], ids=str)
def test_the_mean_never_waits_after_its_first_use(kernel_launches, options):
    x = torch.randn(12, 128, device=devices.TORCH, requires_grad=True)
    first = torch.autograd.grad(mean(x, 0, **options).sum(), x)
    with never_waiting():
        second = torch.autograd.grad(mean(x, 0, **options).sum(), x)
    torch.testing.assert_close(first, second, rtol=0, atol=0)
