"""Simulated logs to pre-train on."""

from __future__ import annotations

from collections.abc import Sequence

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._compat import enable_x64
from jaxlqr.model.costs import loop_of, view_of
from jaxlqr.model.disturbed import DisturbedPlant
from jaxlqr.model.functions import Applied
from jaxlqr.model.kinds import first_linear, for_gain, solved_linear
from jaxlqr.model.output_plant import OutputPlant
from jaxlqr.model.plant import Plant, check_stabilises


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
    plants: Sequence[Plant | DisturbedPlant | OutputPlant],
    K0: ArrayLike,
    steps: int,
    *,
    exploration: float = 1.0,
    seed: int = 0,
) -> list[tuple[np.ndarray, np.ndarray]]:
    """Simulate logs to pre-train on, under u = K0 x plus noise.

    The noise is NumPy's, so it is independent of that of `simulate` whatever the seeds.

    Args:
        plants: a list of `Plant` or `DisturbedPlant`, or one of `OutputPlant`, all of one size.
        K0: a stabilising gain, or one for each plant. For an `OutputPlant` it acts on a history of any length.
        steps: the length of each log.
        exploration: the variance of the noise on the input.
        seed: for all the noise.

    Returns:
        For each plant, a pair of states (steps + 1, dx) and inputs (steps, du). An `OutputPlant` gives its outputs
        (steps + 1, dy) in place of the states.

    Example:
        >>> [(states, inputs)] = jl.simulate_logs([jl.Plant(0.9, 1)], K0=0, steps=100)
        >>> states.shape, inputs.shape
        ((101, 1), (100, 1))
    """
    steps, seed = _checks.integer("steps", steps), _checks.integer("seed", seed, 0)
    deviation = np.sqrt(_checks.number("exploration", exploration))
    kinds = Plant | DisturbedPlant | OutputPlant
    if (
        not isinstance(plants, Sequence)
        or not all(isinstance(p, kinds) for p in plants)
        or len(set(map(_sizes, plants))) != 1
    ):
        raise ValueError("plants must be a list of jaxlqr.Plant or DisturbedPlant, or of OutputPlant, all of one size.")
    gains, count, (_, du, dy) = _checks.array("K0", K0), len(plants), _sizes(plants[0])
    shape = gains.shape[1:] if gains.ndim == 3 else _checks.matrix("K0", gains, du).shape if dy else ()
    linear = [first_linear(for_gain(plant, shape)) for plant in plants]
    dx, view = len(linear[0].A), view_of(linear[0])
    _checks.fits_in_memory("The logs", 8 * count * steps * (dx + du), "Use fewer plants or steps.")
    if gains.ndim != 3:
        gains = np.broadcast_to(_checks.matrix("K0", gains, du, linear[0].dx), (count, du, linear[0].dx))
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
        own, noisy = solved_linear(plant), view.hidden + dy if dy else dx
        states[i, 0], draws = own.x0, _unit_noise(rng, plant.noise, (steps, noisy))
        states[i, 1:] = draws @ own.noise_factor[:, :noisy].T + inputs[i] @ plant.B.T
    loops = np.array([loop_of(plant, K) for plant, K in zip(linear, gains, strict=True)])
    if not any(isinstance(plant, DisturbedPlant) for plant in plants):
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
    inputs += states[:, :-1] @ view.on_state(gains).mT
    return list(zip(states[..., view.hidden :][..., :dy].copy() if dy else states, inputs, strict=True))


def _sizes(plant: Plant | DisturbedPlant | OutputPlant) -> tuple[int, int, int]:
    return plant.dx, plant.du, plant.dy if isinstance(plant, OutputPlant) else 0
