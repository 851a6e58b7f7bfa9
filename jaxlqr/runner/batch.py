"""Points (a plant and a learner) of one shape, stacked so that their runs can share chunks."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxlqr.compiling.stamps import stamped
from jaxlqr.core.case import Case, LearnerShapes
from jaxlqr.core.learner_outside import StandIn
from jaxlqr.core.timeline import Timeline
from jaxlqr.core.tracing import cached_shapes, trace_of_learner, trace_of_trigger
from jaxlqr.learners.base import Learner
from jaxlqr.learners.fleets.base import Member
from jaxlqr.learners.stepwise import StepLearner
from jaxlqr.learners.traits import applied_features, early_update_shares, feature_count
from jaxlqr.loop import noise
from jaxlqr.loop.noise import NoiseSource
from jaxlqr.model.kinds import AnyArrays, arrays_of
from jaxlqr.results.fields import Fields, fields_of
from jaxlqr.runner.arguments import Point, plants_in
from jaxlqr.runner.code import UsersCode

_SMALL_LEARNER = 1024  # numbers
_COPIES = 4  # of a run's case, on the host and on the device
_SQUARES = 32  # matrices of the size of a run's sums


def stack(trees: Sequence[Any]) -> Any:
    return jax.tree.map(lambda *leaves: np.stack(leaves), *trees)


def take(tree: Any, rows: Any) -> Any:
    return jax.tree.map(lambda a: a[rows], tree)


def _stacked(learners: Sequence[Any]) -> tuple[Any, bool]:
    """Stack the learners, and say whether they have an axis over the points.

    A small learner has one even if it is alone, so that `simulate` shares a sweep's program.
    """
    stacked = stack(learners)
    own = len(learners) > 1 or sum(a.size for a in jax.tree.leaves(stacked)) <= _SMALL_LEARNER
    return stacked if own else take(stacked, 0), own


def _shared_if_equal(stacked: Any) -> tuple[Any, bool]:
    """Drop the axis over the points if all are equal along it, and say whether it was kept."""
    differs = any((a != a[:1]).any() for a in jax.tree.leaves(stacked))
    return stacked if differs else take(stacked, 0), differs


def _rows(stacked: tuple[Any, bool], rows: np.ndarray) -> tuple[Any, bool]:
    return (take(stacked[0], rows), True) if stacked[1] else stacked


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """Runs to do. The plants and the learners have a first axis over the points if they are each point's own."""

    plants: AnyArrays
    learners: Any
    own_plants: bool
    own_learners: bool
    noise: str
    shapes: LearnerShapes
    code: UsersCode
    timeline: Timeline
    point: np.ndarray  # of each run
    seeds: np.ndarray  # of each run
    total: int  # runs of the whole job that use the same programs
    _stand_ins: tuple[StandIn, bool] | None  # and whether they are each point's own; None for fleets
    features: tuple[Any, bool] = None, False  # the learners', and whether they are each point's own
    feature_count: int = 0

    @classmethod
    def of(cls, points: Sequence[Point], timeline: Timeline, point: np.ndarray, seeds: np.ndarray) -> Self:
        (plant, first), epochs = points[0], timeline.epochs
        trace, code = trace_of_learner(first, epochs), UsersCode(points[0], epochs)
        runs = plant.noise, cached_shapes(first, epochs), code, timeline, point, seeds, len(seeds)
        if plants_in(points[0]):
            plants, learners = stack(
                [(stack([arrays_of(each) for each in plant]), learner) for plant, learner in points]
            )
            return cls(plants, stamped(learners, trace), True, True, *runs, None)
        numbers = functools.cache(arrays_of)  # many points may share one plant
        plants, own_plants = _shared_if_equal(stack([numbers(plant) for plant, _ in points]))
        features = _shared_if_equal(stack([applied_features(learner) for _, learner in points]))
        learners, own = _stacked([learner for _, learner in points])
        stand_ins, each_has_one = _stacked([StandIn(learner) for _, learner in points])
        stand_ins = stamped(stand_ins, trace_of_trigger(first)), each_has_one
        return cls(plants, stamped(learners, trace), own_plants, own, *runs, stand_ins, features, feature_count(first))

    def with_runs(self, point: np.ndarray, seeds: np.ndarray, total: int) -> "Batch":
        """Other runs, and only the points that they need."""
        needed, index = np.unique(point, return_inverse=True)
        plants, learners = self._of_points(needed)
        stand_ins = self._stand_ins and _rows(self._stand_ins, needed)
        return dataclasses.replace(
            self,
            plants=plants,
            learners=learners,
            point=index,
            seeds=seeds,
            total=total,
            _stand_ins=stand_ins,
            features=_rows(self.features, needed),
        )

    def stand_ins(self, runs: np.ndarray) -> tuple[Learner, bool]:
        """The stand-ins for these runs' learners, and whether they have an axis for the runs."""
        assert self._stand_ins is not None
        return _rows(self._stand_ins, self.point[runs])

    def case(self, runs: np.ndarray) -> Case:
        """The case of these runs.

        What they all share has no axis for them. A fleet has a further one, over its plants.
        """
        (plants, learners), seeds = self._of_points(self.point[runs]), self.seeds[runs]
        if not self.shapes.plants:
            return Case(plants, learners, NoiseSource(noise.keys(seeds)), _rows(self.features, self.point[runs])[0])
        seeds = noise.derived_seeds(seeds[:, None], np.arange(self.shapes.plants))
        return Case(plants, Member(learners), NoiseSource(noise.keys(seeds)), fleet=learners)

    def _of_points(self, points: np.ndarray) -> tuple[AnyArrays, Any]:
        plants = take(self.plants, points) if self.own_plants else self.plants
        return plants, take(self.learners, points) if self.own_learners else self.learners

    @functools.cached_property
    def with_early_updates(self) -> Timeline:
        return self.timeline.with_early_updates(early_update_shares(self.learners))

    @property
    def is_linear(self) -> bool:
        """Whether the closed loops are."""
        return self.plants.first.is_linear and self.features[0] is None and not isinstance(self.learners, StepLearner)

    @property
    def sizes(self) -> tuple[int, int]:
        """dx and du. That dx counts any hidden states too."""
        return self.plants.first.linear.B.shape[-2:]

    @functools.cached_property
    def own_bytes(self) -> int:
        """What each run holds beyond a plain plant's matrices: its copy of its point, and its sums with features."""
        parts = (self.plants, self.own_plants), (self.learners, self.own_learners), self.features
        copies = sum(a.nbytes // len(a) for tree, own in parts if own for a in jax.tree.leaves(tree))
        return _COPIES * copies + _SQUARES * 8 * (sum(self.sizes) + self.feature_count) ** 2 * bool(self.feature_count)

    def fields(self, trajectory: bool) -> Fields:
        (dx, du), hidden = self.sizes, self.plants.first.linear.view.hidden
        return fields_of(self.timeline, dx - hidden, du, self.shapes.records, trajectory, self.shapes.plants)
