"""A whole loop over steps as one C++ kernel, and its backward pass as another.

The step is a JAX function of one run: step(fixed, carry, e) gives the next carry, and whether to go on. It is traced,
evaluated on scalars (rules.py), and written as text (listing.py) that a fixed frame includes (cpp/walk.h, or
cpp/thread_walk.h for CUDA).

Every array here has a first axis over the runs, or of length 1 if they share it.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._tracing import Numbered, Tree, replaced
from jaxlqr.kernels.generated.listing import Function, Listing, in_order
from jaxlqr.kernels.generated.rules import evaluate
from jaxlqr.kernels.generated.scalars import REAL, Code, Scalar
from jaxlqr.kernels.generated.words import Course, Generated

Step = Callable[[Tree, Tree, Array], tuple[Tree, Any]]


def forward(
    step: Step, fixed: Tree, carry: Tree, course: Course, settle: Callable[[Tree], Tree] | None = None
) -> Generated:
    """The carry after the last step: at the course's stop, or the first that says not to go on.

    The CUDA frame, and only that, applies any `settle` to the carry after every 64 steps, and at the end.
    """
    loop, structure = _Loop(step, fixed, carry, course), jax.tree.structure(carry)
    first, (*following, going) = loop.first_carried, loop.evaluate(loop.step)
    slots = settled = loop.inputs[first:]
    if settle:
        settled = loop.evaluate(lambda leaves, _: settle(jax.tree.unflatten(structure, leaves[first:])))
    functions = {
        "step": Function(_updates(slots, following), going.item()),
        "settle": Function(_updates(slots, settled)),
    }
    results = list(zip(loop.leaves[first:], slots, strict=True))
    kernel = loop.kernel("walking", functions, results, kSettles=int(bool(settle)))
    return kernel.then(functools.partial(jax.tree.unflatten, structure))


def backward(
    step: Step, fixed: Tree, carry: Tree, course: Course, weights: Numbered, wanted: Sequence[int]
) -> Generated:
    """The cotangents of the `wanted` leaves of (fixed, carry), given `weights` on all real leaves of the last carry.

    It takes all the course's steps, whatever they say.
    """
    loop = _Loop(step, fixed, carry, course)
    first = loop.first_carried
    cotangents = {first + i: weight for i, weight in weights.items()}
    cotangents |= {i: jnp.zeros_like(loop.leaves[i][:1]) for i in wanted if i < first}

    def reverse(leaves: list[Array], later: Numbered, e: Array) -> Numbered:
        def of_some(some: Numbered) -> Numbered:
            found = loop.step(replaced(leaves, some), e)
            return {first + i: found[i] for i in weights}

        (found,) = jax.vjp(of_some, {i: leaves[i] for i in later})[1]({i: later[i] for i in later if i >= first})
        return {i: found[i] + later[i] if i < first else found[i] for i in later}

    order = sorted(cotangents)
    later = {i: loop.code.unknowns(cotangents[i].shape[1:], cotangents[i].dtype) for i in order}
    back = Function(_updates(list(later.values()), loop.evaluate(reverse, (cotangents, later))))

    # Only that part of the carry is stepped, and kept, on which the cotangents depend. Sums are not.
    updates, read = _updates(loop.inputs[first:], loop.evaluate(loop.step)[:-1]), set[Scalar]()
    roots = back.roots
    while roots:
        roots = [updates[scalar] for scalar in in_order(roots, read) if scalar in updates]
    kept = Function({slot: value for slot, value in updates.items() if slot in read})
    results = [(cotangents[i], later[i]) for i in order]
    kernel = loop.kernel("walking_back", {"step": kept, "reverse": back}, results, list(kept.updates))
    return kernel.then(lambda found: {i: found[order.index(i)] for i in wanted})


class _Loop:
    """What both passes need."""

    def __init__(self, step: Step, fixed: Tree, carry: Tree, course: Course) -> None:
        self.leaves, self._structure = jax.tree.flatten((fixed, carry))
        self.first_carried, self._step, self._course = len(jax.tree.leaves(fixed)), step, course
        self.code = Code()
        self.inputs = [self.code.unknowns(a.shape[1:], a.dtype) for a in self.leaves]
        self._noise = self.code.unknowns((len(course.draws),), REAL)

    def step(self, leaves: list[Array], e: Array) -> list[Array]:
        fixed, carry = jax.tree.unflatten(self._structure, leaves)
        return jax.tree.leaves(self._step(fixed, carry, e))

    def evaluate(self, function: Callable[..., Tree], *more: tuple[Tree, Tree]) -> list[np.ndarray]:
        """The leaves of function(leaves, *more, e). Each further argument comes as its arrays and its scalars."""
        arrays, scalars = zip((self.leaves, self.inputs), *more, strict=True)
        shapes = jax.tree.map(lambda a: jax.ShapeDtypeStruct(a.shape[1:], a.dtype), arrays)
        traced = jax.make_jaxpr(function)(*shapes, jax.ShapeDtypeStruct(self._noise.shape, REAL))
        return evaluate(self.code, traced, [*jax.tree.leaves(scalars), self._noise])

    def kernel(
        self,
        frame: str,
        functions: dict[str, Function],
        results: list[tuple[Array, np.ndarray]],
        kept: Sequence[Scalar] | None = None,
        **tables: Any,
    ) -> Generated:
        """The first slots are the `results`, each given as its first value and its scalars."""
        used = set(in_order((root for function in functions.values() for root in function.roots), set()))
        own, shared, taken = list(results), list[tuple[Array, np.ndarray]](), {id(scalars) for _, scalars in results}
        for i, (scalars, leaf) in enumerate(zip(self.inputs, self.leaves, strict=True)):
            if id(scalars) not in taken and not used.isdisjoint(scalars.flat):
                (shared if len(leaf) == 1 and i < self.first_carried else own).append((leaf, scalars))
        slots, common = ([scalar for _, scalars in group for scalar in scalars.flat] for group in (own, shared))
        tables["kResults"] = sum(scalars.size for _, scalars in results)
        tables["kUpdated"] = [int(any(slot in each.updates for each in functions.values())) for slot in slots]
        if kept is not None:
            tables |= {"kWidth": len(kept), "kKept": [*map(slots.index, kept), 0]}  # C++ has no empty array
        listing = Listing(functions, slots, common, dict(zip(self._noise, self._course.draws, strict=True)), tables)
        own_arrays, likes, shared_arrays = ([a for a, _ in group] for group in (own, results, shared))
        runs = max(map(len, (*self._course[:3], *self.leaves, *likes)))
        walk = self._course, shared_arrays, listing.constants, len(kept or ())
        return Generated(frame, listing.text, runs, own_arrays, likes, list, *walk)


def _updates(slots: Sequence[np.ndarray], values: Sequence[np.ndarray]) -> dict[Scalar, Scalar]:
    pairs = (pair for old, new in zip(slots, values, strict=True) for pair in zip(old.flat, new.flat, strict=True))
    return {slot: value for slot, value in pairs if value is not slot}
