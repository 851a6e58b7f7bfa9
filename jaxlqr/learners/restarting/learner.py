"""A learner that starts another afresh whenever the plant has changed."""

from __future__ import annotations

import copy
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr import _checks
from jaxlqr._tracing import select, strongly_typed
from jaxlqr.learners.base import Learner, Trigger, takes_no
from jaxlqr.learners.epoch import Epoch, Policy, as_covariance
from jaxlqr.learners.restarting.residuals import Residuals
from jaxlqr.learners.stepwise import refuse_stepwise
from jaxlqr.learners.traits import (
    check_state_keeps_shapes,
    cue_of,
    early_update_shares,
    feature_count,
    features_of,
    has_records,
    needs_safe_gain,
    start_of,
    told_of_history,
    trigger_of,
)
from jaxlqr.model.features import Features
from jaxlqr.model.history import History
from jaxlqr.model.statistics import Statistics

_AS_THE_RUN = _checks.unsaid(1024)


class _AlarmState(NamedTuple):
    residuals: Residuals
    age: Array  # steps since the last start
    since: Array  # steps since the last update
    updates: Array  # since the last start
    own: Any  # the state of the wrapped learner's trigger
    fresh: Any  # the same at a start


class Alarm(Trigger):
    """Due when the residuals show a change, and whenever the wrapped learner would update.

    It tells that learner its epochs as counted from the last start. So an epoch that starts at 0 means a restart.
    """

    static = ("shares",)
    _optional_settings = ("shares", "ends", "features")

    def __init__(self, learner: Learner, ends: np.ndarray, follows_the_run: bool) -> None:
        self.own, self.features, shares = trigger_of(learner), features_of(learner), early_update_shares(learner)
        # The early updates' shares of the first epoch, kept only until `_on_schedule` tells it the run's epochs.
        self.shares = shares if follows_the_run and not self.own else None
        self._set_epochs(ends, shares)

    def _set_epochs(self, ends: np.ndarray, shares: tuple[float, ...]) -> None:
        self.first_epoch = int(ends[0])
        self.early_updates = np.array(sorted({int(share * self.first_epoch) for share in shares} - {0}), np.int64)
        self.ends = np.array(ends) if (np.diff(ends) != ends[:-1]).any() else None  # None if they double

    def _stored_settings(self) -> dict[str, Any]:
        """Stores know the early updates by the name "looks"."""
        settings = super()._stored_settings()
        return {"looks" if name == "early_updates" else name: value for name, value in settings.items()}

    def _on_schedule(self, ends: np.ndarray) -> Trigger:
        changed = copy.copy(self)
        if self.shares is not None:
            changed._set_epochs(ends, self.shares)
            changed.shares = None
            return changed
        if not self.own or (told := self.own._on_schedule(ends)) is self.own:
            return self
        changed.own = told
        return changed

    def init(self, learner: Any) -> _AlarmState:
        own, zero = strongly_typed(self.own and self.own.init(learner.learner)), jnp.zeros((), int)
        du, dx = learner.K0.shape
        return _AlarmState(Residuals.none(dx, du + feature_count(learner.learner)), zero, zero, zero, own, own)

    def observe(self, state: _AlarmState, x: Array, u: Array, following: Array) -> _AlarmState:
        z = jnp.concatenate([x, u, self.features(x)] if self.features else [x, u])
        return state._replace(
            residuals=state.residuals.with_step(z, following),
            age=state.age + 1,
            since=state.since + 1,
            own=self.own and self.own.observe(state.own, x, u, following),
        )

    def is_due(self, state: _AlarmState, time: Array, since: Array) -> Array:
        if self.own:
            return state.residuals.has_changed | jnp.asarray(self.own.is_due(state.own, state.age, state.since), bool)
        return state.residuals.has_changed | self._is_early_update(state) | (state.age == self._end(state.updates))

    def reset(self, state: _AlarmState) -> _AlarmState:
        zero, (dx, dz) = jnp.zeros((), int), state.residuals.model.shape
        updates = jnp.where(self._is_early_update(state), 0, state.updates + 1)
        going_on = state._replace(
            since=zero, updates=updates, own=strongly_typed(self.own and self.own.reset(state.own))
        )
        afresh = _AlarmState(Residuals.none(dx, dz - dx), zero, zero, zero, state.fresh, state.fresh)
        return select(state.residuals.has_changed, afresh, going_on)

    def _is_exploring(self, state: _AlarmState) -> Array | None:
        return self.own._is_exploring(state.own) if self.own else None

    def expected_end(self, time: Array) -> Array:
        return self.own.expected_end(time) if self.own else jnp.maximum(2 * time, self.first_epoch)

    def _end(self, index: Array) -> Array:
        """The end of an epoch, counted from the last start. After the last that is listed, epochs double."""
        if self.ends is None:
            return self.first_epoch << index
        listed = jnp.minimum(index, len(self.ends) - 1)
        return jnp.asarray(self.ends)[listed] << (index - listed)

    def _is_early_update(self, state: _AlarmState) -> Array:
        return (state.age == self.early_updates).any()

    def _next_epoch(self, state: _AlarmState, index: Array, time: Array) -> Array:
        changed, early = state.residuals.has_changed, self._is_early_update(state)
        index, start = jnp.where(changed | early, 0, state.updates + 1), jnp.where(changed, 0, state.age)
        end = self.own._next_epoch(state.own, index, start)[2] if self.own else self._end(index)
        return jnp.stack([index, start, end])

    def _cued(self, state: _AlarmState, cue: Any) -> _AlarmState:
        return state._replace(own=self.own and self.own._cued(state.own, cue))


