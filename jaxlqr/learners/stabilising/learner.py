"""A learner that finds a stabilising gain, and then hands over to another."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import _checks
from jaxlqr._tracing import select, strongly_typed
from jaxlqr.kernels.control_flow import if_needed
from jaxlqr.learners.base import Learner, Trigger, takes_no
from jaxlqr.learners.epoch import Epoch, Policy, as_covariance
from jaxlqr.learners.stabilising.exploring import Exploring
from jaxlqr.learners.stepwise import refuse_stepwise
from jaxlqr.learners.traits import (
    Start,
    check_state_keeps_shapes,
    early_update_shares,
    features_of,
    has_records,
    start_of,
    told_of_history,
    trigger_of,
    wrapped_by,
)
from jaxlqr.learners.triggers import first_after
from jaxlqr.model.history import History
from jaxlqr.model.kinds import NEVER
from jaxlqr.model.statistics import Statistics

_EVERY_STEP = 64  # it updates at every step until then, and later after this share of the time so far


class _HandoverState(NamedTuple):
    at: Array  # the time of the handover; NEVER before it
    own: Any  # the state of the wrapped learner's trigger


class Handover(Trigger):
    """Due at short intervals until the handover, and then as the wrapped learner would be if it began there."""

    static = ("shares",)

    def __init__(self, learner: Learner) -> None:
        self.own, self.shares = trigger_of(learner), early_update_shares(learner)
        self._set_epochs(np.array([1024]))

    def _set_epochs(self, ends: np.ndarray) -> None:
        """Lay out the wrapped learner's epochs, unless it has a trigger.

        They go on doubling after these ends, so that a longer run has the same ones. They are padded, so that all runs
        share one program.
        """
        listed = [int(end) for end in ends]
        while listed[-1] < NEVER:
            listed.append(min(2 * listed[-1], NEVER))
        self.ends: Any = None if self.own else np.array(listed + [NEVER] * (-len(listed) % 64))
        early = np.array([int(share * listed[0]) for share in self.shares], np.int64)
        self.early_updates: Any = None if self.own else early

    def _on_schedule(self, ends: np.ndarray) -> Trigger:
        changed = copy.copy(self)
        changed.own = self.own and self.own._on_schedule(ends)
        changed._set_epochs(ends)
        return changed

    @property
    def _watches(self) -> bool:
        return bool(self.own and self.own._watches)

    def init(self, learner: Any) -> _HandoverState:
        return _HandoverState(jnp.array(NEVER), self.own and self.own.init(learner.learner))

    def observe(self, state: _HandoverState, x: Array, u: Array, following: Array) -> _HandoverState:
        return state._replace(own=self.own and self.own.observe(state.own, x, u, following))

    def reset(self, state: _HandoverState) -> _HandoverState:
        return state._replace(own=self.own and self.own.reset(state.own))

    def _cued(self, state: _HandoverState, cue: Array) -> _HandoverState:
        return state._replace(at=cue)

    def _is_exploring(self, state: _HandoverState) -> Array:
        return state.at == NEVER

    def is_due(self, state: _HandoverState, time: Array, since: Array) -> Array:
        if not (self.own and self._watches):
            return time >= self._due_at(state, time - since)
        is_exploring, age = self._is_exploring(state), time - jnp.minimum(state.at, time)
        return jnp.where(is_exploring, time >= _next_update(time - since), self.own.is_due(state.own, age, since))

    def _due_at(self, state: _HandoverState, updated_at: Array) -> Array:
        age = updated_at - (began := jnp.minimum(state.at, updated_at))
        if self.own:
            own = self.own._due_at(state.own, age)
        else:
            own = first_after(age, jnp.append(self.early_updates, self.ends))
        return jnp.where(self._is_exploring(state), _next_update(updated_at), jnp.minimum(own, NEVER - began) + began)

    def expected_end(self, time: Array) -> Array:
        """The end of the wrapped learner's epoch. Both it and this time are counted from the handover."""
        return self.own.expected_end(time) if self.own else first_after(time, self.ends)

    def _next_epoch(self, state: _HandoverState, index: Array, time: Array) -> Array:
        began = jnp.minimum(state.at, time)
        return jnp.stack([index, time, began + self.expected_end(time - began)])


def _next_update(time: Array) -> Array:
    """The time of the update after this one, while it explores."""
    return time + 1 + time // _EVERY_STEP


class _StabilisingState(NamedTuple):
    at: Array  # the time of the handover; NEVER before it
    found: Exploring  # it keeps the certified gain, and the data until the wrapped learner has been given them
    own: Any  # that learner's state
    epoch: Array  # the number of that learner's epoch
    end: Array  # of that epoch


