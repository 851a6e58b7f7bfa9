"""Points (a plant and a learner) of one shape, stacked so that their runs can share chunks."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxlqr import _checks
from jaxlqr._compat import enable_x64
from jaxlqr._fingerprint import stamped
from jaxlqr._tracing import is_traced
from jaxlqr.core import noise
from jaxlqr.core.checks import check_fleet, check_method, check_point
from jaxlqr.core.decisions import has_records
from jaxlqr.core.noise import Source
from jaxlqr.core.outline import outline
from jaxlqr.core.setting import Case, Outline
from jaxlqr.core.timeline import Timeline, whole_numbers
from jaxlqr.learners.base import Learner
from jaxlqr.learners.fleet import FleetLearner, Member
from jaxlqr.learners.protocols import has_own_pace
from jaxlqr.model.fleet import Fleet
from jaxlqr.model.plant import Plant, SolvedPlant, solved
from jaxlqr.results.fields import Fields, fields_of
from jaxlqr.runner.options import Options

Point = tuple[Any, Any]  # a Plant and a Learner, or a Fleet and a FleetLearner
_SMALL_LEARNER = 1024  # numbers


def refuse_traced(*given: Any) -> None:
    if is_traced(given):
        raise ValueError(
            "This function works on the host and returns NumPy data, so it cannot run under jit, vmap or grad. "
            "Use jaxlqr.rollout there, which is one run as a pure JAX function."
        )


def check_on_host(plant: Plant, learner: Learner, epochs: int) -> None:
    refuse_traced(plant, learner)
    check_point(plant, learner, epochs)


def checked_point(plant: Any, learner: Any, epochs: int, options: Options) -> Point:
    if not isinstance(plant, list | tuple):
        check_on_host(plant, learner, epochs)
        check_method(plant, learner, options.method)
        return plant, learner
    refuse_traced(list(plant), learner)
    check_fleet(plants := Fleet.of(plant), learner, epochs, options.method)
    if options.trajectory:
        raise ValueError("A fleet keeps no trajectories.")
    return plants, learner


def plants_in(point: Point) -> int:
    """Of a fleet; 0 for a single plant."""
    return len(point[0]) if isinstance(point[0], Fleet) else 0


def count_seeds(seeds: Any) -> int:
    """Without listing them, so that an absurd count is refused before it fills the memory."""
    if isinstance(seeds, jax.Array) and (
        seeds.dtype == np.uint32 or jax.dtypes.issubdtype(seeds.dtype, jax.dtypes.prng_key)
    ):
        raise ValueError("seeds looks like a JAX random key. Pass a count, or seed numbers such as range(1000, 2000).")
    return _checks.length(seeds) if isinstance(seeds, range) or np.ndim(seeds) else _checks.integer("seeds", seeds)


def list_seeds(seeds: Any) -> np.ndarray:
    if not isinstance(seeds, range) and np.ndim(seeds) == 0:
        return np.arange(_checks.integer("seeds", seeds))
    numbers = whole_numbers("seeds", seeds, 0, 2**63 - 1)
    if not numbers.size or len(np.unique(numbers)) < len(numbers):
        raise ValueError("seeds must list at least one seed, and none twice: a repeated run is no new sample.")
    return numbers


def shape_of(point: Point) -> Hashable:
    """Points with equal shapes can share a batch."""
    plant, learner = point
    leaves, structure = jax.tree.flatten(learner)
    return plant.noise, structure, tuple((np.shape(a), np.asarray(a).dtype.kind == "b") for a in leaves)


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda a: a[rows], tree)


def outline_of(learner: Learner | FleetLearner, epochs: int) -> Outline:
    with enable_x64():
        return outline(stamped(jax.tree.map(np.asarray, learner)), epochs)


def record_shapes(learner: Any, epochs: int) -> tuple[tuple[str, tuple[int, ...]], ...]:
    """Only a learner that has records is traced for this."""
    return outline_of(learner, epochs).records if has_records(learner) or has_own_pace(learner) else ()


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """Runs to do. The plants and the learners have a first axis over the points if they are each point's own."""

    plants: SolvedPlant
    learners: Any
    own_plants: bool
    own_learners: bool
    noise: str
    outline: Outline
    timeline: Timeline
    point: np.ndarray  # of each run
    seeds: np.ndarray  # of each run

    @classmethod
    def of(cls, points: Sequence[Point], timeline: Timeline, point: np.ndarray, seeds: np.ndarray) -> Self:
        if plants_in(points[0]):
            plants, learners = stack([(stack([solved(each) for each in plant]), learner) for plant, learner in points])
            shapes = outline_of(points[0][1], timeline.epochs)
            return cls(plants, stamped(learners), True, True, points[0][0].noise, shapes, timeline, point, seeds)
        plants, learners = stack([(solved(plant), learner) for plant, learner in points])
        # A small learner is copied for each run even if it is the only one: `simulate` then shares a sweep's program.
        own_learners = len(points) > 1 or sum(a.size for a in jax.tree.leaves(learners)) <= _SMALL_LEARNER
        own_plants = any((a != a[:1]).any() for a in plants)
        plants, learners = plants if own_plants else take(plants, 0), learners if own_learners else take(learners, 0)
        learners = stamped(learners)
        with enable_x64():
            shapes = outline(take(learners, 0) if own_learners else learners, timeline.epochs)
        return cls(plants, learners, own_plants, own_learners, points[0][0].noise, shapes, timeline, point, seeds)

    def with_runs(self, point: np.ndarray, seeds: np.ndarray) -> "Batch":
        """Other runs, and only the points that they need."""
        needed, index = np.unique(point, return_inverse=True)
        plants, learners = self._of_points(needed)
        return dataclasses.replace(self, plants=plants, learners=learners, point=index, seeds=seeds)

    def case(self, runs: np.ndarray) -> Case:
        """Of these runs. What they all share has no axis for them. A fleet has a further one, over its plants."""
        (plants, learners), seeds = self._of_points(self.point[runs]), self.seeds[runs]
        if not self.outline.plants:
            return Case(plants, learners, Source(noise.keys(seeds)))
        seeds = noise.derived_seeds(seeds[:, None], np.arange(self.outline.plants))
        return Case(plants, Member(learners), Source(noise.keys(seeds)), learners)

    def _of_points(self, points: np.ndarray) -> tuple[SolvedPlant, Any]:
        plants = take(self.plants, points) if self.own_plants else self.plants
        return plants, take(self.learners, points) if self.own_learners else self.learners

    @property
    def sizes(self) -> tuple[int, int]:
        """dx and du."""
        return self.plants.B.shape[-2:]

    def fields(self, trajectory: bool) -> Fields:
        return fields_of(self.timeline, *self.sizes, self.outline.records, trajectory, self.outline.plants)
