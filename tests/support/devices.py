"""Where the tests of PyTorch's device routes run: on a GPU under .ci/gpu, and else on the CPU."""

import functools
import importlib.util
import math
import os
import types

import numpy as np
import pytest

TORCH = os.environ.get("SMOOTHMEAN_TEST_DEVICE", "cpu")


def copy_of_the_kernels(interpreted):
    """Triton decides at import whether a kernel is interpreted, so each use loads its own copy."""
    triton = pytest.importorskip("triton")
    spec = importlib.util.find_spec("smoothmean.torch._routes.triton_kernels")
    module = importlib.util.module_from_spec(spec)
    with triton.knobs.runtime.scope():
        triton.knobs.runtime.interpret = interpreted
        spec.loader.exec_module(module)
    return module


_shared_copy = functools.cache(copy_of_the_kernels)


def use_the_kernel(monkeypatch):
    """On the CPU, it runs in Triton's interpreter. First-use checks are left out of the list."""
    torch = pytest.importorskip("torch")
    from smoothmean.torch._routes import kernel

    kernels, launches = _shared_copy(TORCH == "cpu"), []

    def listed(name):
        def launch(x, *arguments):
            if x.shape[0] * x.shape[2] >= kernel._FEWEST_SLICES:
                launches.append(name)
            with np.errstate(all="ignore"):  # the interpreter computes in NumPy
                return getattr(kernels, name)(x, *arguments)

        return launch

    stand_in = types.SimpleNamespace(
        settings=kernels.settings, means_of=listed("means_of"), slopes_of=listed("slopes_of")
    )
    monkeypatch.setattr(kernel, "kernels", lambda: stand_in)
    monkeypatch.setattr(kernel, "DEVICE_TYPES", (torch.device(TORCH).type,))
    monkeypatch.setattr(kernel, "_failed", set())
    return launches


def awkward_columns(rng, n, largest, smallest_normal):
    """An array of n rows, with eight columns of each kind that is hard on a kernel."""
    shape = (n, 8)

    def noise():
        return rng.standard_t(3, shape).clip(-30, 30)

    def with_some(x, *values):
        x[: len(values)] = np.reshape(values, (-1, 1))[:n]
        return rng.permuted(x, axis=0)

    kinds = [
        rng.standard_t(1.2, shape).clip(-largest, largest),
        rng.lognormal(0, 2, shape).clip(0, largest),
        np.sort(noise(), axis=0),
        -np.sort(noise() ** 3, axis=0),
        rng.integers(0, 3, shape),
        rng.choice([-1.0, 1.0], shape),
        noise() * (rng.random(shape) < 3 / n),
        with_some(np.zeros(shape), 1, 2, 3, 4e3),
        with_some(np.zeros(shape), -largest),
        np.full(shape, 0.1),
        with_some(np.full(shape, 5.0), 1, 900),
        noise() + 1e3,
        noise() - min(1e6, largest / 2),
        noise() * largest / 64,
        noise() * smallest_normal * 2**12,
        noise() * np.geomspace(smallest_normal * 2**12, largest / 64, n)[:, None],
        rng.uniform(-1, 1, shape) * largest,
        with_some(rng.uniform(0.9, 1, shape) * largest, -largest),
        with_some(noise(), largest),
        with_some(noise() * smallest_normal * 2**12, largest, largest / 2),
        with_some(noise(), math.inf),
        with_some(noise(), math.inf, -math.inf),
        with_some(noise(), *[-math.inf] * (n // 2 + 1)),
        with_some(noise(), *[math.inf, -math.inf] * (n // 2)),
        with_some(noise(), math.nan),
    ]
    return np.hstack(kinds)
