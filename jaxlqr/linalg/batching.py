"""Lets a solver written for lane stacks be called on one problem, and batched by `vmap`.

Plain `vmap` puts the batch axis first, where a 4-by-4 product cannot be vectorised, and turns `cond`
into "run both". As a primitive, the solver gets the whole batch instead. `custom_vmap` would do the
same, but traces the solver again for every level of `vmap`, at half a second each.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

Solver = Callable[..., Sequence[Array]]
Outputs = Callable[..., list[tuple[tuple[int, ...], Any]]]
_GROUP_ENTRIES = 4096  # entries of a stacked matrix that keep a solver's working set in a CPU's cache


def lanewise(outputs: Outputs, alone: bool = False) -> Callable[[Solver], Solver]:
    """Decorate a solver; `outputs` maps one problem's arguments to the shape and dtype of each result.

    On a CPU it gets cache-sized groups of problems or, if `alone`, one at a time.
    """

    def decorate(solver: Solver) -> Solver:
        primitive = Primitive(f"{solver.__module__}.{solver.__name__}".replace(".", "_"))
        primitive.multiple_results = True
        primitive.def_impl(jax.jit(primitive.bind, static_argnames="axes"))

        @primitive.def_abstract_eval
        def shapes(*stacks: Any, axes: int) -> list[Any]:
            single = outputs(*(jax.ShapeDtypeStruct(a.shape[axes:], a.dtype) for a in stacks))
            return [jax.core.ShapedArray(stacks[0].shape[:axes] + shape, dtype) for shape, dtype in single]

        def add_axis(stacks: Sequence[Array], mapped: Sequence[Any], *, axes: int) -> tuple[Any, Any]:
            pairs = list(zip(stacks, mapped, strict=True))
            size = next(a.shape[axis] for a, axis in pairs if axis is not None)
            whole = (lax.broadcast(a, (size,)) if i is None else jnp.moveaxis(a, i, 0) for a, i in pairs)
            results = primitive.bind(*whole, axes=axes + 1)
            return results, [0] * len(results)

        batching.primitive_batchers[primitive] = add_axis
        for platform, entries in ((None, None), ("cpu", 0 if alone else _GROUP_ENTRIES)):
            lowering = mlir.lower_fun(functools.partial(_solve_all, solver, entries), multiple_results=True)
            mlir.register_lowering(primitive, lowering, platform=platform)
        return functools.partial(primitive.bind, axes=0)

    return decorate


def _solve_all(solver: Solver, entries: int | None, *stacks: Array, axes: int) -> list[Array]:
    batch = stacks[0].shape[:axes]
    count = math.prod(batch)
    flat = [a.reshape(count, *a.shape[axes:]) for a in stacks]

    def at_once(*group: Array) -> list[Array]:
        return [jnp.moveaxis(a, -1, 0) for a in solver(*(jnp.moveaxis(a, 0, -1) for a in group))]

    lanes = count if entries is None else max(1, entries // flat[0].shape[1] ** 2)
    if count > (2 * lanes if entries else lanes):
        groups = -(-count // lanes)
        index = jnp.minimum(jnp.arange(groups * lanes), count - 1).reshape(groups, lanes)
        results = lax.map(lambda rows: at_once(*(a[rows] for a in flat)), index)
        results = [a.reshape(groups * lanes, *a.shape[2:])[:count] for a in results]
    else:
        results = at_once(*flat)
    return [a.reshape(batch + a.shape[1:]) for a in results]
