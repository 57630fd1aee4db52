"""The default estimator on JAX arrays."""

from collections.abc import Sequence
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.typing import ArrayLike

from smoothmean._for_integrations import array_api
from smoothmean._util import checks


def _largest(x: jax.Array, count: int) -> jax.Array:
    found = jax.lax.top_k(x, count)
    # Once XLA has merged later slices into a top_k, it sorts the whole axis instead.
    values: jax.Array = jax.lax.optimization_barrier(found)[0]  # type: ignore[no-untyped-call]
    return values


_LIBRARY = array_api.Library(jnp, _largest, jax.lax.stop_gradient)
# Compiled as a whole, like jax.numpy's own functions: else each operation is, for each new shape.
_compiled_mean = jax.jit(partial(array_api.mean, _LIBRARY), static_argnums=(1, 2, 3, 4))


def mean(
    x: ArrayLike,
    axis: int | Sequence[int] | None = None,
    keepdims: bool = False,
    *,
    delta: float = 0.01,
    outliers: float = 0,
) -> jax.Array:
    """`smoothmean.mean` with its default estimator, as a differentiable function of a JAX array.

    It runs on the array's device, copies nothing to the host, and works under `jax.grad`,
    `jax.vmap` and `jax.jit`, where all arguments but `x` must be static. See
    docs/reference/pytorch.md.

    Parameters
    ----------
    x : Array or ndarray
        Real values. Floating types narrower than float32 are summed as float32.
    axis, keepdims
        As in `jax.numpy.mean`.
    delta : float
        In (0, 0.5). A smaller δ clips more.
    outliers : int or float
        How many more arbitrary values to withstand in each slice, beyond the 2 at δ = 0.01.
        Between 0 and 0.5 it is a share of the slice.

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
    value's is 0.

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
    options = {"axis": axis, "keepdims": keepdims, "delta": delta, "outliers": outliers}
    for name, option in options.items():
        if isinstance(option, jax.core.Tracer):
            raise TypeError(f"{name} decides what is compiled; pass it in static_argnames")
    if not jnp.issubdtype(dtype, jnp.floating):
        dtype = np.dtype(np.float64 if dtype.itemsize == 8 else np.float32)
    values = jnp.asarray(x, dtype)
    result: jax.Array = _compiled_mean(
        values,
        array_api.parse_axes("axis", axis, values.ndim),
        checks.flag("keepdims", keepdims),
        checks.delta(delta),
        checks.outliers(outliers),
    )
    return result
