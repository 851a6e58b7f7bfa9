"""The geometry of a wrong basis: a tilt of its span, and a shift of its offset in the plant's natural units."""

import functools
from typing import Any

import numpy as np

from jaxlqr import _checks
from jaxlqr._tracing import is_traced
from jaxlqr.linalg import host
from jaxlqr.model.costs import curvature
from jaxlqr.model.plant import Plant

_LEAVES = 1e-10  # the least part of a direction that must lie outside the basis
_STILL = 1e-7  # a deviation is round-off if it is no more than this share of the terms that cancel in it


def tilted(Phi: Any, keep: int, direction: Any, distance: Any, xp: Any) -> Any:
    """The columns of `Basis.perturb`: all but the first `keep` turn toward the direction, by arcsin(distance) at most.

    `xp` is NumPy, or `jax.numpy` if anything is traced.
    """
    velocity = _checked_part(direction, direction - Phi @ (Phi.T @ direction))
    turned = geodesic(Phi[:, keep:], velocity * xp.arcsin(distance) / xp.linalg.norm(velocity, 2))
    return xp.hstack([Phi[:, :keep], turned])


def geodesic(start: Any, velocity: Any) -> Any:
    """start cos(S) + velocity sin(S) / S, with S^2 = velocity'velocity and angles of at most 90 degrees.

    As power series: the usual form by the SVD has no derivative where two angles are equal.
    """
    square = velocity.T @ velocity
    cosine = sinc = identity = np.eye(len(square))
    for n in range(24, 0, -2):
        cosine, sinc = identity - square @ cosine / (n * (n - 1)), identity - square @ sinc / (n * (n + 1))
    return start @ cosine + velocity @ sinc


@functools.lru_cache(maxsize=64)
def natural_units(plant: Plant) -> np.ndarray | None:
    """The unit of each entry of [A B], if each state and input is measured by its stationary deviation under K*.

    One that stays at 0 is measured by the size at which it would cost J*. None if that gives no unit either.
    """
    loop = plant.A + plant.B @ plant.K
    states = host.lyapunov(loop.T, plant.noise_cov)
    deviations = np.sqrt(np.maximum(np.append(np.diag(states), np.diag(plant.K @ states @ plant.K.T)), 0))
    prices = np.append(np.diag(plant.P), np.diag(curvature(plant)))
    costly = np.sqrt(plant.optimal_cost / np.where(prices > 0, prices, np.inf))

    own = terms = deviations[: plant.dx]
    for _ in range(plant.dx):  # a state is also still if only still ones drive it
        terms = np.hypot(abs(loop) @ np.where(own > _STILL * terms, own, terms), np.sqrt(np.diag(plant.noise_cov)))
    terms = np.append(terms, np.maximum(abs(plant.K) @ own, costly[plant.dx :]))  # K* may itself be round-off
    sizes = np.where(deviations > _STILL * terms, deviations, costly)
    return np.outer(sizes[: plant.dx], 1 / sizes) if sizes.all() else None


def outside(span: np.ndarray, change: np.ndarray, units: np.ndarray | None = None) -> np.ndarray:
    """The part of a change of [A B] that is orthogonal to a basis, given as matrices or as a mask.

    The change and its part are in these units, and the span is not.
    """
    if span.ndim == 2:
        return np.where(span, 0, change)
    inside = span.reshape(len(span), -1).T
    if units is not None:
        inside = np.linalg.qr(inside / units.reshape(-1, 1))[0]
    return change - (inside @ (inside.T @ change.ravel())).reshape(change.shape)


def relative_distance(span: np.ndarray, offset: np.ndarray, model: np.ndarray, units: np.ndarray) -> float:
    """The result of `Basis.distance_to`. The model is in these units, and the span and the offset are not."""
    away = np.linalg.norm(outside(span, model - offset / units, units))
    return float(away / np.linalg.norm(model)) if model.any() else np.inf if away else 0.0


def offset_that_misses(
    span: np.ndarray, offset: np.ndarray, model: np.ndarray, units: np.ndarray, distance: Any, seed: int, direction: Any
) -> Any:
    """The offset of `Basis.missing`: it moves until the basis holds the model, and then away by `distance`.

    The model is in these units, and the span, the offset and the direction are not.
    """
    if direction is None:
        given = np.random.default_rng(seed).standard_normal(offset.shape)
    else:
        given = checked_direction(direction, seed, offset.shape) / units
    away = _checked_part(given, outside(span, given, units))
    move = outside(span, model - offset / units, units)
    move = move + distance * (away * np.linalg.norm(model) / np.linalg.norm(away))
    return offset + move * units


def checked_direction(direction: Any, seed: int, *shapes: tuple[int, ...]) -> Any:
    """A user's direction, which has one of these shapes, scaled so that its largest entry is 1."""
    given = _checks.array("direction", direction)
    if given.shape not in shapes:
        wanted, hint = " or ".join(map(str, shapes)), " For a random direction, pass seed." * (given.ndim == 0)
        raise ValueError(f"direction must have shape {wanted}, but has shape {given.shape}.{hint}")
    if seed:
        raise ValueError("Give a seed or a direction, but not both.")
    return given if is_traced(given) or not given.any() else given / abs(given).max()


def _checked_part(direction: Any, part: Any) -> Any:
    """A direction's part outside the basis, which must be more than round-off."""
    if not is_traced(part) and abs(part).max() <= _LEAVES * abs(direction).max():
        raise ValueError("direction is zero or lies within the basis, so it cannot make the basis wrong.")
    return part
