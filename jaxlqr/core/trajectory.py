"""Keeps a run's states and inputs, by walking its steps again on the same noise."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float, Int

from jaxlqr.core.case import Method
from jaxlqr.core.leg_result import LegResult
from jaxlqr.core.report import nan_unless
from jaxlqr.kernels.control_flow import any_run
from jaxlqr.loop.closed_loop import Leg, LoopState, Observation
from jaxlqr.loop.linear import NO_BOUND, Stepping
from jaxlqr.loop.types import Time
from jaxlqr.loop.walk import Blocks, Watcher, walk
from jaxlqr.model.history import View

_TOGETHER = 32  # steps
_BLOCKS = Blocks("kept steps", (_TOGETHER,), (_TOGETHER,))


class _LastBlock(NamedTuple):
    rows: Array
    view: View

    def plus(self, block: Observation, taken: Array) -> "_LastBlock":
        return self._replace(rows=jnp.concatenate([jax.vmap(self.view.seen)(block.x), block.u], axis=1))


class Trajectory(NamedTuple):
    """A window of a run's steps, from the time `first` on. It is a `Keeper`."""

    first: Time
    rows: Float[Array, "steps+1 dz"]  # [x; u]
    known: Int[Array, " steps+1"]  # 2 if the step was taken, 1 if only its state was reached, and else 0

    @classmethod
    def blank(cls, first: Time, steps: int, dz: int) -> Self:
        return cls(first, jnp.zeros((steps + 1, dz)), jnp.zeros(steps + 1, np.int8))

    @property
    def end(self) -> Time:
        return self.first + self.known.shape[-1] - 1

    def before(self, *_: Any) -> tuple[Self, Time]:
        return self, self.end

    def after(self, leg: Leg, result: LegResult, method: Method) -> tuple["Trajectory", bool]:
        stop, dz, loop = result.stepped_until, self.rows.shape[1], leg.loop._replace(bound=NO_BOUND)

        def block(carry: tuple[Time, LoopState, Trajectory]) -> tuple[Time, LoopState, Trajectory]:
            time, state, kept = carry
            part = leg._replace(loop=loop, start=state, pause=jnp.minimum(time + _TOGETHER, stop))
            blank = _LastBlock(jnp.zeros((_TOGETHER, dz)), loop.view)
            walked, (rows, _) = walk(part, Watcher(), blank, Stepping(method.stepping.noise), _BLOCKS)
            times = time + np.arange(_TOGETHER)
            places = jnp.where(times < walked.state.time, times - self.first, len(self.rows))
            return time + _TOGETHER, walked.state, kept._with(places, rows, 2)

        kept = lax.while_loop(lambda carry: any_run(carry[0] < stop), block, (leg.start.time, leg.start, self))[2]
        time, x = result.end.time, loop.view.seen(result.end.x)
        return kept._with(jnp.minimum(time - self.first, len(self.rows)), jnp.pad(x, (0, dz - len(x))), 1), False

    def _with(self, places: Array, rows: Array, known: int) -> "Trajectory":
        return Trajectory(
            self.first, self.rows.at[places].set(rows, mode="drop"), self.known.at[places].set(known, mode="drop")
        )

    def states_and_inputs(self, dx: int) -> tuple[Array, Array]:
        """The states and the inputs, with NaN where they are unknown. It takes any leading axes, in JAX or NumPy."""
        inputs = nan_unless(self.known > 1, self.rows[..., dx:])
        return nan_unless(self.known > 0, self.rows[..., :dx]), inputs[..., :-1, :]
