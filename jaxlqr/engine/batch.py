"""Points (a plant and a learner) of one shape, stacked so that their runs can share chunks."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any, Self

import jax
import numpy as np

from jaxlqr import _checks
from jaxlqr.engine.records import World, take
from jaxlqr.engine.timeline import Timeline, whole_numbers
from jaxlqr.learners.base import Learner
from jaxlqr.model.plant import Plant, check_stabilises

Point = tuple[Plant, Learner]


def _is_numeric(leaf: Any) -> bool:
    return isinstance(leaf, jax.Array) or np.asarray(leaf).dtype.kind in "biufc"


def check_learner(learner: Learner, epochs: int) -> None:
    _checks.instance("learner", learner, Learner)
    if not hasattr(learner, "gain_bound"):
        raise ValueError(f"{type(learner).__name__}.__init__ must call super().__init__(K0).")
    for name, value in learner._traced_and_fixed()[0].items():
        if not all(map(_is_numeric, jax.tree.leaves(value))):
            raise ValueError(
                f"{type(learner).__name__}.{name} holds something other than numbers and arrays, which JAX cannot "
                f"trace. Keep arrays in its place, or list {name!r} in the class's `static`."
            )
    learner.check(epochs)


def check_point(plant: Plant, learner: Learner, epochs: int) -> None:
    _checks.instance("plant", plant, Plant)
    check_learner(learner, epochs)
    check_stabilises(plant, learner.K0)


def count_seeds(seeds: Any) -> int:
    """Without listing them, so that an absurd count is refused before it fills the memory."""
    if isinstance(seeds, jax.Array) and (
        seeds.dtype == np.uint32 or jax.dtypes.issubdtype(seeds.dtype, jax.dtypes.prng_key)
    ):
        raise ValueError("seeds looks like a JAX random key. Pass a count, or seed numbers such as range(1000, 2000).")
    return len(seeds) if isinstance(seeds, range) or np.ndim(seeds) else _checks.integer("seeds", seeds)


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
    return jax.tree.map(lambda *leaves: np.stack(leaves, axis=-1), *trees)


@dataclasses.dataclass(frozen=True, eq=False)
class Batch:
    """Runs to do. `world` and `learner` have a last axis over the points, or of length 1."""

    world: World
    learner: Learner
    noise: str
    timeline: Timeline
    point: np.ndarray  # of each run
    seeds: np.ndarray  # of each run

    @classmethod
    def of(cls, points: Sequence[Point], timeline: Timeline, point: np.ndarray, seeds: np.ndarray) -> Self:
        plants = {id(plant): plant for plant, _ in points}
        worlds = {key: World.of(plant) for key, plant in plants.items()}
        world = stack([worlds[id(plant)] for plant, _ in points])
        if all((a == a[..., :1]).all() for a in world):
            world = World(*(a[..., :1] for a in world))
        return cls(world, stack([learner for _, learner in points]), points[0][0].noise, timeline, point, seeds)

    def with_runs(self, point: np.ndarray, seeds: np.ndarray) -> "Batch":
        """Other runs, and only the points that they need."""
        needed, index = np.unique(point, return_inverse=True)
        # Never just one: that would read as "shared by all runs", and compile another program.
        world, learner = take((self.world, self.learner), np.resize(needed, max(2, len(needed))))
        return Batch(world, learner, self.noise, self.timeline, index, seeds)

    @property
    def sizes(self) -> tuple[int, int]:
        """dx and du."""
        return self.world.B.shape[:2]
