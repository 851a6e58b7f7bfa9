"""A learner with no number to set, which does the same in any units."""

from __future__ import annotations

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._tracing import all_finite, no_derivative, select
from jaxlqr.kernels.control_flow import if_needed
from jaxlqr.learners.base import Learner, Trigger, gain_for, takes_no
from jaxlqr.learners.beliefs.belief import Belief
from jaxlqr.learners.beliefs.posterior import check_size
from jaxlqr.learners.beliefs.safe_step import safe_fraction, shrunk_toward, with_doubt_of_lags
from jaxlqr.learners.beliefs.value_of_data import length_of, sensitivity_of
from jaxlqr.learners.epoch import Epoch, Policy
from jaxlqr.learners.self_tuning import probing
from jaxlqr.learners.self_tuning.budget import Budget, would_allow_step
from jaxlqr.learners.self_tuning.hedged import WHY_NOT_FORGETTING
from jaxlqr.learners.self_tuning.probing import FittedLoop, InputSizes
from jaxlqr.learners.traits import early_update_shares
from jaxlqr.linalg.products import lifted
from jaxlqr.model.basis import Basis, unvec
from jaxlqr.model.basis_rows import history_of, of_outputs
from jaxlqr.model.history import History
from jaxlqr.model.statistics import Statistics, no_data

_NO_DERIVATIVE = (
    "SelfTuning has no derivative, since it picks its prior, its step and its exploration from lists. It has "
    "nothing to tune either. Differentiate CertaintyEquivalent."
)
_MOST = 0.1  # of the cost, that exploring may add, but for an investment
_SETBACK, _BLOW_UP = 3, 1e6  # times the cost of a step so far, beyond which a gain did badly, or blew up
_FAINT = 1e-6  # steps' worth of a prior
_MOST_SLOPES = 48  # entries of a gain, beyond which its loss is estimated from so many random sums of them


class TuningState(NamedTuple):
    data: Statistics
    gain: Array
    variance: Array
    explored: Array  # each input's variance, summed over the steps
    departures: Array  # the sum of z z' that was to be expected, less that of K0's inputs in the same states


class SelfTuning(Learner):
    """A learner with nothing to tune, which does the same in any units. It is a heuristic, with no guarantee.

    The first epoch plays K0, and finds the right size for each input's exploration by short probes that grow. After
    each epoch it fits all data, and trusts the basis as far as they allow. It moves toward the fit's gain only as far
    as is stable for all the models that the data leave possible. It explores as far as pays, and as keeps its regret
    near that of keeping K0.

    Args:
        basis: the models that it expects. It outgrows a basis that is wrong.
        K0, state_bound, gain_bound, trigger: as for `Learner`.
        check_basis: explore as if there were no basis, to find an error of it that the closed loop hardly shows.
            `diagnose` says when that pays.

    Example:
        >>> result = jl.simulate(jl.Plant(1, 1), jl.SelfTuning(jl.Basis.full(1, 1), K0=-1), seeds=10, epochs=4)
        >>> round(float(np.median(result.gains[:, -1])), 1), int(result.unstable.sum())
        (-0.6, 0)
    """

    check_basis = False
    _optional_settings = ("check_basis",)

    @takes_no(forgetting=WHY_NOT_FORGETTING)
    def __init__(
        self,
        basis: Basis,
        K0: ArrayLike,
        state_bound: ArrayLike = math.inf,
        gain_bound: float = math.inf,
        *,
        trigger: Trigger | None = None,
        check_basis: bool = False,
    ) -> None:
        self.basis = basis
        super().__init__(gain_for(basis, K0), state_bound=state_bound, gain_bound=gain_bound, trigger=trigger)
        self.check_basis = _checks.flag("check_basis", check_basis)
        if basis.dim < of_outputs(basis).offset.size:
            check_size("With any basis but the full one, SelfTuning", basis)

    @property
    def _early_update_shares(self) -> tuple[float, ...]:
        """The probes' starts; but none for a subclass with its own `update`, which expects one call an epoch."""
        return probing.PROBE_STARTS if type(self).update is SelfTuning.update else ()

    @property
    def _needs_safe_gain(self) -> bool:
        return type(self).update is SelfTuning.update

    def init(self, epoch: Epoch) -> tuple[TuningState, Policy]:
        none, data = jnp.zeros_like(epoch.R), no_data(self.basis.dx, self.basis.du)
        return TuningState(data, jnp.asarray(self.K0), none, none[0], data.G), Policy(self.K0, none)

    def update(
        self, state: TuningState, statistics: Statistics, epoch: Epoch, key: Array
    ) -> tuple[TuningState, Policy]:
        settings = _Settings(self.basis, jnp.asarray(self.K0), self.gain_bound)
        given = no_derivative((settings, state, statistics, epoch, self), _NO_DERIVATIVE)[:-1]
        return _update(*given, check_basis=self.check_basis, probes=bool(early_update_shares(self)))


class _Settings(NamedTuple):
    """The learner's numbers, without its class, so that all subclasses share one trace of `_update`."""

    basis: Basis
    K0: Array
    gain_bound: Any


