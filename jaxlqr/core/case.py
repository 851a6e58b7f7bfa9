"""What a run is given: its numbers, and the method that it is compiled for."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from jax import Array

from jaxlqr._tracing import select
from jaxlqr.kernels.control_flow import if_needed
from jaxlqr.kernels.guarding import guarded
from jaxlqr.learners.base import Learner
from jaxlqr.learners.fleets.base import FleetLearner
from jaxlqr.learners.traits import start_of
from jaxlqr.loop.linear import Stepping
from jaxlqr.loop.noise import NoiseSource
from jaxlqr.model.functions import Applied
from jaxlqr.model.kinds import AnyArrays

T = TypeVar("T")


class Case(NamedTuple):
    """The numbers that define a run."""

    plant: AnyArrays
    learner: Learner
    source: NoiseSource
    features: Applied | None = None  # the learner's. They stand apart, since many learners may share one network
    fleet: FleetLearner | None = None  # if the run shares this with others. Its own learner is then a `Member`

    @property
    def cold(self) -> bool:
        """Whether there is no safe gain, so that an abort ends the run."""
        return start_of(self.learner).cold


class LearnerShapes(NamedTuple):
    """What tracing a learner has shown."""

    state_shapes: int  # how many shapes its state goes through; 2 for one that starts as None
    records: tuple[tuple[str, tuple[int, ...]], ...]  # the name and the shape of each
    calls_lapack: bool
    plants: int = 0  # of a fleet, whose records these are; 0 for a single plant
    last_cost: bool = False  # whether the excess cost of each epoch's last gain is among the records
    has_gain: bool = True  # to report


@dataclasses.dataclass(frozen=True)
class Method:
    """What the loop is compiled for."""

    stepping: Stepping
    learner: LearnerShapes
    leap: bool = False
    rounds: int = 0  # the most between two checkpoints, if JAX must be able to differentiate the run
    thorough: bool = True  # whether the thorough solvers stand behind the quick ones
    one_by_one: bool = False  # whether the learners of a batch update in turn
    group: int = 0  # if not 0, the runs that are due are gathered, and update so many at a time

    @property
    def differentiable(self) -> bool:
        return self.rounds > 0

    def guarded(self, function: Callable[..., T], sound: Callable[[T], Array]) -> Callable[..., T]:
        """See kernels/guarding.py. Where no derivative can be taken, that would only slow tracing down."""
        return guarded(function, sound) if self.differentiable else function

    def when(self, needed: Array, compute: Callable[[], T], otherwise: T) -> T:
        """`if_needed`, but without the branch where a derivative may be taken, since that is quicker to compile."""
        return select(needed, compute(), otherwise) if self.differentiable else if_needed(needed, compute, otherwise)
