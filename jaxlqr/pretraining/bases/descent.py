"""Joint descent on Phi and every theta_i.

The Gram matrices are badly conditioned and differ between systems, so the optimiser moves in
coordinates in which the curvature in Phi, and in each theta_i, is the identity. Those depend on the
point, and are renewed after each round of iterations.

The default, L-BFGS, runs on the host and compiles nothing. A user's Optax optimiser runs in a compiled loop.
"""

import collections
import contextlib
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import Array, lax

from jaxlqr.compiling.waiting import waiting
from jaxlqr.model.least_squares import basis_curvature, weight_curvature
from jaxlqr.pretraining.bases.objective import Objective
from jaxlqr.pretraining.optimizers import Optimizer

_ROUND = 40  # iterations
_MEMORY = 20  # steps that L-BFGS remembers


class Factors(NamedTuple):
    """A point of the descent: the basis and the weights. A change of both, or a root of each curvature, is one too."""

    Phi: Any  # (dim, dx, dz)
    theta: Any  # (systems, dim)

    def models(self) -> Any:
        return (self.theta @ self.Phi.reshape(len(self.Phi), -1)).reshape(-1, *self.Phi.shape[1:])

    def plus(self, change: "Factors", times: Any = 1) -> "Factors":
        return Factors(self.Phi + times * change.Phi, self.theta + times * change.theta)


def _inverse_root(matrices: np.ndarray) -> np.ndarray:
    """W with W' matrix W = I on the matrix's range. It varies smoothly, so momentum stays meaningful."""
    diagonal = np.diagonal(matrices, axis1=-2, axis2=-1)[..., None]
    scale = np.where(diagonal > 0, 1 / np.sqrt(np.where(diagonal > 0, diagonal, 1)), 0)
    values, vectors = np.linalg.eigh(scale * matrices * scale.mT)
    weights = np.where(values > 1e-12, 1 / np.sqrt(np.maximum(values, 1e-12)), 0)
    return scale * (vectors * weights[..., None, :]) @ vectors.mT


def _whiten_weights(objective: Objective, Phi: np.ndarray) -> np.ndarray:
    return _inverse_root(weight_curvature(Phi, objective.G))


def _whiten_basis(objective: Objective, theta: np.ndarray) -> np.ndarray:
    return _inverse_root(basis_curvature(theta[:, :, None] * theta[:, None], objective.G))


def starting_point(objective: Objective, dim: int, rng: np.random.Generator | None) -> Factors:
    """The SVD of the separate estimates, or a random basis, with each system's best weights."""
    count, dx, dz = objective.estimate.shape
    whiten = _inverse_root(objective.G.mean(0))
    if rng is None:
        seen = objective.estimate @ np.linalg.pinv(whiten).T
        directions = np.linalg.svd(seen.reshape(count, -1), full_matrices=False)[2][:dim]
    else:
        directions = rng.standard_normal((dim, dx * dz))
    Phi = directions.reshape(dim, dx, dz) @ whiten.T
    roots = _whiten_weights(objective, Phi)
    target = (objective.estimate @ objective.G).reshape(count, -1) @ Phi.reshape(dim, -1).T
    return Factors(Phi, (roots @ roots.mT @ target[..., None])[..., 0])


def _unwhitened(roots: Factors, move: Factors) -> Factors:
    """The change of Phi and the weights that a move in the optimiser's coordinates stands for."""
    dim, dx, dz = move.Phi.shape
    Phi = (move.Phi.swapaxes(0, 1).reshape(dx, -1) @ roots.Phi.T).reshape(dx, dim, dz).swapaxes(0, 1)
    return Factors(Phi, (roots.theta @ move.theta[..., None])[..., 0])


class _Curvature:
    """The latest steps, and how each changed the gradient. Together they stand for the loss's curvature."""

    def __init__(self) -> None:
        self._pairs = collections.deque[tuple[np.ndarray, np.ndarray, float]](maxlen=_MEMORY)

    def add(self, step: np.ndarray, change: np.ndarray) -> None:
        if (curvature := float(step @ change)) > 0:
            self._pairs.append((step, change, curvature))

    def direction(self, gradient: np.ndarray) -> np.ndarray:
        """Newton's step, by that curvature."""
        direction, shares = -gradient, []
        for step, change, curvature in reversed(self._pairs):
            shares.append(step @ direction / curvature)
            direction -= shares[-1] * change
        if self._pairs:
            _, change, curvature = self._pairs[-1]
            direction *= curvature / (change @ change)
        for (step, change, curvature), share in zip(self._pairs, reversed(shares), strict=True):
            direction += (share - change @ direction / curvature) * step
        return direction


def _first_minimum(coefficients: np.ndarray) -> float:
    """Where a polynomial that falls at 0 first stops falling, or 0 if it never does. The highest power comes first."""
    # The roots of the reversed derivative are the reciprocals. They stay accurate as the high powers vanish.
    reciprocals = np.roots(np.polyder(coefficients)[::-1])
    largest = reciprocals.real[reciprocals.imag == 0].max(initial=0)
    return float(1 / largest) if largest > 0 else 0.0


