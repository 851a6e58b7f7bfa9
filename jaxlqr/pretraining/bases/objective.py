"""The loss that `pretrain` minimises, from each system's statistics, and the check that it identifies a basis."""

import warnings
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlqr.model.statistics import Statistics, statistics_of
from jaxlqr.pretraining.regression import diagonal_roots, inverse_of
from jaxlqr.pretraining.steps import Steps
from jaxlqr.pretraining.validation.causes import UNEXCITED, idle_columns


class Objective(NamedTuple):
    """The loss of models M is floor + sum_i tr((M_i - estimate_i) G_i (M_i - estimate_i)')."""

    G: np.ndarray
    estimate: np.ndarray  # each system's own least-squares [A B], less the offset
    floor: float  # the loss of those estimates

    @classmethod
    def of(cls, data: Statistics, offset: np.ndarray) -> "Objective":
        G, Y, V, _ = (np.asarray(a) for a in data)
        inverse = inverse_of(G)
        floor = np.trace(V, axis1=1, axis2=2).sum() - np.sum(Y @ inverse * Y)
        return cls(G, (Y - offset @ G) @ inverse, max(float(floor), 0.0))

    def excess(self, models: Any) -> Any:
        """The loss above its floor. The models may be traced."""
        gap = models - self.estimate
        return (gap @ self.G * gap).sum()


def residuals_of(data: Statistics, models: np.ndarray | None = None) -> np.ndarray:
    """Each system's sum of e e' over the errors of its model: by default its own, unconstrained fit."""
    G, Y, V, _ = (np.asarray(a) for a in data)
    model = Y @ inverse_of(G) if models is None else models
    return V - model @ Y.mT - Y @ model.mT + model @ G @ model.mT  # to second order in the model's round-off


class Split(NamedTuple):
    """The statistics of the early and of the late steps, each stacked over the systems."""

    early: Statistics
    late: Statistics  # of the share that is held out

    def whole(self) -> Statistics:
        return self.early.merge(self.late)


def split_statistics(systems: Iterable[Steps], held_out: float) -> Split:
    def split(steps: Steps) -> Split:
        cut = steps.first_held_out(held_out)
        return Split(*(statistics_of(steps.z[part], steps.following[part]) for part in (np.s_[:cut], np.s_[cut:])))

    return jax.tree.map(lambda *leaves: np.array(leaves), *map(split, systems))


def check_identifiable(objective: Objective, dim: int, logs: Sequence[Steps]) -> None:
    """Refuse logs that cannot identify a basis of this dimension. Warn if only some systems lack excitation."""
    count, dx, dz = objective.estimate.shape
    if dim > dx * dz:
        raise ValueError(f"dim is {dim}, but a model [A B] has only {dx * dz} entries.")
    if dim > count:
        raise ValueError(
            f"The logs cannot identify the basis: there are fewer systems ({count}) than dim = {dim}, and each "
            "reveals one direction at most. Lower dim, or add systems."
        )

    def unexcited(G: np.ndarray) -> np.ndarray:
        return np.linalg.eigvalsh(G / diagonal_roots(G) / diagonal_roots(G).mT)[..., 0] < UNEXCITED

    if (weak := np.flatnonzero(unexcited(objective.G))).size == count and unexcited(objective.G.sum(0)):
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
    elif (rank := np.linalg.matrix_rank(objective.estimate.reshape(count, -1), rtol=1e-10)) < dim:
        raise ValueError(f"The logs cannot identify the basis: the systems span {rank} directions, and dim is {dim}.")
