"""What a gain loses to the uncertainty of its model, and how much exploration it pays to reduce that."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.learners.beliefs.belief import Belief
from jaxlqr.learners.beliefs.posterior import Posterior
from jaxlqr.learners.epoch import Epoch
from jaxlqr.linalg import quick
from jaxlqr.linalg.elimination import cholesky
from jaxlqr.linalg.lapack import eigh
from jaxlqr.linalg.products import lifted
from jaxlqr.linalg.semidefinite import floored_cholesky
from jaxlqr.model.basis import vec

DOUBT = 0.05  # the expected excess cost, as a share of the cost, above which a gain is in doubt
SHARES = np.concatenate([[0], np.logspace(-9, 0, 73)])  # exploration's cost to try, as a share of the cost
_PAYBACK = 4.0  # what is learnt in an epoch is valued over this many times its length


def length_of(epoch: Epoch) -> Array:
    """The epoch's steps, as a float."""
    return (epoch.end - epoch.start).astype(float)


def sensitivity_of(belief: Posterior | Belief, P: Array, K: Array, curvature: Array, most: float = math.inf) -> Array:
    """J such that a model error e makes the gain lose |J vec(e)|^2 per step, to leading order.

    That loss is tr(dK' (R + B'PB) dK S) for the stationary covariance S. Each row is the gradient of one
    whitened entry of K, by the adjoint of the Riccati equation's derivative. If there would be over `most` rows,
    it has that many sums of them with random signs, which give about the same loss.
    """
    du, dx = K.shape
    B = belief.model[:, dx:]
    loop = belief.model[:, :dx] + B @ K
    left = cholesky(curvature)[1].T
    states = quick.lyapunov(loop.T, belief.noise_cov)
    right = (cholesky(states) if belief.rows == dx else floored_cholesky(states))[0].T  # a history's is singular

    def row(entry: Array) -> Array:
        F = left @ entry @ right
        half = B @ F @ loop.T
        by_loop = P @ (B @ F + loop @ quick.lyapunov(loop.T, half + half.T))
        return vec(jnp.hstack([by_loop, by_loop @ K.T + P @ loop @ F.T]))

    entries = np.eye(K.size)
    if K.size > most:
        entries = np.sign(np.random.RandomState(0).normal(size=(int(most), K.size))) / most**0.5
    return jax.vmap(row)(jnp.asarray(entries).reshape(-1, du, dx))


def best_share(
    belief: Posterior,
    sensitivity: Array,
    gain: Array,
    states: Array,
    length: Array,
    cost: Array,
    probe: Array,
    sharers: Any = 1.0,
) -> Array:
    """The share of the cost to spend on exploring in an epoch that plays this gain.

    `states` is the mean of x x', and exploring with the covariance probe probe' would cost the whole `cost`.
    In a fleet, `sharers` is the number of plants whose exploration measures the same thing.
    """
    # A changed gain excites the plant too, so count what the epoch will teach without exploring.
    dx = len(states)
    lift = lifted(gain)
    root = belief.root(length * lift @ states @ lift.T)
    of_B = (probe.T @ root[dx * dx :].reshape(len(probe), -1)).reshape(-1, dx, root.shape[1])
    measured = (belief.noise_whitener[None] @ of_B).reshape(-1, root.shape[1])
    return share_that_pays(sensitivity @ root, measured, sharers * length, cost)


def share_that_pays(error_rows: Array, measured: Array, steps: Array, cost: Array) -> Array:
    """The share of the cost that exploring should take.

    A standard normal error e loses |error_rows e|^2 in each step. A step that explores for the whole `cost` sees
    `measured` e, through noise of unit variance.
    """
    losses = _losses_after(error_rows, measured, steps * SHARES)
    # A gain that stays in doubt leaves a whole epoch to the old one, which may cost as much again.
    totals = SHARES * cost + _PAYBACK * losses + jnp.where(losses > DOUBT * cost / 2, cost, 0)
    return jnp.asarray(SHARES)[jnp.argmin(totals)]


def _losses_after(error_rows: Array, measured: Array, energies: Array) -> Array:
    """The expected loss once exploration of each total energy has measured B."""
    values, vectors = eigh(measured @ measured.T)
    at_stake = jnp.sum((error_rows @ measured.T @ vectors) ** 2, axis=0)  # in each direction that is measured
    removed = at_stake[None] * energies[:, None] / (1 + energies[:, None] * jnp.maximum(values, 0)[None])
    return jnp.sum(error_rows**2) - removed.sum(1)
