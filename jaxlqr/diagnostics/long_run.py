"""Where a learner's gain settles: its epochs are run on expected statistics in place of sampled ones."""

import copy
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy

from jaxlqr._compat import enable_x64
from jaxlqr.compiling.programs import call
from jaxlqr.compiling.source import is_own
from jaxlqr.core.status import Status
from jaxlqr.learners.base import Learner
from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.learners.rivals.thompson import ThompsonSampling
from jaxlqr.learners.self_tuning.hedged import Hedged
from jaxlqr.learners.self_tuning.learner import SelfTuning
from jaxlqr.learners.traits import start_of, trigger_of
from jaxlqr.linalg import quick
from jaxlqr.linalg.products import lifted
from jaxlqr.model.costs import best_gain, cost_to_go, covariance_of, excess_cost
from jaxlqr.model.kinds import Linear, solved_linear
from jaxlqr.model.plant import Plant, SolvedPlant
from jaxlqr.model.statistics import Statistics
from jaxlqr.model.subspaces import holds
from jaxlqr.runner.arguments import Point
from jaxlqr.runner.batch import stack
from jaxlqr.runner.host_learners import HostLearners

BAYESIAN = (Hedged, SelfTuning)  # they weight by the noise, outgrow a wrong basis, and explore as much as pays
NEGLIGIBLE = 1e-10  # a loss at each step, as a share of J*
# The learner's clock stops at this epoch. Vanishing exploration is negligible by then, yet still far
# enough above round-off to identify the directions that only it excites.
_LAST_EPOCH = 44
LAST_LENGTH = 2.0 ** (9 + _LAST_EPOCH)  # of that epoch
_ITERATIONS = 300
_SETTLED = 1e-6  # the relative change of a gain that has settled
_FAINT = 1e-6  # of J*: a loss that is put down to round-off, if the learner explores and its basis is exact
TAIL = 12  # epochs to average over if the gain never settles; a whole number of short cycles
_DRAWS = 64  # runs of a learner that makes random choices


class LongRun(NamedTuple):
    """Where a learner's gain goes on expected statistics, and what that costs at each step."""

    outcome: str  # "settles", "cycles", "wanders", "unstable", "state_bound", "gain_bound" or "no_solution"
    gain: np.ndarray
    excess_cost: float
    decay: float | None  # exploration falls like T^-decay; None if there is none
    last_exploration: Any = 0.0  # summed over the last epoch
    gains: Any = None  # of each epoch, from one of 1024 steps, until the learner's clock stops
    failing: float = 0.0  # the share of a random learner's runs that fail, and are left out
    explorations: Any = None  # the covariance that goes with each of the gains
    failed_in: int | None = None  # the epoch, from 0, whose gain is unstable or is refused


