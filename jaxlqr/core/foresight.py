"""The cost of the best controller that knows a plant's signal, found as the run goes on.

That controller's input comes from a recursion backward in time. But its cost up to each time has a forward one, so no
step need look ahead. docs/mathematics/regret.md derives it.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import select
from jaxlqr.core.closed_loop import Signals
from jaxlqr.core.regret import Regrets
from jaxlqr.core.types import Flag, Scalar, State
from jaxlqr.linalg import quick
from jaxlqr.linalg.products import times, times_vector
from jaxlqr.model.costs import curvature
from jaxlqr.model.plant import SolvedPlant

_FADED = 1e-100  # smaller numbers would soon be subnormal, which is slow


class Foresight(NamedTuple):
    """The first three are constants of the plant. Any last axis runs over the runs."""

    loop: Array  # A + B K*
    P: Array
    inverse: Array  # of R + B'P*B

    x: State  # where that controller stands without noise, if the run ends now
    reach: Array  # X: how far the inputs so far can move the state, for what they cost
    earliest: Array  # what the first input still does to the state
    scatter: State  # what the noise so far has done to the state under K*
    value: Scalar  # the cost of these steps, with the change of x'P*x
    luck: Scalar  # the part of these steps' cost that is linear in both the signal and the noise

    @classmethod
    def first(cls, plant: SolvedPlant) -> Self:
        zero = jnp.zeros(())
        return cls(*_constants(plant), plant.x0, jnp.zeros_like(plant.P), plant.B, jnp.zeros_like(plant.x0), zero, zero)

    def on(self, plant: SolvedPlant, is_later: Flag) -> "Foresight":
        """For a plant that changes. A later one is taken to have been there for long."""
        loop, P, inverse = _constants(plant)
        reach = quick.lyapunov(loop.T, times(plant.B, inverse, plant.B.T))
        later = self._replace(loop=loop, P=P, inverse=inverse, reach=reach, earliest=jnp.zeros_like(self.earliest))
        return select(is_later, later, self)

    def plus(self, block: Signals, taken: Array) -> "Foresight":
        def one(now: Foresight, step: Any) -> tuple[Foresight, None]:
            d, w, is_taken = step
            after = now._after(d, w)
            moving = (
                jnp.where(jnp.broadcast_to(is_taken, a.shape), a, b) for a, b in zip(after[3:], now[3:], strict=True)
            )
            return Foresight(*now[:3], *moving), None

        return lax.scan(one, self, (block.signal, block.noise, taken))[0]

    def _after(self, d: State, w: State) -> "Foresight":
        price, moved = times_vector(self.P, d), times_vector(self.loop, self.x)
        scatter, weighted = times_vector(self.loop, self.scatter), _each_row(self.inverse, self.earliest)
        reach = self.reach + _each_row(self.earliest, weighted)
        relief = times_vector(reach, price)
        earliest = _each_row(jnp.swapaxes(self.earliest, 0, 1), self.loop)
        return self._replace(
            x=moved + d - relief,
            reach=reach,
            earliest=jnp.where(abs(earliest) < _FADED, 0, earliest),
            scatter=scatter + w,
            value=self.value + jnp.sum(price * (2 * moved + d - relief), axis=0),
            luck=self.luck + 2 * jnp.sum(price * scatter, axis=0),
        )

    def settled(self, start: "Foresight") -> tuple["Foresight", Regrets]:
        """What the steps since the start take off the two regrets; and the same with its sums back at 0."""
        cost = self.value - jnp.sum(self.P * jnp.outer(self.x - start.x, self.x + start.x))
        zero = jnp.zeros_like(cost)
        return self._replace(value=zero, luck=zero), jnp.stack([cost, cost + self.luck])


def _constants(plant: SolvedPlant) -> tuple[Array, Array, Array]:
    price = curvature(plant)
    return plant.A + times(plant.B, plant.K), plant.P, quick.psd_inverse(price, jnp.diag(price))


def _each_row(matrix: Array, rows: Array) -> Array:
    """rows matrix', for arrays that may have the runs last."""
    return jax.vmap(times_vector, (None, 0))(matrix, rows)
