"""A learner with no number to set, which does the same in any units."""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import no_derivative, select
from jaxlqr.learners.base import Epoch, Learner, Policy, gain_for
from jaxlqr.learners.posterior import Posterior, check_size, posterior, whitener
from jaxlqr.learners.triggers import Trigger
from jaxlqr.learners.value_of_data import best_share, sensitivity_of
from jaxlqr.linalg import factor, plain
from jaxlqr.model.basis import Basis, unvec, vec
from jaxlqr.model.statistics import Statistics, no_data

_MOST = 0.1  # of the cost, that exploring may add
_DRAWS = 16  # pairs of opposite models from the posterior, all of which a new gain must stabilise
_WIDENING = 1.75  # of those draws, so that so few can vouch for a small chance
_SURE = 4.0  # standard errors in the most dangerous direction, whose model it must stabilise too
_HALVINGS = 5  # of the step to a new gain, before it is given up
_FAINT = 1e-6  # steps' worth of a prior that B is 0, which decides where the data say nothing
_BLOW_UP = 1e6  # times the first epoch's cost
_NO_DERIVATIVE = (
    "SelfTuning has no derivative, since it picks its prior, its step and its exploration from lists. It has "
    "nothing to tune either. Differentiate CertaintyEquivalent."
)


class Memory(NamedTuple):
    data: Statistics
    gain: Array
    first_cost: Array  # per step, as measured under K0


class SelfTuning(Learner):
    """Learns with nothing to tune: it measures before it explores, and plays only gains that it is sure of.

    The first epoch plays K0 alone, and measures the noise and the cost. After each epoch it fits all data as
    `Hedged` does, so it outgrows a wrong basis. It moves toward the fit's gain as far as the posterior says is
    stable. It explores for the share of the cost that pays, at most a tenth, with a covariance shaped like
    (R + B'PB)^-1. This is a heuristic, with no regret guarantee.
    """

    def __init__(
        self,
        basis: Basis,
        K0: Any,
        state_bound: float = math.inf,
        gain_bound: float = math.inf,
        *,
        trigger: Trigger | None = None,
    ) -> None:
        self.basis = basis
        super().__init__(gain_for(basis, K0), state_bound=state_bound, gain_bound=gain_bound, trigger=trigger)
        check_size("SelfTuning", basis)

    def init(self, epoch: Epoch) -> tuple[Memory, Policy]:
        du, dx = self.K0.shape
        return Memory(no_data(dx, du), jnp.asarray(self.K0), jnp.array(jnp.inf)), Policy(self.K0, jnp.zeros((du, du)))

    def update(self, state: Memory, statistics: Statistics, epoch: Epoch, key: Array) -> tuple[Memory, Policy]:
        given = no_derivative((state, statistics, epoch, self.basis, self.K0), _NO_DERIVATIVE)
        (past, last_gain, first_cost), statistics, epoch, basis, K0 = given
        du, dx = K0.shape
        states = statistics.G[:dx, :dx] / statistics.steps
        paid = jnp.sum(epoch.Q * states) + jnp.sum(epoch.R * statistics.G[dx:, dx:]) / statistics.steps
        first_cost = jnp.where(epoch.index == 1, paid, first_cost)
        # The sums of an epoch that blew up would drown all other data in round-off.
        sound = paid <= _BLOW_UP * first_cost
        data, last_gain = select(sound, past.merge(statistics), past), jnp.where(sound, last_gain, K0)

        inputs = _usual_inputs(data, epoch.R, first_cost)
        belief, wary = posterior(data._replace(G=data.G + jnp.pad(_FAINT * inputs, (dx, 0))), basis, unit_free=True)
        P, K = epoch.lqr(belief.model)
        B, root = belief.model[:, dx:], belief.root()
        curvature = epoch.R + B.T @ P @ B
        sensitivity = sensitivity_of(belief, P, K, curvature)
        loss = jnp.sum((sensitivity @ root) ** 2)

        # K differs from K0 partly by its own error, and James and Stein's factor takes that part out.
        gap = jnp.sum(curvature @ (K - K0) @ states * (K - K0))
        target = K0 + jnp.clip(1 - loss / gap, 0, 1) * (K - K0)
        known = sound & jnp.isfinite(target).all()
        errors = root if wary is belief else wary.root()
        draws = _WIDENING * unvec(jax.random.normal(key, (_DRAWS, len(errors))) @ errors.T, dx)
        step = jnp.where(known, target - last_gain, 0)
        doubts = functools.partial(_doubts, belief, errors, jnp.concatenate([draws, -draws]), epoch)
        fraction = _safe_fraction(doubts, last_gain, step, self.gain_bound)
        gain = last_gain + fraction * step

        paying = jnp.fmin(paid, first_cost)
        cost = jnp.fmin(jnp.sum(P * belief.noise_cov), paying)
        unknown = _hidden_curvature(belief, errors, P, cost * jnp.diag(1 / jnp.diag(inputs)))
        probe = jnp.sqrt(cost / du) * whitener(curvature + unknown).T
        share = best_share(belief, sensitivity, gain, states, (epoch.end - epoch.start).astype(float), cost, probe)
        variance = jnp.where(fraction == 1, jnp.minimum(share, _MOST), _MOST * paying / cost) * probe @ probe.T

        if epoch._thorough:  # the estimate really has no gain
            blind = _MOST / du / (jnp.diag(epoch.R) / cost + 1 / jnp.diag(inputs))
            variance = jnp.where(known & jnp.isfinite(variance).all(), variance, jnp.diag(jnp.nan_to_num(blind)))
        else:
            gain = jnp.where(known, gain, jnp.nan)
        return Memory(data, gain, first_cost), Policy(gain, variance, belief.model)


