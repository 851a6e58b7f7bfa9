"""Whether aborts are to be feared though a sample holds none, and what one would cost.

A mean's interval must allow for aborts that the sample missed. Where none can happen, that allowance would
hide everything else. So it is made from the first epoch in which some run aborted, or came near to it.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from jaxlqr.core.timeline import Timeline
from jaxlqr.learners.fleets.base import FleetLearner
from jaxlqr.learners.traits import start_of
from jaxlqr.linalg import host
from jaxlqr.model.costs import best_gain, cost_to_go, excess_cost, loop_of, view_of
from jaxlqr.model.kinds import Linear, linearised, parts_of
from jaxlqr.results.fields import Outcome
from jaxlqr.results.intervals import mean_of

_STRETCH = 5  # a gain is near to failing if it would fail, had it strayed this many times as far from the others
_EXCURSION = 4  # a slow way out to state_bound and back costs about this many times the way back
_ENOUGH = 30  # runs; with fewer, a gain's straying is measured from K* and not from their mean
_DEVIATIONS = 10  # a state is near to the bound if this many times its root mean square reaches it
_SIGNS = (
    "a run aborted",
    "a run played an unstable gain",
    f"state_bound was under {_DEVIATIONS} times a run's root mean square state",
    f"a gain would have reached gain_bound, had it strayed {_STRETCH} times as far from the others",
    f"a gain would have been unstable, had it strayed {_STRETCH} times as far from the others",
)


class AbortRule(NamedTuple):
    """All that decides when a point's runs abort, and what they pay from then on."""

    plant: Linear
    K0: np.ndarray
    state_bound: Any  # one number, or one for each state
    gain_bound: float
    cold: bool = False  # an abort is then infinitely costly

    @classmethod
    def of(cls, plant: Any, learner: Any, member: int = 0) -> "AbortRule":
        """The rule for a plant and its learner, or for one `member` of a fleet."""
        if isinstance(learner, FleetLearner):
            return cls(plant[member], learner.K0s[member], learner.state_bound[member], learner.gain_bound[member])
        bounds = np.asarray(learner.state_bound, float), float(learner.gain_bound)
        plants = list(map(linearised, parts_of(plant)))
        return cls.on_worst(plants, np.asarray(learner.K0, float), *bounds, start_of(learner).cold)

    @classmethod
    def on_worst(
        cls, plants: list[Linear], K0: np.ndarray, state_bound: Any, gain_bound: float, cold: bool
    ) -> "AbortRule":
        """The rule for plants that follow each other. An abort's cost is taken on the one that K0 suits least."""
        if len(plants) == 1:
            return cls(plants[0], K0, state_bound, gain_bound, cold)
        plant, unstable = _worst(tuple(dict.fromkeys(plants)), K0.tobytes())
        return cls(plant, K0, state_bound, gain_bound, cold or unstable)


@functools.lru_cache(maxsize=64)
def _worst(plants: tuple[Linear, ...], gain: bytes) -> tuple[Linear, bool]:
    """The plant on which K0, given as bytes, loses most; and whether K0 is unstable there."""
    losses = [excess_cost(plant, np.frombuffer(gain).reshape(plant.du, plant.dx)) for plant in plants]
    return plants[np.argmax(losses)], max(losses) == np.inf


class _Costs(NamedTuple):
    """What turns a run's cost into the size of its state, and an abort into regret."""

    optimal_cost: Any
    optimal_size: Any  # of K*
    slope: Any  # J(K0) - J*
    state_per_cost: Any  # the most that the mean of |x|^2 is, as a multiple of the cost per step
    cost_per_state: Any  # of bringing a state back under K0, as a multiple of |x|^2


