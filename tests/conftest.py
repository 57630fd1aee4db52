import os

import devices
import numpy as np
import pytest
from hypothesis import HealthCheck, settings

from smoothmean._core import passes

# JAX reads this when it is imported. Some of its faults show only on several devices.
os.environ.setdefault("JAX_NUM_CPU_DEVICES", "4")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=60,
    suppress_health_check=[HealthCheck.function_scoped_fixture, HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(params=passes.instruction_sets())
def instruction_set(request):
    """Runs a test once on each set of kernels that this machine has."""
    before = passes.instruction_set()
    passes.use_instruction_set(request.param)
    yield request.param
    passes.use_instruction_set(before)


@pytest.fixture
def rng():
    return np.random.default_rng(2019)


@pytest.fixture
def kernel_launches(monkeypatch):
    """Makes tensors on `devices.TORCH` take the Triton kernel, and lists its launches by name."""
    return devices.use_the_kernel(monkeypatch)


def pytest_report_header():
    return f"instruction sets: {', '.join(passes.instruction_sets())}"
