"""The derivative of the general walk. It keeps one state for each span of steps, and steps through that span again.

The JAX bodies leave that to JAX. The backward pass has a generated body too.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from jaxlqr._tracing import Numbered, Tree, changes_among, real_among, replaced, select, strongly_typed
from jaxlqr.kernels.control_flow import any_run
from jaxlqr.kernels.generated import loops
from jaxlqr.kernels.generated.words import Generated
from jaxlqr.kernels.kernel import Generator, Kernel
from jaxlqr.kernels.proving import trial_stop
from jaxlqr.kernels.recomputing import explaining_while_loops
from jaxlqr.loop.closed_loop import ClosedLoop, Leg, LoopState, Observation
from jaxlqr.loop.linear import Stepping
from jaxlqr.loop.noise import NoiseSource
from jaxlqr.loop.types import Time
from jaxlqr.loop.walk import TracedStep, check_for_kernel, course_for, with_step

Carry = tuple[LoopState, Any]  # with a `Collector`


class TakenSteps(NamedTuple):
    """The steps that were taken."""

    fixed: tuple[list, ClosedLoop]  # with the traced step's constants
    start: Carry
    source: NoiseSource
    stop: Time


class Recipe(NamedTuple):
    step: TracedStep
    how: Stepping
    changing: tuple[int, ...] = ()  # which leaves of the `TakenSteps`


def differentiable(end: Carry, leg: Leg, collector: Any, how: Stepping) -> Carry:
    """The end that a walk came to, as a function of its leg and of the collector that it began with."""
    steps, recipe = traced(leg.pausing(end[0].time), collector, how)
    return _attach(recipe, steps, end)


def traced(leg: Leg, collector: Any, how: Stepping) -> tuple[TakenSteps, Recipe]:
    loop, source, start, _, stop = strongly_typed(leg)
    step, constants = TracedStep.of(_one_step, loop, start)
    return TakenSteps((constants, loop), (start, collector), source, stop), Recipe(step, how)


def _one_step(loop: ClosedLoop, state: LoopState, e: Array) -> tuple[LoopState, Observation]:
    after, values = loop.step(state, e)
    return after, loop.observation(state.x, e, values, after.x)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _attach(recipe: Recipe, steps: TakenSteps, end: Carry) -> Carry:
    return end


def _rule(recipe: Recipe, primals: tuple[TakenSteps, Carry], tangents: tuple[TakenSteps, Carry]) -> tuple[Carry, Carry]:
    changes, (leaves, structure) = changes_among(tangents[0]), jax.tree.flatten(end := _attach(recipe, *primals))
    found = _tangent(primals[0], changes, recipe=recipe._replace(changing=tuple(changes)))
    return end, jax.tree.unflatten(structure, replaced(zero_from_primal(leaves, True), found))


_attach.defjvp(_rule, symbolic_zeros=True)


def _walked(steps: TakenSteps, recipe: Recipe, some: Numbered) -> Numbered:
    """The real leaves of the end, given these leaves of the steps. The stop is at most `how.longest` steps away."""
    leaves, structure = jax.tree.flatten(steps)
    (constants, loop), start, source, stop = jax.tree.unflatten(structure, replaced(leaves, some))
    length = max(math.isqrt(recipe.how.longest), 1)

    def step(state: LoopState, e: Array) -> tuple[LoopState, Observation]:
        # A step that is not taken starts from 0, where the derivative is finite.
        taken = state.time < stop
        after, observed = recipe.step.take(
            constants, loop, *select(taken, (state, e), jax.tree.map(jnp.zeros_like, (state, e)))
        )
        return select(taken, after, state), observed

    def span(now: Carry) -> Carry:
        state, observed = lax.scan(step, now[0], loop.draw(source, now[0].time, length, recipe.how.noise))
        return state, now[1].plus(observed, now[0].time + np.arange(length) < stop)

    @functools.partial(jax.checkpoint, prevent_cse=False)
    def next_span(now: Carry, _: None) -> tuple[Carry, None]:
        return lax.cond(any_run(now[0].time < stop), span, lambda now: now, now), None

    return real_among(jax.tree.leaves(lax.scan(next_span, start, length=-(-recipe.how.longest // length))[0]))


def _changing(steps: TakenSteps, *_: object, recipe: Recipe) -> Numbered:
    leaves = jax.tree.leaves(steps)
    return {i: leaves[i] for i in recipe.changing}


def _forward(steps: TakenSteps, changes: Numbered, recipe: Recipe) -> Numbered:
    return jax.jvp(functools.partial(_walked, steps, recipe), (_changing(steps, recipe=recipe),), (changes,))[1]


@explaining_while_loops()
def _backward(steps: TakenSteps, weights: Numbered, recipe: Recipe) -> Numbered:
    return jax.vjp(functools.partial(_walked, steps, recipe), _changing(steps, recipe=recipe))[1](weights)[0]


@explaining_while_loops()
def _write(steps: TakenSteps, weights: Numbered, recipe: Recipe) -> Generated:
    def step(fixed: Tree, carry: Carry, e: Array) -> tuple[Carry, bool]:
        after, observed = recipe.step.take(*fixed, carry[0], e)
        return (after, with_step(carry[1], observed)), True

    fixed, start, source, stop = steps
    course = course_for(fixed[1], source, start[0].time, stop, recipe.how)
    return loops.backward(step, fixed, start, course, weights, recipe.changing)


def _sensible(steps: TakenSteps, weights: Numbered, recipe: Recipe) -> tuple[TakenSteps, Numbered]:
    return steps._replace(stop=trial_stop(steps.stop, recipe.how.longest)), weights


GENERATOR = Generator(lambda *given, recipe: check_for_kernel(given[0].source, recipe.how, given), _write, _sensible)
_tangent = Kernel("walk_tangent", _forward, lambda steps, _, recipe: real_among(jax.tree.leaves(steps.start)))
_tangent.has_transpose(Kernel("walk_cotangent", _backward, _changing, generator=GENERATOR))
