"""What a run is given: its numbers, and the method that it is compiled for."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax

from jaxlqr.core.noise import Source
from jaxlqr.core.stepping import Stepping
from jaxlqr.core.types import Time
from jaxlqr.learners.base import Learner
from jaxlqr.learners.fleets.base import FleetLearner
from jaxlqr.learners.traits import start_of
from jaxlqr.model.functions import Applied
from jaxlqr.model.kinds import Changes, PlantArrays
from jaxlqr.model.nonlinear import Nonlinearity
from jaxlqr.model.plant import SolvedPlant


class Case(NamedTuple):
    """The numbers that define a run."""

    plant: SolvedPlant
    learner: Learner
    source: Source
    fleet: FleetLearner | None = None  # if the run shares this with others. Its own learner is then a `Member`
    nonlinearity: Nonlinearity | None = None  # `plant` is then the linearisation
    changes: Changes | None = None  # `plant` is then the first; see `at`
    features: Applied | None = None  # the learner's

    @classmethod
    def of(cls, numbers: PlantArrays, learner: Learner, source: Source, features: Applied | None) -> "Case":
        return cls(numbers.plant, learner, source, None, numbers.nonlinearity, numbers.changes, features)

    @property
    def is_linear(self) -> bool:
        """Whether the closed loop is."""
        return self.nonlinearity is None and self.features is None

    def at(self, time: Time) -> tuple["Case", Time | None]:
        """The case with the plant that takes the step from this time; and when that plant gives way, if it changes."""
        if self.changes is None:
            return self, None
        index = jnp.searchsorted(self.changes.ends, time, "right")
        plant, nonlinearity, end = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, 0, False), self.changes)
        return self._replace(plant=plant, nonlinearity=nonlinearity), end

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


@dataclasses.dataclass(frozen=True)
class Method:
    """What the loop is compiled for."""

    stepping: Stepping
    learner: LearnerShapes
    leap: bool = False
    differentiable: bool = False  # whether JAX must be able to differentiate the rules as they are traced
    thorough: bool = True  # whether the thorough solvers stand behind the quick ones
    one_by_one: bool = False  # whether the learners of a batch update in turn
    group: int = 0  # if not 0, the runs that are due are gathered, and update so many at a time
