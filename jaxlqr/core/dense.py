"""Regret at dense checkpoints, which lie only a few steps apart, without a call of `advance` for each.

Such a checkpoint is passed on the way to a later one. A kernel looks ahead over the steps between them, on the
same noise, and gives the regret after each.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlqr.core.case import Method
from jaxlqr.core.leg_result import LegResult
from jaxlqr.core.status import Status
from jaxlqr.core.timeline import DENSE_WINDOW, Checkpoint
from jaxlqr.kernels.kernel import Kernel
from jaxlqr.linalg.solver import like
from jaxlqr.loop.closed_loop import Leg
from jaxlqr.loop.linear import Matrices, Stepping
from jaxlqr.loop.noise import NoiseSource
from jaxlqr.loop.regret import Regrets, RegretWeights
from jaxlqr.loop.stepping import in_cpp
from jaxlqr.loop.types import Flag, State, Time

ByStep = Float[Array, "steps 2"]  # regrets after each of the DENSE_WINDOW steps that follow the last checkpoint


def _regrets_ahead(
    loop: Matrices,
    source: NoiseSource,
    time: Time,
    x: State,
    stop: Time,
    since: Time,
    weights: RegretWeights,
    how: Stepping,
) -> ByStep:
    """What the regrets gain from x at this time on, whatever the bound; zero before then, and after `stop`."""
    (dx, du), (Ak, L) = loop.B.shape, loop.closed()
    e = jnp.where(loop.used_noise()[None], source.draw(time, DENSE_WINDOW, dx, du, how.noise), 0)
    _, following = lax.scan(lambda x, push: 2 * ((Ak * x[None]).sum(1) + push,), x, e @ L.T)
    v = jnp.hstack([jnp.vstack([x[None], following[:-1]]), e[:, dx:]])
    each = jnp.stack([jnp.sum(v @ form * v, axis=1) for form in (weights.realised, weights.denoised)], axis=1)
    telescoped = jnp.sum((following - x[None]) @ weights.cost_to_go * (following + x[None]), axis=1)
    gained = jnp.cumsum(each + weights.of_steps[None], axis=0).at[:, 1].add(-telescoped)
    times = _times_after(since)
    return jnp.where(((times > time) & (times <= stop))[:, None], gained.at[times - time - 1].get(mode="clip"), 0)


regrets_ahead = Kernel(
    "regrets_ahead",
    _regrets_ahead,
    lambda loop, *_, how: like(loop.A, (DENSE_WINDOW, 2)),
    lambda loop, *_, how: in_cpp(loop, how=how)._replace(handler="regrets_ahead"),
)


def _times_after(since: Time) -> Array:
    return since + 1 + np.arange(DENSE_WINDOW)


class DenseRegrets(NamedTuple):
    """The regrets after each step that follows the last checkpoint at which the run stopped. It is a `Keeper`."""

    regrets: ByStep
    lost_at: Time  # the first dense checkpoint at which they are not finite, if there is one

    def before(self, run: Any, leg: Leg, checkpoint: Checkpoint, method: Method) -> tuple["DenseRegrets", Time]:
        loop, (time, x, _), times = leg.loop.matrices.for_kernel(), leg.start, _times_after(checkpoint.since)
        given = loop, leg.source.for_kernel(sum(loop.B.shape)), time, x, leg.pause, checkpoint.since, run.way.weights
        ahead = run.regrets[None] + regrets_ahead(*given, how=method.stepping)
        overflowed = (run.control.status == Status.OVERFLOW.value) | ~jnp.isfinite(ahead).all(1)
        lost_at = jnp.where(checkpoint.is_recorded & (times > time) & overflowed, times, checkpoint.time + 1).min()
        return DenseRegrets(jnp.where((times > time)[:, None], ahead, self.regrets), lost_at), lost_at

    def after(self, leg: Leg, result: LegResult, method: Method) -> tuple["DenseRegrets", Flag]:
        return self, result.end.time == self.lost_at

    def after_end(self, ended: Flag, time: Time, regrets: Regrets, checkpoint: Checkpoint) -> ByStep:
        """The regrets to record. A run that has ended at this time keeps those that it has."""
        later = (_times_after(checkpoint.since) > time) | ~jnp.isfinite(self.regrets).all(1)
        return jnp.where((ended & later)[:, None], regrets[None], self.regrets)
