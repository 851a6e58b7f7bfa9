"""What `Stabilising` plays until one gain is certified for all the models that the data allow."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from jaxlqr._tracing import all_finite, select
from jaxlqr.kernels.control_flow import if_needed
from jaxlqr.learners.beliefs.belief import Belief
from jaxlqr.learners.beliefs.safe_step import keeps_bound
from jaxlqr.learners.epoch import Epoch
from jaxlqr.linalg import quick
from jaxlqr.linalg.elimination import inverse
from jaxlqr.linalg.products import lifted, times
from jaxlqr.linalg.uncertain import ModelSet, bare_gain, common_gain
from jaxlqr.model.history import History
from jaxlqr.model.statistics import Statistics, no_data

_SPARE_STEPS = 2  # beyond the fit's unknowns, before its residuals count
_FIRST_PROBE = 1e-12  # of the input that would cost as much as the states do
_BESIDE_K0 = 1e-4  # of the variance of K0's own input: a fit would tell a fainter probe from that only with few digits
_GROWTH = 16  # the most that a probe's variance may be, over the sum of all before it
_BY_CHANCE = 4  # times what the fit's error would show of an input's price
_FIRST_PRICE = 0.3  # of the cost of the noise, that the probes may add
_PATIENCE = 16  # steps for each state and input, after which that price grows with the square of the time
_LATEST = 64  # times that many steps, from which it stays
_RUNNING = 0.2  # of what the states cost now, that the probes may add in any case
_RIDGE = 1e-2  # of the noise's cost so far: a direction that has cost less is planned for as if it had no effect
_CAUTION = 0.25  # the weight of the fit's uncertainty in a plan
_AHEAD, _FARTHEST = 0.1, 16  # a brief plan covers this share of the steps so far, up to so many
_AWAY = 300  # times the cost that it expects, from which the states are running away
_FAR_AWAY = 1e6  # times the cost of one step's noise, from which R counts less
_SETTLED = 10  # the most by which more caution may raise a lasting plan's cost


def error_bound(rows: int, columns: int, steps: Array) -> Array:
    """A bound on the spectral norm of a fit's error, in units of its estimated noise. It is infinite for few steps.

    This is Johnstone's approximation of Roy's largest root, which allows for the error of that noise too. The last term
    grows, since the bound must hold at every update.
    """
    angle = sum(jnp.arcsin(jnp.sqrt(jnp.minimum(size / steps, 1))) for size in (rows, columns))
    angle += jnp.sqrt(jnp.log(steps) / steps)
    return jnp.where(angle < jnp.pi / 2, jnp.tan(angle) * jnp.sqrt(steps - columns), jnp.inf)


class Exploring(NamedTuple):
    """What `Stabilising` knows and plays before the handover."""

    data: Statistics
    spent: Array  # each input's variance, summed over the steps
    variances: Array  # for the coming steps, as is the gain
    gain: Array
    model: Array
    is_certified: Array  # whether that gain is

    @classmethod
    def first(cls, K0: Array) -> Self:
        (du, dx), none = K0.shape, jnp.zeros(len(K0))
        return cls(no_data(dx, du), none, none, K0, jnp.full((dx, dx + du), jnp.nan), jnp.array(False))

    def after(self, latest: Statistics, K0: Array, gain_bound: Any, epoch: Epoch, history: History | None) -> Self:
        """Take in the latest steps. Choose a certified gain if that beats exploring; or a cautious one, with probes."""
        # Leave out the first steps, in which a history is padded with zeros. The rule for that in core/ does not
        # reach a learner that updates at every step.
        is_padded = epoch.start < (history.lags if history else 0)
        data = self.data.merge(latest.faded(jnp.where(is_padded, 0.0, 1.0)))
        spent = self.spent + latest.steps * self.variances
        belief, is_fitted = Belief.of(data, history), data.steps >= len(data.G) + _SPARE_STEPS
        price = _FIRST_PRICE * jnp.clip(data.steps / (_PATIENCE * len(data.G)), 1, _LATEST) ** 2  # of the probes

        def may_be_played(gain: Array) -> Array:
            return is_fitted & all_finite(gain) & keeps_bound(gain, gain_bound)

        certified = _certified_gain(belief, data.steps, epoch, price)
        is_certified = may_be_played(certified)

        Q = jnp.where(epoch.Q.any(), epoch.Q, jnp.eye(len(epoch.Q)))
        running = jnp.sum(Q * latest.V) / latest.steps  # what the states cost now
        # However dear the inputs are, they must act before round-off swamps the noise.
        R = epoch.R / jnp.fmax(running / (_FAR_AWAY * jnp.sum(Q * belief.noise_cov)), 1) ** 3
        smoothed = Belief.of(_with_ridge(data, Q, belief.noise_cov), history)
        P, cautious = _cautious_plan(smoothed, data.steps, dataclasses.replace(epoch, Q=Q, R=R), running)
        if history:
            cautious = _if_stable_itself(cautious, history)
        gain = jnp.where(is_certified, certified, jnp.where(may_be_played(cautious), cautious, K0))

        probes = _probe_variances(smoothed, P, jnp.diag(R), spent / latest.steps, price, running)
        faint = _FIRST_PROBE * (running + 1e-60) / jnp.where(jnp.diag(epoch.R) > 0, jnp.diag(epoch.R), 1)
        faint = jnp.fmax(faint, _BESIDE_K0 * jnp.diag(times(K0, latest.V, K0.T)) / latest.steps)
        variances = jnp.where(is_fitted & jnp.isfinite(probes), probes, faint)
        return type(self)(data, spent, variances, gain, jnp.where(is_fitted, belief.model, jnp.nan), is_certified)


def _certified_gain(belief: Belief, steps: Array, epoch: Epoch, price: Array) -> Array:
    """A gain that stabilises all the models that the belief allows.

    It is NaN if there is none; or if it loses more on the fit than exploring does, as the very first ones do.
    """
    error = error_bound(belief.rows, len(belief.data_root), steps)
    models = ModelSet(belief.model, belief.noise_root, error * belief.data_root)

    def if_good() -> Array:
        gain = common_gain(models, epoch.cost, belief.noise_cov)
        cost = jnp.sum(epoch.cost_to_go(belief.model, gain) * belief.noise_cov)
        least = jnp.sum(epoch.try_lqr(belief.model)[0] * belief.noise_cov)
        return jnp.where((cost > (2 + price) * least) & (least > 0), jnp.nan, gain)

    return if_needed(all_finite(bare := bare_gain(models)), if_good, bare)


def _if_stable_itself(gain: Array, history: History) -> Array:
    """The gain, or NaN if its own past inputs would make its input grow, as is common after faint probes."""
    loop = jnp.asarray(history.shift) @ lifted(gain)  # with the outputs held at 0
    return jnp.where(all_finite(quick.lyapunov(loop, jnp.eye(len(loop)))), gain, jnp.nan)


def _with_ridge(data: Statistics, Q: Array, noise_cov: Array) -> Statistics:
    """The data with a ridge on the states.

    Noise in few directions leaves some states nearly at rest, and a plain fit of their effect is all error.
    """
    ridge = jnp.where(jnp.diag(Q) > 0, _RIDGE * data.steps * jnp.sum(Q * noise_cov) / jnp.diag(Q), 0)
    return data._replace(G=data.G + jnp.diag(jnp.pad(ridge, (0, len(data.G) - len(Q)))))


def _cautious_plan(belief: Belief, steps: Array, epoch: Epoch, running: Array) -> tuple[Array, Array]:
    """P and K as if the fit's error were drawn anew at each step, which adds to the cost of what was seldom tried.

    A fit to few data may have an unstable mode that its inputs hardly reach, and then a huge LQR gain. So it looks only
    a few steps ahead, unless the states are running away.
    """
    (model, _, root, _), dx, noise_cov = belief, len(epoch.Q), belief.noise_cov

    def cost_of(plan: tuple[Array, Array]) -> Array:
        return jnp.sum(plan[0] * noise_cov)

    def stage_after(plan: tuple[Array, Array]) -> Array:
        return epoch.cost + _CAUTION * cost_of(plan) * times(root.T, root)

    def one_step_longer(_: Array, plan: tuple[Array, Array]) -> tuple[Array, Array]:
        ahead = stage_after(plan) + times(model.T, plan[0], model)
        K = -times(inverse(ahead[dx:, dx:], False), ahead[dx:, :dx])
        return times(lifted(K).T, ahead, lifted(K)), K

    horizon = jnp.clip(_AHEAD * steps, 2, _FARTHEST).astype(int)
    brief = lax.fori_loop(0, horizon, one_step_longer, (epoch.Q, jnp.zeros_like(model.T[dx:])))
    first = epoch.try_lqr(model, stage_after(brief))
    lasting = epoch.try_lqr(model, stage_after(first))
    return select((running > _AWAY * cost_of(brief)) & (cost_of(lasting) < _SETTLED * cost_of(first)), lasting, brief)


def _probe_variances(belief: Belief, P: Array, R: Array, spent: Array, price: Array, running: Array) -> Array:
    """Each input's variance grows until it is seen to cost that `price`, or surely does not cost much of `running`."""
    dx, du, cost = len(P), len(R), jnp.sum(P * belief.noise_cov)
    B, by_chance = belief.model[:, dx:], _BY_CHANCE * cost * jnp.sum(belief.data_root[:, dx:] ** 2, axis=0)
    seen = jnp.diag(B.T @ P @ B)
    at_least, at_most = R + jnp.maximum(seen - by_chance, 0), R + seen + by_chance
    return jnp.maximum(jnp.minimum(price * cost / du / at_least, _GROWTH * spent), _RUNNING * running / du / at_most)
