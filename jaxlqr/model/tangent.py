"""The directions in which a user's model [A B] moves as its parameters do."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr import _checks
from jaxlqr._compat import enable_x64
from jaxlqr._tracing import explaining_tracers
from jaxlqr.model.history import History
from jaxlqr.model.output_plant import OutputPlant
from jaxlqr.model.plant import Plant

_NEW = 1e-9  # the least part of a direction that must lie outside the span of those before it


def unknown_rows(plant: Any, lags: Any) -> Any:
    """A plant's [A B], or the ARX model of an `OutputPlant`."""
    if isinstance(plant, OutputPlant) == (lags is None):
        raise ValueError("lags must be given for an OutputPlant, and for no other plant.")
    return plant.model if lags is None else plant._lqg.predictor.rows(History.checked(plant.dy, plant.du, lags).lags)


def tangent_space(model: Callable[[Any], Any], nominal: Any, lags: Any = None) -> tuple[np.ndarray, np.ndarray]:
    """Independent derivatives of [A B], and its value, at the nominal parameters."""
    if not callable(model):
        raise ValueError("model must be a function that takes the parameters and returns [A B].")
    _checks.concrete("nominal", nominal)
    point = jax.tree.map(lambda leaf: _checks.array("nominal", leaf), nominal)

    def as_matrix(parameters: Any) -> Any:
        found = model(parameters)
        if isinstance(found, tuple) and len(found) == 2 and np.ndim(found[0]) == 2:  # A and B
            return jnp.column_stack([jnp.asarray(part, float) for part in found])
        return unknown_rows(found, lags) if isinstance(found, Plant | OutputPlant) else jnp.asarray(found, float)

    with enable_x64(), explaining_tracers("model"):
        value, slopes = jax.jit(lambda at: (as_matrix(at), jax.jacfwd(as_matrix)(at)))(point)
    offset = _checks.array("model(nominal)", value)
    if offset.ndim != 2 or offset.shape[1] <= len(offset):
        raise ValueError(f"model must return [A B], of shape (dx, dx + du), but returns the shape {offset.shape}.")
    parts = [np.reshape(each, (offset.size, -1)) for each in jax.tree.leaves(slopes)]
    columns = _checks.array("model's derivative", np.hstack([np.zeros((offset.size, 0)), *parts]))
    if not (kept := _independent(columns)):
        raise ValueError("model does not depend on its parameters at nominal.")
    return columns[:, kept].T.reshape(-1, *offset.shape), offset


def _independent(columns: np.ndarray) -> list[int]:
    """Parameters that act only together, as two masses do by their ratio, give one direction. Units do not count."""
    peaks = abs(columns).max(0, initial=0)
    scaled = columns / np.where(peaks > 0, peaks, 1)
    kept: list[int] = []
    for index in np.flatnonzero(peaks).tolist():
        if np.linalg.matrix_rank(scaled[:, [*kept, index]], rtol=_NEW) > len(kept):
            kept.append(index)
    return kept
