"""What code needs in order to serve both plain numbers and those that JAX is tracing."""

import contextlib
import functools
import operator
from collections.abc import Callable, Iterator
from types import ModuleType
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

T = TypeVar("T")
Tree = Any  # a pytree of arrays
Numbered = dict[int, Any]  # some leaves of a pytree, by their positions


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    """NumPy, which keeps float64 and compiles nothing, unless some number is traced."""
    return jnp if is_traced(*trees) else np


@contextlib.contextmanager
def explaining_tracers(name: str) -> Iterator[None]:
    """Turn JAX's errors about tracers into plain advice, while it traces the user's function of this name."""
    try:
        yield
    except jax.errors.TracerBoolConversionError as error:
        raise ValueError(
            f"{name} uses a Python `if`, `while`, `min` or `max` on a number that JAX traces. Use jnp.where, "
            "jnp.minimum or jnp.clip."
        ) from error
    except (jax.errors.JAXTypeError, ValueError) as error:
        if not any(isinstance(each, jax.errors.JAXTypeError) for each in (error, error.__cause__, error.__context__)):
            raise
        raise ValueError(
            f"{name} passes a number that JAX traces to NumPy, math or float. Use jax.numpy, as in jnp.sin."
        ) from error


def traced_afresh(function: Callable[..., Any], *arguments: Any, **static: Any) -> jax.stages.Traced:
    """Trace the function now, whatever JAX's caches hold of it."""
    return jax.jit(lambda *given: function(*given, **static)).trace(*arguments)


def strongly_typed(tree: T) -> T:
    """The tree with arrays in place of Python's numbers, whose types would otherwise change between epochs."""

    def convert(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        return jax.lax.convert_element_type(array, array.dtype) if array.weak_type else array

    return jax.tree.map(convert, tree)


def select(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` for two pytrees and one truth value. What both share passes through untouched."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def replaced(leaves: list, some: Numbered) -> list:
    return [some.get(i, leaf) for i, leaf in enumerate(leaves)]


def real_among(leaves: list) -> Numbered:
    """The leaves that can have a derivative, by their positions."""
    return {i: a for i, a in enumerate(leaves) if jax.dtypes.issubdtype(a.dtype, jnp.inexact)}


def changes_among(tangents: Any) -> Numbered:
    """The tangents that are not known to be zero, by their positions."""
    ordered = enumerate(jax.tree.leaves(tangents))
    return {i: t for i, t in ordered if not isinstance(t, SymbolicZero) and t.dtype != jax.dtypes.float0}


def all_finite(tree: Any) -> Array:
    return functools.reduce(operator.and_, (jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)))


def no_derivative(tree: T, message: str) -> T:
    """The same numbers, which raise this error if they are differentiated."""

    def refuse(*_: Any) -> NoReturn:
        raise NotImplementedError(message)

    same = jax.custom_jvp(lambda tree: tree)
    same.defjvp(refuse)
    return same(tree)
