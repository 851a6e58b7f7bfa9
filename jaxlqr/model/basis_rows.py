"""Goes between a `Basis` on a history and its rows for the outputs, which are the only unknown ones.

`Basis` itself uses these, so they cannot import its type.
"""

import copy
from typing import Any

import jax
import numpy as np

from jaxlqr import _checks
from jaxlqr._tracing import namespace
from jaxlqr.model.history import History


def padded_weighting(weighting: Any, dx: int) -> Any:
    """A weighting for dx states, with ones for those that are added. They have no error, so any weight would do."""
    if weighting is None:
        return None
    ones = 1.0 * (np.arange(dx) >= len(weighting))
    padded = namespace(weighting).pad(weighting, (0, dx - len(weighting)))
    return padded + (np.diag(ones) if weighting.ndim == 2 else ones)


def history_of(basis: Any) -> History | None:
    """The history that a basis is for; None if it has no lags, or is None itself."""
    if not (basis and basis.lags):
        return None
    return History((basis.dx + basis.du) // basis.lags - basis.du, basis.du, basis.lags)


def of_outputs(basis: Any) -> Any:
    """A history's basis without its known rows, as if the outputs were the state and the rest were inputs."""
    if (history := history_of(basis)) is None:
        return basis
    rows, dy = copy.copy(basis), history.dy
    del rows.lags
    rows._kind, rows._span = "dense" if basis._kind == "dense" else "columns", basis._span[..., :dy, :]
    rows.offset, rows.weighting = basis.offset[:dy], jax.tree.map(lambda a: a[(np.s_[:dy],) * a.ndim], basis.weighting)
    return rows


def with_lags(rows: Any, lags: Any) -> Any:
    """The converse of `of_outputs`: add the known rows of a history with these lags. With None, change nothing."""
    if lags is None:
        return rows
    (dy, columns), lags = rows.offset.shape, _checks.integer("lags", lags)
    if columns % lags or columns // lags <= dy:
        raise ValueError(
            f"With {lags} lags, a model must have a row for each output and {lags} * (dy + du) columns, but its shape "
            f"is {(dy, columns)}."
        )
    basis, history = copy.copy(rows), History.checked(dy, columns // lags - dy, lags)
    below = [(0, 0)] * (rows._span.ndim - 2) + [(0, history.size - dy), (0, 0)]
    basis._span = _checks.frozen(namespace(rows).pad(rows._span, below))
    basis.offset = _checks.frozen(history.model(rows.offset))
    basis.lags, basis._kind = lags, "dense" if rows._kind == "dense" else "entries"
    basis.weighting = padded_weighting(rows.weighting, history.size)
    return basis


def direction_of_outputs(direction: Any, basis: Any) -> Any:
    """A user's direction for a history's basis, in the shape that `of_outputs` takes."""
    if direction is None or not basis.lags:
        return direction
    given = _checks.array("direction", direction)
    given = given.T.reshape(basis.dim, -1, basis.dx).mT if given.shape == (basis.offset.size, basis.dim) else given
    return given[..., : of_outputs(basis).dx, :] if given.shape[-2:] == basis.offset.shape else given
