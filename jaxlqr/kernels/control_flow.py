"""Branches and loops that spare a batch of runs the work that it does not need.

Under `vmap`, JAX's `cond` runs both sides. And on a GPU the host must wait until the device is idle before it can
decide a `while` or a `cond`, which a loop of known length does not need.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import Primitive
from jax.interpreters import batching, mlir

from jaxlqr._compat import default_device
from jaxlqr._tracing import select

T = TypeVar("T")
_ROUNDS_TOGETHER = 8  # a doubling iteration seldom takes more than twice as many

_for_cpu: contextvars.ContextVar[bool] = contextvars.ContextVar("for_cpu")


def on_cpu() -> bool:
    """Whether this is being traced for a CPU. Outside a kernel's body it is a guess, so it may only affect speed."""
    known = _for_cpu.get(None)
    return default_device().platform == "cpu" if known is None else known


@contextlib.contextmanager
def tracing_for(cpu: bool) -> Iterator[None]:
    token = _for_cpu.set(cpu)
    try:
        yield
    finally:
        _for_cpu.reset(token)


def iterate(unfinished: Callable[[T], Array], improve: Callable[[T], T], start: T, at_once: bool = False) -> T:
    """`lax.while_loop`. A GPU does several rounds for each wait, and discards those that were not needed.

    It begins `at_once` without asking, which saves a wait and compiles the rounds twice.
    """
    if on_cpu():
        return lax.while_loop(unfinished, improve, start)

    def rounds(start: T) -> T:
        return lax.fori_loop(0, _ROUNDS_TOGETHER, lambda _, now: select(unfinished(now), improve(now), now), start)

    return lax.while_loop(unfinished, rounds, rounds(start) if at_once else start)


def batched_primitive(name: str, batch_rule: Callable[..., Any]) -> Primitive:
    """A JAX primitive that meets a `vmap` by this rule, wherever one of its arguments is mapped."""
    primitive = Primitive(f"jaxlqr_{name}")

    def add_axis(_: object, arrays: Sequence[Array], mapped: Sequence[int | None], **params: object) -> Any:
        if all(axis is None for axis in mapped):
            results = primitive.bind(*arrays, **params)
            return results, [None] * len(results) if primitive.multiple_results else None
        return batch_rule(arrays, mapped, **params)

    batching.fancy_primitive_batchers[primitive] = add_axis
    return primitive


_any: Primitive = batched_primitive("any_run", lambda arrays, _: (_any.bind(arrays[0].any()), None))
_any.def_impl(lambda truth: truth)
_any.def_abstract_eval(lambda truth: truth)
mlir.register_lowering(_any, lambda _, truth: [truth])


def any_run(truth: Array) -> Array:
    """Whether this holds for any member of the enclosing `vmap`s, so that a loop ends once none needs it.

    What it decides happens to all members, so it must leave those alone for which this is false. `if_needed` does.
    """
    return _any.bind(jnp.asarray(truth))


def if_needed(needed: Array, compute: Callable[[], T], otherwise: T) -> T:
    """compute() in the runs that need it, and `otherwise` in the rest. If no run does, it is not computed."""
    return lax.cond(any_run(needed), lambda: select(needed, compute(), otherwise), lambda: otherwise)


def where_wanted(function: Callable[..., T], size: int, wanted: Array, *arguments: Any) -> T:
    """function(*arguments), for a costly function that few runs want. It has no derivative.

    The runs that want it are gathered, `size` at a time. The others' results mean nothing.
    """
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
