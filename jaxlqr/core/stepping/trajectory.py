"""Keeps a run's states and inputs, by going over its steps a second time, so that stepping itself pays nothing."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr._tracing import no_derivative
from jaxlqr.core.noise import interleave
from jaxlqr.core.stepping.blocks import draw
from jaxlqr.core.stepping.layout import Stepping
from jaxlqr.core.stepping.loop import Loop, Source
from jaxlqr.linalg.batching import any_run

_BLOCK = 32
_NO_DERIVATIVE = "States and inputs have no derivative. Differentiate a rollout with trajectory=False."


class Trajectory(NamedTuple):
    """Infinite at the steps that were not taken."""

    states: Any  # (steps + 1, dx)
    inputs: Any  # (steps, du)

    @classmethod
    def blank(cls, steps: int, dx: int, du: int) -> "Trajectory":
        return cls(jnp.full((steps + 1, dx), jnp.inf, float), jnp.full((steps, du), jnp.inf, float))

    def with_state(self, time: Array, x: Array) -> "Trajectory":
        return self._replace(states=self.states.at[time].set(no_derivative(x, _NO_DERIVATIVE)))

    def with_steps(self, loop: Loop, source: Source, time: Array, x: Array, end: Array, how: Stepping) -> "Trajectory":
        """With the steps from x at this time until `end`."""
        loop, x = no_derivative((loop, x), _NO_DERIVATIVE)

        def step(x: Array, given: tuple[Array, Array]) -> tuple[Array, tuple[Array, Array]]:
            u, following = one_step(loop, x, given[0])
            return jnp.where(given[1], following, x), (x, u)

        def block(carry: tuple[Array, Array, Trajectory]) -> tuple[Array, Array, Trajectory]:
            first, x, kept = carry
            times = first + np.arange(_BLOCK)
            wanted = (times >= time) & (times < end)
            x, rows = lax.scan(step, x, (shocks(loop, source, first, _BLOCK, how), wanted))
            places = jnp.where(wanted, times, len(kept.states))
            return (
                first + _BLOCK,
                x,
                Trajectory(*(a.at[places].set(b, mode="drop") for a, b in zip(kept, rows, strict=True))),
            )

        return lax.while_loop(lambda carry: any_run(carry[0] < end), block, (time & ~1, x, self))[2]


def shocks(loop: Loop, source: Source, first: Array, steps: int, how: Stepping) -> Array:
    """One run's noise for an even number of steps from an even time on."""
    one_lane = Source(*(None if a is None else a[..., None] for a in source))
    return interleave(*draw(one_lane, first[None], steps, loop.B.shape, how.noise, "any"))[..., 0].astype(float)


def one_step(loop: Loop, x: Array, e: Array) -> tuple[Array, Array]:
    """The input, and the next state."""
    u = _times(loop.gain, x) + _times(loop.deviation, e[len(x) :])
    return u, _times(loop.A, x) + _times(loop.B, u) + _times(loop.noise_factor, e[: len(x)])


def _times(matrix: Array, vector: Array) -> Array:
    return jnp.sum(matrix * vector[None], axis=1)  # XLA fuses this, and would run a product as a kernel of its own
