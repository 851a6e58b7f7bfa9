"""Warns of a run that is not what it seems: a setting in the wrong units, or a tilt that does nothing."""

import warnings
from collections.abc import Sequence

import jax
import numpy as np

from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.learners.per_step.gpc import GPC
from jaxlqr.learners.per_step.regulator import SelfTuningRegulator
from jaxlqr.learners.rivals.ridge import RidgeLearner
from jaxlqr.learners.self_tuning.hedged import Hedged
from jaxlqr.learners.traits import innermost, start_of, trigger_of, wrapped_by
from jaxlqr.learners.triggers import Determinant
from jaxlqr.model.basis import Basis, tilt_of
from jaxlqr.model.costs import cost_to_go, covariance_of, curvature
from jaxlqr.model.driven import DrivenPlant, signals_of
from jaxlqr.model.kinds import Linear, first_linear, first_modelled, linearised, parts_of
from jaxlqr.model.signals import steps_in
from jaxlqr.model.subspaces import holds, misfit
from jaxlqr.runner.arguments import Point, plants_in

_FAR_MORE = 100  # times the cost of K0 on the plant's own noise
_FOR_HEDGED = 3  # the same for Hedged, whose later exploration is so small that its first makes most of its regret
_SUGGESTED = 0.1  # of that cost
_UNLIKE = 1e6  # the ratio of two inputs' prices from which one variance hardly excites the cheaper
_OVERSHOOT = 10
_LONG_RUN = 1e6  # steps
_IDLE = 1e-6  # of a tilt: what it adds to the distance from the plant if only round-off, of float32 too, is tilted
IDLE_TILT = (
    "The plant equals the basis's offset, up to any columns that are kept, so no tilt makes the basis wrong. To make "
    "it wrong about this plant, use basis.missing(plant, distance)."
)


def _as_covariance(variance: np.ndarray, du: int) -> np.ndarray:
    """Of exploration that is given as one variance, as one for each input, or as a matrix."""
    return variance if variance.ndim == 2 else np.eye(du) * variance


def _costly_exploration(point: Point, first_epoch: int) -> str | None:
    plant, learner = point
    if plants_in(point):
        return None
    if is_cold := start_of(learner).cold:
        if not wrapped_by(learner):  # K0 may have no cost to compare with
            return None
        learner = innermost(learner)  # whose K0 will be near the best gain
    plant, schedule = first_linear(plant), getattr(learner, "exploration", None)
    if isinstance(learner, Hedged):
        variance = np.asarray(getattr(learner, "first_variance", 0.0))
    elif isinstance(learner, SelfTuningRegulator):
        variance = learner.variance
    elif isinstance(learner, CertaintyEquivalent | RidgeLearner) and hasattr(schedule, "largest"):
        variance = learner.exploration.largest(first_epoch)
    else:
        return None
    covariance = _as_covariance(variance, plant.du)
    if np.sum(covariance * curvature(plant)) <= plant.optimal_cost:  # spares most points of a sweep the solve below
        return None
    P = plant.P if is_cold else cost_to_go(plant, np.asarray(learner.K0, float))
    price, own = plant.R + plant.B.T @ P @ plant.B, float(np.sum(P * plant.noise_cov))
    allowed = _FOR_HEDGED if isinstance(learner, Hedged) else _FAR_MORE
    if not own or (ratio := np.sum(covariance * price) / own) <= allowed:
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
        each = each if plant.du == 1 else f"[{each}]"
        better = f"exploration=jaxlqr.exploration.geometric({each})"
        better = f"exploration={each}" if isinstance(learner, SelfTuningRegulator) else better
    return f"{cause} Try {better}, which costs a tenth as much as the noise, or jaxlqr.SelfTuning, which sets its own."


def _heavy_ridge(point: Point, first_epoch: int) -> str | None:
    """Whether the regulator's ridge outweighs what its data show of some state or input, by the time that it acts."""
    plant, learner = point
    if not isinstance(learner, SelfTuningRegulator) or start_of(learner).cold or not learner.wait:
        return None  # one that does not wait trusts its prior on purpose
    plant, K0 = first_linear(plant), learner.K0
    states = covariance_of(plant, K0, np.eye(plant.du) * learner.variance)
    variances = np.append(np.diag(states), np.diag(K0 @ states @ K0.T) + learner.variance)
    if not ((variances > 0) & (learner.ridge > learner.wait * variances)).any():
        return None
    better = ", ".join(f"{value:.2g}" for value in np.where(variances > 0, variances / 1000, learner.ridge))
    return f"In these units the ridge outweighs the data of the first {learner.wait:.0f} steps. Try ridge=[{better}]."


