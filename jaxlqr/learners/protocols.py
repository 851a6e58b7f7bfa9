"""How a run begins. That is kept with the learner, so it goes wherever a learner can: into sweeps and stores."""

from __future__ import annotations

import copy
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr.learners.base import Learner
from jaxlqr.learners.stepwise import refuse_stepwise
from jaxlqr.learners.traits import Start, start_of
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
    """Give a learner some free data first, as many published experiments do.

    The warm-up plays K0 with input noise. Its data count and its cost does not, and no bound applies to it. The learner
    updates on those data before its first step, and the state goes back to x0.

    Args:
        learner: any `Learner`.
        steps: the warm-up's length.
        variance: of its input noise: one number, one for each input, or a covariance matrix.

    Returns:
        A copy of the learner that begins so.

    Example:
        >>> learner = jl.protocols.warm_up(jl.CertaintyEquivalent(jl.Basis.full(1, 1), K0=-1), steps=1000)
        >>> round(jl.simulate(jl.Plant(1, 1), learner, seeds=1, epochs=1).gains.item(), 1)  # not K0
        -0.6
    """
    refuse_stepwise(learner, "So it takes no warm-up. Give it its first data as attributes.")
    du, given = len(learner.K0) if isinstance(learner, Learner) else 1, _checks.array("variance", variance)
    if given.ndim == 1:
        given = _checks.vector("variance", given, du)[None] * np.eye(du)
    covariance = _checks.semidefinite("variance", given, du)
    return _with(learner, steps=_checks.integer("steps", steps, 1, _LONGEST), variance=covariance)


def cold_start(learner: L) -> L:
    """Let a learner start from a K0 that need not stabilise the plant.

    There is then no safe gain to fall back on, so an abort ends the run, and its regret is infinite from there. While
    neither its gain nor K0 is stable, regret is denoised with P*, which leaves the mean as it is.

    Nothing here helps the learner to find a stable gain. `Stabilising` does, and `SelfTuning` needs it.

    Args:
        learner: any `Learner`.

    Returns:
        A copy of the learner that begins so.

    Example:
        >>> learner = jl.protocols.cold_start(jl.FixedGain(0, state_bound=100))
        >>> jl.simulate(jl.Plant(2, 1), learner, seeds=1, epochs=1).regret.item()
        inf
    """
    return _with(learner, cold=True)


def prior_gain(model: ArrayLike, Q: ArrayLike | None = None, R: ArrayLike | None = None) -> np.ndarray:
    """The LQR gain of a prior model, to use as K0.

    Args:
        model: [A B].
        Q, R: the costs, as for `Plant`.

    Returns:
        The gain, for u = K x.

    Example:
        >>> jl.protocols.prior_gain([[1, 1]]).round(3).tolist()
        [[-0.618]]
    """
    model = _checks.model(model)
    return Plant(model[:, : len(model)], model[:, len(model) :], Q, R).K
