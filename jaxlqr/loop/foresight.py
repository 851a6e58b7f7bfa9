"""What a plant's signal takes off regret: the cost of the best controller that knows it, and its share of the noise.

That controller's input comes from a recursion backward in time. But its cost up to each time has a forward one, so no
step need look ahead. docs/mathematics/regret.md derives both terms, in the letters that the comments here use.
Any last axis of an array runs over the runs.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import select
from jaxlqr.linalg import quick
from jaxlqr.linalg.products import times, times_vector
from jaxlqr.loop.closed_loop import Observation
from jaxlqr.loop.regret import Denoiser, Regrets
from jaxlqr.loop.types import Flag, Scalar, State
from jaxlqr.model.costs import curvature
from jaxlqr.model.plant import SolvedPlant

_FADED = 1e-100  # smaller numbers would soon be subnormal, which is slow


class _Constants(NamedTuple):
    loop: Array  # F
    P: Array  # P*
    inverse: Array  # of Psi
    played_loop: Array  # these two are those of the gain that denoises regret
    played_P: Array

    @classmethod
    def of(cls, plant: SolvedPlant, played: Denoiser) -> Self:
        loop, played_loop = (plant.A + times(plant.B, K) for K in (plant.K, played.gain))
        inverse = quick.psd_inverse(Psi := curvature(plant), jnp.diag(Psi))
        return cls(loop, plant.P, inverse, played_loop, plant.P + played.extra)


class _Recursion(NamedTuple):
    x: State  # where the best controller stands without noise, if the run ends now
    X: Array
    response: Array  # F^t B. X is summed from these, which takes fewer operations than its own recursion
    n: State  # what the noise has done to the state, since the epoch began
    cost: Scalar  # of this leg, with the change of x'P*x
    luck: Scalar  # the part of this leg's cost that is linear in both the signal and the noise

    def after(self, fixed: _Constants, d: State, w: State) -> "_Recursion":
        p, moved = times_vector(fixed.P, d), times_vector(fixed.loop, self.x)
        X = self.X + _each_row(self.response, _each_row(fixed.inverse, self.response))
        x, n = moved + d - times_vector(X, p), times_vector(fixed.played_loop, self.n)
        response = _each_row(jnp.swapaxes(self.response, 0, 1), fixed.loop)
        return _Recursion(
            x=x,
            X=X,
            response=jnp.where(abs(response) < _FADED, 0, response),
            n=n + w,
            cost=self.cost + jnp.sum(p * (moved + x), axis=0),
            luck=self.luck + 2 * jnp.sum(times_vector(fixed.played_P, d) * n, axis=0),
        )


class Foresight(NamedTuple):
    """An observer of the steps, whose state lasts from one leg to the next."""

    fixed: _Constants
    now: _Recursion

    @classmethod
    def first(cls, plant: SolvedPlant) -> Self:
        zero, none = jnp.zeros(()), jnp.zeros_like(plant.P)
        now = _Recursion(plant.x0, none, plant.B, jnp.zeros_like(plant.x0), zero, zero)
        return cls(_Constants.of(plant, Denoiser.optimal(plant)), now)

    def renewed(self, plant: SolvedPlant, played: Denoiser, opens: Flag, switches: Flag | None) -> "Foresight":
        """Take up the gain where an epoch `opens`, and the plant too where it `switches`.

        Both times are fixed beforehand. If they depended on the noise, the mean of `luck` would not be 0.
        """
        fixed = _Constants.of(plant, played)
        new = Foresight(fixed, self.now._replace(n=jnp.zeros_like(self.now.n)))
        if switches is None:
            return select(opens, new, self)
        X = quick.lyapunov(fixed.loop.T, times(plant.B, fixed.inverse, plant.B.T))
        switched = Foresight(fixed, new.now._replace(X=X, response=jnp.zeros_like(plant.B)))
        return select(switches, switched, select(opens, new, self))

    def plus(self, block: Observation, taken: Array) -> "Foresight":
        def one(now: _Recursion, step: Any) -> tuple[_Recursion, None]:
            d, w, is_taken = step
            after = now.after(self.fixed, d, w)
            return jax.tree.map(lambda a, b: jnp.where(jnp.broadcast_to(is_taken, a.shape), a, b), after, now), None

        return self._replace(now=lax.scan(one, self.now, (block.signal, block.noise, taken))[0])

    def settled(self, start: "Foresight") -> tuple["Foresight", Regrets]:
        """The same with its sums back at 0; and what the steps since the start take off the two regrets."""
        now, first = self.now, start.now.x
        cost = now.cost - jnp.sum(self.fixed.P * jnp.outer(now.x - first, now.x + first))
        zero = jnp.zeros_like(cost)
        return self._replace(now=now._replace(cost=zero, luck=zero)), jnp.stack([cost, cost + now.luck])


def _each_row(matrix: Array, rows: Array) -> Array:
    """rows matrix'."""
    return jax.vmap(times_vector, (None, 0))(matrix, rows)
