"""Spares the runs of a `vmap` that do not need a costly function. It has no derivative."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

T = TypeVar("T")


def where_wanted(function: Callable[..., T], size: int, wanted: Array, *arguments: Any) -> T:
    """function(*arguments). The runs that want it are gathered, `size` at a time; the others' results mean nothing."""
    leaves, structure = jax.tree.flatten(arguments)

    def one(*leaves: Array) -> T:
        return function(*jax.tree.unflatten(structure, leaves))

    def many(runs: int, batched: list[bool], wanted: Array, *leaves: Array) -> tuple[T, Any]:
        @jax.jit  # so that it is traced once
        def for_rows(rows: Array) -> T:
            own = (a[rows] if mapped else a for a, mapped in zip(leaves, batched[1:], strict=True))
            return jax.vmap(one, [0 if mapped else None for mapped in batched[1:]], axis_size=size)(*own)

        def group(index: Array, results: T) -> T:
            rows = lax.dynamic_slice_in_dim(order, index * size, size)  # the last may overlap the one before
            return jax.tree.map(
                lambda whole, part: whole.at[rows].set(part, unique_indices=True), results, for_rows(rows)
            )

        wanted = jnp.broadcast_to(wanted, runs)
        order = jnp.argsort(~wanted)
        blank = jax.tree.map(lambda a: jnp.zeros((runs, *a.shape[1:]), a.dtype), jax.eval_shape(for_rows, order[:size]))
        results = lax.fori_loop(0, (jnp.count_nonzero(wanted) + size - 1) // size, group, blank)
        return results, jax.tree.map(lambda _: True, results)

    gathering = jax.custom_batching.custom_vmap(lambda _, *leaves: one(*leaves))
    gathering.def_vmap(many)
    return gathering(wanted, *leaves)
