"""Regret at dense checkpoints, which lie only a few steps apart, without a call of `advance` for each.

Such a checkpoint is passed on the way to a later one. A kernel looks ahead over the steps between them, on the
same noise, and gives the regret after each.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jaxtyping import Float

from jaxlqr.core.noise import Source
from jaxlqr.core.regret import Regrets, Weights
from jaxlqr.core.stepping import Loop, Stepping, in_cpp
from jaxlqr.core.timeline import DENSE_WINDOW, Checkpoint
from jaxlqr.core.types import Flag, State, Time
from jaxlqr.kernels.primitive import Kernel
from jaxlqr.linalg.solver import like

ByStep = Float[Array, "steps 2"]  # regrets after each of the PASSED_WITHIN steps that follow the last checkpoint


def _regrets_ahead(
    loop: Loop, source: Source, time: Time, x: State, stop: Time, since: Time, weights: Weights, how: Stepping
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
    """The regrets after each step that follows the last checkpoint at which the run stopped."""

    regrets: ByStep

    def with_steps(
        self, ahead: ByStep, time: Time, checkpoint: Checkpoint, overflowed: Flag
    ) -> tuple["DenseRegrets", Time]:
        """Fill in the regrets after this time.

        Also give the first dense checkpoint at which the run is lost, if any.
        """
        times = _times_after(checkpoint.since)
        lost = checkpoint.is_recorded & (times > time) & (overflowed | ~jnp.isfinite(ahead).all(1))
        first_lost = jnp.where(lost, times, checkpoint.time + 1).min()
        return DenseRegrets(jnp.where((times > time)[:, None], ahead, self.regrets)), first_lost

    def after_end(self, ended: Flag, time: Time, regrets: Regrets, checkpoint: Checkpoint) -> "DenseRegrets":
        """A run that has ended at this time keeps these regrets."""
        later = (_times_after(checkpoint.since) > time) | ~jnp.isfinite(self.regrets).all(1)
        return DenseRegrets(jnp.where((ended & later)[:, None], regrets[None], self.regrets))
