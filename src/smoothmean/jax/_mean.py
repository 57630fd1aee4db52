"""The default and the gentle mean of JAX arrays."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smoothmean._for_integrations import array_api
from smoothmean._util import checks
from smoothmean.jax._library import LIBRARY

# On the CPU, XLA allocates its working memory anew for each call, up to twice the input's size.
# Over 32 MB, that comes as fresh pages from the system, which take longer than all the arithmetic.
_VALUES_IN_A_BLOCK = 2**20


# Compiled as a whole, like jax.numpy's own functions: else each operation is, for each new shape.
@partial(jax.jit, static_argnums=(1, 2, 3, 4))
def _compiled_mean(
    x: jax.Array, axes: array_api.Axes, keepdims: bool, rule: array_api.Rule, differentiable: bool
) -> jax.Array:
    estimate = partial(array_api.mean, LIBRARY, axes=axes, rule=rule, differentiable=differentiable)
    sharding = jax.typeof(x).sharding
    if sharding.mesh.explicit_axes:
        # An explicit mesh wants the sharding of every step spelled out. We name only the result's,
        # which is that of jnp.mean, and leave the steps to the compiler.
        kept = [entry for axis, entry in enumerate(sharding.spec) if axis not in axes]
        value = jax.sharding.auto_axes(
            estimate,
            axes=sharding.mesh.explicit_axes,
            out_sharding=jax.NamedSharding(sharding.mesh, jax.P(*kept)),  # type: ignore[no-untyped-call]
        )(x)
    elif x.size > 2 * _VALUES_IN_A_BLOCK and not differentiable and _is_on_one_cpu():
        value = _in_blocks(estimate, x, axes)
    else:
        value = estimate(x)
    return jnp.expand_dims(value, axes) if keepdims else value


def _is_on_one_cpu() -> bool:
    """Elsewhere an array may be sharded, which a loop over its blocks would undo."""
    return jax.default_backend() == "cpu" and jax.device_count() == 1


def _in_blocks(estimate: Callable[[jax.Array], Any], x: jax.Array, axes: array_api.Axes) -> Any:
    """Estimates a few slices at a time, along the longest of the axes that are kept."""
    kept = [axis for axis in range(x.ndim) if axis not in axes]
    if not kept:
        return estimate(x)
    along = max(kept, key=lambda axis: x.shape[axis])
    blocks = min(math.ceil(x.size / _VALUES_IN_A_BLOCK), x.shape[along])
    length = math.ceil(x.shape[along] / blocks)

    def add_block(block: jax.Array, values: jax.Array) -> jax.Array:
        # A last block that would run over the end is moved back, both to be read and to be written.
        some = estimate(jax.lax.dynamic_slice_in_dim(x, block * length, length, along))
        return jax.lax.dynamic_update_slice_in_dim(values, some, block * length, kept.index(along))

    values = jnp.zeros_like(x, shape=[x.shape[axis] for axis in kept])
    return jax.lax.fori_loop(0, blocks, add_block, values)


@partial(jax.custom_jvp, nondiff_argnums=(1,))
def _traced_mean(x: jax.Array, options: tuple[Any, ...]) -> Any:
    """Under a transform. Only one that takes a derivative pays for tracing and compiling it."""
    return _compiled_mean(x, *options, False)


@_traced_mean.defjvp
def _(options: tuple[Any, ...], x: tuple[jax.Array], change: tuple[jax.Array]) -> Any:
    return jax.jvp(lambda x: _compiled_mean(x, *options, True), x, change)


def mean(
    x: ArrayLike,
    axis: int | Sequence[int] | None = None,
    keepdims: bool = False,
    *,
    delta: float = 0.01,
    outliers: float = 0,
    gentle: bool = False,
    nan_policy: array_api.NanPolicy = "propagate",
) -> jax.Array:
    """`smoothmean.mean` (default or gentle) as a differentiable function of a JAX array.

    It runs on the array's device, copies nothing to the host, and works under `jax.grad`,
    `jax.vmap` and `jax.jit`, where all arguments but `x` must be static. See
    docs/reference/devices.md.

    Parameters
    ----------
    x : Array or ndarray
        Real values. Floating types narrower than float32 are summed as float32.
    axis, keepdims
        As in `jax.numpy.mean`.
    delta : float
        In (0, 0.5). A smaller δ clips more.
    outliers : int or float
        How many more arbitrary values to withstand in each slice. Between 0 and 0.5 it is a share
        of the slice. Without it, and at δ = 0.01, a slice of nine or more withstands two, one of
        five to eight withstands one, and a shorter one none (the gentle mean: one, from three).
    gentle : bool
        Take the plain mean unless a value stands far out, and let that value fade.
    nan_policy : str
        With "propagate", NaN makes its slice NaN. "omit" leaves it out, with a derivative of 0.

    Returns
    -------
    Array
        Of the type that `jax.numpy.mean` gives. An empty slice gives NaN. One with NaN, or with
        more infinities than it withstands, gives its plain mean.

    Raises
    ------
    TypeError
        If `x` is not an array of real values, or an option has the wrong type or is traced.
    ValueError
        If an option or `axis` is out of range, or `axis` names an axis twice.

    Notes
    -----
    The value is c + s·mean(ψ((x − c)/s)), where the center c and the scale s are tuned from the
    data. Derivatives pass through c and s too. A slice's derivatives sum to 1, and a clipped
    value's is 0. In the gentle mean, that of a value that fades is slightly negative.

    Booleans give their plain mean. No `ClippingWarning` is given, as it would have to wait for the
    device.

    References
    ----------
    M. J. Holland (2019), Distribution-robust mean estimation via smoothed random perturbations.

    Examples
    --------
    >>> import jax
    >>> import smoothmean.jax
    >>> losses = jax.numpy.array([1.2, 0.8, 1.1, 0.9, 1.0, 1.3, 0.7, 1.0, 1.1, 1e30])
    >>> loss, weights = jax.value_and_grad(smoothmean.jax.mean)(losses)
    >>> print(f"{loss:.2f} {weights.sum():.2f} {weights[-1]:.2f}")
    1.05 1.00 0.00
    """
    if np.ma.isMaskedArray(x) or not isinstance(
        x, jax.Array | np.ndarray | np.number | int | float
    ):
        raise TypeError(checks.must_be("x", "a JAX array, or a NumPy array without a mask", x))
    if not jnp.isdtype(dtype := jnp.result_type(x), ("real floating", "integral", "bool")):
        raise TypeError(checks.must_be("x", "of a floating, integer or boolean type", dtype))
    options = {
        "axis": axis,
        "keepdims": keepdims,
        "delta": delta,
        "outliers": outliers,
        "gentle": gentle,
    }
    for name, option in options.items():
        if isinstance(option, jax.core.Tracer):
            raise TypeError(f"{name} decides what is compiled; pass it in static_argnames")
    axes = array_api.parse_axes("axis", axis, np.ndim(x))
    keepdims = checks.flag("keepdims", keepdims)
    rule = array_api.parse_rule(delta, outliers, gentle, nan_policy)
    if dtype == np.bool_:  # neither of two values can be an outlier
        return jnp.mean(x, axes, np.float32, keepdims=keepdims)
    if not jnp.issubdtype(dtype, jnp.floating):
        dtype = np.dtype(np.float64 if dtype.itemsize == 8 else np.float32)
    values = jnp.asarray(x, dtype)
    result: jax.Array
    if isinstance(values, jax.core.Tracer):
        result = _traced_mean(values, (axes, keepdims, rule))
    else:  # the wrapper would take longer than a small mean does
        result = _compiled_mean(values, axes, keepdims, rule, False)
    return result
