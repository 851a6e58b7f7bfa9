"""A learner that keeps a basis's early advantage, and outgrows the basis if it is wrong."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import _checks
from jaxlqr._tracing import namespace, no_derivative
from jaxlqr.learners.base import Epoch, Learner, Policy, gain_for
from jaxlqr.learners.posterior import Posterior, posterior
from jaxlqr.learners.schedules import warm_up
from jaxlqr.linalg import factor, plain
from jaxlqr.model.basis import Basis, frame, vec
from jaxlqr.model.statistics import Statistics, no_data

_LARGEST = 600  # entries of [A B]; each update factorises matrices of that side
_PROBE = 0.1  # the least default variance of the first epoch
_PAYBACK = 4.0  # what is learnt in an epoch is valued over this many times its length
_DOUBT = 0.05  # the expected excess cost, as a share of the cost, above which a new gain is not played
_BOLDNESS = 0.1  # or, if that is more, as a share of what the last gain seems to lose
_OUTLAYS = np.concatenate([[0], np.logspace(-9, 0, 73)])  # exploration's cost to try, as a share of the cost
_NO_DERIVATIVE = (
    "Hedged has no derivative, since it picks its prior and its exploration from lists. Differentiate "
    "CertaintyEquivalent, or compare Hedged's settings with jaxlqr.sweep."
)


class Hedged(Learner):
    """A heuristic that shrinks toward the basis, and explores only when the bias costs more than that would.

    It fits all data so far with a prior that ties the model to the basis, as loosely as the data's misfit
    suggests. From the posterior it estimates what its gain loses to K*, and it picks the exploration that
    minimises that loss plus exploring's own cost. While the loss may be large, it keeps its last gain.

    `first_variance` is the first epoch's exploration: by default 1, or 0.1 if K0 alone excites the basis.
    Those suit inputs of order 1. Without any, an error that K0 does not reveal can make the first new gain unstable.
    """

    def __init__(
        self,
        basis: Basis,
        K0: Any,
        state_bound: float = math.inf,
        gain_bound: float = math.inf,
        *,
        first_variance: float | None = None,
    ) -> None:
        self.basis = basis
        super().__init__(gain_for(basis, K0), state_bound=state_bound, gain_bound=gain_bound)
        if basis.offset.size > _LARGEST:
            raise ValueError(
                f"Hedged takes models [A B] of up to {_LARGEST} entries, and this has {basis.offset.size}."
            )
        if first_variance is None:
            first_variance = namespace(basis, K0).maximum(warm_up(basis, self.K0), _PROBE)
        self.first_variance = _checks.number("first_variance", first_variance)

    def init(self, epoch: Epoch) -> tuple[tuple[Statistics, Any], Policy]:
        return (no_data(self.basis.dx, self.basis.du), self.K0), Policy(self.K0, self.first_variance)

    def update(
        self, state: tuple[Statistics, Array], statistics: Statistics, epoch: Epoch, key: Array
    ) -> tuple[tuple[Statistics, Array], Policy]:
        data, last_gain, basis = no_derivative((state[0].merge(statistics), state[1], self.basis), _NO_DERIVATIVE)
        epoch = no_derivative(epoch, _NO_DERIVATIVE)
        belief = posterior(data, jnp.asarray(basis.offset), frame(basis), basis.dim)
        P, K = epoch.lqr(belief.model)
        dx, length = len(P), (epoch.end - epoch.start).astype(float)
        B = belief.model[:, dx:]
        curvature, cost = epoch.R + B.T @ P @ B, jnp.sum(P * belief.noise_cov)
        sensitivity = _sensitivity(belief, P, K, curvature)

        loss = jnp.sum((sensitivity @ belief.root(jnp.zeros_like(data.G))) ** 2)
        # Keeping a poor gain has its price too, and justifies a bolder step.
        states, gap = statistics.G[:dx, :dx] / statistics.steps, last_gain - K
        doubt = jnp.maximum(_DOUBT * cost, _BOLDNESS * jnp.sum(curvature @ gap @ states * gap))
        trusted = (loss <= doubt) & (factor.eigh(K @ K.T)[0][-1] < self.gain_bound**2)
        gain = jnp.where(trusted, K, last_gain)

        # A changed gain excites the plant too, so count what the epoch will teach without exploring.
        lift = jnp.vstack([jnp.eye(dx), gain])
        root = belief.root(length * lift @ states @ lift.T)
        variances = _OUTLAYS * cost / jnp.trace(curvature)
        losses = _losses_after(sensitivity @ root, root, belief.noise_whitener, length * variances)
        # A gain that stays in doubt leaves a whole epoch to the old one, which may cost as much again.
        variance = variances[
            jnp.argmin(_OUTLAYS * cost + _PAYBACK * losses + jnp.where(losses > _DOUBT * cost / 2, cost, 0))
        ]

        if epoch._thorough:  # the estimate really has no gain: keep the last, and explore as at the start
            variance = jnp.where(
                jnp.isfinite(loss), variance, jnp.trace(belief.noise_cov) / jnp.maximum(jnp.sum(B**2), 1e-3)
            )
        else:
            gain = jnp.where(jnp.isfinite(loss), gain, jnp.nan)
        return (data, gain), Policy(gain, variance, belief.model)


def _sensitivity(belief: Posterior, P: Array, K: Array, curvature: Array) -> Array:
    """J such that a model error e makes the gain lose |J vec(e)|^2 per step, to leading order.

    That loss is tr(dK' (R + B'PB) dK S) for the stationary covariance S. Each row is the gradient of one
    whitened entry of K, by the adjoint of the Riccati equation's derivative.
    """
    du, dx = K.shape
    B = belief.model[:, dx:]
    loop = belief.model[:, :dx] + B @ K
    left = factor.cholesky(curvature)[1].T
    right = factor.cholesky(plain.lyapunov(loop.T, belief.noise_cov))[0].T

    def row(entry: Array) -> Array:
        F = left @ entry @ right
        half = B @ F @ loop.T
        by_loop = P @ (B @ F + loop @ plain.lyapunov(loop.T, half + half.T))
        return vec(jnp.hstack([by_loop, by_loop @ K.T + P @ loop @ F.T]))

    return jax.vmap(row)(jnp.eye(du * dx).reshape(-1, du, dx))


def _losses_after(whitened: Array, root: Array, noise_whitener: Array, energies: Array) -> Array:
    """The expected loss once exploration of each total energy has measured B."""
    dx = len(noise_whitener)
    measured = (noise_whitener[None] @ root[dx * dx :].reshape(-1, dx, len(root))).reshape(-1, len(root))
    values, vectors = factor.eigh(measured @ measured.T)
    stakes = jnp.sum((whitened @ measured.T @ vectors) ** 2, axis=0)
    removed = stakes[None] * energies[:, None] / (1 + energies[:, None] * jnp.maximum(values, 0)[None])
    return jnp.sum(whitened**2) - removed.sum(1)
