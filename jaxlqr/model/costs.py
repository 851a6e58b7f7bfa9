"""What a fixed gain costs on a linear plant."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlqr._tracing import is_traced, namespace
from jaxlqr.linalg import host
from jaxlqr.linalg.lyapunov import dlyap
from jaxlqr.model.history import WHOLE, View

# A Plant, a SolvedPlant or an OnHistory: anything with A, B, Q, R, noise_cov, P and K. A gain is on what is seen of it.
Solved = Any


def view_of(plant: Solved) -> View:
    return getattr(plant, "view", WHOLE)


def loop_of(plant: Solved, K: Any) -> Any:
    """A + BK."""
    return plant.A + plant.B @ view_of(plant).on_state(K)


def best_gain(plant: Solved) -> np.ndarray:
    """The optimal gain on what is seen: K*, or on a history the LQG controller."""
    return plant.best_gain if view_of(plant).hidden else plant.K


def price_of_hiding(plant: Solved) -> Any:
    """How much less than J* a controller would pay that saw the whole state."""
    return plant.optimal_cost - namespace(plant).sum(plant.P * plant.noise_cov) if view_of(plant).hidden else 0.0


def cost_of(plant: Solved, K: Any) -> Any:
    """J(K) of a gain or a stack of them, which may be traced."""
    if not is_traced(plant, K):
        return plant.optimal_cost + excess_cost(plant, K)
    given = plant.A, plant.B, plant.Q, plant.R, plant.noise_cov, view_of(plant).on_state(K)
    A, B, Q, R, W, K = (jnp.asarray(a, float) for a in given)
    A, Q, W = (jnp.broadcast_to(a, (*K.shape[:-2], *a.shape)) for a in (A, Q, W))
    P, stable, _ = dlyap(A + jnp.einsum("ij,...jk", B, K), Q + jnp.einsum("...ji,jk,...kl", K, R, K))
    return jnp.where(stable, jnp.sum(jnp.where(stable[..., None, None], P, 0) * W, axis=(-2, -1)), jnp.inf)


def cost_to_go(plant: Solved, K: np.ndarray) -> np.ndarray:
    """The P of a stabilising gain."""
    K = view_of(plant).on_state(K)
    return host.lyapunov(plant.A + plant.B @ K, plant.Q + K.T @ plant.R @ K)


def covariance_of(plant: Solved, K: np.ndarray, exploration: np.ndarray) -> np.ndarray:
    """The stationary covariance of what the learner sees, under a stabilising gain and this exploration."""
    return view_of(plant).seen_of(
        host.lyapunov(loop_of(plant, K).T, plant.noise_cov + plant.B @ exploration @ plant.B.T)
    )


def curvature(plant: Solved) -> Any:
    """R + B'P*B: an input that is off by v costs v'(R + B'P*B)v in the long run."""
    return plant.R + plant.B.T @ plant.P @ plant.B


def excess_cost(plant: Solved, K: np.ndarray) -> Any:
    """J(K) - J* of a gain or a stack of them, from K - K* so that a tiny excess is not lost to cancellation."""
    loops, excess = loop_of(plant, K), np.full(K.shape[:-2], np.inf)
    stable = host.is_stable(loops)
    gap = (view_of(plant).on_state(K) - plant.K)[stable]
    extra = np.sum(host.lyapunov(loops[stable], gap.mT @ curvature(plant) @ gap) * plant.noise_cov, (1, 2))
    excess[stable] = np.maximum(extra - price_of_hiding(plant), 0)
    return excess if excess.ndim else float(excess)
