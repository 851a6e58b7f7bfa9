"""Simulated logs to pre-train on."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._compat import enable_x64
from jaxlqr.model.disturbed import DisturbedPlant
from jaxlqr.model.functions import Applied
from jaxlqr.model.kinds import linearised
from jaxlqr.model.plant import Plant, check_stabilises, solved


def _unit_noise(rng: np.random.Generator, kind: str, shape: tuple[int, int]) -> np.ndarray:
    if kind == "gaussian":
        return rng.standard_normal(shape)
    uniform = rng.uniform(-np.sqrt(3), np.sqrt(3), shape)
    return uniform if kind == "uniform" else np.sign(uniform)


@jax.jit
def _under_force(force: Applied | None, loop: jax.Array, B: jax.Array, pushes: jax.Array) -> jax.Array:
    """The states after the first, which is the first row of `pushes`."""

    def step(x: jax.Array, push: jax.Array) -> tuple[jax.Array, jax.Array]:
        following = loop @ x + push + (B @ force(x) if force else 0)
        return following, following

    return jax.lax.scan(step, pushes[0], pushes[1:])[1]


def simulate_logs(
    plants: Sequence[Plant | DisturbedPlant], K0: ArrayLike, steps: int, *, exploration: float = 1.0, seed: int = 0
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Simulate logs to pre-train on, under u = K0 x plus noise.

    The noise is NumPy's, so it is independent of that of `simulate` whatever the seeds.

    Args:
        plants: a list of `Plant` or `DisturbedPlant`, all of one size.
        K0: a stabilising gain, or one for each plant.
        steps: the length of each log.
        exploration: the variance of the noise on the input.
        seed: for all the noise.

    Returns:
        For each plant, a pair of states (steps + 1, dx) and inputs (steps, du).

    Example:
        >>> [(states, inputs)] = jl.simulate_logs([jl.Plant(0.9, 1)], K0=0, steps=100)
        >>> states.shape, inputs.shape
        ((101, 1), (100, 1))
    """
    steps, seed = _checks.integer("steps", steps), _checks.integer("seed", seed, 0)
    deviation = np.sqrt(_checks.number("exploration", exploration))
    if (
        not isinstance(plants, Sequence)
        or not all(isinstance(p, Plant | DisturbedPlant) for p in plants)
        or len({(p.dx, p.du) for p in plants}) != 1
    ):
        raise ValueError("plants must be a list of jaxlqr.Plant or DisturbedPlant, all with the same dx and du.")
    linear = list(map(linearised, plants))
    count, (dx, du) = len(plants), linear[0].B.shape
    _checks.fits_in_memory("The logs", 8 * count * steps * (dx + du), "Use fewer plants or steps.")
    gains = _checks.array("K0", K0)
    gains = gains if gains.ndim == 3 else np.broadcast_to(_checks.matrix("K0", gains, du, dx), (count, du, dx))
    if len(gains) != count:
        raise ValueError(f"K0 holds {len(gains)} gains for {count} plants.")

    # Each state starts as its step's disturbance, and each input as its exploration.
    states, inputs = np.empty((count, steps + 1, dx)), np.empty((count, steps, du))
    for i, plant in enumerate(linear):
        try:
            check_stabilises(plant, gains[i])
        except ValueError as error:
            raise ValueError(f"plants[{i}]: {error}") from None
        rng = np.random.default_rng([seed, i])
        inputs[i] = deviation * rng.standard_normal((steps, du))
        states[i, 0] = plant.x0
        states[i, 1:] = (
            _unit_noise(rng, plant.noise, (steps, dx)) @ solved(plant).noise_factor.T + inputs[i] @ plant.B.T
        )
    loops = np.array([plant.A + plant.B @ K for plant, K in zip(linear, gains, strict=True)])
    if all(isinstance(plant, Plant) for plant in plants):
        for t in range(steps):
            states[:, t + 1] += np.einsum("sij,sj->si", loops, states[:, t])
    else:
        for i, each in enumerate(plants):
            force = each._response().force if isinstance(each, DisturbedPlant) else None
            with enable_x64():
                states[i, 1:] = _under_force(force, loops[i], linear[i].B, states[i])
            if not (abs(states[i]) < 1e100).all():
                raise ValueError(
                    f"plants[{i}]: its force drives the state to overflow under K0. Log with a stiffer gain."
                )
    inputs += states[:, :-1] @ gains.mT
    return list(zip(states, inputs, strict=True))
