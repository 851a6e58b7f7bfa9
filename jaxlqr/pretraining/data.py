"""Reduces logs to each system's sufficient statistics, and checks that they can identify a basis."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlqr.model.statistics import Statistics, statistics_of
from jaxlqr.pretraining.logs import Log, check_periods
from jaxlqr.pretraining.steps import Steps

_UNEXCITED = 1e-8  # an eigenvalue of the regressors' correlation matrix that rounding a log could explain
_STEP_TEST = (
    "If this is a step test that starts at rest, name the input before the step: pass input_before=0, or "
    "--input-before 0, if that was 0. Or else log again with noise added to the input."
)


class Systems(NamedTuple):
    """The loss of models M is floor + sum_i tr((M_i - estimate_i) G_i (M_i - estimate_i)')."""

    G: np.ndarray
    estimate: np.ndarray  # each system's own least-squares [A B], less the offset
    floor: float

    @classmethod
    def of(cls, data: Statistics, offset: np.ndarray) -> "Systems":
        G, Y, V, _ = (np.asarray(a) for a in data)
        inverse = inverse_of(G)
        floor = np.trace(V, axis1=1, axis2=2).sum() - np.sum(Y @ inverse * Y)
        return cls(G, (Y - offset @ G) @ inverse, max(float(floor), 0.0))

    def excess(self, models: Any) -> Any:
        gap = models - self.estimate
        return (gap @ self.G * gap).sum()


def _roots(G: np.ndarray) -> np.ndarray:
    diagonal = np.diagonal(G, axis1=-2, axis2=-1)[..., None]
    return np.sqrt(np.where(diagonal > 0, diagonal, 1))


def inverse_of(G: np.ndarray) -> np.ndarray:
    """The pseudo-inverse, in units in which the diagonal is 1."""
    root = _roots(G)
    return np.linalg.pinv(G / root / root.mT, 1e-13, hermitian=True) / root / root.mT


def residuals_of(data: Statistics, models: np.ndarray | None = None) -> np.ndarray:
    """Each system's sum of e e' over the errors of its model: by default its own, unconstrained fit."""
    G, Y, V, _ = (np.asarray(a) for a in data)
    model = Y @ inverse_of(G) if models is None else models
    return V - model @ Y.mT - Y @ model.mT + model @ G @ model.mT  # to second order in the model's round-off


class Parts(NamedTuple):
    """Statistics, stacked over the systems."""

    early: Statistics
    late: Statistics  # of the share that is held out

    def whole(self) -> Statistics:
        return self.early.merge(self.late)


def reduced(systems: Iterable[Steps], held_out: float) -> Parts:
    def parts(steps: Steps) -> Parts:
        cut = steps.first_held_out(held_out)
        return Parts(*(statistics_of(steps.z[part], steps.following[part]) for part in (np.s_[:cut], np.s_[cut:])))

    return jax.tree.map(lambda *leaves: np.array(leaves), *map(parts, systems))


def read_systems(logs: Iterable[Any]) -> list[Steps]:
    if hasattr(logs, "columns"):
        raise ValueError("logs is one table. Pass a list with jaxlqr.read_log(table) for each system.")
    if not (systems := [Steps.of(entry, f"logs[{i}]") for i, entry in enumerate(logs)]):
        raise ValueError("logs is empty.")
    for steps in systems:
        if (found := (steps.dx, steps.du)) != (sizes := (systems[0].dx, systems[0].du)):
            raise ValueError(f"{steps.entry} has (dx, du) = {found}, but logs[0] has {sizes}.")
    check_periods([[log for log in steps.pairs if isinstance(log, Log)] for steps in systems])
    return systems


def idle_columns(logs: Sequence[Steps], from_rest: bool = False) -> tuple[str, str] | None:
    """The cause and the remedy, in words, if a column never moves in these logs, or moves only with another.

    Logs `from_rest` are measured from where they rested.
    """
    names, dx = logs[0].names, logs[0].dx
    z = np.vstack([steps.thinned(len(logs)).z - steps.z[0] for steps in logs])
    still = np.all([np.ptp(steps.z, axis=0) == 0 for steps in logs], axis=0)
    is_held = all(not np.diff(steps.z[:, dx:], axis=0)[steps.age[1:] > 0].any() for steps in logs)
    if from_rest and is_held:  # step tests, whose inputs moved before the first row
        z[:, dx:] = np.vstack([steps.thinned(len(logs)).z[:, dx:] for steps in logs])
        still[dx:] &= ~z[:, dx:].any(0)
    unit = z / (np.linalg.norm(z, axis=0) + 1e-300)
    copies = [(i, j) for i, j in np.argwhere(np.triu(abs(unit.T @ unit), 1) > 1 - _UNEXCITED) if (i < dx) == (j < dx)]
    if still.any():
        idle, fault = int(still.argmax()), "never moves"
    elif copies and len(z) > 2 * len(names):
        idle, fault = copies[0][1], f"moves only with {names[copies[0][0]]!r}"
    else:
        return None
    kind, group = (logs[0].noun, range(dx)) if idle < dx else ("input", range(dx, len(names)))
    cause = f"the {kind} {names[idle]!r} {fault}"
    if not (rest := [names[i] for i in group if i != idle and not still[i]]):
        return cause, _STEP_TEST if kind == "input" and len(group) == 1 else "Log again with noise added to the input."
    how = f": pass {kind}s={rest} to read_log, or --{kind}s {','.join(rest)!r}" if logs[0].log else ""
    return cause, f"Leave it out{how}."


def check_identifiable(systems: Systems, dim: int, logs: Sequence[Steps]) -> None:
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
        usual = "that happens when the input is a fixed feedback of the state", "Add noise to it."
        cause = ". ".join(idle_columns(logs) or usual)
        raise ValueError(
            f"The logs cannot identify the basis, since they have no excitation in some direction: {cause}"
        )
    if weak.size:
        first = logs[weak[0]]
        idle = (idle_columns([first]) or [""])[0]
        warnings.warn(
            f"{weak.size} of the {count} systems (the first is number {weak[0] + 1}) have too few steps or no "
            "excitation in some direction, so their logs may not identify the basis. "
            f"{f'In {first.source}, {idle}. ' * bool(idle)}Add noise to the input.",
            stacklevel=3,
        )
    elif (rank := np.linalg.matrix_rank(systems.estimate.reshape(count, -1), rtol=1e-10)) < dim:
        raise ValueError(f"The logs cannot identify the basis: the systems span {rank} directions, and dim is {dim}.")
