"""Warns of a run that is not what it seems: an exploration in the wrong units, or a tilt that does nothing."""

import warnings
from collections.abc import Sequence

import jax
import numpy as np

from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.learners.rivals.ridge import RidgeLearner
from jaxlqr.learners.self_tuning.hedged import Hedged
from jaxlqr.learners.traits import start_of
from jaxlqr.model.basis import Basis, tilt_of
from jaxlqr.model.costs import cost_to_go, curvature
from jaxlqr.model.kinds import first_linear, linearised, parts_of
from jaxlqr.model.plant import Plant
from jaxlqr.model.subspaces import holds, misfit
from jaxlqr.runner.points import Point, plants_in

_FAR_MORE = 100  # times the cost of K0 on the plant's own noise
_SUGGESTED = 0.1  # of that cost
_UNLIKE = 1e6  # the ratio of two inputs' prices from which one variance hardly excites the cheaper
_IDLE = 1e-6  # of a tilt: what it adds to the distance from the plant if only round-off, of float32 too, is tilted
IDLE_TILT = (
    "The plant equals the basis's offset, up to any columns that are kept, so no tilt makes the basis wrong. To make "
    "it wrong about this plant, use basis.missing(plant, distance)."
)


def _costly_exploration(point: Point, first_epoch: int) -> str | None:
    plant, learner = point
    if plants_in(point) or start_of(learner).cold:  # K0 may have no cost to compare with
        return None
    plant, schedule = first_linear(plant), getattr(learner, "exploration", None)
    if isinstance(learner, Hedged):
        variance = np.asarray(getattr(learner, "first_variance", 0.0))
    elif isinstance(learner, CertaintyEquivalent | RidgeLearner) and hasattr(schedule, "largest"):
        variance = learner.exploration.largest(first_epoch)
    else:
        return None
    covariance = variance if variance.ndim == 2 else np.eye(plant.du) * variance
    if np.sum(covariance * curvature(plant)) <= plant.optimal_cost:  # spares most points of a sweep the solve below
        return None
    P = cost_to_go(plant, np.asarray(learner.K0, float))
    price, own = plant.R + plant.B.T @ P @ plant.B, float(np.sum(P * plant.noise_cov))
    if not own or (ratio := np.sum(covariance * price) / own) <= _FAR_MORE:
        return None
    cause = f"{type(learner).__name__}'s exploration costs {ratio:.2g} times as much as the plant's own noise does."
    if isinstance(learner, Hedged) and np.diag(price).max() > _UNLIKE * np.diag(price).min():
        return (
            f"{cause} No one first_variance suits inputs of such unlike scales. Rescale them, or use jaxlqr.SelfTuning."
        )
    if isinstance(learner, Hedged):
        better = f"first_variance={_SUGGESTED * own / np.trace(price):.2g}"
    else:
        each = ", ".join(f"{value:.2g}" for value in _SUGGESTED * own / plant.du / np.diag(price))
        better = f"exploration=jaxlqr.exploration.geometric({each if plant.du == 1 else f'[{each}]'})"
    return f"{cause} Try {better}, which costs a tenth as much as the noise, or jaxlqr.SelfTuning, which sets its own."


def _idle_tilt(point: Point) -> str | None:
    plant, learner = point
    for basis in _tilted_bases(learner):
        parts = (linearised(part) for each in (plant if plants_in(point) else [plant]) for part in parts_of(each))
        if all(_is_idle(basis, part) for part in parts):
            return f"The basis was perturbed by {tilt_of(basis):g}, and still holds the plant. {IDLE_TILT}"
    return None


def _is_idle(basis: Basis, plant: Plant) -> bool:
    """The test in the given units is quick, and spares most points of a sweep the one in natural units."""
    within, model = _IDLE * tilt_of(basis), plant.model
    if model.shape != basis.offset.shape or misfit(basis, model) > within * np.linalg.norm(model):
        return False
    return holds(basis, plant, within)


def _tilted_bases(learner: object) -> list[Basis]:
    leaves = jax.tree.leaves(learner, is_leaf=lambda part: isinstance(part, Basis))
    return [leaf for leaf in leaves if isinstance(leaf, Basis) and tilt_of(leaf)]


def warn_of_idle_tilt(points: Sequence[Point], stacklevel: int) -> None:
    """Warn once, for the first point whose basis was perturbed and is none the worse."""
    if message := next(filter(None, map(_idle_tilt, points)), None):
        warnings.warn(message, stacklevel=stacklevel)


def advise(points: Sequence[Point], first_epoch: int, stacklevel: int) -> None:
    """Give each kind of warning once, for the first point that earns it."""
    if message := next(filter(None, (_costly_exploration(point, first_epoch) for point in points)), None):
        warnings.warn(message, stacklevel=stacklevel)
    warn_of_idle_tilt(points, stacklevel + 1)
