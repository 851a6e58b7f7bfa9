"""Checks the noise that a user gives to `replay`, and lays it out as the loop takes it."""

import itertools
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxlqr import _checks
from jaxlqr._compat import enable_x64
from jaxlqr.compiling.programs import call
from jaxlqr.linalg import host
from jaxlqr.loop import noise
from jaxlqr.model.kinds import AnyPlant, has_outputs, parts_of, switches_of


def checked_noise(plant: AnyPlant, w: Any, g: Any, v: Any) -> tuple[np.ndarray, np.ndarray, np.ndarray | None]:
    first: Any = parts_of(plant)[0]
    own = first.plant if has_outputs(plant) else first
    if v is not None and own is first:
        raise ValueError("v is the sensor noise of an OutputPlant, and this plant is none.")
    size = 8 * 3 * sum(getattr(a, "size", 0) for a in (w, g)) * (plant.dx + plant.du) / (own.dx + own.du)
    _checks.fits_in_memory("The noise and the trajectories", size, "Replay fewer runs at a time.")
    w, g, v = _checks.array("w", w), _checks.array("g", g), v if v is None else _checks.array("v", v)
    if w.ndim != 3 or w.shape[2] != own.dx or not w.size:
        raise ValueError(f"w must have shape (runs, T, {own.dx}), but has shape {w.shape}.")
    for name, given, count in [("g", g, own.du)] + ([] if v is None else [("v", v, own.dy)]):
        if given.shape != (wanted := (*w.shape[:2], count)):
            raise ValueError(f"{name} must have shape {wanted} to match w, but has shape {given.shape}.")
    return w, g, v


def pushes(plant: AnyPlant, w: np.ndarray, v: np.ndarray | None, seeds: np.ndarray) -> np.ndarray:
    """What each step's noise adds to the state; and for an `OutputPlant` to the outputs, which follow it."""
    if not has_outputs(plant):
        return w
    parts: list[Any] = [each.plant for each in parts_of(plant)]  # type: ignore[union-attr]
    dx, dy, steps = parts[0].dx, parts[0].dy, w.shape[1]
    if is_drawn := v is None:
        with enable_x64():
            tags = noise.tags(noise.Stream.PROCESS, dx + dy)[dx:]
            v = call(_draws, noise.keys(seeds), tags, steps=steps, kind=plant.noise)
    outputs = np.array(v, float)
    for part, (start, end) in zip(parts, itertools.pairwise([0, *switches_of(plant), steps]), strict=True):
        errors = outputs[:, start:end]
        errors[:] = (errors @ host.psd_root(part.sensor_cov) if is_drawn else errors) + w[:, start:end] @ part.C.T
    return np.concatenate([w, outputs], axis=2)


def _draws(keys: Array, tags: Array, steps: int, kind: str) -> Array:
    return jax.vmap(lambda key: noise.rows(key, np.int64(0), tags, steps=steps, kind=kind))(keys)
