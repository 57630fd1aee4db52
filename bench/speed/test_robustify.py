"""A forward and backward pass of a robustified model, over that of the same model left plain."""

import copy
import itertools

import pytest

torch = pytest.importorskip("torch")

from torch import nn  # noqa: E402
from torch.profiler import ProfilerActivity, profile  # noqa: E402

from smoothmean.torch import robustify  # noqa: E402
from smoothmean.torch._guard.rule import REFRESH  # noqa: E402


def dense(width=512):
    hidden = nn.Linear(256, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
    return nn.Sequential(*hidden, nn.Linear(width, 10)), (256,)


def convolutional():
    def block(inputs, outputs):
        convolution = nn.Conv2d(inputs, outputs, 3, padding=1)
        return convolution, nn.BatchNorm2d(outputs), nn.ReLU(), nn.MaxPool2d(2)

    model = nn.Sequential(*block(3, 16), *block(16, 32), nn.Flatten(), nn.Linear(512, 10))
    return model, (3, 16, 16)


def transformer():
    layer = nn.TransformerEncoderLayer(128, 4, 256, dropout=0.0, batch_first=True)
    return nn.Sequential(layer, nn.Flatten(), nn.Linear(16 * 128, 10)), (16, 128)


def tiny():
    return nn.Sequential(nn.Linear(10, 32), nn.ReLU(), nn.Linear(32, 10)), (10,)


@pytest.fixture(autouse=True)
def one_thread():
    torch.manual_seed(2019)
    torch.set_num_threads(1)


def passes(model, shape, rows):
    """A function that takes a pass on the next of a few batches, and leaves the weights alone."""
    batches = [(torch.randn(rows, *shape), torch.randint(10, (rows,))) for _ in range(4)]
    stream = itertools.cycle(batches)

    def take_pass():
        inputs, targets = next(stream)
        model.zero_grad()
        nn.functional.cross_entropy(model(inputs), targets).backward()

    return take_pass


def plain_and_guarded(build):
    plain, shape = build()
    guarded = copy.deepcopy(plain)
    robustify(guarded)
    return plain, guarded, shape


def repeated(function, times):
    return lambda: [function() for _ in range(times)]


@pytest.mark.parametrize("rows", [32, 256])
@pytest.mark.parametrize("build", [dense, convolutional, transformer, tiny])
def test_training(race, build, rows):
    plain, guarded, shape = plain_and_guarded(build)
    ours, theirs = passes(guarded, shape, rows), passes(plain, shape, rows)
    # The limits are refreshed more often at first, so the first passes are made with few rows.
    repeated(passes(guarded, shape, 32), 64)()
    # Later they are refreshed once in this many passes, and every round must pay for that.
    ours, theirs = repeated(ours, REFRESH), repeated(theirs, REFRESH)
    label = f"robustify, {build.__name__}, {REFRESH} passes of {rows} rows"
    race(label, ours, theirs, name="plain passes")


@pytest.mark.parametrize("build", [dense, transformer])
def test_evaluation(race, build):
    plain, guarded, shape = plain_and_guarded(build)
    inputs = torch.randn(32, *shape)
    plain.eval(), guarded.eval()
    with torch.no_grad():
        label = f"robustify, {build.__name__}, evaluating 32 rows"
        race(label, lambda: guarded(inputs), lambda: plain(inputs), name="plain")


def peak_bytes(take_pass):
    """The most that tensors made during a pass hold at once."""
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as profiler:
        take_pass()
    events = [e for e in profiler.profiler.kineto_results.events() if e.name() == "[memory]"]
    events.sort(key=lambda event: event.start_ns())
    return max(itertools.accumulate(event.nbytes() for event in events))


@pytest.mark.parametrize("width", [512, 2048])
def test_memory(figure, width):
    plain, guarded, shape = plain_and_guarded(lambda: dense(width))
    theirs, ours = (peak_bytes(passes(model, shape, 256)) for model in (plain, guarded))
    parameters = sum(parameter.numel() for parameter in plain.parameters())
    label = f"robustify, {parameters:,} parameters, 256 rows"
    figure(label, (ours - theirs) / 1e6, "MB over a plain pass", f"of {theirs / 1e6:.2f} MB")
