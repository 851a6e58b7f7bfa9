"""How each plant of `SharedBasis` acts on its belief: it moves only to a safe gain, and explores as far as pays."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from jaxlqr._tracing import select
from jaxlqr.learners.beliefs.posterior import Posterior
from jaxlqr.learners.beliefs.safe_step import halved_until, shrunk_toward
from jaxlqr.learners.beliefs.value_of_data import best_share, length_of, sensitivity_of
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.linalg import quick
from jaxlqr.linalg.lapack import eigh
from jaxlqr.linalg.products import lifted
from jaxlqr.linalg.semidefinite import whitener
from jaxlqr.model.basis import unvec, vec
from jaxlqr.model.statistics import Statistics, no_data

_MOST = 0.1  # of the cost, that exploring may add
_DRAWS = 16  # pairs of opposite models from the posterior, all of which a new gain must stabilise
_WIDENING = 1.75  # of those draws, so that so few can vouch for a small chance
_SURE = 4.0  # standard errors in the most dangerous direction, whose model it must stabilise too
_FAINT = 1e-6  # steps' worth of a prior that B is 0, which decides where the data say nothing
_BLOW_UP = 1e6  # times the first epoch's cost


class MemberState(NamedTuple):
    """What `SharedBasis` keeps of one plant."""

    data: Statistics
    gain: Array
    first_cost: Array  # per step, as measured under K0

    @classmethod
    def of(cls, K0: Any) -> Self:
        return cls(no_data(*K0.shape[::-1]), jnp.asarray(K0), jnp.array(jnp.inf))


class LastEpoch(NamedTuple):
    """A plant's state with the last epoch added, and what that epoch was like."""

    member: MemberState
    sound: Array  # it did not blow up
    paid: Array  # per step
    states: Array  # the mean of x x'
    inputs: Array  # see _usual_inputs

    def with_faint_prior(self) -> Statistics:
        data = self.member.data
        return data._replace(G=data.G + jnp.pad(_FAINT * self.inputs, (len(self.states), 0)))


def take_in(member: MemberState, statistics: Statistics, epoch: Epoch, K0: Any) -> LastEpoch:
    """Add the last epoch to a plant's state, unless it blew up."""
    dx = len(epoch.Q)
    states = statistics.G[:dx, :dx] / statistics.steps
    paid = jnp.sum(epoch.Q * states) + jnp.sum(epoch.R * statistics.G[dx:, dx:]) / statistics.steps
    is_first = (epoch.index <= 1) & (statistics.steps > 0)
    first_cost = jnp.where(is_first, paid, member.first_cost)
    # The sums of an epoch that blew up would drown all other data in round-off.
    sound = paid <= _BLOW_UP * first_cost
    data, gain = select(sound, (member.data.merge(statistics), member.gain), (member.data, K0))
    member = MemberState(data, gain, first_cost)
    return LastEpoch(member, sound, paid, states, _usual_inputs(data, epoch.R, first_cost))


def act(
    seen: LastEpoch, belief: Posterior, epoch: Epoch, key: Array, K0: Any, gain_bound: Any, sharers: Any
) -> tuple[MemberState, Policy]:
    """Choose a plant's next policy, for a belief whose axes are a root of its covariance.

    `sharers` is as in `best_share`.
    """
    errors = belief.axes
    (du, dx), (member, sound, paid, states, inputs) = K0.shape, seen
    P, K = epoch.try_lqr(belief.model)
    B = belief.model[:, dx:]
    curvature = epoch.R + B.T @ P @ B
    sensitivity = sensitivity_of(belief, P, K, curvature)
    loss = jnp.sum((sensitivity @ errors) ** 2)

    target = shrunk_toward(K0, K, loss, curvature, states)
    known = sound & jnp.isfinite(target).all()
    draws = _WIDENING * unvec(jax.random.normal(key, (_DRAWS, len(errors))) @ errors.T, dx)
    step = jnp.where(known, target - member.gain, 0)
    models_for = functools.partial(_doubtful_models, belief, errors, jnp.concatenate([draws, -draws]), epoch)
    fraction = jnp.where(_inputs_show(B, errors), _stabilising_fraction(models_for, member.gain, step, gain_bound), 0)
    gain = member.gain + fraction * step

    paying = jnp.fmin(paid, member.first_cost)
    cost = jnp.fmin(jnp.sum(P * belief.noise_cov), paying)
    unknown = _hidden_curvature(belief, errors, P, cost * jnp.diag(1 / jnp.diag(inputs)))
    probe = jnp.sqrt(cost / du) * whitener(curvature + unknown).T
    share = best_share(belief, sensitivity, gain, states, length_of(epoch), cost, probe, sharers)
    variance = jnp.where(fraction == 1, jnp.minimum(share, _MOST), _MOST * paying / cost) * probe @ probe.T
    variance = jnp.where(known & jnp.isfinite(variance).all(), variance, blind_variance(inputs, epoch.R, cost, _MOST))
    return member._replace(gain=gain), Policy(gain, variance, belief.model)


def blind_variance(inputs: Array, R: Array, cost: Array, share: float) -> Array:
    """Exploration for this share of the cost, if inputs as large as the usual ones cost as much as the noise."""
    return jnp.diag(jnp.nan_to_num(share / len(R) / (jnp.diag(R) / cost + 1 / jnp.diag(inputs))))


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


def _inputs_show(B: Array, errors: Array) -> Array:
    """Whether B stands out from its own error. If not, a gain is fitted to that error, and only seems safe."""
    of_B = errors[len(B) ** 2 :]
    return ~(jnp.linalg.norm(whitener(of_B @ of_B.T) @ vec(B)) < B.size**0.5 + _SURE)


def _doubtful_models(belief: Posterior, errors: Array, draws: Array, epoch: Epoch, gain: Array) -> Array:
    """The models that a gain must stabilise: the draws, and one along the steepest rise of the gain's cost."""
    dx, lift = len(belief.model), lifted(gain)
    loop = belief.model @ lift
    slope = epoch.cost_to_go(belief.model, gain) @ loop @ quick.lyapunov(loop.T, belief.noise_cov) @ lift.T
    steepest = errors.T @ vec(slope)
    worst = _SURE * unvec(errors @ steepest / jnp.maximum(jnp.linalg.norm(steepest), 1e-300), dx)
    return belief.model[None] + jnp.concatenate([draws, worst[None]])


def _stabilising_fraction(models_for: Callable[[Array], Array], gain: Array, step: Array, gain_bound: Any) -> Array:
    """The largest of 1, 1/2, 1/4, ... of the step that stabilises every model and keeps within the bound; or 0."""
    dx = gain.shape[1]

    def is_safe(fraction: Array) -> Array:
        models = models_for(K := gain + fraction * step)
        loops = models[..., :dx] + models[..., dx:] @ K[None]
        stable = jnp.isfinite(jax.vmap(lambda loop: quick.lyapunov(loop, jnp.eye(dx)))(loops)).all()
        return stable & (eigh(K @ K.T)[0][-1] < gain_bound**2)

    return halved_until(is_safe)