class _RestartingState(NamedTuple):
    own: Any  # the wrapped learner's state
    gain: Array
    restarts: Array


class Restarting(Learner):
    """Runs a learner, and starts it afresh from K0 when the residuals show that the plant has changed.

    It has nothing to tune, and until it restarts it plays as the learner alone would. It watches every step, so it
    cannot leap, and `Result.records["restarts"]` counts its restarts. K0 must stabilise the changed plant too.

    Args:
        learner: any whose state keeps its shapes, and which has no warm-up.
        first_epoch: that of the learner, counted from each start; later epochs double. If it is left out, the learner
            has the run's own epochs after each start. A learner with a trigger follows that instead.

    Example:
        >>> fault = jl.ChangingPlant([jl.Plant(0.9, 1), jl.Plant(0.9, -1)], [3000])
        >>> learner = jl.Restarting(jl.CertaintyEquivalent(jl.Basis.full(1, 1), 0, exploration=0.1))
        >>> jl.simulate(fault, learner, seeds=3, epochs=4).records["restarts"][:, -1].tolist()
        [1.0, 1.0, 1.0]
    """

    @takes_no(forgetting="Give that to the learner within it.")
    def __init__(self, learner: Learner, first_epoch: int = _AS_THE_RUN) -> None:
        _checks.instance("learner", learner, Learner)
        refuse_stepwise(learner, "Restarting starts a learner afresh at an update, so restart yours in `observe`.")
        ends = np.array([_checks.integer("first_epoch", first_epoch, 1, 2**42)])
        alarm = Alarm(learner, ends, follows_the_run=first_epoch is _AS_THE_RUN)
        super().__init__(learner.K0, learner.state_bound, learner.gain_bound, trigger=alarm)
        self.learner = learner
        if start_of(learner).cold:
            self.protocol_start = start_of(learner)
        self.check(1)

    @property
    def features(self) -> Features | None:
        """Those of the learner within it."""
        return features_of(self.learner)

    @property
    def _jaxlqr_wrapped(self) -> Learner:
        return self.learner

    @property
    def _needs_safe_gain(self) -> bool:
        return needs_safe_gain(self.learner)

    def _cue_for_trigger(self, state: _RestartingState) -> Any:
        return cue_of(self.learner, state.own)

    def _told_of_history(self, history: History | None) -> Restarting:
        if (told := told_of_history(self.learner, history)) is self.learner:
            return self
        changed = copy.copy(self)
        changed.learner = told
        return changed

    def _with_feature_columns(self, gain: Any) -> Array:
        """The gain with a column for each feature too, which a learner may have left out."""
        gain, count = jnp.asarray(gain, float), feature_count(self)
        return jnp.pad(gain, ((0, 0), (0, count))) if count and gain.shape == self.K0.shape else gain

    def check(self, epochs: int) -> None:
        if start_of(self).steps or start_of(self.learner).steps:
            raise ValueError("Restarting cannot repeat a warm-up, which resets the state. Explore in the first epoch.")
        self.learner.check(1)

    def init(self, epoch: Epoch) -> tuple[_RestartingState, Policy]:
        own, policy = self.learner.init(epoch)
        return _RestartingState(own, self._with_feature_columns(policy.gain), jnp.zeros((), int)), policy

    def update(
        self, state: _RestartingState, statistics: Statistics, epoch: Epoch, key: Array
    ) -> tuple[_RestartingState, Policy]:
        # The key follows from the epoch's index, which repeats after a restart.
        key = jax.lax.select(state.restarts == 0, key, jax.random.fold_in(key, state.restarts))
        own, policy = self.learner.update(state.own, statistics, epoch, key)
        # An early update leaves the gain as it is.
        gain = jnp.where(epoch.index == 0, state.gain, self._with_feature_columns(policy.gain))
        first, first_policy = strongly_typed(self.learner.init(epoch))
        check_state_keeps_shapes(self, first, own)
        afresh, du = epoch.start == 0, len(state.gain)
        variances = [jnp.asarray(each.variance, float) for each in (first_policy, policy)]
        if variances[0].shape != variances[1].shape:
            variances = [as_covariance(each, du) for each in variances]
        gain = jnp.where(afresh, self._with_feature_columns(first_policy.gain), gain)
        model = None if policy.model is None else jnp.where(afresh, jnp.nan, policy.model)
        own = jax.tree.map(lambda a, b: jnp.where(afresh, a.astype(b.dtype), b), first, strongly_typed(own))
        restarts = state.restarts + afresh.astype(int)
        return _RestartingState(own, gain, restarts), Policy(gain, select(afresh, *variances), model)

    def record(self, state: _RestartingState) -> dict[str, Any]:
        own = self.learner.record(state.own) if has_records(self.learner) else {}  # type: ignore[attr-defined]
        return {**own, "restarts": state.restarts}
