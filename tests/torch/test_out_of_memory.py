"""Running out of memory reaches the caller as it is, at once, and changes nothing."""

import copy
import gc
import itertools
import weakref

import numpy as np
import pytest

from smoothmean._for_integrations import Averager
from smoothmean.gradient import Aggregator

torch = pytest.importorskip("torch")

from smoothmean.torch import robust_backward, robustify  # noqa: E402

nn, N = torch.nn, 12


def throw(error):
    raise error


# The first two are real: no machine has an exbibyte.
SHORTAGES = {
    "CPU": lambda: torch.empty(2**60, dtype=torch.uint8),
    "NumPy": lambda: np.empty(2**60, np.uint8),
    "CUDA": lambda: throw(torch.OutOfMemoryError("CUDA out of memory. Tried to allocate 2 GiB")),
    "Apple": lambda: throw(RuntimeError("MPS backend out of memory (MPS allocated: 9 GB)")),
    "cuBLAS": lambda: throw(RuntimeError("CUDA error: CUBLAS_STATUS_ALLOC_FAILED when calling")),
}


class Memory:
    """Runs out at one of the calls of `use`, and notes the error and any later call."""

    def __init__(self, shortage, fatal_call):
        self.shortage, self.calls_left, self.error = shortage, fatal_call, None

    def use(self):
        self.calls_left -= 1
        if self.calls_left == -1:
            try:
                self.shortage()
            except Exception as error:
                self.error = error
                raise


class Model(nn.Linear):
    """With `loops` it uses memory in its backward pass too, by a hook that vmap refuses."""

    def __init__(self, memory, loops):
        super().__init__(3, 1)
        self.use, self.loops = memory.use, loops
        self.register_buffer("steps", torch.tensor(0))

    def forward(self, x):
        self.steps += 1
        self.use()
        output = super().forward(x)
        if self.loops and output.requires_grad:
            output.register_hook(lambda _: self.use())
        return output


@pytest.mark.parametrize("chunk_size", [None, 7])
@pytest.mark.parametrize("loss_on", ["auto", "batch"])
@pytest.mark.parametrize("loops", [False, True], ids=["vmap", "loop"])
@pytest.mark.parametrize("shortage", SHORTAGES.values(), ids=SHORTAGES)
def test_at_every_point_of_robust_backward(shortage, loops, loss_on, chunk_size):
    x, y = torch.randn(N, 3), torch.randn(N, 1)
    for fatal_call in itertools.count():
        memory, aggregator = Memory(shortage, fatal_call), Aggregator()
        model = Model(memory, loops)

        def loss_fn(outputs, targets, memory=memory):
            memory.use()
            return (outputs - targets).square().mean()

        options = {"chunk_size": chunk_size, "loss_on": loss_on, "aggregator": aggregator}
        raised = None
        try:
            robust_backward(model, loss_fn, x, y, **options)
        except Exception as error:
            raised = error
        assert raised is memory.error
        if raised is None:
            break
        assert memory.calls_left == -1  # nothing was tried again
        assert model.weight.grad is None
        assert model.steps == 0
        assert aggregator.state_dict() == Aggregator().state_dict()
    assert fatal_call > 5


def test_while_averaging(monkeypatch):
    memory = Memory(SHORTAGES["NumPy"], 0)
    monkeypatch.setattr(Averager, "of_outer", lambda *_: memory.use())
    with pytest.raises(MemoryError):
        robust_backward(nn.Linear(3, 1), nn.MSELoss(), torch.randn(N, 3), torch.randn(N, 1))
    assert memory.calls_left == -1


def test_the_failed_pass_is_freed_with_the_error():
    held = []

    def loss_fn(outputs, _):
        held.append(weakref.ref(outputs))
        raise torch.OutOfMemoryError

    gc.disable()
    try:
        with pytest.raises(torch.OutOfMemoryError):
            robust_backward(nn.Linear(3, 1), loss_fn, torch.randn(N, 3), None)
        assert [reference() for reference in held] == [None]
    finally:
        gc.enable()


def test_accelerate_finds_a_batch_that_fits():
    find = pytest.importorskip("accelerate.utils").find_executable_batch_size
    model = nn.Linear(3, 1)

    def loss_fn(outputs, targets):
        if len(outputs) > 40:
            SHORTAGES["CPU"]()
        return (outputs - targets).square().mean()

    @find(starting_batch_size=48)
    def step(size):
        robust_backward(model, loss_fn, torch.randn(size, 3), torch.randn(size, 1), loss_on="batch")
        return size

    assert step() <= 40
    assert model.weight.grad.isfinite().all()


def test_a_guard_does_not_call_its_state_damaged(monkeypatch):
    guard = robustify(nn.Linear(3, 1))
    state = guard.state_dict()
    monkeypatch.setattr(copy, "deepcopy", lambda _: SHORTAGES["CUDA"]())
    with pytest.raises(torch.OutOfMemoryError):
        guard.load_state_dict(state)
