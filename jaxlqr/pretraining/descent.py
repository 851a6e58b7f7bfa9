"""Joint descent on Phi and every theta_i with an Optax optimiser.

The Gram matrices are badly conditioned and differ between systems, so the optimiser moves in
coordinates in which the curvature in Phi, and in each theta_i, is the identity. Those depend on the
point, and are renewed after each round of iterations.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxlqr.model.family import basis_curvature, weight_curvature
from jaxlqr.pretraining.data import Systems
from jaxlqr.pretraining.optimizers import Optimizer

_ROUND = 40
_DEFAULT = optax.lbfgs(memory_size=20)


class Factors(NamedTuple):
    Phi: Any  # (dim, dx, dz)
    theta: Any  # (systems, dim)

    def models(self) -> Any:
        return (self.theta @ self.Phi.reshape(len(self.Phi), -1)).reshape(-1, *self.Phi.shape[1:])


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    """W with W' matrix W = I on the matrix's range. It varies smoothly, so momentum stays meaningful."""
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)[..., None]
    scale = np.where(diagonal > 0, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)), 0)
    values, vectors = np.linalg.eigh(scale * matrices * scale.mT)
    weights = np.where(values > 1e-12, 1 / np.sqrt(np.maximum(values, 1e-12)), 0)
    return scale * (vectors * weights[..., None, :]) @ vectors.mT


def _whiten_weights(systems: Systems, Phi: np.ndarray) -> np.ndarray:
    return _inverse_root(weight_curvature(Phi, systems.G))


def _whiten_basis(systems: Systems, theta: np.ndarray) -> np.ndarray:
    return _inverse_root(basis_curvature(theta[:, :, None] * theta[:, None], systems.G))


def starting_point(systems: Systems, dim: int, width: int, rng: np.random.Generator | None) -> Factors:
    """The SVD of the separate estimates, or a random basis, with each system's best weights.

    It is padded with zeros to `width` columns. They stay zero, so all dimensions share one compilation.
    """
    count, dx, dz = systems.estimate.shape
    whiten = _inverse_root(systems.G.mean(0))
    if rng is None:
        seen = systems.estimate @ np.linalg.pinv(whiten).T
        directions = np.linalg.svd(seen.reshape(count, -1), full_matrices=False)[2][:dim]
    else:
        directions = rng.standard_normal((dim, dx * dz))
    Phi = np.pad(directions.reshape(dim, dx, dz) @ whiten.T, ((0, width - dim), (0, 0), (0, 0)))
    roots = _whiten_weights(systems, Phi)
    target = (systems.estimate @ systems.G).reshape(count, -1) @ Phi.reshape(width, -1).T
    return Factors(Phi, (roots @ roots.mT @ target[..., None])[..., 0])


@functools.partial(jax.jit, static_argnames="optimizer")
def _descend(
    optimizer: Optimizer,
    state: Any,
    origin: Factors,
    anchor: Factors,
    roots: Factors,
    systems: Systems,
    unit: Array,
    goal: Array,
    most: Array,
) -> tuple[Any, ...]:
    """Iterate from `origin`, which stands for the point `anchor`, until the squared gradient is `goal`."""
    width, dx, dz = anchor.Phi.shape

    def point(at: Factors) -> Factors:
        Phi, theta = (jnp.sqrt(unit) * (a - b) for a, b in zip(at, origin, strict=True))
        Phi = (Phi.swapaxes(0, 1).reshape(dx, -1) @ roots.Phi.T).reshape(dx, width, dz).swapaxes(0, 1)
        return Factors(anchor.Phi + Phi, anchor.theta + (roots.theta * theta[:, None]).sum(-1))

    def loss(at: Factors) -> Array:
        return systems.excess(point(at).models()) / unit

    def iterate(carry: tuple[Any, ...]) -> tuple[Any, ...]:
        count, at, state, value, gradient, history = carry
        extras = {"value": value, "grad": gradient, "value_fn": loss}
        with jax.numpy_dtype_promotion("standard"):  # Optax's line search mixes integer types
            updates, state = optax.with_extra_args_support(optimizer.rule).update(gradient, state, at, **extras)
        at = optax.apply_updates(at, updates)
        value, gradient = jax.value_and_grad(loss)(at)
        return count + 1, at, state, value, gradient, history.at[count].set(value * unit)

    def unfinished(carry: tuple[Any, ...]) -> Array:
        return (carry[0] < most) & (optax.tree.norm(carry[4], squared=True) * unit > goal)

    start = (0, origin, state, *jax.value_and_grad(loss)(origin), jnp.zeros(_ROUND))
    count, at, state, _, _, history = lax.while_loop(unfinished, iterate, start)
    return count, at, state, point(at), history


def descend(
    systems: Systems, point: Factors, optimizer: Any, iterations: int, tolerance: float
) -> tuple[Factors, np.ndarray, bool]:
    """The last point, the loss at the start and after each iteration, and whether it converged.

    Converged means that a Newton step in Phi or in the weights would gain under `tolerance` of the loss.
    """
    least = 1e-12 * float(systems.excess(0))  # keeps the scales positive for noise-free logs
    history = [float(systems.excess(point.models()))]
    unit = history[0] + least
    origin = Factors(*map(np.zeros_like, point))
    chosen = Optimizer.as_now(optimizer, origin) if optimizer else Optimizer(_DEFAULT)
    state = fresh = jax.tree.map(np.asarray, chosen.rule.init(origin))
    while True:
        roots = Factors(_whiten_basis(systems, point.theta), _whiten_weights(systems, point.Phi))
        goal, most = (4 * tolerance * (systems.floor + history[-1] + least), min(_ROUND, iterations + 1 - len(history)))
        count, origin, state, moved, losses = jax.tree.map(
            np.asarray, _descend(chosen, state, origin, point, roots, systems, unit, goal, max(most, 1))
        )
        diverged = not (losses < 1e12 * unit).all()
        if count == 0 or most == 0 or diverged:
            return point, systems.floor + np.array(history), bool(count == 0)
        point, history = moved, history + losses[:count].tolist()
        if optimizer is None:  # L-BFGS's memory belongs to the old coordinates; a user's schedule must go on
            origin, state, unit = Factors(*map(np.zeros_like, point)), fresh, history[-1] + least
