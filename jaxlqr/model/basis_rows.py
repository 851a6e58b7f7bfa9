"""A `Basis` on a history is unknown only in its outputs' rows. These go from the whole to those rows, and back."""

import copy
from typing import Any

import jax
import numpy as np

from jaxlqr import _checks
from jaxlqr._tracing import namespace
from jaxlqr.model.history import History


def padded_weighting(weighting: Any, dx: int) -> Any:
    """For further states that have no error."""
    if weighting is None:
        return None
    ones = 1.0 * (np.arange(dx) >= len(weighting))
    return namespace(weighting).pad(weighting, (0, dx - len(weighting))) + (
        np.diag(ones) if weighting.ndim == 2 else ones
    )


def history_of(basis: Any) -> History | None:
    return (
        History((basis.dx + basis.du) // basis.lags - basis.du, basis.du, basis.lags) if basis and basis.lags else None
    )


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
    """The converse, if there are lags."""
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
    basis._span, basis.offset = map(
        _checks.frozen, (namespace(rows).pad(rows._span, below), history.model(rows.offset))
    )
    basis.lags, basis._kind = lags, "dense" if rows._kind == "dense" else "entries"
    basis.weighting = padded_weighting(rows.weighting, history.size)
    return basis


def rows_of(direction: Any, basis: Any) -> Any:
    """A user's direction for a history's basis, in the shape that `of_outputs` takes."""
    if direction is None or not basis.lags:
        return direction
    given = _checks.array("direction", direction)
    given = given.T.reshape(basis.dim, -1, basis.dx).mT if given.shape == (basis.offset.size, basis.dim) else given
    return given[..., : of_outputs(basis).dx, :] if given.shape[-2:] == basis.offset.shape else given
