"""A user's JAX function with its parameters: checked by tracing it before anything compiles, and evaluated."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr import _checks
from jaxlqr._compat import enable_x64
from jaxlqr._pytree import Node
from jaxlqr._tracing import explaining_tracers, is_traced
from jaxlqr.compiling.source import is_own
from jaxlqr.compiling.stamps import once_in_a_call, stamped
from jaxlqr.compiling.traces import Trace

_AT_ONCE = 2048  # states
TIME = 0  # in place of a vector's size: the argument is one whole number


class Applied(Node):
    """A function with its last argument, the parameters, filled in. Those are traced, and the function is not."""

    def __init__(self, function: Callable[..., Any], params: Any) -> None:
        self.function, self.held = function, (params,)  # in a tuple, so that they are traced whatever they are

    def __call__(self, *arguments: Any) -> Any:
        return jnp.asarray(self.function(*arguments, *self.held), float)

    def as_now(self, *sizes: int) -> "Applied":
        """A copy for compiled code, stamped with what it now traces to for vectors of these sizes."""
        return stamped(self, _trace(self, *sizes))


@once_in_a_call
def _jaxpr(function: Applied, *sizes: int) -> Any:
    vectors = (jax.ShapeDtypeStruct(*((), np.int64) if size == TIME else ((size,), np.float64)) for size in sizes)
    return jax.make_jaxpr(lambda applied, *given: applied(*given))(function, *vectors)


@once_in_a_call
def _trace(function: Applied, *sizes: int) -> Trace | None:
    return None if is_own(function) else Trace(_jaxpr(function, *sizes), derivatives=True)


def checked_params(params: Any) -> Any:
    """The parameters with a checked array for each number. Python's whole numbers count as floats."""

    def leaf(value: Any) -> Any:
        checked = _checks.array("Each of params", value)
        return value if getattr(getattr(value, "dtype", None), "kind", "f") in "biu" else checked

    return jax.tree.map(leaf, params)


def result_shape(name: str, function: Any, params: Any, **sizes: int) -> tuple[int, ...]:
    """The shape of function(*vectors of these sizes, params), or an error that says why that call fails."""
    call = f"{name}({', '.join([*sizes, 'params'])})"
    if not callable(function):
        raise ValueError(f"{name} must be a function, {call}.")
    try:
        with explaining_tracers(name):
            traced = _jaxpr(Applied(function, params), *sizes.values())
    except (TypeError, IndexError, KeyError) as error:
        given = " and ".join(
            f"a whole number {vector}" if size == TIME else f"{vector} of shape ({size},)"
            for vector, size in sizes.items()
        )
        raise ValueError(f"{call} fails for {given}: {type(error).__name__}: {error}") from error
    if is_traced(traced.consts):
        raise ValueError(f"{name} uses a traced number from outside. Pass that in params.")
    return traced.out_avals[0].shape


def check_finite_at_0(name: str, function: Applied, dx: int) -> None:
    if is_traced(function):
        return
    with enable_x64():
        value = _at_each(function.as_now(dx), np.zeros((1, dx)))
    if not is_traced(value) and not np.isfinite(value).all():
        raise ValueError(f"{name} gives NaN or infinity at x = 0, in entry {np.argmin(np.isfinite(value))}.")


@jax.jit
def _at_each(function: Applied, states: Any) -> Any:
    return jax.vmap(function)(states)


def values_at(function: Applied, states: np.ndarray) -> np.ndarray:
    """Evaluate a function from the host, at each row of the states; or at each of some times.

    They go in blocks of one size, so that one program serves any number of them.
    """
    with enable_x64():
        now = jax.device_put(function.as_now(states.shape[1] if states.ndim > 1 else TIME))
        firsts = range(0, len(states), _AT_ONCE)
        blocks = [_at_each(now, states.take(first + np.arange(_AT_ONCE), axis=0, mode="clip")) for first in firsts]
        return np.concatenate(blocks)[: len(states)]
