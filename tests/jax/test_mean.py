"""smoothmean.jax.mean under JAX's transforms. tests/bridge checks its values."""

from functools import partial

import numpy as np
import plain
import pytest

import smoothmean as sm

jax = pytest.importorskip("jax")
mean = pytest.importorskip("smoothmean.jax").mean
jnp = jax.numpy


@pytest.fixture
def x(rng):
    return rng.standard_t(1.5, (3, 11)).astype(np.float32)


def test_second_derivatives_are_those_of_the_plain_statement(rng):
    x, u, v = rng.standard_t(1.5, 11), *rng.normal(size=(2, 11))
    step = 1e-4
    corners = [
        a * b * plain.estimate(x + step * (a * u + b * v)).value for a in (1, -1) for b in (1, -1)
    ]
    with jax.enable_x64(True):
        hessian = jax.jit(jax.hessian(mean))
        assert u @ np.asarray(hessian(x)) @ v == pytest.approx(sum(corners) / (2 * step) ** 2, 1e-5)
        assert not hessian(np.ones(11)).any()
        assert jnp.isfinite(hessian(np.append(x[1:], np.inf))).all()


def test_jit_of_vmap_of_grad_inside_a_larger_function(x):
    """The compiler may form the losses anew for each use, and the ties must still be found."""

    def loss(errors):
        return mean(jnp.exp(errors / 3) * 0.7 + errors * errors)

    x[0] = 0.3
    with jax.debug_nans(True):
        values, gradients = jax.jit(jax.vmap(jax.value_and_grad(loss)))(x)
    np.testing.assert_allclose(values, sm.mean(np.exp(x / 3) * 0.7 + x * x, 1), rtol=1e-6)
    np.testing.assert_allclose(gradients[0], (np.exp(0.1) * 0.7 / 3 + 0.6) / 11, rtol=1e-6)


def test_nothing_is_read_on_the_host():
    """Tracing has no values to read, so only a callback could bring them to the host."""
    x = jax.ShapeDtypeStruct((4, 50), jnp.float32)
    assert "callback" not in str(jax.make_jaxpr(jax.grad(partial(mean, outliers=3)))(x))


@pytest.mark.parametrize(
    ("dtype", "x64"), [("int8", True), ("int64", True), ("int64", False), ("bfloat16", False)]
)
def test_types_are_those_of_jax(dtype, x64):
    with jax.enable_x64(x64):
        x = np.ones(3, jnp.dtype(dtype))
        assert jax.eval_shape(lambda: mean(x)).dtype == jax.eval_shape(jnp.mean, x).dtype


def test_long_slices_of_float16_with_every_option(rng):
    x, options = (
        rng.uniform(3e4, 6e4, (50, 3, 400)).astype(np.float16),
        {"delta": 0.1, "outliers": 0.01},
    )
    expected = sm.mean(x, (2, 0), np.float64, keepdims=True, **options).astype(np.float16)
    np.testing.assert_array_equal(mean(x, (2, 0), True, **options), expected, strict=True)


def test_a_large_array_on_one_cpu_goes_in_blocks(rng, monkeypatch):
    """The last block overlaps the one before it."""
    monkeypatch.setattr("smoothmean.jax._mean._is_on_one_cpu", lambda: True)
    monkeypatch.setattr("smoothmean.jax._mean._VALUES_IN_A_BLOCK", 500)
    x = rng.standard_t(1.5, (2, 17, 53)).astype(np.float32)
    compiled = jax.jit(partial(mean, axis=1)).lower(x).compile()
    assert "while" in compiled.as_text()
    np.testing.assert_allclose(compiled(x), sm.mean(x, 1), atol=1e-6)


def test_no_axes_and_scalars(x):
    np.testing.assert_array_equal(mean(x, ()), x)
    assert jax.eval_shape(lambda: mean(2.5)).shape == ()


@pytest.mark.parametrize(
    "option", [{"axis": 0}, {"keepdims": True}, {"delta": 0.1}, {"outliers": 1}], ids=str
)
def test_traced_options_are_refused(x, option):
    with pytest.raises(TypeError, match="static_argnames"):
        jax.jit(mean)(x, **option)
    shape = jax.jit(mean, static_argnames=list(option)).eval_shape(x, **option).shape
    assert shape == np.shape(sm.mean(x, **option))


@pytest.mark.parametrize("x", [[1.0, 2.0], np.ma.array([1.0, 2.0], mask=[0, 1]), None])
def test_only_arrays_are_taken(x):
    with pytest.raises(TypeError, match="x must be a JAX array"):
        mean(x)
