"""What a run is given, what it carries from one step to the next, and what it reports."""

import dataclasses
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr.core.accounts import Prices, Reference, Regrets
from jaxlqr.core.leaping import Attempts
from jaxlqr.core.stepping.layout import Stepping
from jaxlqr.core.stepping.loop import Source, Sums
from jaxlqr.core.stepping.trajectory import Trajectory
from jaxlqr.learners.base import Learner
from jaxlqr.model.plant import SolvedPlant


class Case(NamedTuple):
    """The numbers that define a run."""

    plant: SolvedPlant
    learner: Learner
    source: Source
    fleet: Any = None  # the learner of each fleet, whose runs then have a `Member` as theirs


class Outline(NamedTuple):
    """What tracing a learner has shown."""

    state_shapes: int  # how many shapes its state goes through; 2 for one that starts as None
    records: tuple[tuple[str, tuple[int, ...]], ...]  # the name and the shape of each
    calls_lapack: bool
    fits_one_kernel: bool
    own_pace: bool = False  # whether it has a trigger or a warm-up, and so runs by triggered.py
    plants: int = 0  # of a fleet, whose records these are; 0 for a single plant


@dataclasses.dataclass(frozen=True)
class Method:
    """What the loop is compiled for."""

    stepping: Stepping
    learner: Outline
    leap: bool = False
    trajectory: int = 0  # the steps that there is room to keep
    thorough: bool = True  # whether the thorough solvers stand behind the quick ones
    one_by_one: bool = False  # whether the learners of a batch update in turn

    @property
    def differentiable(self) -> bool:
        return self.stepping.differentiable


class Opening(NamedTuple):
    """How the epoch began."""

    time: Any
    x: Any


UPDATES, UNSTABLE_STEPS = "updates", "unstable_steps"  # recorded of a learner that has a pace of its own


class Pace(NamedTuple):
    """Of a run whose learner updates at times of its own."""

    trigger: Any  # its state
    due: Any  # an update is
    updates: Any
    unstable_steps: Any
    earlier: Any  # the statistics of the warm-up, or None
    opened: Any  # when the epoch that is being recorded began
    report: Any  # of that epoch, so far


class Run(NamedTuple):
    time: Any  # steps taken
    x: Any
    gain: Any  # the epoch began with u = gain x + deviation g
    deviation: Any
    status: Any
    abort_time: Any
    memory: Any  # the learner's

    opening: Opening
    sums: Sums  # since the epoch began
    leapt: Any  # in this epoch

    regrets: Regrets
    prices: Prices
    excess_cost: Any  # of the epoch's gain
    priced: Any  # whether those are the prices of the policy being played
    fallback: Reference  # K0
    spent: Any  # it cannot leap and has no steps left, or has aborted after a cold start
    ended: Any  # its regret is not finite, and it moves no more

    attempts: Attempts | None
    trajectory: Trajectory | None
    pace: Any = None  # a Pace, if the learner has one of its own
    cold: tuple[()] | None = None  # not None if there is no safe gain, so that an abort ends the run


MAY_BE_NONE = ("estimation_error", "records", "states", "inputs")


class EpochReport(NamedTuple):
    """Infinity stands for "none" in the fields of MAY_BE_NONE, so that a healthy run makes no NaN for
    `jax_debug_nans` to find.
    """

    gains: Any
    excess_cost: Any
    estimation_error: Any
    leapt: Any
    records: dict[str, Any]


class Report(NamedTuple):
    """What a run says at a mark."""

    regrets: Regrets
    epoch: EpochReport  # complete only at the end of an epoch


def nan_for_none(values: Any) -> Any:
    """As users get a report or a trajectory."""
    xp = jnp if isinstance(values, Array) else np
    return xp.where(values == np.inf, np.nan, values) if values.dtype == float else values


def played_unstable(excess_cost: Any, records: Any) -> Any:
    """For each epoch, whether an unstable gain was played in it; or with a trigger, by its end."""
    unstable = excess_cost == np.inf
    steps = records.get(UNSTABLE_STEPS) if UPDATES in records else None
    return unstable if steps is None or steps.shape != unstable.shape else unstable | (steps > 0)
