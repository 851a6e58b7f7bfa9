"""Goes through a run's steps one at a time, for a trigger or a warm-up. The accounts know nothing of it."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._tracing import select, strongly_typed
from jaxlqr.core import noise
from jaxlqr.core.decisions import deviation_of
from jaxlqr.core.state import Case
from jaxlqr.core.stepping.layout import Stepping
from jaxlqr.core.stepping.loop import Loop, Source
from jaxlqr.core.stepping.trajectory import one_step, shocks
from jaxlqr.learners.protocols import start_of
from jaxlqr.learners.triggers import Timetable, Trigger
from jaxlqr.linalg.batching import any_run
from jaxlqr.model.statistics import Statistics, no_data

_BLOCK = 4  # steps whose noise is drawn together. Updates may be only a few steps apart


def look_ahead(
    trigger: Trigger,
    state: Any,
    loop: Loop,
    source: Source,
    now: tuple[Array, Array, Array],
    limit: Array,
    how: Stepping,
) -> tuple[Array, Array, Any]:
    """When the trigger next fires, or `limit` if that comes first; whether it does; and its state by then.

    `now` is the time, the time of the last update, and x. The run then takes those steps again, with its accounts.
    """
    time, updated, x = now
    if isinstance(trigger, Timetable):
        due = trigger.next_after(updated)
        return jnp.minimum(due, limit), due <= limit, state

    def step(carry: tuple[Any, ...], given: tuple[Array, Array]) -> tuple[tuple[Any, ...], None]:
        (time, x, state, fired), (at, e) = carry, given
        u, following = one_step(loop, x, e)
        seen = strongly_typed(trigger.observe(state, x, u, following))
        due = jnp.asarray(trigger.is_due(seen, time + 1, time + 1 - updated), bool)
        return select((at == time) & (time < limit) & ~fired, (time + 1, following, seen, due), carry), None

    def block(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        first = carry[0] & ~1
        return lax.scan(step, carry, (first + np.arange(_BLOCK), shocks(loop, source, first, _BLOCK, how)))[0]

    start = (time, x, state, jnp.array(False))
    time, _, state, fired = lax.while_loop(lambda now: any_run((now[0] < limit) & ~now[3]), block, start)
    return time, fired, state


def warm_up(case: Case, trigger: Trigger | None, state: Any, how: Stepping) -> tuple[Statistics, Any]:
    """The warm-up's data, and the trigger's state once it has seen them."""
    (plant, learner, source, _), start = case, start_of(case.learner)
    du, dx = learner.K0.shape
    deviation = deviation_of(jnp.asarray(start.variance), du)
    loop = Loop(plant.A, plant.B, plant.noise_factor, jnp.asarray(learner.K0), deviation, jnp.inf, False)
    own = Source(noise.warm_up_key(source.key))

    def step(time: Array, carry: tuple[Array, Statistics, Any]) -> tuple[Array, Statistics, Any]:
        (x, data, state), pair = carry, shocks(loop, own, time & ~1, 2, how)
        u, following = one_step(loop, x, jnp.where(time & 1, pair[1], pair[0]))
        z = jnp.concatenate([x, u])
        new = Statistics(jnp.outer(z, z), jnp.outer(following, z), jnp.outer(following, following), jnp.ones(()))
        seen = strongly_typed(trigger.observe(state, x, u, following)) if trigger else None
        return following, data.merge(new), seen

    return lax.fori_loop(jnp.array(0), start.steps, step, (plant.x0, no_data(dx, du), state))[1:]


def check_trigger(trigger: Trigger, learner: Any) -> None:
    """Names a mistake before it is met deep in a compiled loop."""
    (du, dx), name = learner.K0.shape, type(trigger).__name__

    def states(trigger: Trigger, learner: Any) -> tuple[Any, ...]:
        first, time = trigger.init(learner), jnp.array(1)
        later = trigger.observe(first, jnp.zeros(dx), jnp.zeros(du), jnp.zeros(dx))
        return strongly_typed((first, later, trigger.reset(later), trigger.is_due(later, time, time)))

    *found, due = jax.tree.map(lambda a: f"{a.dtype}{a.shape}", jax.eval_shape(states, trigger, learner))
    if any(other != found[0] for other in found):
        raise ValueError(f"{name}'s init, observe and reset must give states of the same shapes, but give {found}.")
    if due != "bool()":
        raise ValueError(f"{name}.is_due must give one truth value, but gives {due}.")