class Stabilising(Learner):
    """Explores until one gain is certified for all models that the data allow, and then hands over to a learner.

    It needs no stabilising K0 and has nothing to tune. While it explores, it probes the inputs and plays a cautious
    gain. The learner then starts with the certified gain as its K0, and with its own epochs or trigger
    counted from there. Its first update gets the data of the exploring too. `Result.records["certified_at"]` holds the
    time of that handover, or NaN before it and after an abort.

    As after `protocols.cold_start`, an abort ends the run, and its regret is infinite from there.

    Args:
        learner: any whose state keeps its shapes, and which has neither features nor a warm-up. Its K0 is played for
            the first few steps, and may be 0. What it has derived from K0 in `__init__` stays as it is.

    Example:
        >>> learner = jl.Stabilising(jl.SelfTuning(jl.Basis.full(1, 1), K0=0))
        >>> result = jl.simulate(jl.Plant(1.5, 1), learner, seeds=10, epochs=4)
        >>> bool(result.records["certified_at"].max() < 50), round(float(np.median(result.gains[:, -1])), 1)
        (True, -1.1)
    """

    static = ("history",)

    @takes_no(forgetting="Give that to the learner within it.")
    def __init__(self, learner: Learner) -> None:
        _checks.instance("learner", learner, Learner)
        refuse_stepwise(learner, "Stabilising starts a learner at an update, which a StepLearner does not have.")
        if wrapped_by(learner):
            raise ValueError(
                f"Stabilising takes no {type(learner).__name__}. To find a gain anew after each change of the plant, "
                "use Restarting(Stabilising(learner))."
            )
        if features_of(learner):
            raise ValueError("Stabilising certifies a gain for linear models, so it takes no learner with features.")
        super().__init__(learner.K0, learner.state_bound, learner.gain_bound, trigger=Handover(learner))
        self.learner, self.protocol_start = learner, Start(cold=True)
        self.history: History | None = None
        self.check(1)

    @property
    def _jaxlqr_wrapped(self) -> Learner:
        return self.learner

    def _told_of_history(self, history: History | None) -> Stabilising:
        changed = copy.copy(self)
        changed.learner, changed.history = told_of_history(self.learner, history), history
        return changed

    def _cue_for_trigger(self, state: _StabilisingState) -> Array:
        return state.at

    def check(self, epochs: int) -> None:
        if start_of(self).steps or start_of(self.learner).steps:
            raise ValueError("Stabilising takes no warm-up, which would play K0 unchecked. It gathers its own data.")
        self.learner.check(1)

    def init(self, epoch: Epoch) -> tuple[_StabilisingState, Policy]:
        found, own = Exploring.first(jnp.asarray(self.K0)), self.learner.init(epoch)[0]
        state = _StabilisingState(jnp.array(NEVER), found, own, 0 * epoch.index, epoch.end)
        return strongly_typed(state), _in_full(Policy(self.K0), self.K0.shape)

    def update(
        self, state: _StabilisingState, statistics: Statistics, epoch: Epoch, key: Array
    ) -> tuple[_StabilisingState, Policy]:
        is_exploring, new = state.at == NEVER, (state, _in_full(Policy(self.K0), self.K0.shape))
        new = if_needed(is_exploring, lambda: self._explore(state, statistics, epoch), new)
        return if_needed(~is_exploring, lambda: self._pass_on(state, statistics, epoch, key), new)

    def _explore(self, state: _StabilisingState, latest: Statistics, epoch: Epoch) -> tuple[_StabilisingState, Policy]:
        found = state.found.after(latest, jnp.asarray(self.K0), self.gain_bound, epoch, self.history)
        own, first = self._learner_with(found.gain).init(_counted_from(epoch.start, state.epoch, epoch))
        policies = first._replace(model=found.model), Policy(found.gain, found.variances, found.model)
        at = jnp.where(found.is_certified, epoch.start, NEVER)
        policy = select(found.is_certified, *(_in_full(each, self.K0.shape) for each in policies))
        return _StabilisingState(at, found, strongly_typed(own), state.epoch, epoch.end), policy

    def _pass_on(
        self, state: _StabilisingState, latest: Statistics, epoch: Epoch, key: Array
    ) -> tuple[_StabilisingState, Policy]:
        is_early = (epoch.end == state.end) & (trigger_of(self.learner) is None)
        index, found = jnp.where(is_early, state.epoch, state.epoch + 1), state.found
        given = found.data.merge(latest), _counted_from(state.at, index, epoch), key
        own, policy = self._learner_with(found.gain).update(state.own, *given)
        check_state_keeps_shapes(self, state.own, own)
        own = jax.tree.map(lambda new, old: new.astype(old.dtype), strongly_typed(own), state.own)
        passed = _StabilisingState(state.at, found._replace(data=found.data.faded(0)), own, index, epoch.end)
        return passed, _in_full(policy, self.K0.shape)

    def _learner_with(self, K0: Array) -> Learner:
        changed = copy.copy(self.learner)
        vars(changed)["K0"] = K0
        return changed

    def record(self, state: _StabilisingState) -> dict[str, Any]:
        own = self._learner_with(state.found.gain).record(state.own) if has_records(self.learner) else {}  # type: ignore[attr-defined]
        return {**own, "certified_at": jnp.where(state.at == NEVER, jnp.nan, state.at.astype(float))}


def _counted_from(time: Array, index: Array, epoch: Epoch) -> Epoch:
    """The epoch as a learner that began at this time is told it."""
    time = jnp.minimum(time, epoch.start)
    return Epoch(index, epoch.start - time, epoch.end - time, epoch.Q, epoch.R, epoch.thorough)


def _in_full(policy: Policy, shape: tuple[int, ...]) -> Policy:
    """The policy with a covariance matrix and a model, so that all policies have one shape."""
    du, dx = shape
    model = jnp.full((dx, dx + du), jnp.nan) if policy.model is None else policy.model
    variance = as_covariance(jnp.asarray(policy.variance, float), du)
    return strongly_typed(Policy(jnp.asarray(policy.gain, float), variance, jnp.asarray(model, float)))
