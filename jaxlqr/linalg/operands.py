"""Checks and promotion of the solvers' arguments. They read shapes and dtypes only, so they trace."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr.kernels.sharding import is_on_a_mesh, varying_alike

Numbers = ArrayLike | Array | int | float  # spelled out for the checks at run time


def real_arrays(**named: Any) -> list[Array]:
    """The arguments in their common floating dtype, float32 at the least."""
    arrays = []
    for name, value in named.items():
        try:
            array = jnp.asarray(value)
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be a rectangular array of real numbers: {error}") from None
        if jnp.iscomplexobj(array):
            raise ValueError(f"{name} is complex, and only real problems are solved. Use its real form.")
        arrays.append(array)
    with jax.numpy_dtype_promotion("standard"):  # whole numbers are welcome under strict promotion too
        dtype = jnp.result_type(float, *arrays)
    return [a.astype(jnp.float32 if dtype.itemsize < 4 else dtype) for a in arrays]


def square(name: str, a: Array) -> Array:
    a = a.reshape(1, 1) if a.size == 1 and a.ndim < 2 else a
    if a.ndim < 2 or a.shape[-1] != a.shape[-2] or a.shape[-1] == 0:
        raise ValueError(f"{name} must be a square matrix, but has shape {a.shape}.")
    return a


def matrix(name: str, a: Array, rows: int) -> Array:
    """A matrix with this many rows; a vector is one column, or one row if there is a single state."""
    if a.ndim < 2:
        a = a.reshape(1, -1) if rows == 1 else a.reshape(-1, 1)
    if a.shape[-2] != rows or a.shape[-1] == 0:
        raise ValueError(f"{name} must have {rows} rows like A, and a column or more; its shape is {a.shape}.")
    return a


def weight(name: str, a: Array, size: int) -> Array:
    """A size-by-size matrix; a scalar stands for that multiple of the identity."""
    a = a * jnp.eye(size, dtype=a.dtype) if a.ndim == 0 else square(name, a)
    if a.shape[-1] != size:
        raise ValueError(f"{name} must be {size}-by-{size}, but has shape {a.shape}.")
    return a


def over_leading_axes(function: Callable[..., Any], *matrices: Array) -> Any:
    """Apply a function of single matrices to stacks whose leading axes broadcast."""
    try:
        batch = jnp.broadcast_shapes(*(a.shape[:-2] for a in matrices))
    except ValueError:
        raise ValueError(f"The batch axes do not broadcast: {[a.shape for a in matrices]}.") from None
    if is_on_a_mesh(matrices):  # `vmap` wants all to be sharded alike
        padded = [jnp.array(a, ndmin=len(batch) + 2) for a in matrices]
        total = sum(a.sum((-2, -1), keepdims=True) for a in padded)
        zero = jnp.where((total > 0) & False, total, 0)  # a new array would not be sharded as they are
        matrices = tuple(varying_alike([a + zero for a in padded]))
    for _ in batch:
        function = jax.vmap(function)
    return function(*(jnp.broadcast_to(a, batch + a.shape[-2:]) for a in matrices))
