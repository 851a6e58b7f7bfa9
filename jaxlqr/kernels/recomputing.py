"""A derivative that remembers only its function's arguments, and computes the rest again.

JAX's own would keep each intermediate array of a loop, with compiled code to store it and to fetch it. That is most of
what a gradient would wait for. Here the derivative is one linear kernel, whose body is traced once, when it is lowered.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun

from jaxlqr._tracing import Numbered, changes_among, real_among, replaced
from jaxlqr.kernels.control_flow import any_run
from jaxlqr.kernels.kernel import Kernel

T = TypeVar("T")

_NOT_REVERSIBLE = (
    "JAX cannot reverse a lax.while_loop, and this run has one: in a learner that searches, such as OFULQ, RBMLE, OSLO "
    "or ThompsonSampling with a cost_bound, or in a function of your own. Use jax.jacfwd in place of jax.grad."
)


def recomputing(function: Callable[..., T], twin: Callable[..., T]) -> Callable[..., T]:
    """Join two functions of (state, varying, fixed) that give the same next state, to round-off.

    The result takes `needed` as a fourth argument, and gives the function's state if any run needs it, or else the same
    state. It has the twin's derivative. `fixed` is what the loops around it do not change.
    """
    traced: list[ClosedJaxpr] = []

    def primal(state: T, varying: Any, fixed: Any, needed: Array) -> T:
        found = lax.cond(any_run(needed), lambda: function(state, varying, fixed), lambda: state)
        leaves, structure = jax.tree.flatten(found)
        batched = _for_each_run(real_among(leaves), jax.tree.leaves((state, varying, fixed)))
        return jax.tree.unflatten(structure, replaced(leaves, batched))

    def rule(arguments: tuple, tangents: tuple) -> tuple[T, T]:
        state, varying, fixed, needed = arguments
        if not traced:
            traced.append(jax.make_jaxpr(twin)(state, varying, fixed))
        changes = changes_among(tangents[:3])
        packed = _Packed.of([*jax.tree.leaves((state, varying)), needed])
        recipe = _Recipe(traced[0], tuple(changes))
        found = _tangent(traced[0].consts, jax.tree.leaves(fixed), packed, changes, recipe=recipe)
        leaves, structure = jax.tree.flatten(result := wrapped(*arguments))
        zeros = [np.zeros(np.shape(a), jax.dtypes.float0) for a in leaves]
        return result, jax.tree.unflatten(structure, replaced(zeros, found))

    wrapped = jax.custom_jvp(primal)
    wrapped.defjvp(rule, symbolic_zeros=True)
    return wrapped


def _pack_for(leaf: Any) -> str | None:
    if not isinstance(leaf.dtype, np.dtype):
        return None
    return "float64" if leaf.dtype == np.float64 else "int64" if np.can_cast(leaf.dtype, np.int64) else None


class _Packed(NamedTuple):
    """A list of arrays, joined into one of floats and one of integers where they can be."""

    packs: dict[str, Array]
    others: Numbered

    @classmethod
    def of(cls, leaves: list) -> Self:
        groups: dict[str, list[Array]] = {}
        others = {}
        for i, leaf in enumerate(map(jnp.asarray, leaves)):
            if name := _pack_for(leaf):
                groups.setdefault(name, []).append(leaf.astype(name).ravel())
            else:
                others[i] = leaf
        return cls({name: jnp.concatenate(group) for name, group in groups.items()}, others)

    def leaves(self, shapes: list) -> list[Array]:
        ends, found = dict.fromkeys(self.packs, 0), dict(self.others)
        for i, shape in enumerate(shapes):
            if name := _pack_for(shape):
                start, ends[name] = ends[name], ends[name] + shape.size
                found[i] = lax.slice(self.packs[name], [start], [ends[name]]).reshape(shape.shape).astype(shape.dtype)
        return [found[i] for i in range(len(shapes))]


@dataclasses.dataclass(frozen=True, eq=False)
class _Recipe:
    twin: ClosedJaxpr
    changing: tuple[int, ...]  # which of its arguments' leaves

    def restored(self, constants: list, fixed: list, packed: _Packed) -> tuple[Array, Callable, Numbered]:
        """Whether it was needed, the twin's real results as a function of the arguments that change, and those."""
        shapes = self.twin.in_avals[: len(self.twin.in_avals) - len(fixed)]
        *leaves, needed = packed.leaves([*shapes, jax.ShapeDtypeStruct((), bool)])
        twin, leaves = jaxpr_as_fun(ClosedJaxpr(self.twin.jaxpr, constants)), leaves + fixed
        return (
            any_run(needed),
            lambda some: real_among(twin(*replaced(leaves, some))),
            {i: leaves[i] for i in self.changing},
        )

    def of_results(self) -> Numbered:
        return real_among(self.twin.out_avals)

    def of_changes(self) -> Numbered:
        return {i: self.twin.in_avals[i] for i in self.changing}


def _forward(constants: list, fixed: list, packed: _Packed, changes: Numbered, recipe: _Recipe) -> Numbered:
    needed, function, values = recipe.restored(constants, fixed, packed)
    passed_on = functools.partial(_passed_on, changes, recipe.of_results())
    return lax.cond(needed, lambda: jax.jvp(function, (values,), (changes,))[1], passed_on)


def _backward(constants: list, fixed: list, packed: _Packed, weights: Numbered, recipe: _Recipe) -> Numbered:
    needed, function, values = recipe.restored(constants, fixed, packed)
    passed_on = functools.partial(_passed_on, weights, recipe.of_changes())
    with explaining_while_loops():
        return lax.cond(needed, lambda: jax.vjp(function, values)[1](weights)[0], passed_on)


@contextlib.contextmanager
def explaining_while_loops() -> Iterator[None]:
    """JAX's advice is to rewrite a loop that the user may never have seen."""
    try:
        yield
    except ValueError as error:
        if "lax.while_loop" in str(error):
            raise ValueError(_NOT_REVERSIBLE) from error
        raise


def _passed_on(given: Numbered, shapes: Numbered) -> Numbered:
    """The state's leaves have the same positions among the arguments and the results."""
    return {i: given[i] if i in given else jnp.zeros(a.shape, a.dtype) for i, a in shapes.items()}


_tangent = Kernel("tangent", _forward, lambda *_, recipe: recipe.of_results())
_tangent.has_transpose(Kernel("cotangent", _backward, lambda *_, recipe: recipe.of_changes()))
# Under `vmap` a result must have a batch axis wherever its derivative does.
_for_each_run = Kernel("for_each_run", lambda result, _: result, lambda result, _: result)
