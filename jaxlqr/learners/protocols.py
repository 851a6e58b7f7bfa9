"""How a run begins. That is kept with the learner, so it goes wherever a learner can: into sweeps and stores."""

import copy
import inspect
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._pytree import Node
from jaxlqr.learners.base import Learner, features_of, trigger_of
from jaxlqr.model.plant import Plant

L = TypeVar("L", bound=Learner)
_LONGEST = 2**20  # steps of a warm-up


class Start(Node):
    def __init__(self, steps: int = 0, variance: Any = 0.0, cold: bool = False) -> None:
        self.steps, self.variance, self.cold = steps, variance, cold

    def _static(self) -> tuple[str, ...]:
        return ("steps",)

    def __repr__(self) -> str:
        return " and ".join([f"a warm-up of {self.steps} steps"] * (self.steps > 0) + ["cold"] * self.cold)


def start_of(learner: Learner) -> Start:
    start = getattr(learner, "protocol_start", None)
    return start if isinstance(start, Start) else Start()


def has_own_pace(learner: Learner) -> bool:
    """Whether it updates at other times than the epochs' ends."""
    return trigger_of(learner) is not None or start_of(learner).steps > 0


def looks_of(learner: Any) -> tuple[float, ...]:
    """The shares of the first epoch after which a learner, or a fleet's, updates too. It then keeps its gain."""
    return () if has_own_pace(learner) else getattr(learner, "_look_shares", ())


def has_records(learner: Node) -> bool:
    """A learner that was written before there were records may use that name for something else."""
    try:
        inspect.signature(type(learner).record).bind(learner, None)  # type: ignore[attr-defined]
    except (AttributeError, TypeError):
        return False
    return True


def recording_last_cost(learner: L) -> L:
    """If it has its own pace, its records gain the excess cost of the gain that each epoch ends with."""
    changed = copy.copy(learner)
    vars(changed)["protocol_last_cost"] = True
    return changed


def records_last_cost(learner: Learner) -> bool:
    return getattr(learner, "protocol_last_cost", False)


def refuse_warm_up(learner: Learner, where: str) -> None:
    if start_of(learner).steps:
        raise ValueError(
            f"{where} cannot make a warm-up, which draws noise of its own and resets the state. Make it the first "
            "epoch, and subtract that epoch's regret."
        )


def refuse_features(learner: Learner, where: str) -> None:
    if features_of(learner):
        raise ValueError(f"{where} cannot run a learner with features. Use simulate, sweep or rollout.")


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
    model = _checks.matrix("model", model)
    if model.shape[1] <= (dx := len(model)):
        raise ValueError(f"model must be [A B], of shape (dx, dx + du), but has shape {model.shape}.")
    return Plant(model[:, :dx], model[:, dx:], Q, R).K
