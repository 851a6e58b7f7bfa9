"""A local search for the wrong basis on which least squares does worst, at a distance that need not be small.

Like long_run.py it runs the epochs on expected statistics. That file calls any learner from the host. Here least
squares is written out as one scan, so that JAX can differentiate it in the basis's direction.
"""

import dataclasses
import enum
import functools
import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._compat import enable_x64
from jaxlqr.compiling.programs import call
from jaxlqr.diagnostics.long_run import TAIL, expected_statistics, reaches_bound
from jaxlqr.diagnostics.wrong_bases import WrongBases
from jaxlqr.learners.epoch import Epoch
from jaxlqr.learners.exploration import Schedule
from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.linalg.riccati import dare
from jaxlqr.model.costs import curvature
from jaxlqr.model.least_squares import fit_model
from jaxlqr.model.plant import Plant, SolvedPlant, solved
from jaxlqr.model.statistics import Statistics, no_data, with_prior

EPOCHS = 48  # that stand for the long run
_ROUNDS = 30  # of one ascent
_STEPS = (1.0, 0.3, 0.1)  # shares of the way to the direction that the gradient asks for
_LEVEL = 1e-3  # the relative gain at which an ascent ends
_RESOLUTION = 1.005  # the ratio to which the margin is bisected


class Aim(enum.IntEnum):
    """What an ascent makes large."""

    LASTING_LOSS = 0
    FIRST_LOSS = 1  # that of the first learnt gain
    LARGEST_GAIN = 2


class LearnerNumbers(NamedTuple):
    """The numbers of a least-squares learner. The last three have an entry for each epoch."""

    K0: Any
    prior: Any
    prior_follows: Any  # whether the prior is the offset, and so moves with it
    ridge: Any
    lengths: Any
    memories: Any  # the share of the earlier data that is fitted together with the epoch's own
    explorations: Any  # covariances


def _run(
    direction: Array, distance: Array, family: WrongBases, plant: SolvedPlant, learning: LearnerNumbers
) -> tuple[Any, Any]:
    """Each epoch's gain and what it loses at a step, on expected statistics. NaN follows an unstable gain."""
    basis, (dx, du) = family.at(direction, distance), plant.B.shape
    prior = jnp.where(learning.prior_follows, basis.offset, learning.prior)

    def epoch(carry: tuple[Statistics, Array], given: tuple[Array, ...]) -> tuple[Any, Any]:
        (past, K), (length, memory, exploration) = carry, given
        step = expected_statistics(plant, K, exploration)
        data = past.faded(memory).merge(step.faded(length))
        model = fit_model(basis, with_prior(data, prior, learning.ridge))
        loss = jnp.trace((K - plant.K).T @ curvature(plant) @ (K - plant.K) @ step.V)
        return (data, dare(model[:, :dx], model[:, dx:], plant.Q, plant.R).K), (K, loss)

    epochs = learning.lengths, learning.memories, learning.explorations
    return jax.lax.scan(epoch, (no_data(dx, du), learning.K0), epochs)[1]


def _with_slope(direction: Array, aim: Array, *given: Any) -> Any:
    """The aim's value, with each epoch's gain and loss; and its gradient in the direction."""

    def measure(direction: Array) -> tuple[Array, Any]:
        gains, losses = _run(direction, *given)
        largest = jnp.linalg.norm(gains[jnp.argmax(jnp.sum(gains[1:] ** 2, (1, 2))) + 1], 2)
        return jnp.stack([losses[-TAIL:].mean(), losses[1], largest])[aim], (gains, losses)

    return jax.value_and_grad(measure, has_aux=True)(direction)


class Candidate(NamedTuple):
    """A direction that was tried, and how the learner fared in it."""

    direction: np.ndarray
    value: float  # of the aim; infinite if the learner fails
    slope: np.ndarray
    losses: np.ndarray  # of each epoch's gain


class Failure(NamedTuple):
    """A wrong basis on which the learner goes unstable or aborts."""

    distance: float  # infinite if none was found up to 1
    direction: np.ndarray


Ascents = list[tuple[Aim, np.ndarray]]  # each aim with the direction to which it has led so far