# Under `jit`, a subclass of the user's, which is traced at each call, does not repeat all this.
@functools.partial(jax.jit, static_argnames=("check_basis", "probes"))
def _update(
    settings: _Settings, state: TuningState, statistics: Statistics, epoch: Epoch, check_basis: bool, probes: bool
) -> tuple[TuningState, Policy]:
    state = _take_in(state, statistics, epoch, K0 := settings.K0)
    data = _with_faint_prior(state, epoch, history := history_of(settings.basis))
    unaided = Belief.of(data, history)
    under_K0 = FittedLoop.of(unaided, K0, epoch, data.steps)
    inputs = InputSizes.of(data, state.explored, K0, under_K0, epoch.R)

    def probe() -> Array:
        return jnp.diag(probing.next_probe(unaided, under_K0, K0, inputs, epoch))

    def learn() -> Policy:
        return _learn(settings, state._replace(data=data), unaided, under_K0, inputs, epoch, check_basis, probes)

    if probes:  # under `Restarting`, some runs of a batch may probe while others learn
        variance = if_needed(epoch.index == 0, probe, state.variance)
        policy = if_needed(epoch.index > 0, learn, Policy(K0, variance, unaided.model))
    else:
        policy = learn()
    return state._replace(gain=policy.gain, variance=policy.variance), policy


def _learn(
    settings: _Settings,
    state: TuningState,
    unaided: Belief,
    under_K0: FittedLoop,
    inputs: InputSizes,
    epoch: Epoch,
    check_basis: bool,
    probes: bool,
) -> Policy:
    """The next epoch's policy. `unaided` is the belief from the data alone, without the basis."""
    data, last = state.data, state.gain
    belief, wary = unaided.within(settings.basis, data, check_basis)
    aim, wary = _Aim.of(belief, settings.K0, under_K0, epoch), wary._replace(model=belief.model)
    if history := history_of(settings.basis):
        wary = with_doubt_of_lags(wary, unaided, history)
    step = jnp.where(all_finite(aim.target), aim.target - last, 0)
    fraction = safe_fraction(wary, data.steps, last, step, settings.gain_bound)
    gain, arrived = last + fraction * step, all_finite(aim.target) & (fraction == 1)

    loop = FittedLoop.of(belief, gain, epoch, data.steps)
    root = probing.full_probe(unaided._replace(model=belief.model), loop, epoch.R, inputs)
    learning = unaided if check_basis else belief
    pays = probing.paying_share(learning, aim.slopes, gain, loop, root, length_of(epoch))
    advantage = epoch.cost + belief.model.T @ under_K0.cost_to_go @ belief.model
    budget = Budget(jnp.sum(advantage * state.departures), under_K0.cost, loop.cost, aim.cost, aim.loss)
    share = jnp.minimum(jnp.where(arrived, jnp.minimum(pays, _MOST), _MOST), budget.affordable(epoch))
    if probes:  # or else it knows nothing of B when the second epoch begins
        more = budget.investment(epoch)
        given = wary, data, loop, gain, more * root @ root.T, last, step, epoch
        helps = if_needed(epoch.index == 1, lambda: would_allow_step(*given), jnp.array(False))
        share = jnp.maximum(share, jnp.where(helps & ~arrived, more, 0))

    # Only with the thorough solvers does NaN mean that the model has no gain.
    gain = gain if epoch.thorough else jnp.where(jnp.isfinite(aim.cost), gain, jnp.nan)
    return Policy(gain, jnp.nan_to_num(share * root @ root.T, posinf=0, neginf=0), belief.model)


def _take_in(state: TuningState, statistics: Statistics, epoch: Epoch, K0: Array) -> TuningState:
    """Add the last epoch to the state, and go back to K0 from a gain that did badly.

    An epoch that blew up is left out, since its sums would drown all other data.
    """
    dx, variance = len(epoch.Q), statistics.steps * state.variance
    played, kept = (lifted(gain) @ statistics.G[:dx, :dx] @ lifted(gain).T for gain in (state.gain, K0))
    taken = state._replace(
        data=state.data.merge(statistics),
        explored=state.explored + jnp.diag(variance),
        departures=state.departures + (played - kept) + jnp.pad(variance, (dx, 0)),
    )
    now, before = (jnp.sum(epoch.cost * data.G) / data.steps for data in (statistics, state.data))
    rise = jnp.where((state.gain == K0).all(), 0, now / before)
    return select(rise <= _BLOW_UP, taken, state)._replace(gain=jnp.where(rise <= _SETBACK, state.gain, K0))


def _with_faint_prior(state: TuningState, epoch: Epoch, history: History | None) -> Statistics:
    """The data, with a faint prior that B is 0 for the inputs that have not been explored.

    The data may say nothing of them, nor of their lags in a history.
    """
    data, dx = state.data, len(epoch.Q)
    sums = jnp.diag(data.G)[dx:]
    sizes = jnp.where(sums > 0, sums, probing.tiny_inputs(jnp.sum(epoch.cost * data.G), epoch.R)) / data.steps
    faint = jnp.where(state.explored > 0, 0, _FAINT * sizes)
    if history is None:
        return data._replace(G=data.G + jnp.diag(jnp.pad(faint, (dx, 0))))
    by_lag = jnp.tile(jnp.pad(faint, (history.dy, 0)), (history.lags, 1))
    return data._replace(G=data.G + jnp.diag(history.laid_out(by_lag)))


class _Aim(NamedTuple):
    """What the believed model offers."""

    target: Array  # the gain to move toward
    cost: Array  # the least that the model allows, for a step
    loss: Array  # what the model's own gain is expected to lose, for a step
    slopes: Array  # of that gain, whitened, with respect to the model

    @classmethod
    def of(cls, belief: Belief, K0: Array, under_K0: FittedLoop, epoch: Epoch) -> _Aim:
        P, K = epoch.lqr(belief.model)
        B = belief.model[:, len(P) :]
        curvature = epoch.R + B.T @ P @ B
        slopes = unvec(sensitivity_of(belief, P, K, curvature, _MOST_SLOPES), len(P))
        loss = jnp.sum(belief.error_rows(slopes) ** 2)
        target = shrunk_toward(K0, K, loss, curvature, under_K0.states)
        return cls(target, jnp.sum(P * belief.noise_cov), loss, slopes)
