"""What the two ways to advance a loop, by_sums.py and by_walking.py, have in common."""

from typing import NamedTuple

import jax.numpy as jnp

from jaxlqr._tracing import all_finite, select
from jaxlqr.core.case import Case, Method
from jaxlqr.loop.closed_loop import LoopState
from jaxlqr.loop.regret import Denoiser, Regrets
from jaxlqr.loop.types import Code, Flag, Time
from jaxlqr.model.plant import SolvedPlant


class LegResult(NamedTuple):
    """What came of a `Leg`."""

    end: LoopState
    regrets: Regrets  # of these steps alone
    stepped_until: Time  # the rest was leapt
    breached: Flag  # it halted at the state bound
    halted: Code  # OK, or why it cannot go on


def fallback_of(case: Case, plant: SolvedPlant, method: Method) -> tuple[Denoiser, Flag]:
    """The gain that denoises regret under an unstable one: K0, or K* if that is unstable too. And whether K0 is not."""
    safe = method.guarded(Denoiser.of, all_finite)(plant, plant.view.on_state(jnp.asarray(case.learner.K0, float)))
    if case.cold or case.plant.changes:
        return select(safe.stable, safe, Denoiser.optimal(plant)), safe.stable
    return safe, safe.stable
