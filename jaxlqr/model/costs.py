"""What a fixed gain costs on a linear plant."""

from typing import Any

import jax.numpy as jnp
import numpy as np

from jaxlqr.linalg import host
from jaxlqr.linalg.lyapunov import dlyap

Solved = Any  # a Plant or a SolvedPlant: anything with A, B, Q, R, noise_cov, P and K


def traced_cost(plant: Solved, K: Any) -> Any:
    A, B, Q, R, W, K = (jnp.asarray(a, float) for a in (plant.A, plant.B, plant.Q, plant.R, plant.noise_cov, K))
    A, Q, W = (jnp.broadcast_to(a, (*K.shape[:-2], *a.shape)) for a in (A, Q, W))
    P, stable, _ = dlyap(A + jnp.einsum("ij,...jk", B, K), Q + jnp.einsum("...ji,jk,...kl", K, R, K))
    return jnp.where(stable, jnp.sum(jnp.where(stable[..., None, None], P, 0) * W, axis=(-2, -1)), jnp.inf)


def cost_to_go(plant: Solved, K: np.ndarray) -> np.ndarray:
    """The P of a stabilising gain."""
    return host.lyapunov(plant.A + plant.B @ K, plant.Q + K.T @ plant.R @ K)


def curvature(plant: Solved) -> Any:
    """R + B'P*B: an input that is off by v costs v'(R + B'P*B)v in the long run."""
    return plant.R + plant.B.T @ plant.P @ plant.B


def excess_cost(plant: Solved, K: np.ndarray) -> Any:
    """J(K) - J* of a gain or a stack of them, from K - K* so that a tiny excess is not lost to cancellation."""
    loops, excess = plant.A + plant.B @ K, np.full(K.shape[:-2], np.inf)
    stable = host.is_stable(loops)
    gap = (K - plant.K)[stable]
    excess[stable] = np.sum(host.lyapunov(loops[stable], gap.mT @ curvature(plant) @ gap) * plant.noise_cov, (1, 2))
    return excess if excess.ndim else float(excess)
