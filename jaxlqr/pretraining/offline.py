"""Simulated logs to pre-train on."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr.model.plant import Plant, check_stabilises, solved


def _unit_noise(rng: np.random.Generator, kind: str, shape: tuple[int, int]) -> np.ndarray:
    if kind == "gaussian":
        return rng.standard_normal(shape)
    uniform = rng.uniform(-np.sqrt(3), np.sqrt(3), shape)
    return uniform if kind == "uniform" else np.sign(uniform)


def simulate_logs(
    plants: Sequence[Plant], K0: ArrayLike, steps: int, *, exploration: float = 1.0, seed: int = 0
) -> list[tuple[np.ndarray, np.ndarray]]:
    """One (states, inputs) for each plant, under u = K0 x + noise of variance `exploration`.

    K0 is one gain, or one for each plant. The noise is NumPy's, so it is independent of that of
    `simulate` whatever the seeds.
    """
    steps, seed = _checks.integer("steps", steps), _checks.integer("seed", seed, 0)
    deviation = np.sqrt(_checks.number("exploration", exploration))
    if (
        not isinstance(plants, Sequence)
        or not all(isinstance(p, Plant) for p in plants)
        or len({p.B.shape for p in plants}) != 1
    ):
        raise ValueError("plants must be a list of jaxlqr.Plant, all with the same dx and du.")
    count, (dx, du) = len(plants), plants[0].B.shape
    _checks.fits_in_memory("The logs", 8 * count * steps * (dx + du), "Use fewer plants or steps.")
    gains = _checks.array("K0", K0)
    gains = gains if gains.ndim == 3 else np.broadcast_to(_checks.matrix("K0", gains, du, dx), (count, du, dx))
    if len(gains) != count:
        raise ValueError(f"K0 holds {len(gains)} gains for {count} plants.")

    # Each state starts as its step's disturbance, and each input as its exploration.
    states, inputs = np.empty((count, steps + 1, dx)), np.empty((count, steps, du))
    for i, plant in enumerate(plants):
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
    loops = np.array([plant.A + plant.B @ K for plant, K in zip(plants, gains, strict=True)])
    for t in range(steps):
        states[:, t + 1] += np.einsum("sij,sj->si", loops, states[:, t])
    inputs += states[:, :-1] @ gains.mT
    return list(zip(states, inputs, strict=True))
