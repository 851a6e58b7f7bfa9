"""What code needs in order to serve both plain numbers and those that JAX is tracing."""

import functools
import operator
from collections.abc import Callable
from types import ModuleType
from typing import Any, NoReturn, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

T = TypeVar("T")
_PACKED_SIZE = 64  # entries


def is_traced(*trees: Any) -> bool:
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(trees))


def namespace(*trees: Any) -> ModuleType:
    """NumPy, which keeps float64 and compiles nothing, unless some number is traced."""
    return jnp if is_traced(*trees) else np


def strongly_typed(tree: T) -> T:
    """With arrays in place of Python's numbers, whose types would otherwise change from one epoch to the next."""

    def convert(leaf: Any) -> Array:
        array = jnp.asarray(leaf)
        return jax.lax.convert_element_type(array, array.dtype) if array.weak_type else array

    return jax.tree.map(convert, tree)


def select(condition: Array, chosen: T, other: T) -> T:
    """`jnp.where` for two pytrees and one truth value. What both share passes through untouched."""
    return jax.tree.map(lambda a, b: a if a is b else jnp.where(condition, a, b), chosen, other)


def all_finite(tree: Any) -> Array:
    return functools.reduce(operator.and_, (jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(tree)))


def no_derivative(tree: T, message: str) -> T:
    """The same numbers, which raise this error if they are differentiated."""

    def refuse(*_: Any) -> NoReturn:
        raise NotImplementedError(message)

    same = jax.custom_jvp(lambda tree: tree)
    same.defjvp(refuse)
    return same(tree)


def guarded(function: Callable[..., T], sound: Callable[[T], Array], needed: bool) -> Callable[..., T]:
    """The function, with a derivative of zero wherever its result is not `sound`.

    A run that failed holds NaN or infinity. Even at a weight of zero, those would reach the gradient of
    every parameter that it shares with other runs. Traced numbers must be passed as arguments.
    Where no derivative can be taken, this is not `needed`, and would only slow tracing down.
    """
    if not needed:
        return function

    def per_run(result: T, ok: Array) -> T:
        """Under `vmap` a result must have a batch axis wherever its derivative does. XLA removes this."""
        return jax.tree.map(lambda a: jnp.where(ok, a, a), result)

    def rule(primals: Any, tangents: Any) -> tuple[T, Any]:
        leaves, structure = jax.tree.flatten(primals)
        moving = {i: t for i, t in enumerate(jax.tree.leaves(tangents)) if not isinstance(t, SymbolicZero)}

        def of_moving(values: dict[int, Array]) -> T:
            return function(*jax.tree.unflatten(structure, [values.get(i, leaf) for i, leaf in enumerate(leaves)]))

        result, linear = jax.linearize(of_moving, {i: leaves[i] for i in moving})
        gate = functools.partial(_zero_unless, ok := sound(result))
        return per_run(result, ok), jax.tree.map(gate, _packed(linear, jax.tree.map(gate, moving)))

    wrapped = jax.custom_jvp(lambda *arguments: per_run(result := function(*arguments), sound(result)))
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _zero_unless(condition: Array, tangent: Any) -> Any:
    return tangent if tangent.dtype == jax.dtypes.float0 else jnp.where(condition, tangent, 0)


def _packed(linear: Any, tangents: Any) -> Any:
    """`linear(tangents)`, with the small arrays that it remembers kept as one of each type.

    A scan stores and fetches each such array with kernels of its own, which would be a third of all that compiles.
    """
    kept, structure = jax.tree.flatten(linear)
    groups: dict[Any, list[int]] = {}
    for i, a in enumerate(kept):
        if isinstance(a, jax.core.Tracer) and a.size <= _PACKED_SIZE and a.dtype in (np.float64, np.int64, np.bool_):
            groups.setdefault(a.dtype, []).append(i)
    shapes = jax.eval_shape(linear, tangents)

    @functools.partial(jax.checkpoint, prevent_cse=False)  # so that the packs are remembered, and not their parts
    def apply(packs: list[Array], tangents: Any) -> list[Array]:
        unpacked = list(kept)
        for pack, members in zip(packs, groups.values(), strict=True):
            for i, end in zip(members, np.cumsum([kept[i].size for i in members]), strict=True):
                unpacked[i] = pack[end - kept[i].size : end].reshape(kept[i].shape)
        changes = jax.tree.leaves(jax.tree.unflatten(structure, unpacked)(tangents))
        return [a for a in changes if a.dtype != jax.dtypes.float0]

    changes = iter(
        apply([jnp.concatenate([kept[i].ravel() for i in members]) for members in groups.values()], tangents)
    )
    return jax.tree.map(lambda a: np.zeros(a.shape, a.dtype) if a.dtype == jax.dtypes.float0 else next(changes), shapes)
