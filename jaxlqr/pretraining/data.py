"""Reduces logs to each system's sufficient statistics, and checks that they can identify a basis."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlqr import _checks
from jaxlqr.model.statistics import Statistics, statistics_of
from jaxlqr.pretraining.logs import Log, check_periods

_UNEXCITED = 1e-8  # an eigenvalue of the regressors' correlation matrix that rounding a log could explain


class Systems(NamedTuple):
    """The loss of models M is floor + sum_i tr((M_i - estimate_i) G_i (M_i - estimate_i)')."""

    G: np.ndarray
    estimate: np.ndarray  # each system's own least-squares [A B], less the offset
    floor: float

    @classmethod
    def of(cls, data: Statistics, offset: np.ndarray) -> "Systems":
        G, Y, V, _ = (np.asarray(a) for a in data)
        inverse = _inverse(G)
        floor = np.trace(V, axis1=1, axis2=2).sum() - np.sum(Y @ inverse * Y)
        return cls(G, (Y - offset @ G) @ inverse, max(float(floor), 0.0))

    def excess(self, models: Any) -> Any:
        gap = models - self.estimate
        return (gap @ self.G * gap).sum()


def _roots(G: np.ndarray) -> np.ndarray:
    diagonal = np.diagonal(G, axis1=-2, axis2=-1)[..., None]
    return np.sqrt(np.where(diagonal > 0, diagonal, 1))


def _inverse(G: np.ndarray) -> np.ndarray:
    root = _roots(G)
    return np.linalg.pinv(G / root / root.mT, 1e-13, hermitian=True) / root / root.mT


def residuals_of(data: Statistics) -> np.ndarray:
    """Each system's sum of e e' over the errors of its own, unconstrained fit."""
    G, Y, V, _ = (np.asarray(a) for a in data)
    model = Y @ _inverse(G)
    return V - model @ Y.mT - Y @ model.mT + model @ G @ model.mT  # to second order in the model's round-off


def _depth(value: Any) -> int:
    return 1 + _depth(value[0]) if isinstance(value, list | tuple) and value else np.ndim(value)


def _transitions(name: str, log: Any) -> tuple[np.ndarray, np.ndarray]:
    if hasattr(log, "columns"):
        raise ValueError(f"{name} is a table. Pass jaxlqr.read_log(table), which finds its states, inputs and gaps.")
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


class Parts(NamedTuple):
    """Statistics, stacked over the systems."""

    early: Statistics
    late: Statistics  # of the share that is held out

    def whole(self) -> Statistics:
        return self.early.merge(self.late)


class Reduced(NamedTuple):
    raw: Parts
    centred: Parts  # with each log's own means taken out
    means: list[np.ndarray]  # for each system, a row of the means of z and of the next state for each log


def _parts(rows: np.ndarray, dz: int, held_out: float) -> Parts:
    cut = len(rows) - int(held_out * len(rows))
    return Parts(*(statistics_of(part[:, :dz], part[:, dz:]) for part in (rows[:cut], rows[cut:])))


def _means(logs: list[Any], rows: list[np.ndarray]) -> np.ndarray:
    """Stretches that only a gap divides share theirs: a short one's own mean would bias the fit."""
    keys = [log.experiment if isinstance(log, Log) else i for i, log in enumerate(logs)]
    groups: dict[Any, list[np.ndarray]] = {}
    for key, part in zip(keys, rows, strict=True):
        groups.setdefault(key, []).append(part)
    means = {key: np.concatenate(parts).mean(0) for key, parts in groups.items()}
    return np.array([means[key] for key in keys])


def reduce_logs(logs: Iterable[Any], held_out: float) -> Reduced:
    if hasattr(logs, "columns"):
        raise ValueError("logs is one table. Pass a list with jaxlqr.read_log(table) for each system.")
    parts, means, from_files, sizes = [], [], [], None
    for i, entry in enumerate(logs):
        several = _depth(entry) > 3
        pairs = list(entry) if several else [entry]
        steps = [_transitions(f"logs[{i}]" + several * f"[{j}]", log) for j, log in enumerate(pairs)]
        for z, following in steps:
            found = (following.shape[1], z.shape[1] - following.shape[1])
            if (sizes := sizes or found) != found:
                raise ValueError(f"logs[{i}] has (dx, du) = {found}, but logs[0] has {sizes}.")
        rows = [np.hstack(step) for step in steps]
        if abs(raw := np.concatenate(rows)).max() > 1e100:
            raise ValueError(f"logs[{i}] holds values beyond 1e100. Was that system unstable while it was logged?")
        means.append(_means(pairs, rows))
        centred = raw - np.repeat(means[-1], [len(part) for part in rows], axis=0)
        centred[:, abs(centred).max(0) <= 1e-12 * abs(means[-1]).max(0)] = 0  # a constant, but for round-off
        parts.append([_parts(each, sum(found), held_out) for each in (raw, centred)])
        from_files.append([log for log in pairs if isinstance(log, Log)])
    if not parts:
        raise ValueError("logs is empty.")
    check_periods(from_files)
    raw_parts, centred_parts = jax.tree.map(lambda *leaves: np.array(leaves), *parts)
    return Reduced(raw_parts, centred_parts, means)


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
