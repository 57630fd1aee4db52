"""The differentiable means on the CPU, beside PyTorch's mean and JAX's median."""

import numpy as np
import pytest

from bench.speed.cases import heavy_tailed

every_shape = pytest.mark.parametrize("shape", [(256,), (10**6,), (64, 20_000)], ids=str)


@pytest.mark.parametrize(
    ("shape", "backward", "limit", "aim"),
    [((48, 250_000), False, 3, 1.2), ((48, 250_000), True, 6, 3), ((256,), True, 3, 2)],
    ids=str,
)
def test_torch(race, rng, shape, backward, limit, aim):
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
        limit=limit,
        aim=aim,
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
