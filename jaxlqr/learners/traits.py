"""What the engine asks of any learner: its trigger, features, start and records.

These are functions and not methods, since a user's learner from an earlier release may use the names for other things.
"""

import copy
import inspect
import warnings
from typing import Any

import jax
import numpy as np

from jaxlqr._pytree import Node
from jaxlqr.learners.base import Learner, Trigger
from jaxlqr.model.basis import Basis
from jaxlqr.model.basis_rows import history_of
from jaxlqr.model.features import Features, count_of
from jaxlqr.model.functions import Applied
from jaxlqr.model.history import History

PLAYS_FEATURES = "plays features of the state, which an OutputPlant hides."


def trigger_of(learner: Learner) -> Trigger | None:
    """The learner's trigger, if it has one."""
    trigger = getattr(learner, "trigger", None)
    return trigger if isinstance(trigger, Trigger) else None


def watches_steps(learner: Learner) -> bool:
    """Whether the learner's trigger must see each step."""
    return bool((trigger := trigger_of(learner)) and trigger._watches)


def cue_of(learner: Any, state: Any) -> Any:
    """What a learner in this state tells its trigger; for most, None."""
    return learner._cue_for_trigger(state) if hasattr(learner, "_cue_for_trigger") else None


def wrapped_by(learner: Any) -> Learner | None:
    """The learner within `Restarting` or `Stabilising`."""
    return getattr(learner, "_jaxlqr_wrapped", None)


def innermost(learner: Any) -> Any:
    return innermost(inner) if (inner := wrapped_by(learner)) else learner


def check_state_keeps_shapes(wrapper: Learner, first: Any, later: Any) -> None:
    if jax.tree.map(np.shape, first) != jax.tree.map(np.shape, later):
        raise ValueError(
            f"Within {type(wrapper).__name__}, {type(wrapped_by(wrapper)).__name__}'s init and update must give states "
            "of the same shapes. Start with zeros."
        )


def on_schedule(learner: Any, ends: np.ndarray) -> Any:
    """The learner for a run whose epochs have these ends. It is another only if its trigger asks for those."""
    if not (trigger := trigger_of(learner)) or (told := trigger._on_schedule(ends)) is trigger:
        return learner
    changed = copy.copy(learner)
    vars(changed)["trigger"] = told
    return changed


def told_of_history(learner: Any, history: History | None) -> Any:
    """The learner for a plant of which it sees this history, or the state. It is another only if it asks for that."""
    if history and features_of(learner):
        raise ValueError(f"{type(learner).__name__} {PLAYS_FEATURES}")
    if history and (own := history_of(basis_of(learner))) not in (None, history):
        raise ValueError(
            f"The learner's basis is for {own.dy} outputs and {own.lags} lags, but the plant has {history.dy} outputs."
        )
    return learner._told_of_history(history) if hasattr(learner, "_told_of_history") else learner


def basis_of(learner: Any) -> Basis | None:
    """The learner's basis, if it has one."""
    basis = getattr(learner, "basis", None)
    return basis if isinstance(basis, Basis) else None


def features_of(learner: Any) -> Features | None:
    """The learner's features, if it has any."""
    features = getattr(learner, "features", None)
    return features if isinstance(features, Features) else None


def applied_features(learner: Any) -> Applied | None:
    """The learner's features as the loop needs them, with a structure that changes if their code does."""
    return features.applied.as_now(learner.K0.shape[1]) if (features := features_of(learner)) else None


def feature_count(learner: Any) -> int:
    return count_of(features, learner.K0.shape[1]) if (features := features_of(learner)) else 0


class Start(Node):
    """How a run begins: with a warm-up of so many steps, or cold."""

    def __init__(self, steps: int = 0, variance: Any = 0.0, cold: bool = False) -> None:
        self.steps, self.variance, self.cold = steps, variance, cold

    def _static(self) -> tuple[str, ...]:
        return ("steps",)

    def __repr__(self) -> str:
        return " and ".join([f"a warm-up of {self.steps} steps"] * (self.steps > 0) + ["cold"] * self.cold)


def start_of(learner: Learner) -> Start:
    start = getattr(learner, "protocol_start", None)
    return start if isinstance(start, Start) else Start()


def needs_safe_gain(learner: Learner) -> bool:
    """Whether it would stay with a K0 that does not stabilise, so that a cold start is hopeless."""
    return getattr(learner, "_needs_safe_gain", False)


def updates_off_schedule(learner: Learner) -> bool:
    """Whether the learner updates at other times than the epochs' ends: by a trigger, or after a warm-up."""
    return trigger_of(learner) is not None or start_of(learner).steps > 0


def early_update_shares(learner: Any) -> tuple[float, ...]:
    """The shares of the first epoch after which a learner, or a fleet's, updates too.

    An early update may change the exploration, but the gain stays K0.
    """
    return () if updates_off_schedule(learner) else getattr(learner, "_early_update_shares", ())


def has_records(learner: Node) -> bool:
    """Whether the learner has a method `record(self, state)`. One that cannot be called so gets a warning."""
    try:
        inspect.signature(type(learner).record).bind(learner, None)  # type: ignore[attr-defined]
    except (AttributeError, TypeError):
        if callable(getattr(learner, "record", None)):
            name = type(learner).__name__
            warnings.warn(f"{name}.record is not a method record(self, state), so nothing is recorded.", stacklevel=2)
        return False
    return True


def records_last_cost(learner: Learner) -> bool:
    return getattr(learner, "protocol_last_cost", False)


def refuse_warm_up(learner: Learner, where: str) -> None:
    if start_of(learner).steps:
        raise ValueError(
            f"{where} cannot make a warm-up, which draws noise of its own and resets the state. Make it the first "
            "epoch, and subtract that epoch's regret."
        )
