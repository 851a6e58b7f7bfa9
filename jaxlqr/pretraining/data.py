"""Reduces logs to each system's sufficient statistics, and checks that they can identify a basis."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlqr import _checks
from jaxlqr.model.statistics import Statistics, statistics_of

_UNEXCITED = 1e-8  # an eigenvalue of the regressors' correlation matrix that rounding a log could explain


class Systems(NamedTuple):
    """The loss of models M is floor + sum_i tr((M_i - estimate_i) G_i (M_i - estimate_i)')."""

    G: np.ndarray
    estimate: np.ndarray  # each system's own least-squares [A B], less the offset
    floor: float

    @classmethod
    def of(cls, data: Statistics, offset: np.ndarray) -> "Systems":
        G, Y, V, _ = (np.asarray(a) for a in data)
        root = _roots(G)
        inverse = np.linalg.pinv(G / root / root.mT, 1e-13, hermitian=True) / root / root.mT
        floor = np.trace(V, axis1=1, axis2=2).sum() - np.sum(Y @ inverse * Y)
        return cls(G, (Y - offset @ G) @ inverse, max(float(floor), 0.0))

    def excess(self, models: Any) -> Any:
        gap = models - self.estimate
        return (gap @ self.G * gap).sum()


def _roots(G: np.ndarray) -> np.ndarray:
    diagonal = np.diagonal(G, axis1=-2, axis2=-1)[..., None]
    return np.sqrt(np.where(diagonal > 0, diagonal, 1))


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else np.ndim(value)


def _transitions(name: str, log: Any) -> tuple[np.ndarray, np.ndarray]:
    if not isinstance(log, list | tuple) or len(log) != 2:
        raise ValueError(f"{name} must be a pair (states, inputs), or a list of such pairs for one system.")
    states, inputs = _checks.array(f"{name}'s states", log[0]), _checks.array(f"{name}'s inputs", log[1])
    inputs = inputs[:, None] if inputs.ndim == 1 else inputs
    if (
        states.ndim != 2
        or inputs.ndim != 2
        or not inputs.size
        or len(states) < 2
        or len(states) - len(inputs) not in (0, 1)
    ):
        raise ValueError(
            f"{name} needs states of shape (T + 1, dx) and inputs of shape (T, du) or (T + 1, du), but has "
            f"{states.shape} and {inputs.shape}."
        )
    return np.hstack([states[:-1], inputs[: len(states) - 1]]), states[1:]


def reduce_logs(logs: Iterable[Any], held_out: float) -> tuple[Statistics, Statistics]:
    """Stacked over the systems: the statistics of the earlier steps, and of the share held out."""
    parts, sizes = [], None
    for i, entry in enumerate(logs):
        several = _depth(entry) > 3
        steps = [
            _transitions(f"logs[{i}]" + several * f"[{j}]", log) for j, log in enumerate(entry if several else [entry])
        ]
        for z, following in steps:
            found = (following.shape[1], z.shape[1] - following.shape[1])
            if (sizes := sizes or found) != found:
                raise ValueError(f"logs[{i}] has (dx, du) = {found}, but logs[0] has {sizes}.")
        z, following = map(np.concatenate, zip(*steps, strict=True))
        if max(abs(z).max(), abs(following).max()) > 1e100:
            raise ValueError(f"logs[{i}] holds values beyond 1e100. Was that system unstable while it was logged?")
        cut = len(z) - int(held_out * len(z))
        parts.append((statistics_of(z[:cut], following[:cut]), statistics_of(z[cut:], following[cut:])))
    if not parts:
        raise ValueError("logs is empty.")
    return jax.tree.map(lambda *leaves: np.array(leaves), *parts)


def check_identifiable(systems: Systems, dim: int) -> None:
    count, dx, dz = systems.estimate.shape
    if dim > dx * dz:
        raise ValueError(f"dim is {dim}, but a model [A B] has only {dx * dz} entries.")
    if dim > count:
        raise ValueError(
            f"The logs cannot identify the basis: there are fewer systems ({count}) than dim = {dim}, and each "
            "reveals one direction at most. Lower dim, or add systems."
        )

    def unexcited(G: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(G / _roots(G) / _roots(G).mT)[..., 0] < _UNEXCITED

    if (weak := np.flatnonzero(unexcited(systems.G))).size == count and unexcited(systems.G.sum(0)):
        raise ValueError(
            "The logs cannot identify the basis: they have no excitation in some direction, as when the input "
            "is zero or a fixed feedback of the state. Log again with noise added to the input."
        )
    if weak.size:
        warnings.warn(
            f"{weak.size} of the {count} systems (the first is number {weak[0] + 1}) have too few steps or no "
            "excitation in some direction, so their logs may not identify the basis. Add noise to the input.",
            stacklevel=3,
        )
    elif (rank := np.linalg.matrix_rank(systems.estimate.reshape(count, -1), rtol=1e-10)) < dim:
        raise ValueError(f"The logs cannot identify the basis: the systems span {rank} directions, and dim is {dim}.")
