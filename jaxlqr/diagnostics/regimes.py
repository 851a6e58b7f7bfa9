"""How regret grows, for a learner whose gain tends to K* on expected statistics.

Sampling error then decides, and what it does depends on the algorithm. So only the built-in learners get an answer.
"""

from typing import Any, NamedTuple

import numpy as np

from jaxlqr.compiling.source import is_own
from jaxlqr.diagnostics.limits import Limits
from jaxlqr.diagnostics.long_run import BAYESIAN, LongRun
from jaxlqr.learners.base import Learner
from jaxlqr.learners.paper.certainty_equivalent import CertaintyEquivalent
from jaxlqr.learners.paper.fixed_gain import FixedGain
from jaxlqr.learners.rivals.thompson import ThompsonSampling
from jaxlqr.model.basis import Basis, weight_matrix
from jaxlqr.model.costs import curvature
from jaxlqr.model.plant import Plant
from jaxlqr.model.subspaces import excitation

UNKNOWN = "unknown"
_MEASURE_IT = 'Measure it with simulate(..., epochs=21, method="leap").'
_REVEALED = "Playing K* reveals all that it needs to know."
_HIDDEN = "Playing K* does not reveal all that it needs to know"


class Growth(NamedTuple):
    """The fields of a `Diagnosis` that say how regret grows."""

    regime: str
    reason: str
    per_doubling: float | None = None


def growth(plant: Plant, learner: Learner, run: LongRun, basis: Basis | None, limits: Limits | None) -> Growth:
    """Name the regime. `basis` holds the plant, and is the one that the learner ends up using."""
    if isinstance(learner, FixedGain) and is_own(learner):
        return Growth("constant", "It plays K* throughout.")
    if not is_own(learner) or not isinstance(learner, (CertaintyEquivalent, *BAYESIAN)):
        return Growth(UNKNOWN, f"Its gain tends to K*, but how fast depends on its own algorithm. {_MEASURE_IT}")
    if basis is None:
        return Growth(UNKNOWN, f"Its basis misses the plant, but its gain still tends to K*. {_MEASURE_IT}")
    if getattr(learner, "draw_radius", None) is not None:
        return Growth(UNKNOWN, f"Its draws are not those of the posterior. {_MEASURE_IT}")
    if not plant.optimal_cost:
        return Growth(UNKNOWN, "Without noise there is no sampling error, and what it learns depends on x0.")
    identified = limits.identified if limits else excitation(basis, plant.K) > 0
    if isinstance(learner, BAYESIAN):
        if identified:
            return Growth("log T", _REVEALED, limits.per_doubling(np.linalg.inv(limits.noise_cov)) if limits else None)
        later = "" if basis is learner.basis else " Its basis is wrong, but until that shows, regret grows more slowly."
        return Growth("sqrt T", f"{_HIDDEN}, and it explores as much as pays.{later}")
    return _of_least_squares(plant, learner, run, identified, limits)


def _of_least_squares(
    plant: Plant, learner: CertaintyEquivalent, run: LongRun, identified: bool, limits: Limits | None
) -> Growth:
    """The regime of least squares in an exact basis.

    Exploration that falls like T^-decay costs T^(1 - decay); relying on it alone costs T^decay.
    """
    decay = np.inf if run.decay is None else run.decay
    spread: Any = learner.scale**2 if isinstance(learner, ThompsonSampling) else 0
    if decay < (0.99 if identified else 0.49):
        return _too_slow(decay)
    if identified:
        if limits is None or not limits.seen.all():  # a singular fit takes its own way through what is hidden
            return Growth("log T", _REVEALED)
        errors = limits.per_doubling(weight_matrix(learner.basis)) * (1 + spread) * (1 if learner.data == "all" else 2)
        exploring = np.sum(run.last_exploration * curvature(plant)) if decay < 1.01 else 0
        return Growth("log T", _REVEALED, float(errors + exploring))
    if spread and learner.data == "all":
        return Growth("sqrt T", f"{_HIDDEN}, but its random gains do.")
    return by_exploration(decay)


def _too_slow(decay: float) -> Growth:
    """The regime where exploration fades so slowly that its own cost decides."""
    if decay < 1e-9:
        return Growth("linear", "Its exploration does not fade.")
    return Growth(_named(1 - decay), "Its exploration costs more than its errors do, and could fade faster.")


def by_exploration(decay: float) -> Growth:
    """The regime of a learner to which only exploration reveals a part of the model."""
    if decay < 0.49:
        return _too_slow(decay)
    if decay < 0.51:
        return Growth("sqrt T", f"{_HIDDEN}, and its exploration fades at the best rate.")
    return Growth(
        UNKNOWN,
        f"{_HIDDEN}, and it explores too little to find out. It learns the rest from its own mistakes or not at "
        f"all, which is a matter of chance. Explore, as with jaxlqr.exploration.geometric(). {_MEASURE_IT}",
    )


def _named(power: float) -> str:
    return "sqrt T" if abs(power - 0.5) < 0.01 else f"T^{power:.2f}"
