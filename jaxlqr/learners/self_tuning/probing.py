"""How `SelfTuning` sizes its exploration: by what that is seen to cost.

Costs come from the fitted model and its residuals. What was paid would count a start off centre as noise.
"""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxlqr.kernels.control_flow import if_needed
from jaxlqr.learners.beliefs.belief import Belief
from jaxlqr.learners.beliefs.value_of_data import share_that_pays
from jaxlqr.learners.epoch import Epoch
from jaxlqr.linalg import quick
from jaxlqr.linalg.elimination import solve
from jaxlqr.linalg.products import lifted
from jaxlqr.linalg.semidefinite import floored_cholesky
from jaxlqr.model.statistics import Statistics

PROBE_STARTS = tuple(np.linspace(3 / 16, 1, 20, endpoint=False).tolist())  # as shares of the first epoch
_FAIR = 0.05  # of the cost, that probes may add
_POOR = 4  # times J*: a K0 that costs more does not earn the probes more
_TO_SEE = 5  # times what chance would show, from which a price counts as seen
_SLOW, _FAST = 0.5, 4  # the energy of a probe, over that of all before it
_FIRST_PROBE = 1e-3  # of an input's usual mean square
# For an input that K0 does not use, that size is a guess. So its probes begin lower, and grow faster while they are
# small and show nothing.
_LOWER, _SMALL, _FASTEST = 1e-6, 10, 20  # the second is in units of that guess
_DEAREST = 5  # times the cost: if noise as large as K0's own input seems to cost more, that is chance
_CHEAPEST = 1e-3  # of what an input costs through the states: a price in R for which the Riccati equation is benign
_ITERATIONS = 8  # of policy iteration, from the solution for that price
_FEW_STEPS, _SHARED_STEPS = 2, 3  # steps' worth of cost that probes may always add: for each input, and among all
_UNUSED = 1e-7  # of the cost: an input that K0 does not use counts as if it usually cost this in R


class FittedLoop(NamedTuple):
    """The fitted model's closed loop under a gain, as far ahead as the data reach."""

    matrix: Array
    cost_to_go: Array
    states: Array  # their covariance
    cost: Array  # of a step

    @classmethod
    def of(cls, belief: Belief, gain: Array, epoch: Epoch, steps: Array) -> Self:
        """For a gain that is known to be stable: a slow pole that the fit puts outside the unit circle is drawn in."""
        loop, stage = belief.model @ lifted(gain), epoch.Q + gain.T @ epoch.R @ gain

        def is_too_little(damping: Array) -> Array:
            return (damping < 64) & jnp.isnan(quick.lyapunov(loop / (1 + damping), stage)[0, 0])

        damped = loop / (1 + lax.while_loop(is_too_little, lambda d: 2 * d, 0.25 / jnp.maximum(steps, 1))) ** 2
        P = quick.lyapunov(damped, stage)
        return cls(damped, P, quick.lyapunov(damped.T, belief.noise_cov), jnp.sum(P * belief.noise_cov))


class InputSizes(NamedTuple):
    """For each input, mean squares over the steps so far."""

    used: Array  # by K0, but for a transient
    usual: Array  # the same, or a tiny one if that is 0
    explored: Array

    @classmethod
    def of(cls, data: Statistics, explored: Array, K0: Array, loop: FittedLoop, R: Array) -> Self:
        measured = data.G[: K0.shape[1], : K0.shape[1]] / data.steps
        used = jnp.fmin(*(jnp.sum(K0 @ states * K0, axis=1) for states in (measured, loop.states)))
        return cls(used, jnp.where(used > 0, used, tiny_inputs(loop.cost, R)), explored / data.steps)


def tiny_inputs(cost: Array, R: Array) -> Array:
    """The mean square that stands in for each input that K0 does not use."""
    return _UNUSED * cost / jnp.where(jnp.diag(R) > 0, jnp.diag(R), 1) + 1e-100


