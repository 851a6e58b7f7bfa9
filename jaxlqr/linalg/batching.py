"""Lets code that is written for a whole batch be called on one problem, and batched by `vmap`.

Plain `vmap` puts the batch axis first, where a 4-by-4 product cannot be vectorised, and turns `cond`
into "run both". As a primitive, a function gets the whole batch instead, with that axis last: one
problem in each SIMD lane. `custom_vmap` would do the same, but it has no reverse derivative, and
traces the function again for every level of `vmap`, at half a second each.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NoReturn

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import ad, batching, mlir

from jaxlqr._compat import enable_x64
from jaxlqr.linalg.kernels import MIDDLING, SMALL, one_kernel

Solver = Callable[..., Sequence[Array]]
Outputs = Callable[..., list[tuple[tuple[int, ...], Any]]]
_GROUP_ENTRIES = 4096  # entries of a stacked matrix that keep a solver's working set in a CPU's cache
_FEWEST_LANES = 32


def _primitive(name: str, batch_rule: Callable[..., Any]) -> Primitive:
    primitive = Primitive(name.replace(".", "_"))

    def add_axis(_: Any, arrays: Sequence[Array], mapped: Sequence[int | None], **params: Any) -> Any:
        if all(axis is None for axis in mapped):
            results = primitive.bind(*arrays, **params)
            return results, [None] * len(results) if primitive.multiple_results else None
        return batch_rule(arrays, mapped, **params)

    batching.fancy_primitive_batchers[primitive] = add_axis
    return primitive


_any: Primitive = _primitive("jaxlqr.any_run", lambda arrays, _: (_any.bind(arrays[0].any()), None))
_any.def_impl(lambda truth: truth)
_any.def_abstract_eval(lambda truth: truth)
mlir.register_lowering(_any, lambda _, truth: [truth])


def any_run(truth: Array) -> Array:
    """Whether this holds for any member of the enclosing `vmap`s, so that a `cond` on it skips work that none needs."""
    return _any.bind(jnp.asarray(truth))


class Batched:
    """A function of pytrees whose arrays have a last axis over the batch, to be called without that axis.

    An array that the whole batch shares has length 1 there. The function also gets the `platform` and
    the call's keywords, which are static. `outputs` maps one problem to something shaped like its result.
    """

    def __init__(self, function: Callable[..., Any], outputs: Callable[..., Any], name: str) -> None:
        self._function, self._outputs = function, outputs
        self._primitive = primitive = _primitive(name, self._add_axis)
        primitive.multiple_results = True
        primitive.def_abstract_eval(self._shapes)
        self._compiled = jax.jit(primitive.bind, static_argnames=("axes", "structure", "static"))
        # Under `jit`, other programs with the same shapes need not trace it again.
        self._traced = jax.jit(self._run, static_argnames=("platform", "axes", "structure", "static"))
        primitive.def_impl(self._evaluate)
        ad.primitive_jvps[primitive] = self._refuse
        for platform in (None, "cpu"):
            mlir.register_lowering(primitive, functools.partial(self._lower, platform or "gpu"), platform=platform)

    def __call__(self, *trees: Any, **static: Any) -> Any:
        leaves, structure = jax.tree.flatten(trees)
        results = self._primitive.bind(
            *map(jnp.asarray, leaves), axes=0, structure=structure, static=tuple(static.items())
        )
        return jax.tree.unflatten(jax.tree.structure(self._outputs(*trees)), results)

    def has_transpose(self, transposed: "Batched") -> None:
        """Declare this linear in its last argument. `transposed` takes a cotangent of the result in its place."""

        def rule(cotangents: Sequence[Any], *leaves: Any, axes: int, structure: Any, static: Any) -> list[Any]:
            shapes = [a.aval if ad.is_undefined_primal(a) else a for a in leaves]
            *fixed, linear = trees = structure.unflatten(shapes)
            given = jax.tree.unflatten(jax.tree.structure(self._outputs(*trees)), map(ad.instantiate_zeros, cotangents))
            flat, layout = jax.tree.flatten((*fixed, given))
            results = transposed._primitive.bind(*flat, axes=axes, structure=layout, static=static)
            summed = [
                a.sum([i for i in range(axes) if wanted.shape[i] == 1], keepdims=True)
                for a, wanted in zip(results, jax.tree.leaves(linear), strict=True)
            ]
            padded = [None] * (len(leaves) - len(summed)) + summed
            return [a if ad.is_undefined_primal(leaf) else None for a, leaf in zip(padded, leaves, strict=True)]

        ad.primitive_transposes[self._primitive] = rule

    def _refuse(self, *_: Any, **__: Any) -> NoReturn:
        raise NotImplementedError(
            f"{self._primitive.name} has no derivative. jaxlqr.rollout has first derivatives only; for a "
            "second, take differences of gradients."
        )

    def _evaluate(self, *leaves: Array, **params: Any) -> list[Array]:
        with jax.disable_jit(False):  # or this would call itself
            return self._compiled(*leaves, **params)

    def _shapes(self, *leaves: Any, axes: int, structure: Any, static: Any) -> list[Any]:
        batch = np.broadcast_shapes(*(a.shape[:axes] for a in leaves))
        single = structure.unflatten([jax.ShapeDtypeStruct(a.shape[axes:], a.dtype) for a in leaves])
        return [jax.core.ShapedArray(batch + a.shape, a.dtype) for a in jax.tree.leaves(self._outputs(*single))]

    def _add_axis(self, leaves: Sequence[Array], mapped: Sequence[int | None], *, axes: int, **params: Any) -> Any:
        pairs = zip(leaves, mapped, strict=True)
        whole = (lax.expand_dims(a, [0]) if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in pairs)
        results = self._primitive.bind(*whole, axes=axes + 1, **params)
        return results, [0] * len(results)

    def _lower(self, platform: str, context: Any, *operands: Any, **params: Any) -> Any:
        # Lowering comes after tracing, and so after the end of an enable_x64 block inside a jitted function.
        types = [jax.dtypes.canonicalize_dtype(float), *(a.dtype for a in context.avals_in)]
        with enable_x64(any(dtype.itemsize == 8 for dtype in types)):
            return mlir.lower_fun(functools.partial(self._traced, platform=platform))(context, *operands, **params)

    def _run(self, *leaves: Array, platform: str, axes: int, structure: Any, static: Any) -> list[Array]:
        batch = np.broadcast_shapes(*(a.shape[:axes] for a in leaves))

        def lanes_last(a: Array) -> Array:
            shape = a.shape[axes:]
            if math.prod(a.shape[:axes]) == 1:
                return a.reshape(*shape, 1)
            return jnp.moveaxis(jnp.broadcast_to(a, batch + shape).reshape(math.prod(batch), *shape), 0, -1)

        results = self._function(*structure.unflatten(map(lanes_last, leaves)), platform=platform, **dict(static))
        return [jnp.moveaxis(a, -1, 0).reshape(batch + a.shape[:-1]) for a in jax.tree.leaves(results)]


def lanewise(outputs: Outputs, alone: bool = False, fused: bool = False) -> Callable[[Solver], Solver]:
    """Decorate a solver; `outputs` maps one problem's arguments to the shape and dtype of each result.

    On a CPU it gets cache-sized groups of problems or, if `alone`, one at a time. A solver that calls no
    library on small matrices is `fused`, and then runs as one kernel.
    """

    def decorate(solver: Solver) -> Solver:
        return Batched(
            functools.partial(_solve_all, solver, 0 if alone else _GROUP_ENTRIES, fused),
            lambda *given: [jax.ShapeDtypeStruct(*each) for each in outputs(*given)],
            f"{solver.__module__}.{solver.__name__}",
        )

    return decorate


def _solve_all(solver: Solver, entries: int, fused: bool, *stacks: Array, platform: str) -> Sequence[Array]:
    (count,) = np.broadcast_shapes(*(a.shape[-1:] for a in stacks))
    stacks = tuple(jnp.broadcast_to(a, (*a.shape[:-1], count)) for a in stacks)
    lanes = max(entries // len(stacks[0]) ** 2, _FEWEST_LANES if entries and len(stacks[0]) <= MIDDLING else 1)
    if fused and max(n for a in stacks for n in a.shape[:-1]) <= SMALL:
        solver = one_kernel(solver, platform)
    if platform != "cpu" or count <= (2 * lanes if entries else lanes):
        return solver(*stacks)
    flat = [jnp.moveaxis(a, -1, 0) for a in stacks]

    def at_once(rows: Array) -> list[Array]:
        return [jnp.moveaxis(a, -1, 0) for a in solver(*(jnp.moveaxis(a[rows], 0, -1) for a in flat))]

    groups = -(-count // lanes)
    results = lax.map(at_once, jnp.minimum(jnp.arange(groups * lanes), count - 1).reshape(groups, lanes))
    return [jnp.moveaxis(a.reshape(groups * lanes, *a.shape[2:])[:count], 0, -1) for a in results]
