"""The kernel and the training tools on a GPU. .ci/gpu runs these, or rehearses them on a CPU."""

import copy
import os
from functools import partial

import pytest

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402

from smoothmean.torch import mean, robust_backward, robustify  # noqa: E402
from smoothmean.torch._guard.rule import REFRESH  # noqa: E402

IS_REHEARSAL = os.environ.get("SMOOTHMEAN_TEST_DEVICE") == "cpu"
DEVICE, WHERE = ("cpu", "REHEARSAL on the CPU") if IS_REHEARSAL else ("cuda", "GPU")
pytestmark = pytest.mark.skipif(
    not (IS_REHEARSAL or torch.cuda.is_available()), reason="there is no GPU"
)
# As float32 this is a gigabyte: far beyond any GPU's cache, and much longer to read than a launch.
VALUES = 2**16 if IS_REHEARSAL else 2**28
WIDTH = 32 if IS_REHEARSAL else 2048


def finished(function, times):
    """A GPU works through a queue. As in real use, several calls are queued before we wait."""

    def run():
        for _ in range(times):
            function()
        if not IS_REHEARSAL:
            torch.cuda.synchronize()

    return run


def race_means(race, rows, dtype, backward=False, **options):
    x = torch.empty(rows, VALUES // rows, device=DEVICE).log_normal_(0, 1).to(dtype)
    factors = torch.ones_like(x[0])
    x.requires_grad_(backward)

    def call(function):
        value = function(x, 0)
        # The plain mean's gradient may be a mere view, which whoever uses it still has to read.
        return torch.autograd.grad(value, x, factors)[0].contiguous() if backward else value

    ours, theirs = partial(call, partial(mean, **options)), partial(call, torch.mean)
    details = [f"{rows} rows", str(dtype).removeprefix("torch."), *["backward"] * backward]
    details += [f"{name}={value}" for name, value in options.items()]
    label = f"{WHERE}: mean, {', '.join(details)}"
    race(label, finished(ours, 10), finished(theirs, 10), name="torch.mean")


@pytest.mark.parametrize("gentle", [False, True])
@pytest.mark.parametrize("rows", [8, 32, 64, 256])
def test_kernel(race, rows, gentle):
    race_means(race, rows, torch.float32, gentle=gentle)


@pytest.mark.parametrize(
    ("rows", "dtype", "options"),
    [
        (32, torch.bfloat16, {}),
        (1024, torch.float32, {}),
        (64, torch.float32, {"outliers": 6}),
        (32, torch.float32, {"backward": True}),
        (32, torch.float32, {"nan_policy": "omit"}),
    ],
    ids=["bfloat16", "longest", "most extremes", "backward", "portable form"],
)
def test_other_means(race, rows, dtype, options):
    race_means(race, rows, dtype, **options)


def network_and_batch(rows):
    torch.manual_seed(2019)
    hidden = [layer for _ in range(3) for layer in (nn.Linear(WIDTH, WIDTH), nn.ReLU())]
    model = nn.Sequential(*hidden, nn.Linear(WIDTH, 10)).to(DEVICE)
    return model, torch.randn(rows, WIDTH, device=DEVICE), torch.randint(10, (rows,), device=DEVICE)


def plain_pass(model, inputs, targets):
    model.zero_grad()
    nn.functional.cross_entropy(model(inputs), targets).backward()


@pytest.mark.parametrize("rows", [32, 1024])
def test_robustify(race, rows):
    plain, *batch = network_and_batch(rows)
    robustify(guarded := copy.deepcopy(plain))
    # The limits are refreshed more often at first, and later once in every REFRESH passes.
    finished(partial(plain_pass, guarded, *batch), 64)()
    ours, theirs = (finished(partial(plain_pass, m, *batch), REFRESH) for m in (guarded, plain))
    race(f"{WHERE}: robustify, {rows} rows", ours, theirs, name="plain passes")


@pytest.mark.parametrize("rows", [32, 256])
def test_robust_backward(race, rows):
    model, *batch = network_and_batch(rows)

    def robust_pass():
        model.zero_grad()
        robust_backward(model, nn.CrossEntropyLoss(), *batch)

    ours, theirs = finished(robust_pass, 1), finished(partial(plain_pass, model, *batch), 1)
    race(f"{WHERE}: robust_backward, {rows} rows", ours, theirs, name="a plain pass")