class _LBFGS:
    """The default optimiser (Nocedal and Wright 2006, algorithm 7.4), with an exact search along each line.

    What it learns of the curvature belongs to one round's coordinates, so each round starts afresh.
    """

    def __init__(self, objective: Objective) -> None:
        self._objective = objective

    def round(self, point: Factors, roots: Factors, goal: float, most: int) -> tuple[Factors, list[float]]:
        """Iterate until the squared gradient is `goal`, or `most` times. It gives the excess loss after each."""
        curvature, losses = _Curvature(), list[float]()
        _, pull, gradient = self._slopes(point, roots)
        while len(losses) < most and gradient @ gradient > goal:
            direction = curvature.direction(gradient)
            Phi, theta = np.split(direction, [point.Phi.size])
            change = _unwhitened(roots, Factors(Phi.reshape(point.Phi.shape), theta.reshape(point.theta.shape)))
            length = self._best_length(point, change, pull, gradient @ direction)
            point, before = point.plus(change, length), gradient
            loss, pull, gradient = self._slopes(point, roots)
            curvature.add(length * direction, gradient - before)
            losses.append(loss)
        return point, losses

    def _slopes(self, point: Factors, roots: Factors) -> tuple[float, np.ndarray, np.ndarray]:
        """The excess loss, its gradient in the models, and its gradient in the optimiser's coordinates as a vector."""
        (dim, dx, dz), gap = point.Phi.shape, point.models() - self._objective.estimate
        pull = 2 * gap @ self._objective.G
        by_system = pull.reshape(len(pull), -1)
        plain = Factors((point.theta.T @ by_system).reshape(dim, dx, dz), by_system @ point.Phi.reshape(dim, -1).T)
        gradient = _unwhitened(Factors(roots.Phi.T, roots.theta.mT), plain)
        return float(np.vdot(gap, pull) / 2), pull, np.append(gradient.Phi, gradient.theta)

    def _best_length(self, point: Factors, change: Factors, pull: np.ndarray, slope: float) -> float:
        """A step of length t adds t * first + t^2 * second to the models, so the loss is a quartic in t."""
        first = Factors(point.Phi, change.theta).models() + Factors(change.Phi, point.theta).models()
        second = change.models()
        first_G, second_G = first @ self._objective.G, second @ self._objective.G
        square = np.vdot(first_G, first) + np.vdot(pull, second)
        return _first_minimum(np.array([np.vdot(second_G, second), 2 * np.vdot(first_G, second), square, slope, 0]))


@functools.partial(jax.jit, static_argnames="optimizer")
def _descend(
    optimizer: Optimizer,
    state: Any,
    origin: Factors,
    anchor: Factors,
    roots: Factors,
    objective: Objective,
    unit: Array,
    goal: Array,
    most: Array,
) -> tuple[Any, ...]:
    """Iterate from `origin`, which stands for the point `anchor`, until the squared gradient is `goal`."""

    def point(at: Factors) -> Factors:
        return anchor.plus(_unwhitened(roots, at.plus(origin, -1)), jnp.sqrt(unit))

    def loss(at: Factors) -> Array:
        return objective.excess(point(at).models()) / unit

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


class _Optax:
    """A user's optimiser. Its state goes on from round to round, as a schedule needs. It sees the loss in `unit`s."""

    def __init__(self, objective: Objective, given: Any, point: Factors, unit: float) -> None:
        self._objective, self._unit, self._is_compiled = objective, unit, False
        self._at = Factors(*map(np.zeros_like, point))
        self._optimizer = Optimizer.as_now(given, self._at)
        self._state = jax.tree.map(np.asarray, self._optimizer.rule.init(self._at))

    def round(self, point: Factors, roots: Factors, goal: float, most: int) -> tuple[Factors, list[float]]:
        """As `_LBFGS.round`."""
        with (
            contextlib.nullcontext()
            if self._is_compiled
            else waiting("compiling your optimizer for these logs", kept=False)
        ):
            ends = _descend(
                self._optimizer, self._state, self._at, point, roots, self._objective, self._unit, goal, most
            )
        count, self._at, self._state, moved, losses = jax.tree.map(np.asarray, ends)
        self._is_compiled = True
        return moved, losses[:count].tolist()


def descend(
    objective: Objective, point: Factors, optimizer: Any, iterations: int, tolerance: float
) -> tuple[Factors, np.ndarray, bool]:
    """The last point, the loss at the start and after each iteration, and whether it converged.

    Converged means that a Newton step in Phi or in the weights would gain under `tolerance` of the loss.
    """
    least = 1e-12 * float(objective.excess(0))  # keeps the scales positive for noise-free logs
    history = [float(objective.excess(point.models()))]
    unit = history[0] + least
    method = _Optax(objective, optimizer, point, unit) if optimizer else _LBFGS(objective)
    while True:
        roots = Factors(_whiten_basis(objective, point.theta), _whiten_weights(objective, point.Phi))
        goal, most = (
            4 * tolerance * (objective.floor + history[-1] + least),
            min(_ROUND, iterations + 1 - len(history)),
        )
        moved, losses = method.round(point, roots, goal, max(most, 1))
        diverged = not all(loss < 1e12 * unit for loss in losses)
        if not losses or most == 0 or diverged:
            return point, objective.floor + np.array(history), not losses
        point, history = moved, history + losses
