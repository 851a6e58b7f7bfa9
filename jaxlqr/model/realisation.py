"""Finds the state-space model of a given order that comes nearest to an ARX model, as the data measure nearness."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxlqr._tracing import namespace, select
from jaxlqr.linalg import lapack
from jaxlqr.linalg.elimination import inverse
from jaxlqr.model.history import History, Predictor

_STEPS = 8
_FIRST_DAMPING, _LEAST_DAMPING = 1e-4, 1e-11  # some is needed, since a change of the states' basis changes nothing


class Target(NamedTuple):
    """The ARX model to come near to, with the G of the least-squares fit that gave it."""

    rows: Any
    G: Any
    whitener: Any  # of its errors

    def misfit(self, predictor: Predictor) -> Array:
        """By how much this predictor's summed squared errors exceed the ARX model's own; infinite in place of NaN."""
        gap = self.gap(predictor)
        return jnp.nan_to_num(jnp.sum(gap @ self.G * gap), nan=jnp.inf, posinf=jnp.inf)

    def gap(self, predictor: Predictor) -> Array:
        return self.whitener @ (predictor.rows(len(self.G) // predictor.drive.shape[1]) - self.rows)


def realised(target: Target, history: History, order: int) -> Predictor:
    """A predictor of this order, by Ho and Kalman's method.

    Its states are what the past says most about the coming outputs, in these data.
    """
    xp, dy, lags, places = namespace(target), history.dy, history.lags, history.by_lag
    eigh, invert = (np.linalg.eigh, lambda a, *_: np.linalg.inv(a)) if xp is np else (lapack.eigh, inverse)
    taps = xp.pad((target.whitener @ target.rows)[:, places], ((0, 0), (0, lags), (0, 0)))
    hankel = taps[:, np.add.outer(np.arange(lags), np.arange(lags))].swapaxes(0, 1).reshape(lags * dy, -1)
    seen = eigh(hankel @ target.G[places.ravel()][:, places.ravel()] @ hankel.T)[1][:, -order:]
    now, later = seen[:-dy], seen[dy:]
    loop = invert(now.T @ now + _LEAST_DAMPING * xp.eye(order), False) @ now.T @ later
    return Predictor(loop, seen.T @ hankel[:, : places.shape[1]], invert(target.whitener) @ seen[:dy])


def refined(target: Target, start: Predictor) -> Predictor:
    """A few steps of Levenberg and Marquardt's method on the misfit."""
    first, unravel = ravel_pytree(start)

    def step(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        numbers, misfit, damping = carry
        slopes, gap = jax.jacfwd(lambda at: 2 * (target.gap(unravel(at)),), has_aux=True)(numbers)
        weighted = jnp.einsum("izk,zw->iwk", slopes, target.G)
        normal, descent = jnp.einsum("iwk,iwl->kl", weighted, slopes), jnp.einsum("iwk,iw->k", weighted, gap)
        sizes = jnp.diag(normal)
        tried = numbers - inverse(normal + jnp.diag(jnp.where(sizes > 0, damping * sizes, 1)), False) @ descent
        better = tried, (found := target.misfit(unravel(tried))), jnp.maximum(damping / 30, _LEAST_DAMPING)
        return select(found < misfit, better, (numbers, misfit, damping * 30))

    return unravel(lax.fori_loop(0, _STEPS, step, (first, target.misfit(start), jnp.array(_FIRST_DAMPING)))[0])
