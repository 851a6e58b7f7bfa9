"""Keeps a failed run's NaN out of the gradient of the parameters that it shares with other runs."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr._tracing import changes_among, replaced

T = TypeVar("T")


def guarded(function: Callable[..., T], sound: Callable[[T], Array]) -> Callable[..., T]:
    """The function, with a derivative of zero wherever its result is not `sound`.

    A run that failed holds NaN or infinity. Even at a weight of zero, those would reach the gradient of
    every parameter that it shares with other runs. Traced numbers must be passed as arguments.
    """

    def per_run(result: T, ok: Array) -> T:
        """Make the result depend on the run.

        Under `vmap` it must have a batch axis wherever its derivative does. XLA removes this.
        """
        return jax.tree.map(lambda a: jnp.where(ok, a, a), result)

    def rule(primals: Any, tangents: Any) -> tuple[T, Any]:
        leaves, structure = jax.tree.flatten(primals)
        moving = changes_among(tangents)

        def of_moving(values: dict[int, Array]) -> T:
            return function(*jax.tree.unflatten(structure, replaced(leaves, values)))

        result, linear = jax.linearize(of_moving, {i: leaves[i] for i in moving})
        gate = functools.partial(_zero_unless, ok := sound(result))
        return per_run(result, ok), jax.tree.map(gate, linear(jax.tree.map(gate, moving)))

    wrapped = jax.custom_jvp(lambda *arguments: per_run(result := function(*arguments), sound(result)))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _zero_unless(condition: Array, tangent: Any) -> Any:
    return tangent if tangent.dtype == jax.dtypes.float0 else jnp.where(condition, tangent, 0)