def _crushing_ridge(point: Point, first_epoch: int) -> str | None:
    """Whether the ridge of a `RidgeLearner`, or of the determinant rule, outweighs a long run's data on every state."""
    if plants_in(point) or start_of(point[1]).cold or isinstance(point[0], DrivenPlant):
        return None
    learner = innermost(point[1])
    own, trigger = getattr(learner, "ridge", 0), trigger_of(learner)
    if isinstance(learner, RidgeLearner):
        ridge, effect = np.min(own), "the fit of A keeps to its prior"
    elif isinstance(trigger, Determinant):
        ridge, effect = trigger.ridge or np.min(own) or 1.0, "triggers.determinant hardly sees the states"
    else:
        return None
    plant, schedule = first_linear(point[0]), getattr(learner, "exploration", 0)
    if ridge <= _LONG_RUN * np.diag(plant.noise_cov).max():  # spares most points of a sweep the solve below
        return None
    variance = schedule.largest(first_epoch) if hasattr(schedule, "largest") else np.zeros(())
    variances = np.diag(covariance_of(plant, learner.K0, _as_covariance(variance, plant.du)))
    if not 0 < _LONG_RUN * variances.max() < ridge:
        return None
    return (
        f"In these units a ridge of {ridge:.2g} outweighs the data of a million steps, so {effect}. Try "
        f"ridge={variances[variances > 0].min():.1g}, or scale the states and the inputs to sizes near 1."
    )


def _high_rate(point: Point, first_epoch: int) -> str | None:
    """Whether a step of GPC overshoots by far, given the curvature of its replayed cost."""
    plant, learner = point
    if not isinstance(learner, GPC) or start_of(learner).cold:
        return None
    linear = first_linear(plant)
    squares = np.trace(linear.noise_cov)
    if isinstance(plant, DrivenPlant):
        steps = int(min(first_epoch, 1024, *(steps_in(each.function) for each in signals_of(plant))))
        with np.errstate(over="ignore"):
            squares += np.sum(plant.signal_over(steps) ** 2) / steps
    price = np.linalg.norm(linear.R + linear.B.T @ cost_to_go(linear, learner.K0) @ linear.B, 2)
    if not _OVERSHOOT < (overshoot := learner.rate * learner.memory * squares * price) < np.inf:
        return None
    return (
        f"GPC's rate is far too high for this plant, and its weights will diverge. Try rate="
        f"{_SUGGESTED * learner.rate / overshoot:.1g}, or scale the states and the inputs to sizes near 1."
    )


def _idle_tilt(point: Point) -> str | None:
    plant, learner = point
    for basis in _tilted_bases(learner):
        parts = (linearised(part) for each in (plant if plants_in(point) else [plant]) for part in parts_of(each))
        if all(_is_idle(basis, part) for part in parts):
            return f"The basis was perturbed by {tilt_of(basis):g}, and still holds the plant. {IDLE_TILT}"
    return None


def _is_idle(basis: Basis, plant: Linear) -> bool:
    """The test in the given units is quick, and spares most points of a sweep the one in natural units."""
    within, model = _IDLE * tilt_of(basis), plant.model
    if model.shape != basis.offset.shape or misfit(basis, model) > within * np.linalg.norm(model):
        return False
    return holds(basis, first_modelled(plant, (plant.du, plant.dx)), within)


def _tilted_bases(learner: object) -> list[Basis]:
    leaves = jax.tree.leaves(learner, is_leaf=lambda part: isinstance(part, Basis))
    return [leaf for leaf in leaves if isinstance(leaf, Basis) and tilt_of(leaf)]


def warn_of_idle_tilt(points: Sequence[Point], stacklevel: int) -> None:
    """Warn once, for the first point whose basis was perturbed and is none the worse."""
    if message := next(filter(None, map(_idle_tilt, points)), None):
        warnings.warn(message, stacklevel=stacklevel)


def advise(points: Sequence[Point], first_epoch: int, stacklevel: int) -> None:
    """Give each kind of warning once, for the first point that earns it."""
    for objection in (_costly_exploration, _heavy_ridge, _crushing_ridge, _high_rate):
        if message := next(filter(None, (objection(point, first_epoch) for point in points)), None):
            warnings.warn(message, stacklevel=stacklevel)
    warn_of_idle_tilt(points, stacklevel + 1)
