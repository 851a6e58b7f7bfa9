"""Warns of an exploration that does not suit the plant's units."""

import warnings
from collections.abc import Iterable

import numpy as np

from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.learners.rivals.ridge import RidgeLearner
from jaxlqr.learners.self_tuning.hedged import Hedged
from jaxlqr.learners.traits import start_of
from jaxlqr.model.costs import cost_to_go, curvature
from jaxlqr.model.kinds import first_linear
from jaxlqr.runner.points import Point, plants_in

_FAR_MORE = 100  # times the cost of K0 on the plant's own noise
_SUGGESTED = 0.1  # of that cost


def _objection(point: Point, first_epoch: int) -> str | None:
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
    if isinstance(learner, Hedged):
        better = f"first_variance={_SUGGESTED * own / np.trace(price):.2g}"
    else:
        each = ", ".join(f"{value:.2g}" for value in _SUGGESTED * own / plant.du / np.diag(price))
        better = f"exploration=jaxlqr.exploration.geometric({each if plant.du == 1 else f'[{each}]'})"
    return (
        f"{type(learner).__name__}'s exploration costs {ratio:.2g} times as much as the plant's own noise does. Try "
        f"{better}, which costs a tenth as much as the noise, or jaxlqr.SelfTuning, which sets its own."
    )


def warn_of_costly_exploration(points: Iterable[Point], first_epoch: int, stacklevel: int = 3) -> None:
    """Warn once, for the first point whose exploration costs far more than its noise."""
    if message := next(filter(None, (_objection(point, first_epoch) for point in points)), None):
        warnings.warn(message, stacklevel=stacklevel)
