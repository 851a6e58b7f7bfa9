"""How a run begins. That is kept with the learner, so it goes wherever a learner can: into sweeps and stores."""

from __future__ import annotations

import copy
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr.learners.base import Learner
from jaxlqr.learners.traits import (
    Start,
    start_of,
)
from jaxlqr.model.plant import Plant

L = TypeVar("L", bound=Learner)
_LONGEST = 2**20  # steps of a warm-up


def recording_last_cost(learner: L) -> L:
    """Ask for the excess cost of the gain that each epoch ends with, among the records of a learner with a trigger."""
    changed = copy.copy(learner)
    vars(changed)["protocol_last_cost"] = True
    return changed


def _with(learner: L, **changes: Any) -> L:
    _checks.instance("learner", learner, Learner)
    changed = copy.copy(learner)
    vars(changed)["protocol_start"] = Start(**vars(start_of(learner)) | changes)
    return changed


def warm_up(learner: L, steps: int, variance: ArrayLike = 1.0) -> L:
    """The learner, after `steps` of K0 with input noise of this variance, whose data count and whose cost does not.

    It updates on those data before its first step, and the state goes back to x0. No bound applies to the warm-up.
    """
    du, given = len(learner.K0) if isinstance(learner, Learner) else 1, _checks.array("variance", variance)
    if given.ndim == 1:
        given = _checks.vector("variance", given, du)[None] * np.eye(du)
    covariance = _checks.semidefinite("variance", given, du)
    return _with(learner, steps=_checks.integer("steps", steps, 1, _LONGEST), variance=covariance)


def cold_start(learner: L) -> L:
    """The learner, with a K0 that need not stabilise the plant.

    There is then no safe gain to fall back on, so an abort ends the run, and its regret is infinite from there.
    While neither its gain nor K0 is stable, regret is denoised with P*, which leaves the mean as it is.
    """
    return _with(learner, cold=True)


def prior_gain(model: ArrayLike, Q: ArrayLike | None = None, R: ArrayLike | None = None) -> np.ndarray:
    """The LQR gain of a prior model [A B], as a first gain."""
    model = _checks.model(model)
    return Plant(model[:, : len(model)], model[:, len(model) :], Q, R).K