def _usual_inputs(data: Statistics, R: Array, cost: Array) -> Array:
    """A diagonal of each input's mean square. For one that was never used, what would cost a hundredth in R."""
    used, price = jnp.diag(data.G)[-len(R) :] / data.steps, jnp.diag(R)
    return jnp.diag(jnp.where(used > 0, used, jnp.where(price > 0, 0.01 * cost / price, 1)))


def _hidden_curvature(belief: Posterior, errors: Array, P: Array, most: Array) -> Array:
    """What the uncertainty of B adds to the mean of B'PB.

    Before any exploration that is boundless. But an input as large as K0's own costs about as much as the noise,
    which gives `most`.
    """
    of_B = errors[len(P) ** 2 :].reshape(len(most), len(P), -1)
    spread = of_B.reshape(len(most), -1) @ (P[None] @ of_B).reshape(len(most), -1).T
    inverse = whitener(spread + most)
    limited = spread @ inverse.T @ inverse @ most
    return (limited + limited.T) / 2


def _doubts(belief: Posterior, errors: Array, draws: Array, epoch: Epoch, gain: Array) -> Array:
    """The models that a gain must stabilise: the draws, and one along the steepest rise of the gain's cost."""
    dx, lift = len(belief.model), jnp.vstack([jnp.eye(len(belief.model)), gain])
    loop = belief.model @ lift
    slope = epoch.cost_to_go(belief.model, gain) @ loop @ plain.lyapunov(loop.T, belief.noise_cov) @ lift.T
    steepest = errors.T @ vec(slope)
    worst = _SURE * unvec(errors @ steepest / jnp.maximum(jnp.linalg.norm(steepest), 1e-300), dx)
    return belief.model[None] + jnp.concatenate([draws, worst[None]])


def _safe_fraction(doubts: Callable[[Array], Array], gain: Array, step: Array, gain_bound: Any) -> Array:
    """The largest of 1, 1/2, 1/4, ... of the step that stabilises every model and keeps within the bound; or 0."""
    dx, least = gain.shape[1], 0.5**_HALVINGS

    def is_safe(fraction: Array) -> Array:
        models = doubts(K := gain + fraction * step)
        loops = models[..., :dx] + models[..., dx:] @ K[None]
        stable = jnp.isfinite(jax.vmap(lambda loop: plain.lyapunov(loop, jnp.eye(dx)))(loops)).all()
        return stable & (factor.eigh(K @ K.T)[0][-1] < gain_bound**2)

    fraction = lax.while_loop(lambda f: (f >= least) & ~is_safe(f), lambda f: f / 2, jnp.ones(()))
    return jnp.where(fraction >= least, fraction, 0)
