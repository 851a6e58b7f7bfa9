"""Whether a plant, a learner, a seed and a method make a run. Of traced numbers only the shapes are checked."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxlqr import _checks
from jaxlqr._pytree import attributes_of
from jaxlqr._tracing import is_traced
from jaxlqr.core.timeline import Timeline
from jaxlqr.learners.base import Learner
from jaxlqr.learners.fleets.base import FleetLearner, Member
from jaxlqr.learners.stepwise import StepLearner, refuse_stepwise
from jaxlqr.learners.traits import (
    features_of,
    needs_safe_gain,
    on_schedule,
    start_of,
    told_of_history,
    updates_off_schedule,
    watches_steps,
)
from jaxlqr.model.costs import view_of
from jaxlqr.model.driven import DrivenPlant, check_lasts, signals_of
from jaxlqr.model.features import check_features
from jaxlqr.model.history import HistoryView
from jaxlqr.model.kinds import AnyPlant, Fleet, check_plant, first_linear, for_gain, is_nonlinear
from jaxlqr.model.plant import check_stabilises

METHODS = ("step", "leap")


def checked_run(
    plant: AnyPlant, learner: Learner, timeline: Timeline, method: str, dtype: str = "float64"
) -> tuple[AnyPlant, Learner]:
    """Make all checks of a run that need no tracing, and give the plant and the learner as the rules take them."""
    plant, learner = paired(plant, learner, timeline.epochs)
    _check_method(plant, learner, method)
    walks = is_nonlinear(plant) or signals_of(plant) or features_of(learner) or isinstance(learner, StepLearner)
    if dtype != "float64" and walks:
        raise ValueError(
            "A nonlinear plant, a DrivenPlant, a learner with features or a StepLearner steps in float64 only."
        )
    check_lasts(plant, max(timeline.horizon, start_of(learner).steps))  # a warm-up's clock starts at 0 too
    return plant, on_schedule(learner, timeline.ends)


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or np.asarray(leaf).dtype.kind in "biufc"


def check_learner(learner: Learner, epochs: int) -> None:
    if isinstance(learner, FleetLearner):
        raise ValueError(f"{type(learner).__name__} controls a fleet. Pass it and a list of plants to simulate_fleet.")
    _checks.instance("learner", learner, Learner)
    _check_attributes(learner, epochs)
    if updates_off_schedule(learner) or features_of(learner):
        refuse_stepwise(learner, "So it takes no trigger, warm-up or features. Do their work in `act` and `observe`.")
    for name in ("init", "update") if isinstance(learner, StepLearner) else ():
        if getattr(type(learner), name) is not getattr(StepLearner, name) or name in vars(learner):
            refuse_stepwise(learner, f"jaxlqr uses its `{name}`, so give yours another name.")
    if features := features_of(learner):
        check_features(features, learner.K0.shape[1], len(learner.K0))


def _check_attributes(learner: Learner | FleetLearner, epochs: int) -> None:
    if not hasattr(learner, "gain_bound"):
        raise ValueError(f"{type(learner).__name__}.__init__ must call super().__init__(K0).")
    for name, value in attributes_of(learner)[0].items():
        if not all(map(_is_numeric, jax.tree.leaves(value))):
            raise ValueError(
                f"{type(learner).__name__}.{name} holds something other than numbers and arrays, which JAX cannot "
                f"trace. Keep arrays in its place, or list {name!r} in the class's `static`."
            )
    learner.check(epochs)


def paired(plant: AnyPlant, learner: Learner, epochs: int) -> tuple[AnyPlant, Learner]:
    """Check both. With output feedback the plant learns of the learner's lags, and the learner of the outputs."""
    check_plant(plant)
    check_learner(learner, epochs)
    plant = for_gain(plant, learner.K0.shape)
    view = view_of(linear := first_linear(plant))
    learner = told_of_history(learner, view.history if isinstance(view, HistoryView) else None)
    if not start_of(learner).cold or learner.K0.shape != (plant.du, plant.dx):
        check_stabilises(linear, learner.K0)
    elif needs_safe_gain(learner) and not start_of(learner).steps:  # a warm-up may make it sure at once
        try:
            check_stabilises(linear, learner.K0)
        except ValueError:
            raise ValueError(
                "K0 does not stabilise the plant, and SelfTuning leaves K0 only for a gain that it is sure of, so the "
                "state would run away first. In place of cold_start, use jaxlqr.Stabilising(learner)."
            ) from None
    return plant, learner


def check_fleet(plants: Fleet, learner: FleetLearner, epochs: int, method: str) -> None:
    if isinstance(learner, Learner | list):
        raise ValueError(
            "A fleet needs a jaxlqr.FleetLearner. For a learner on each plant, pass jaxlqr.Alone(learners)."
        )
    _checks.instance("learner", learner, FleetLearner)
    _check_attributes(learner, epochs)
    told_of_history(getattr(learner, "learners", None), None)  # those of `Alone`
    if len(learner.K0s) != len(plants):
        raise ValueError(f"The learner has {len(learner.K0s)} first gains, but there are {len(plants)} plants.")
    for i, (plant, K0) in enumerate(zip(plants, learner.K0s, strict=True)):
        try:
            check_stabilises(plant, K0)
            _check_method(plant, Member(learner), method)
        except ValueError as error:
            raise ValueError(f"plants[{i}]: {error}") from None


def _check_method(plant: AnyPlant, learner: Learner, method: str) -> None:
    if _checks.choice("method", method, METHODS) != "leap":
        return
    refuse_stepwise(learner, 'So it cannot leap. Use method="step".')
    if features_of(learner):
        raise ValueError('method="leap" needs a linear loop, and this learner plays features of the state. Use "step".')
    if isinstance(plant, DrivenPlant):
        raise ValueError(
            'method="leap" needs a loop that is the same at each step, but this is a DrivenPlant. Use "step".'
        )
    if is_nonlinear(plant):
        raise ValueError(
            'method="leap" draws an epoch\'s sums at once, which only a linear plant allows. Use "step", or leap on '
            "plant.linearised()."
        )
    if watches_steps(learner):
        raise ValueError(
            'method="leap" cannot watch the steps for a trigger or for Restarting. Use "step", or a timetable such as '
            "jaxlqr.triggers.periodic."
        )
    if plant.noise != "gaussian":
        raise ValueError(f'method="leap" needs Gaussian noise, and this plant\'s is {plant.noise}. Use "step".')


def check_seed(seed: Any) -> Any:
    """Refuse what is no seed number, and return the seed as an int64."""
    if isinstance(seed, jax.Array) and jax.dtypes.issubdtype(seed.dtype, jax.dtypes.prng_key):
        raise ValueError("seed is a JAX random key. Pass a seed number, such as 0.")
    if np.ndim(seed):
        raise ValueError("seed must be one whole number, not a key or a list. For several, use jax.vmap or simulate.")
    if not is_traced(seed):
        return np.int64(_checks.integer("seed", seed, 0, 2**63 - 1))
    if not jnp.issubdtype(seed.dtype, jnp.integer):
        raise ValueError(f"seed must be a whole number, but has the type {seed.dtype}.")
    return seed.astype(jnp.int64)