def next_probe(belief: Belief, loop: FittedLoop, K0: Array, inputs: InputSizes, epoch: Epoch) -> Array:
    """Each input's variance until the next early update."""
    time, end = epoch.start.astype(float), epoch.end.astype(float)
    length, spent = jnp.maximum((PROBE_STARTS[1] - PROBE_STARTS[0]) * end, 1), inputs.explored * time
    modest = jnp.fmin(loop.cost, _POOR * _least_cost(belief, loop, epoch))
    R, rate = jnp.diag(epoch.R), _FAIR * modest / len(K0)
    seen, by_chance = _input_costs(belief, loop, K0)
    seen = jnp.fmin(seen, _DEAREST * loop.cost / inputs.used)
    # An input's probes may always cost as much as a few steps do. Less would be lost in the noise.
    always = (_FEW_STEPS + _SHARED_STEPS / len(K0)) * jnp.maximum(modest, loop.cost / 2)
    allowed = jnp.maximum(always, rate * (time + length)) / (R + seen) - spent

    # A price that may be chance must not stall them. Chance is large where only the probes move some states.
    doubt = jnp.where(inputs.used < 4 * inputs.explored, _TO_SEE * jnp.nan_to_num(by_chance), 0)
    steady = jnp.where(doubt > seen, _FAIR * loop.cost / len(K0), rate) * length / (R + jnp.maximum(seen - doubt, 0))
    in_doubt = jnp.minimum(jnp.fmax(doubt / seen - 1, _SLOW) * spent, steady)

    later = jnp.minimum(jnp.maximum(allowed, in_doubt), _FAST * spent) / length
    is_hurried = (inputs.used == 0) & (doubt > seen) & (spent < _SMALL * inputs.usual * length)
    later = jnp.where(is_hurried, _FASTEST * spent / length, later)
    first = _FIRST_PROBE * jnp.minimum(inputs.usual, loop.cost / R) * jnp.where(inputs.used > 0, 1, _LOWER)
    variances = jnp.where(spent > 0, later, first)
    return jnp.where(time >= 2 * sum(K0.shape), jnp.nan_to_num(variances, posinf=0), 0)


def _least_cost(belief: Belief, loop: FittedLoop, epoch: Epoch) -> Array:
    """The model's optimal cost; NaN if it has none.

    After tiny probes the fit's B is all error, and huge. Inputs that are so nearly free make the Riccati equation
    ill-conditioned, and round-off would decide whether the solver vouches for its answer. So it is solved for dearer
    inputs, and policy iteration goes on from there.
    """
    (A, B), prices = jnp.split(belief.model, [len(belief.model)], axis=1), jnp.diag(epoch.R)
    surcharge = jnp.where(prices > 0, jnp.fmax(_CHEAPEST * jnp.diag(B.T @ loop.cost_to_go @ B) - prices, 0), 0)

    def improved(_: Array, P: Array) -> Array:
        K = -solve(epoch.R + B.T @ P @ B, B.T @ P @ A, pivot=False)
        return quick.lyapunov(A + B @ K, epoch.Q + K.T @ epoch.R @ K)

    P = quick.riccati(A, B, epoch.Q, epoch.R + jnp.diag(surcharge))[0]
    return jnp.sum(if_needed(surcharge.any(), lambda: lax.fori_loop(0, _ITERATIONS, improved, P), P) * belief.noise_cov)


def _input_costs(belief: Belief, loop: FittedLoop, gain: Array) -> tuple[Array, Array]:
    """What a unit of each input's variance seems to cost through the states, and what the fit's error alone would show.

    The price is quadratic in the model. So if it is all error, it is about its variance over four times itself.
    """
    lift = lifted(gain)

    def of_input(unit: Array) -> tuple[Array, Array]:
        push = belief.model @ unit
        z = lift @ quick.lyapunov(loop.matrix.T, jnp.outer(push, push)) @ lift.T + jnp.outer(unit, unit)
        price, half_slope = push @ loop.cost_to_go @ push, loop.cost_to_go @ belief.model @ z
        return price, jnp.sum(belief.error_rows(half_slope[None]) ** 2) / price

    return jax.vmap(of_input)(jnp.eye(len(lift))[gain.shape[1] :])


def full_probe(belief: Belief, loop: FittedLoop, R: Array, inputs: InputSizes) -> Array:
    """A root of the covariance that would cost as much as the noise, with the uncertainty of B counted in.

    Before any exploration that is boundless. Then an input of its usual size is taken to cost that much.
    """
    dx, du = len(belief.model), len(R)
    B, by_input = belief.model[:, dx:], belief.data_root[:, dx:]
    unknown = loop.cost * by_input.T @ by_input
    scale = jnp.sqrt(jnp.minimum(loop.cost / inputs.usual / jnp.diag(unknown), 1))
    price = R + B.T @ loop.cost_to_go @ B + scale[:, None] * unknown * scale[None]
    return jnp.sqrt(loop.cost / du) * floored_cholesky(price)[1].T


def paying_share(belief: Belief, slopes: Array, gain: Array, loop: FittedLoop, probe: Array, length: Array) -> Array:
    """The share of the cost that it pays to explore for, in an epoch that plays this gain.

    A changed gain teaches something too, which is counted first.
    """
    free = belief.measured(jnp.sqrt(length) * (lifted(gain) @ floored_cholesky(loop.states)[0]).T)
    precision = jnp.eye(free.shape[1]) + free.T @ free
    root = floored_cholesky(precision)[1].T
    measured = belief.measured(jnp.pad(probe.T, ((0, 0), (gain.shape[1], 0))))
    return share_that_pays(belief.error_rows(slopes) @ root, measured @ root, length, loop.cost)