@functools.lru_cache(maxsize=1024)
def _costs(plant: Linear, gain: bytes, weights: bytes) -> _Costs:
    """The costs under K0, where |x|^2 has these weights on its squares. Arrays come as bytes, for the cache."""
    weight = np.diag(view_of(plant).on_state(np.frombuffer(weights)))
    K0, ratios = np.frombuffer(gain).reshape(plant.du, plant.dx), [0.0]
    for loop, P in ((plant.A + plant.B @ plant.K, plant.P), (loop_of(plant, K0), P0 := cost_to_go(plant, K0))):
        squares = host.lyapunov(loop, weight)
        by_noise = np.sum(squares * plant.noise_cov), np.sum(P * plant.noise_cov)
        by_input = np.diag(plant.B.T @ squares @ plant.B), np.diag(plant.R + plant.B.T @ P @ plant.B)
        ratios += [a / b for a, b in (by_noise, *zip(*by_input, strict=True)) if b > 0]
    S = host.lyapunov(loop_of(plant, K0).T, plant.noise_cov)
    recovery = np.sum(P0 * S) / (np.sum(weight * S) or 1)
    return _Costs(plant.optimal_cost, _size(best_gain(plant)), excess_cost(plant, K0), max(ratios), recovery)


def _size(gains: np.ndarray) -> np.ndarray:
    """An upper bound on each gain's spectral norm, which is close to it and takes a tenth of the time."""
    square = gains @ gains.mT
    return np.sum((square @ square) ** 2, axis=(-2, -1)) ** 0.125


def first_step(happened: np.ndarray, epoch_ends: np.ndarray) -> np.ndarray:
    """The first step of the first epoch in which something happened, along the last axis; or -1."""
    return np.where(happened.any(-1), np.append(0, epoch_ends)[happened.argmax(-1)] + 1, -1)