def epoch_of(step: int) -> int:
    """The epoch, from 0, that holds this step, where the first has 1024 steps and T then doubles."""
    return ((step - 1) // 1024).bit_length()


def has_other_schedule(learner: Learner) -> bool:
    """Whether it has a trigger or a cold start. The long run follows only doubling epochs from a stabilising gain."""
    return bool(trigger_of(learner) or start_of(learner).cold)


def expected_statistics(plant: SolvedPlant, K: Any, exploration: Any) -> Statistics:
    """The statistics of one step of the stationary loop; NaN if it is unstable."""
    dx, B, K = len(plant.A), plant.B, plant.view.on_state(K)
    state = quick.lyapunov((plant.A + B @ K).T, plant.noise_cov + B @ exploration @ B.T)
    lift = lifted(K)
    G = lift @ state @ lift.T + jnp.pad(exploration, (dx, 0))
    return plant.view.data(Statistics(G, jnp.hstack([plant.A, B]) @ G, state, jnp.ones(())))


def _expected(plants: SolvedPlant, gains: Any, explorations: Any) -> Statistics:
    return jax.vmap(expected_statistics)(plants, gains, explorations)


def _on_average(learner: Learner) -> Learner:
    """The learner without Thompson sampling's draws, which are sampling error that the long run leaves out."""
    if not isinstance(learner, ThompsonSampling):
        return learner
    mean = copy.copy(learner)
    mean.scale = 0.0
    return mean


def _fits_exactly(plant: Linear, learner: Any) -> bool:
    """Whether it is a built-in learner whose basis holds the plant."""
    built_in = isinstance(learner, (CertaintyEquivalent, *BAYESIAN)) and is_own(learner)
    return built_in and isinstance(plant, Plant) and holds(learner.basis, plant)


def _never_forgets(plant: Linear, learner: Any) -> bool:
    """Whether it stays at K* once it is there. It is then held there, since round-off would erase its early data."""
    return _fits_exactly(plant, learner) and (isinstance(learner, BAYESIAN) or learner.data == "all")


def long_runs(points: Sequence[Point], horizon: int) -> list[LongRun]:
    """Find where each learner settles, for points of one shape.

    Reaching state_bound counts if it is expected within `horizon` steps.
    """
    runs = _iterated(points, np.zeros(len(points), np.int64), horizon)
    if is_own(points[0][1]):
        return runs
    others = _iterated(points, np.ones(len(points), np.int64), horizon)
    return [
        run if np.array_equal(run.gains, other.gains, equal_nan=True) else _over_draws(point, horizon)
        for point, run, other in zip(points, runs, others, strict=True)
    ]


def _over_draws(point: Point, horizon: int) -> LongRun:
    """The long run of a learner that makes random choices. It fails if most of its runs do."""
    plant, draws = point[0], _iterated([point] * _DRAWS, np.arange(_DRAWS), horizon)
    lasting = [run for run in draws if run.excess_cost < np.inf]
    if len(lasting) < _DRAWS / 2:
        return next(run for run in draws if run.excess_cost == np.inf)
    gains, excess = np.stack([run.gain for run in lasting]), float(np.mean([run.excess_cost for run in lasting]))
    first = lasting[0]._replace(failing=1 - len(lasting) / _DRAWS)
    if _are_close(gains, gains[:1]).all():
        return first
    # Draws that shrink slowly are still there when the learner's clock stops.
    history = excess_cost(plant, np.stack([run.gains for run in lasting]))
    if excess < np.median(history[:, -2 * TAIL : -TAIL]) / 4:
        return first._replace(outcome="settles", gain=best_gain(plant), excess_cost=0.0)
    return first._replace(outcome="wanders", gain=gains.mean(0), excess_cost=excess)


def _iterated(points: Sequence[Point], seeds: np.ndarray, horizon: int) -> list[LongRun]:
    """Run the learners on expected statistics until each has settled or failed. `seeds` fix their random choices."""
    plants = stack([solved_linear(plant) for plant, _ in points])
    Q, best = plants.view.seen_of(plants.Q), np.stack([best_gain(plant) for plant, _ in points])
    outcome, failed_in = np.full(len(points), "", object), np.full(len(points), None)
    gains: list[np.ndarray] = []
    explorations, arrived = [], np.zeros(len(points), bool)
    remembers = np.array([_never_forgets(*point) for point in points])
    with enable_x64(), np.errstate(invalid="ignore", over="ignore"):
        learners = HostLearners([_on_average(learner) for _, learner in points], Q, plants.R, (0, 0, 1024))
        for k in range(1, _ITERATIONS):
            gain, deviation, verdict = map(np.asarray, learners.decision[1:4])
            arrived |= remembers & (k > 1) & (verdict == Status.OK) & _are_close(gain, best)
            gain, verdict = np.where(arrived[:, None, None], best, gain), np.where(arrived, Status.OK, verdict)
            gains.append(np.where(outcome[:, None, None] == "", gain, gains[-1]) if gains else gain)
            explorations.append(np.nan_to_num(deviation @ deviation.mT))
            data = jax.device_get(call(_expected, plants, gain, explorations[-1]))
            settled = k > _LAST_EPOCH + 1 and _are_close(gain, gains[-2])
            for name, happened in (
                ("no_solution", verdict == Status.NO_SOLUTION),
                ("gain_bound", verdict == Status.GAIN_BOUND),
                ("unstable", np.isnan(data.G[:, 0, 0])),
                ("settles", settled),
            ):
                ends = (outcome == "") & happened
                outcome[ends], failed_in[ends] = name, None if name == "settles" else k - 1
            if (outcome != "").all():
                break
            index = min(k, _LAST_EPOCH)
            data = Statistics(*(a * 256.0 * 2.0 ** max(k, 2) for a in data))
            fresh = seeds + _DRAWS * (k - index)  # a learner's key follows its clock, but its draws must go on
            learners.update(data, (index, 512 << index, 1024 << index), (outcome == "") & ~arrived, fresh)
    tail, late = np.stack(gains[-TAIL:], axis=1), np.stack(explorations[: _LAST_EPOCH + 1][-2:], axis=1)
    runs = (_conclude(*given, horizon) for given in zip(points, outcome, tail, late, strict=True))
    played = (np.stack(each[:_LAST_EPOCH], axis=1) for each in (gains, explorations))
    return [
        run._replace(gains=K, explorations=U, failed_in=k)
        for run, K, U, k in zip(runs, *played, failed_in, strict=True)
    ]


def _are_close(gains: np.ndarray, others: np.ndarray) -> np.ndarray:
    return abs(gains - others).max((1, 2)) <= _SETTLED * abs(gains).max((1, 2))


def _conclude(point: Point, outcome: str, gains: np.ndarray, explorations: np.ndarray, horizon: int) -> LongRun:
    """Judge one run by its last gains, and by the explorations of its clock's last two epochs."""
    (plant, learner), K = point, gains[-1]
    if outcome not in ("", "settles"):
        return LongRun(outcome, K, np.inf, None)
    variances = np.trace(explorations, axis1=1, axis2=2)
    decay = float(np.log2(variances[0] / variances[-1])) if variances.all() else None
    lasting = explorations[-1] * (decay is not None and decay <= 1e-9)
    played = gains[-1:] if outcome else gains
    if any(reaches_bound(plant, gain, lasting, learner.state_bound, horizon) for gain in played):
        return LongRun("state_bound", K, np.inf, decay)
    excess = np.mean([excess_cost(plant, gain) + _cost_of_exploring(plant, gain, lasting) for gain in played])
    if variances.all() and not lasting.any() and _fits_exactly(plant, learner) and excess < _FAINT * plant.optimal_cost:
        # Any exploration identifies the plant, but a faint one amplifies round-off.
        K, excess, outcome = plant.K, 0.0, "settles"
    return LongRun(outcome or "cycles", K, float(excess), decay, explorations[-1] * LAST_LENGTH)


def _cost_of_exploring(plant: Linear, K: np.ndarray, exploration: np.ndarray) -> float:
    return float(np.sum(exploration * (plant.R + plant.B.T @ cost_to_go(plant, K) @ plant.B)))


def reaches_bound(plant: Linear, K: np.ndarray, exploration: np.ndarray, bound: Any, horizon: int) -> bool:
    """Whether the stationary state is expected to reach state_bound within so many steps."""
    return horizon * _chance_beyond(plant, K, exploration, bound) >= 1


def _chance_beyond(plant: Linear, K: np.ndarray, exploration: np.ndarray, bound: Any) -> float:
    """P(|x| >= bound) for a stationary Gaussian x, by the chi-square with |x|^2's mean and variance.

    With a bound for each state, it is the sum of their own chances.
    """
    state = covariance_of(plant, K, exploration)
    if np.ndim(bound):
        moves = np.diag(state) > 0
        return float(2 * scipy.special.ndtr(-bound[moves] / np.sqrt(np.diag(state)[moves])).sum())
    if not state.any():
        return 0.0
    scale = np.sum(state**2) / np.trace(state)
    return float(scipy.special.chdtrc(np.trace(state) / scale, bound * bound / scale))
