"""The directions that a `Basis` spans, found from a user's matrices, from known plants, or from a function."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr import _checks
from jaxlqr._compat import enable_x64
from jaxlqr._tracing import explaining_tracers, is_traced, namespace
from jaxlqr.model.history import History
from jaxlqr.model.output_plant import OutputPlant
from jaxlqr.model.plant import Plant

_NEW = 1e-9  # the least part of a derivative that must lie outside the span of those before it
_INDEPENDENT = 1e-10  # the least part of a unit matrix that must lie outside the span of those before it


def orthonormalised(columns: Any) -> Any:
    """Gram and Schmidt's result for these vectorised matrices, by QR. If traced, it is NaN where they are dependent."""
    xp, (entries, count) = namespace(columns), columns.shape
    peak = abs(columns).max(0, keepdims=True)
    scaled = columns / xp.where(peak > 0, peak, 1)
    order = xp.argsort(-abs(scaled).max(1), stable=True)  # or entries in small units would lose their digits
    Phi, triangle = xp.linalg.qr(scaled[order])
    Phi = Phi[xp.argsort(order)]
    new = xp.pad(xp.diag(triangle), (0, count - len(triangle)))
    if is_traced(columns):
        if count > entries:
            raise ValueError(f"matrices are linearly dependent: {count} of them have {entries} entries.")
        Phi = _checks.nan_unless((abs(new) >= _INDEPENDENT).all(), Phi)
    elif (abs(new) < _INDEPENDENT).any():
        raise ValueError(
            f"matrices are linearly dependent: matrices[{np.argmax(abs(new) < _INDEPENDENT)}] is zero or a "
            "combination of those before it. Leave it out."
        )
    return Phi * xp.sign(new)[None]


def leading_directions(models: np.ndarray, dim: int | None) -> np.ndarray:
    """The orthonormal rows that fit these vectorised models best: `dim` of them, or as many as the models span."""
    _, values, directions = np.linalg.svd(models, full_matrices=False)
    rank = int((values > _INDEPENDENT * values[0]).sum())
    dim = max(rank, 1) if dim is None else _checks.integer("dim", dim)
    if dim > rank:
        raise ValueError(f"dim is {dim}, but these plants span only {rank} directions.")
    return directions[:dim]


def unknown_rows(plant: Any, lags: Any) -> Any:
    """A plant's [A B], or the ARX model of an `OutputPlant`."""
    if isinstance(plant, OutputPlant) == (lags is None):
        raise ValueError("lags must be given for an OutputPlant, and for no other plant.")
    return plant.model if lags is None else plant._lqg.predictor.rows(History.checked(plant.dy, plant.du, lags).lags)


def tangent_space(model: Callable[[Any], Any], nominal: Any, lags: Any) -> tuple[np.ndarray, np.ndarray]:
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
    """The indices of the columns that are independent of those before them, in any units.

    Parameters that act only together, as two masses do by their ratio, give one direction.
    """
    peaks = abs(columns).max(0, initial=0)
    scaled = columns / np.where(peaks > 0, peaks, 1)
    kept: list[int] = []
    for index in np.flatnonzero(peaks).tolist():
        if np.linalg.matrix_rank(scaled[:, [*kept, index]], rtol=_NEW) > len(kept):
            kept.append(index)
    return kept