class AbortRisk:
    """Sees the runs of some points a part at a time, and remembers how near they came to aborting."""

    def __init__(
        self, abort_rule_of: Callable[[int, int], AbortRule], points: int, timeline: Timeline, plants: int = 0
    ) -> None:
        """`abort_rule_of` takes a point and, for fleets of up to so many `plants`, a plant."""
        self._abort_rule_of, self._timeline, self._plants = abort_rule_of, timeline, plants
        points *= plants or 1
        self._aborted, self._state_near = np.zeros((2, points, timeline.epochs), bool)
        self._gains: dict[int, np.ndarray] = {}  # for each epoch, the sum of the learnt ones, and the most costly
        self._count = np.zeros((points, timeline.epochs, 1))
        # Two measures of a gain, each 1 where it fails: its loss, and its size against gain_bound.
        self._total, self._peak = np.zeros((2, points, timeline.epochs, 2))
        self._at_optimum, self._slope, self._recovery = np.zeros((points, 1, 2)), *np.zeros((2, points, 1))

    def see(self, point: int, runs: Outcome) -> None:
        """Take in some more runs of one point."""
        vars(self).pop("_signs", None)
        if not self._plants:
            return self._see(point, self._abort_rule_of(point, 0), runs)
        for i in range(runs["abort_time"].shape[1]):
            own = {name: runs[name][:, i] for name in ("regret", "excess_cost", "gains", "abort_time")}
            self._see(point * self._plants + i, self._abort_rule_of(point, i), own)

    def _see(self, point: int, rule: AbortRule, runs: Outcome) -> None:
        """Take in the runs of one plant. For fleets, `point` counts each plant of each point."""
        plant, K0, state_bound, gain_bound, cold = rule
        weights = np.ones(plant.dx)
        if np.ndim(state_bound):  # a box counts as the ellipsoid within it
            weights, state_bound = (1 / np.asarray(state_bound, float)) ** 2, 1.0
        costs, timeline = _costs(plant, (best_gain(plant) if cold else K0).tobytes(), weights.tobytes()), self._timeline
        ends = timeline.times[timeline.epoch_positions]
        with np.errstate(all="ignore"):
            regret = runs["regret"].take(timeline.epoch_positions, axis=1)
            cost = np.fmax.reduce(np.diff(regret, prepend=0), initial=-np.inf) / np.diff(ends, prepend=0)
            reach = _DEVIATIONS * np.sqrt(costs.state_per_cost * (cost + costs.optimal_cost))
            measures = [np.fmax(np.sqrt(1 / (1 + costs.optimal_cost / runs["excess_cost"])), 0)]
            if gain_bound < np.inf:
                measures.append(np.nan_to_num(_size(runs["gains"] / gain_bound), posinf=1))
        first_abort = runs["abort_time"].min(initial=ends[-1] + 1, where=runs["abort_time"] > 0)
        self._aborted[point] |= first_abort <= ends
        self._state_near[point] |= reach > state_bound

        learnt = np.einsum("reij->re", runs["gains"] != K0)  # `any`, which over such short axes is slower
        self._count[point, :, 0] += learnt.sum(0)
        self._see_gains(point, runs["gains"], learnt, measures[0] * learnt)
        for i, measure in enumerate(each * learnt for each in measures):
            self._total[point, :, i] += measure.sum(0)
            self._peak[point, :, i] = np.maximum(self._peak[point, :, i], measure.max(0, initial=0))
        self._at_optimum[point] = 0, costs.optimal_size / gain_bound
        self._slope[point] = np.inf if cold else costs.slope
        self._recovery[point] = (
            _EXCURSION * costs.cost_per_state * state_bound**2 if state_bound < 1e100 and weights.any() else 0
        )

    def _see_gains(self, point: int, gains: np.ndarray, learnt: np.ndarray, loss: np.ndarray) -> None:
        """Add to each epoch's sum of the learnt gains, and keep the one that loses most."""
        total, worst = self._gains.setdefault(point, np.zeros((2, *gains.shape[1:])))
        if len(gains):
            weighted_sum = functools.partial(np.einsum, "re,reij->eij", learnt.astype(float))
            total += found if np.isfinite(found := weighted_sum(gains)).all() else weighted_sum(np.nan_to_num(gains))
            worse = np.flatnonzero(loss.max(0) > self._peak[point, :, 0])
            worst[worse] = gains[loss.argmax(0)[worse], worse]

    @functools.cached_property
    def _signs(self) -> np.ndarray:
        """Which of `_SIGNS` show, as (points, epochs, signs)."""
        centre = np.where(self._count >= _ENOUGH, self._total / np.maximum(self._count, 1), self._at_optimum)
        strays = (self._count > 0) & (np.maximum(centre + _STRETCH * (self._peak - centre), self._peak) >= 1)
        unstable = self._peak[..., 0] >= 1
        # An unstable gain leads to an abort by way of state_bound. And a costly gain may be merely a cautious one.
        for point in np.flatnonzero((doubtful := strays[..., 0] & ~unstable).any(1)).tolist():
            plant, _, state_bound, *_ = self._abort_rule_of(*divmod(point, self._plants or 1))
            epochs = doubtful[point]
            (total, worst), count = self._gains[point][:, epochs], self._count[point, epochs, None]
            usual = np.where(count >= _ENOUGH, total / count, best_gain(plant))
            stable = host.is_stable(loop_of(plant, usual + _STRETCH * (worst - usual)))
            strays[point, epochs, 0] = ~stable & np.isfinite(state_bound).any()
        return np.stack([self._aborted, unstable, self._state_near, strays[..., 1], strays[..., 0]], axis=-1)

    def warning_sign(self, point: int = 0) -> str:
        """The first sign of a coming abort that any run of this point showed, in words; empty if none did."""
        plants = self._plants or 1
        signs = self._signs[point * plants : (point + 1) * plants].max(0)
        if not signs.any():
            return ""
        epoch = signs.max(1).argmax()
        return f"In epoch {epoch + 1}, {_SIGNS[signs[epoch].argmax()]}."

    def abort_regret(self) -> np.ndarray:
        """(points, times): the regret of a run that reaches state_bound and then plays K0; NaN until one is near."""
        near, times = np.logical_or.accumulate(self._signs.any(-1), axis=1), self._timeline.times
        by_plant = (-1, self._plants or 1, len(times))
        prices, feared = self._slope * times + self._recovery, near[:, np.searchsorted(self._timeline.ends, times)]
        return mean_of(*(a.reshape(by_plant).swapaxes(0, 1) for a in (prices, feared)))
