"""What a run is given: its numbers, and the method that it is compiled for."""

import dataclasses
from typing import NamedTuple

from jaxlqr.core.noise import Source
from jaxlqr.core.stepping import Stepping
from jaxlqr.learners.base import Learner
from jaxlqr.learners.fleet import FleetLearner
from jaxlqr.learners.protocols import start_of
from jaxlqr.model.plant import SolvedPlant


class Case(NamedTuple):
    """The numbers that define a run."""

    plant: SolvedPlant
    learner: Learner
    source: Source
    fleet: FleetLearner | None = None  # if the run shares this with others. Its own learner is then a `Member`

    @property
    def cold(self) -> bool:
        """Whether there is no safe gain, so that an abort ends the run."""
        return start_of(self.learner).cold


class Outline(NamedTuple):
    """What tracing a learner has shown."""

    state_shapes: int  # how many shapes its state goes through; 2 for one that starts as None
    records: tuple[tuple[str, tuple[int, ...]], ...]  # the name and the shape of each
    calls_lapack: bool
    plants: int = 0  # of a fleet, whose records these are; 0 for a single plant
    last_cost: bool = False  # whether the excess cost of each epoch's last gain is among the records


@dataclasses.dataclass(frozen=True)
class Method:
    """What the loop is compiled for."""

    stepping: Stepping
    learner: Outline
    leap: bool = False
    differentiable: bool = False  # whether JAX must be able to differentiate the rules as they are traced
    thorough: bool = True  # whether the thorough solvers stand behind the quick ones
    one_by_one: bool = False  # whether the learners of a batch update in turn
    group: int = 0  # if not 0, the runs that are due are gathered, and update so many at a time