@dataclasses.dataclass(frozen=True, eq=False)
class WorstBasisSearch:
    """The search for one plant, learner and family of wrong bases. It remembers the nearest failure."""

    plant: Plant
    family: WrongBases
    learning: LearnerNumbers
    state_bound: Any
    gain_bound: float
    horizon: int
    worst: float  # the largest loss over the square of the distance, to leading order
    leading: np.ndarray  # the direction of that loss

    def candidate(self, direction: np.ndarray, distance: float, aim: Aim = Aim.LASTING_LOSS) -> Candidate:
        """Try a direction.

        The learner fails as in `diagnose`: by a gain that is unstable, missing or too large, or at state_bound.
        """
        given = direction, int(aim), float(distance), self.family, solved(self.plant), self.learning
        with enable_x64():
            (value, (gains, losses)), slope = jax.device_get(call(_with_slope, *jax.tree.map(np.asarray, given)))
        fails = not np.isfinite(losses).all() or np.linalg.norm(gains, 2, axis=(1, 2)).max() >= self.gain_bound
        if not fails and np.isfinite(self.state_bound).any():
            gain = gains[-TAIL:][losses[-TAIL:].argmax()]
            fails = reaches_bound(self.plant, gain, self.learning.explorations[-1], self.state_bound, self.horizon)
        return Candidate(direction, np.inf if fails else float(value), slope, losses)

    def ascend(self, direction: np.ndarray, distance: float, aim: Aim = Aim.LASTING_LOSS) -> Candidate:
        """Climb from a direction by Frank and Wolfe's method.

        Of all directions, the gradient's polar factor gains most to first order.
        """
        best = self.candidate(direction, distance, aim)
        for _ in range(_ROUNDS):
            if best.value == np.inf or not np.isfinite(best.slope).all():
                break
            left, values, right = np.linalg.svd(self.family.leaving(best.slope), full_matrices=False)
            if not values[0]:
                break
            way = left * (values > 1e-6 * values[0]) @ right - best.direction
            candidates = (
                self.candidate(self.family.direction(best.direction + s * way), distance, aim) for s in _STEPS
            )
            last, best = best, next((each for each in candidates if each.value > best.value * (1 + _LEVEL / 10)), best)
            if best.value <= last.value * (1 + _LEVEL):
                break
        return best

    @property
    def small(self) -> float:
        """A distance at which the leading order nearly holds."""
        return min(0.01, float(np.sqrt(1e-3 * self.plant.optimal_cost / self.worst))) if self.worst else 0.01

    @functools.cached_property
    def reach(self) -> float:
        """About the largest distance up to which the leading order is right within 5%; 0 if none was found."""

        def is_right(distance: float) -> bool:
            return abs(self.worst_at(distance).value - self.worst * distance**2) <= 0.05 * self.worst * distance**2

        powers = 10.0 ** np.floor(np.log10(self.small) + np.arange(2, -5, -1))
        ladder = [d for d in np.outer(powers, [5, 2, 1]).ravel().tolist() if d <= min(1, self.failure.distance / 2)]
        return next((d for d, below in itertools.pairwise(ladder) if is_right(d) and is_right(below)), 0.0)

    def failing_at(self, distance: float, ascents: Ascents | None = None) -> tuple[np.ndarray | None, Ascents]:
        """A direction in which the learner fails, if any ascent finds one; and the ascents to go on from."""
        if ascents is None:
            aims = [aim for aim in Aim if aim != Aim.LARGEST_GAIN or self.gain_bound < np.inf]
            ascents = [(aim, sign * self.leading) for aim in aims for sign in (1, -1)]
        ascended: Ascents = []
        for i, (aim, direction) in enumerate(ascents):
            found = self.ascend(direction, distance, aim)
            if found.value == np.inf:  # this ascent is the likeliest to fail again, so it goes first
                return found.direction, [(aim, found.direction), *ascended, *ascents[i + 1 :]]
            ascended.append((aim, found.direction))
        return None, ascended

    @functools.cached_property
    def failure(self) -> Failure:
        """The nearest failure that is found. The distance is tripled until the learner fails, and then bisected."""
        if self.candidate(self.leading, 0).value == np.inf:
            return Failure(0.0, self.leading)
        safe, nearest, distance, ascents = 0.0, Failure(np.inf, self.leading), self.small, None
        while safe < 1 and nearest.distance > max(safe * _RESOLUTION, 1e-15):
            direction, ascents = self.failing_at(distance, ascents)
            if direction is None:
                safe = distance
            else:
                nearest = Failure(distance, direction)
            if nearest.distance == np.inf:
                distance = min(1.0, 3 * safe)
            else:
                distance = (safe * nearest.distance) ** 0.5 if safe else nearest.distance / 3
        return nearest

    def worst_at(self, distance: float, *starts: np.ndarray) -> Candidate:
        """The worst that ascents from these directions, and from both signs of the leading one, arrive at."""
        best = None
        for start in (*starts, self.leading, -self.leading):
            found = self.ascend(start, distance)
            if best is None or found.value > best.value * (1 + _LEVEL / 10):  # so that round-off breaks no tie
                best = found
            if best.value == np.inf:
                break
        assert best is not None
        return best


def _variances(schedule: Schedule, spans: Array, Q: Array, R: Array) -> Array:
    """The exploration of each epoch, which is given as its index, its start and its end."""
    return jax.vmap(lambda span: jnp.asarray(schedule(Epoch(span[0], span[1], span[2], Q, R)), float))(spans)


def numbers_of(plant: Plant, learner: CertaintyEquivalent, horizon: int, first_epoch: int) -> LearnerNumbers:
    """The learner's numbers, with a clock for its exploration that stops in the horizon's epoch."""
    lengths = first_epoch * 2.0 ** np.maximum(np.arange(EPOCHS) - 1, 0)
    index = np.minimum(np.arange(EPOCHS), np.searchsorted(np.cumsum(lengths), horizon))
    spans = np.stack([index, (first_epoch << index) // 2 * (index > 0), first_epoch << index], axis=1)
    with enable_x64():
        given: Any = np.asarray(
            call(_variances, jax.tree.map(np.asarray, learner.exploration), spans, plant.Q, plant.R)
        )
    explorations = given if given.ndim == 3 else given.reshape(EPOCHS, -1, 1) * np.eye(plant.du)
    memories = (learner._forgetting or 1.0) ** lengths * (learner.data == "all")
    follows = np.array_equal(learner.prior, learner.basis.offset)
    return LearnerNumbers(learner.K0, learner.prior, follows, learner.ridge, lengths, memories, explorations)
