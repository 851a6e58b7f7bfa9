"""Goes through a run's steps one at a time: for a trigger, for a warm-up, and to keep a trajectory.

The motion takes the same steps on the same noise for regret and the statistics, and so pays nothing for any of this.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import select
from jaxlqr.core import noise
from jaxlqr.core.case import Case, Method
from jaxlqr.core.control import Control, is_live, observe
from jaxlqr.core.decisions import deviation_of
from jaxlqr.core.motion import LinearMotion
from jaxlqr.core.nonlinear_motion import NonlinearMotion
from jaxlqr.core.types import Flag, State, Time
from jaxlqr.kernels.loops import on_cpu
from jaxlqr.kernels.primitive import any_run
from jaxlqr.learners.traits import start_of, trigger_of
from jaxlqr.learners.triggers import Timetable
from jaxlqr.model.statistics import Statistics, no_data

Motion = LinearMotion | NonlinearMotion
_LOOK_AHEAD = 4  # steps whose noise is drawn together. Updates may be only a few steps apart
_LOOK_AHEAD_ON_GPU = 32  # where the host waits each time, and of thousands of runs some always have far to go


def look_ahead(
    case: Case, motion: Motion, control: Control, time: Time, x: State, limit: Time, method: Method
) -> tuple[Control, Time, Flag]:
    """The control with the trigger's new state; when that fires, or `limit` if that comes first; and if it does."""
    trigger, watched = trigger_of(case.learner), is_live(control) & (time < limit)
    assert trigger is not None
    if isinstance(trigger, Timetable):
        due = trigger.next_after(control.updated_at)
        return control, jnp.where(watched, jnp.minimum(due, limit), limit), watched & (due <= limit)

    def going(carry: tuple[Time, State, Control, Flag]) -> Flag:
        return watched & (carry[0] < limit) & ~carry[3]

    def step(carry: tuple[Time, State, Control, Flag], e: Array) -> tuple[tuple[Time, State, Control, Flag], None]:
        time, x, control, _ = carry
        u, following, z, y = motion.step(case, control, x, e)
        after = time + 1, following, *observe(trigger, control, time + 1, z[: len(x)], u, y)
        return select(going(carry), after, carry), None

    steps = _LOOK_AHEAD if on_cpu() else _LOOK_AHEAD_ON_GPU
    with jax.named_scope(f"{steps} watched steps"):
        reached, _, control, fired = lax.while_loop(
            lambda carry: any_run(going(carry)),
            lambda carry: lax.scan(step, carry, motion.draw(case, control, carry[0], steps, method))[0],
            (time, x, control, jnp.array(False)),
        )
    return control, jnp.where(watched, reached, limit), fired


def warm_up(case: Case, motion: Motion, control: Control, method: Method) -> tuple[Control, Statistics]:
    """The control once its trigger has seen the warm-up, and the warm-up's data."""
    start, trigger, (du, dx) = start_of(case.learner), trigger_of(case.learner), case.learner.K0.shape
    case = case._replace(source=noise.Source(noise.warm_up_key(case.source.key)))

    def step(time: Time, carry: tuple[State, Statistics, Control]) -> tuple[State, Statistics, Control]:
        x, data, warming = carry
        u, following, z, y = motion.step(case, warming, x, motion.draw(case, control, time, 1, method)[0])
        new = Statistics(jnp.outer(z, z), jnp.outer(y, z), jnp.outer(y, y), jnp.ones(()))
        return following, data.merge(new), observe(trigger, warming, time + 1, z[:dx], u, y)[0] if trigger else warming

    noisy = control._replace(gain=jnp.asarray(case.learner.K0), deviation=deviation_of(jnp.asarray(start.variance), du))
    count = 0 if control.on_features is None else control.on_features.shape[1]
    _, data, seen = lax.fori_loop(jnp.array(0), start.steps, step, (case.plant.x0, no_data(dx, du + count), noisy))
    return control._replace(trigger_state=seen.trigger_state), data
