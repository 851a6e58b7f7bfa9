"""Where a learner's gain settles: its epochs are run on expected statistics in place of sampled ones."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special

from jaxlqr.engine import noise
from jaxlqr.engine.batch import Point, stack
from jaxlqr.engine.layout import program
from jaxlqr.engine.learning import Learners
from jaxlqr.engine.records import World, over_runs, to_host
from jaxlqr.engine.status import Status
from jaxlqr.linalg import plain
from jaxlqr.model.plant import Plant, cost_to_go, excess_cost, lyapunov
from jaxlqr.model.statistics import Statistics

# The learner's clock stops at this epoch. Vanishing exploration is negligible by then, yet still far
# enough above round-off to identify the directions that only it excites.
_LAST_EPOCH = 44
_ITERATIONS = 300
_SETTLED = 1e-6
_TAIL = 12  # iterations to average over if the gain never settles; a whole number of short cycles


class LongRun(NamedTuple):
    outcome: str  # "settles", "cycles", "unstable", "state_bound", "gain_bound" or "no_solution"
    gain: np.ndarray
    excess_cost: float
    decay: float | None  # exploration falls like T^-decay; None if there is none


def _expected(world: World, gain: Any, variance: Any) -> Statistics:
    """The statistics of one step of the stationary loop; NaN if it is unstable."""

    def one(world: World, K: Any, variance: Any) -> Statistics:
        (du, dx), B = K.shape, world.B
        (state,) = plain.lyapunov((world.A + B @ K).T, world.noise_cov + variance * B @ B.T)
        lift = jnp.vstack([jnp.eye(dx), K])
        G = lift @ state @ lift.T + variance * jnp.diag(jnp.arange(dx + du) >= dx)
        return Statistics(G, jnp.hstack([world.A, B]) @ G, state, jnp.ones(()))

    return over_runs(one, world, gain, variance)


def long_runs(points: Sequence[Point], horizon: int) -> list[LongRun]:
    """For points of one shape. Reaching state_bound counts if it is expected within `horizon` steps."""
    world, learner = stack([(World.of(plant), learner) for plant, learner in points])
    outcome, platform = np.full(len(points), "", object), jax.default_backend()
    gains: list[np.ndarray] = []
    variances = []
    with jax.enable_x64(True), np.errstate(invalid="ignore", over="ignore"):
        learners = Learners(learner, world.Q, world.R, noise.keys(np.zeros(len(points), int)), (0, 0, 1024), platform)
        for k in range(1, _ITERATIONS):
            gain, variance, _ = learners.policy
            gains.append(np.where(outcome == "", gain, gains[-1]) if gains else gain)
            variances.append(variance)
            verdict, data = learners.verdict(), to_host(program(_expected, platform)(world, gain, variance))
            settled = k > _LAST_EPOCH + 1 and abs(gain - gains[-2]).max((0, 1)) <= _SETTLED * abs(gain).max((0, 1))
            for name, happened in (
                ("no_solution", verdict == Status.NO_SOLUTION),
                ("gain_bound", verdict == Status.GAIN_BOUND),
                ("unstable", np.isnan(data.G[0, 0])),
                ("settles", settled),
            ):
                outcome[(outcome == "") & happened] = name
            if (outcome != "").all():
                break
            index = min(k, _LAST_EPOCH)
            data = Statistics(*(a * 256.0 * 2.0 ** max(k, 2) for a in data))
            learners.update(data, (index, 512 << index, 1024 << index), live=outcome == "")
    tail = np.moveaxis(np.array(gains[-_TAIL:]), -1, 0)
    late = np.array(variances[: _LAST_EPOCH + 1][-2:]).T
    return [_conclude(*given, horizon) for given in zip(points, outcome, tail, late, strict=True)]


def _conclude(point: Point, outcome: str, gains: np.ndarray, variances: np.ndarray, horizon: int) -> LongRun:
    (plant, learner), K = point, gains[-1]
    if outcome not in ("", "settles"):
        return LongRun(outcome, K, np.inf, None)
    decay = float(np.log2(variances[0] / variances[-1])) if variances.all() else None
    variance = 0.0 if decay is None or decay > 1e-9 else float(variances[-1])
    played = gains[-1:] if outcome else gains
    if horizon * max(_chance_beyond(plant, gain, variance, learner.state_bound) for gain in played) >= 1:
        return LongRun("state_bound", K, np.inf, decay)
    excess = np.mean([excess_cost(plant, gain) + variance * _price_of_exploring(plant, gain) for gain in played])
    return LongRun(outcome or "cycles", K, float(excess), decay)


def _price_of_exploring(plant: Plant, K: np.ndarray) -> float:
    return float(np.trace(plant.R + plant.B.T @ cost_to_go(plant, K) @ plant.B))


def _chance_beyond(plant: Plant, K: np.ndarray, variance: float, bound: float) -> float:
    """P(|x| >= bound) for a stationary Gaussian x, by the chi-square with |x|^2's mean and variance."""
    state = lyapunov((plant.A + plant.B @ K).T, plant.noise_cov + variance * plant.B @ plant.B.T)
    if not state.any():
        return 0.0
    scale = np.sum(state**2) / np.trace(state)
    return float(scipy.special.chdtrc(np.trace(state) / scale, bound * bound / scale))
