"""The differentiable means, beside PyTorch's mean, JAX's median and our own C core."""

from functools import partial

import numpy as np
import pytest

import smoothmean as sm
from bench.speed.cases import heavy_tailed

every_shape = pytest.mark.parametrize("shape", [(256,), (10**6,), (64, 20_000)], ids=str)


@pytest.mark.parametrize(
    ("shape", "backward"),
    [
        pytest.param((48, 250_000), False, id="gradients"),
        pytest.param((48, 250_000), True, id="gradients, with backward"),
        pytest.param((256,), True, id="losses, with backward"),
    ],
)
def test_torch(race, rng, shape, backward):
    torch = pytest.importorskip("torch")
    from smoothmean.torch import mean

    torch.set_num_threads(1)
    x = torch.from_numpy(heavy_tailed(rng, shape, np.float32)).requires_grad_(backward)
    ones = torch.ones(shape[1:])

    def call(function):
        value = function(x, 0)
        return torch.autograd.grad(value, x, ones) if backward else value

    race(
        f"torch.mean, {shape}{', with backward' * backward}",
        lambda: call(mean),
        lambda: call(torch.mean),
        name="torch.mean",
    )


@pytest.mark.parametrize("rows", [8, 30])
def test_torch_under_vmap(race, rng, rows):
    torch = pytest.importorskip("torch")
    from smoothmean.torch import mean

    torch.set_num_threads(1)
    x = heavy_tailed(rng, (rows, 10**6 // rows), np.float32)
    race(
        f"smoothmean.torch.mean under vmap, {rows} rows",
        partial(torch.vmap(mean, 1), torch.from_numpy(x)),
        partial(sm.mean, x, 0, workers=1),
        name="sm.mean",
    )


@every_shape
def test_jax(race, rng, shape):
    jnp = pytest.importorskip("jax.numpy")
    from smoothmean.jax import mean

    array = jnp.asarray(heavy_tailed(rng, shape), np.float32)
    race(
        f"smoothmean.jax.mean, all cores, axis 0 of {shape}",
        lambda: mean(array, 0).block_until_ready(),
        lambda: jnp.median(array, 0).block_until_ready(),
        name="jnp.median",
    )


@pytest.mark.parametrize("rows", [8, 30])
def test_jax_beside_the_core(race, rng, rows):
    jax = pytest.importorskip("jax")
    from smoothmean.jax import mean

    x = heavy_tailed(rng, (rows, 4 * 10**6 // rows), np.float32)
    array, compiled = jax.numpy.asarray(x), jax.jit(partial(mean, axis=0))
    race(
        f"smoothmean.jax.mean under jit, all cores, {rows} rows",
        lambda: compiled(array).block_until_ready(),
        partial(sm.mean, x, 0, workers=1),
        name="sm.mean",
    )


@pytest.mark.parametrize("rows", [8, 30])
def test_jax_compiling(race, rows):
    jax = pytest.importorskip("jax")
    from smoothmean.jax import mean

    def compile_afresh(function):
        jax.clear_caches()
        shape = jax.ShapeDtypeStruct((rows, 100_000), np.float32)
        jax.jit(partial(function, axis=0)).lower(shape).compile()

    race(
        f"compiling smoothmean.jax.mean, {rows} rows",
        partial(compile_afresh, mean),
        partial(compile_afresh, jax.numpy.median),
        name="jnp.median",
    )
