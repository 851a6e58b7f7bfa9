"""Keeps a run's states and inputs, by taking its steps again one at a time on the same noise."""

from typing import NamedTuple, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxlqr.core.case import Case, Method
from jaxlqr.core.control import Control
from jaxlqr.core.motion import Stretch
from jaxlqr.core.report import nan_unless
from jaxlqr.core.types import State, Time
from jaxlqr.core.watching import Motion
from jaxlqr.kernels.primitive import any_run

_KEPT_TOGETHER = 32


class Trajectory(NamedTuple):
    """A window of a run's steps, from the time `first` on."""

    first: Time
    rows: Float[Array, "steps+1 dz"]  # [x; u]
    known: Int[Array, " steps+1"]  # 2 if the step was taken, 1 if only its state was reached, and else 0

    @classmethod
    def blank(cls, first: Time, steps: int, dz: int) -> Self:
        return cls(first, jnp.zeros((steps + 1, dz)), jnp.zeros(steps + 1, np.int8))

    @property
    def end(self) -> Time:
        return self.first + self.known.shape[-1] - 1

    def with_stretch(
        self, case: Case, motion: Motion, control: Control, time: Time, x: State, played: Stretch, method: Method
    ) -> "Trajectory":
        """Add the steps of a stretch that began with x at this time."""

        def step(x: State, e: Array) -> tuple[State, Array]:
            u, following, *_ = motion.step(case, control, x, e)
            return following, jnp.concatenate([x, u])

        def block(carry: tuple[Time, State, Trajectory]) -> tuple[Time, State, Trajectory]:
            time, x, kept = carry
            x, rows = lax.scan(step, x, motion.draw(case, control, time, _KEPT_TOGETHER, method))
            times = time + np.arange(_KEPT_TOGETHER)
            places = jnp.where(times < played.stepped_until, times - self.first, len(self.rows))
            return time + _KEPT_TOGETHER, x, kept._with(places, rows, 2)

        kept = lax.while_loop(lambda carry: any_run(carry[0] < played.stepped_until), block, (time, x, self))[2]
        place = jnp.minimum(played.time - self.first, len(self.rows))
        return kept._with(place, jnp.pad(played.x, (0, len(control.gain))), 1)

    def _with(self, places: Array, rows: Array, known: int) -> "Trajectory":
        return Trajectory(
            self.first, self.rows.at[places].set(rows, mode="drop"), self.known.at[places].set(known, mode="drop")
        )

    def states_and_inputs(self, dx: int) -> tuple[Array, Array]:
        """The states and the inputs, with NaN where they are unknown. It takes any leading axes, in JAX or NumPy."""
        inputs = nan_unless(self.known > 1, self.rows[..., dx:])
        return nan_unless(self.known > 0, self.rows[..., :dx]), inputs[..., :-1, :]
