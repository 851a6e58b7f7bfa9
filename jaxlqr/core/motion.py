"""Moves a run forward under a fixed policy, by stepping or by leaping."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import all_finite, guarded, select
from jaxlqr.core.leaping import Attempts, Stationary, approach, leap
from jaxlqr.core.stepping.derivative import differentiable
from jaxlqr.core.stepping.forward import step
from jaxlqr.core.stepping.layout import Stepping
from jaxlqr.core.stepping.loop import Loop, Path, Source, Sums
from jaxlqr.linalg.batching import any_run


class Move(NamedTuple):
    path: Path
    stepped_until: Any  # the rest of the path was leapt
    breached: Any  # it halted at the state bound
    spent: Any  # it halted because it could not leap, and has no steps left
    attempts: Attempts | None


def move(
    loop: Loop,
    source: Source,
    time: Array,
    x: Array,
    stop: Array,
    pause: Array,
    attempts: Attempts | None,
    how: Stepping,
) -> Move:
    """From x at this time toward `stop`, taking no step past `pause`. A run that has `attempts` leaps where it can."""
    fixed_loop, fixed_x = lax.stop_gradient((loop, x))
    if attempts is None:
        path = differentiable(step(fixed_loop, source, time, fixed_x, pause, how), loop, source, time, x, how)
        return Move(path, path.time, path.time < pause, jnp.array(False), None)

    still = guarded(Stationary.of, all_finite, how.differentiable)(loop)
    start = Path(time, fixed_x, Sums.zeros(*loop.B.shape))
    before = approach(fixed_loop, lax.stop_gradient(still), source, start, stop, pause, attempts, how)
    stepped = differentiable(before.path, loop, source, time, x, how)

    def leap_if_ready() -> Path:
        # A run that does not leap may get NaN here, which must not reach the derivative of its steps.
        given = select(before.ready, (still, stepped), lax.stop_gradient((still, stepped)))
        return select(before.ready, leap(given[0], source.key, given[1], stop), stepped)

    path = lax.cond(any_run(before.ready), leap_if_ready, lambda: stepped)
    return Move(path, stepped.time, before.breached, before.spent, before.attempts)
