"""smoothmean.jax.mean on sharded arrays. conftest.py gives JAX four CPU devices."""

from functools import partial

import numpy as np
import pytest

import smoothmean as sm

jax = pytest.importorskip("jax")
mean = pytest.importorskip("smoothmean.jax").mean
jnp, P, AxisType = jax.numpy, jax.P, jax.sharding.AxisType

# A few extremes are found by merging, and many by top_k.
both_selections = pytest.mark.parametrize("outliers", [0, 9])


@pytest.fixture
def devices():
    found = jax.devices("cpu")[:4]
    assert len(found) == 4
    return found


@pytest.fixture
def x(rng):
    return rng.standard_t(1.5, (4, 40)).astype(np.float32)


def assert_close(got, expected):
    np.testing.assert_allclose(got, expected, rtol=2e-6, atol=2e-7)


def assert_slopes(gradient, x, axis, outliers):
    """Along one direction, they are those of the C core."""
    move = 1e-6 * np.random.default_rng(0).normal(size=x.shape)
    up, down = (sm.mean(x + sign * move, axis, outliers=outliers).sum() for sign in (1, -1))
    assert np.sum(np.asarray(gradient) * move) == pytest.approx((up - down) / 2, rel=1e-4)


@both_selections
def test_pmap(devices, x, outliers):
    got = jax.pmap(partial(mean, outliers=outliers), devices=devices)(x)
    assert_close(got, sm.mean(x, 1, outliers=outliers))


@both_selections
def test_shard_map(devices, x, outliers):
    mesh = jax.make_mesh((4,), ("rows",), (AxisType.Explicit,), devices=devices)
    of_rows = partial(mean, axis=1, outliers=outliers)
    mapped = jax.shard_map(of_rows, mesh=mesh, in_specs=P("rows"), out_specs=P("rows"))
    with jax.set_mesh(mesh):
        values, pull_back = jax.vjp(jax.jit(mapped), jax.device_put(x, P("rows")))
        (gradient,) = pull_back(jnp.ones_like(values))
    assert_close(values, sm.mean(x, 1, outliers=outliers))
    assert_slopes(gradient, x, 1, outliers)


@both_selections
@pytest.mark.parametrize("axis_type", [AxisType.Auto, AxisType.Explicit], ids=str)
def test_a_sharded_loss(devices, x, axis_type, outliers):
    mesh = jax.make_mesh((4,), ("batch",), (axis_type,), devices=devices)
    losses = jax.device_put(x.ravel(), jax.NamedSharding(mesh, P("batch")))
    with jax.set_mesh(mesh):
        loss, gradient = jax.jit(jax.value_and_grad(partial(mean, outliers=outliers)))(losses)
    assert_close(loss, sm.mean(x, outliers=outliers))
    assert_slopes(gradient, x.ravel(), None, outliers)


@pytest.mark.parametrize(("axis", "keepdims"), [(0, False), (1, True)])
def test_an_explicit_mesh_shards_the_result_as_jnp_mean_does(devices, x, axis, keepdims):
    """The mesh is not set here, so only the array knows of it."""
    mesh = jax.make_mesh((2, 2), ("a", "b"), (AxisType.Explicit,) * 2, devices=devices)
    x[0, 0] = np.nan
    sharded = jax.device_put(x, jax.NamedSharding(mesh, P("a", "b")))
    got = mean(sharded, axis, keepdims, nan_policy="omit")
    assert jax.typeof(got) == jax.typeof(jnp.mean(sharded, axis, keepdims=keepdims))
    assert_close(got, sm.nanmean(x, axis, keepdims=keepdims))


def test_vmap_over_a_sharded_axis_of_an_explicit_mesh(devices, x):
    mesh = jax.make_mesh((4,), ("rows",), (AxisType.Explicit,), devices=devices)
    with jax.set_mesh(mesh):
        got = jax.vmap(mean)(jax.device_put(x, P("rows")))
    assert_close(got, sm.mean(x, 1))
