"""Checks what a user asks to run: a point, which is a plant and its learner; the seeds; and the options."""

import contextlib
import dataclasses
from collections.abc import Hashable, Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxlqr import _checks
from jaxlqr._compat import refuse_after_fork, without_set_mesh
from jaxlqr._tracing import is_traced
from jaxlqr.compiling.stamps import one_call
from jaxlqr.core.checks import METHODS, check_fleet, checked_run, paired
from jaxlqr.core.timeline import Timeline
from jaxlqr.learners.base import Learner
from jaxlqr.loop.noise import MAX_HORIZON
from jaxlqr.model.kinds import AnyPlant, Fleet, shape_of_plant

Point = tuple[Any, Any]  # a Plant and a Learner, or a Fleet and a FleetLearner


@dataclasses.dataclass(frozen=True)
class Options:
    """How to run, as opposed to what. See `simulate` for their meaning."""

    method: str = "step"
    dtype: Any = "float64"
    step_budget: int = 2**20
    chunk_size: int | None = None
    block_size: int | None = None
    devices: Sequence[jax.Device] | None = None
    trajectory: bool = False

    def __post_init__(self) -> None:
        _checks.choice("method", self.method, METHODS)
        object.__setattr__(self, "trajectory", _checks.flag("trajectory", self.trajectory))
        name = np.dtype(self.dtype).name if isinstance(self.dtype, type | np.dtype) else self.dtype
        object.__setattr__(self, "dtype", _checks.choice("dtype", name, ("float64", "float32")))
        for option, low, high in (("step_budget", 0, MAX_HORIZON), ("chunk_size", 1, 2**20), ("block_size", 2, 1024)):
            if getattr(self, option) is not None or option == "step_budget":
                object.__setattr__(self, option, _checks.integer(option, getattr(self, option), low, high))
        if self.block_size is not None and self.block_size % 2:
            raise ValueError(f"block_size must be even, since noise comes in pairs, but is {self.block_size}.")
        listed = isinstance(self.devices, Sequence) and all(isinstance(d, jax.Device) for d in self.devices)
        if self.devices is not None and not (listed and self.devices):
            raise ValueError("devices must be a list of JAX devices, such as jax.local_devices()[:1].")


@contextlib.contextmanager
def host_call() -> Iterator[None]:
    """Enclose a call of `simulate` or its like. That places its own work, so a mesh of the user's must not."""
    refuse_after_fork()
    with one_call(), without_set_mesh():
        yield


def refuse_traced(*given: Any) -> None:
    if is_traced(given):
        raise ValueError(
            "This function works on the host and returns NumPy data, so it cannot run under jit, vmap or grad. "
            "Use jaxlqr.rollout there, which is one run as a pure JAX function."
        )


def paired_on_host(plant: AnyPlant, learner: Learner, epochs: int) -> tuple[AnyPlant, Learner]:
    refuse_traced(plant, learner)
    return paired(plant, learner, epochs)


def checked_point(plant: Any, learner: Any, timeline: Timeline, options: Options) -> Point:
    """A plant or a list of them, and the learner, as the rules take them."""
    if not isinstance(plant, list | tuple):
        return checked_single(plant, learner, timeline, options)
    refuse_traced(list(plant), learner)
    check_fleet(plants := Fleet.of(plant), learner, timeline.epochs, options.method)
    if options.trajectory:
        raise ValueError("A fleet keeps no trajectories.")
    return plants, learner


def checked_single(plant: AnyPlant, learner: Learner, timeline: Timeline, options: Options) -> Point:
    refuse_traced(plant, learner)
    return checked_run(plant, learner, timeline, options.method, options.dtype)


def plants_in(point: Point) -> int:
    """The number of plants in a fleet; 0 for a single plant."""
    return len(point[0]) if isinstance(point[0], Fleet) else 0


def count_seeds(seeds: Any) -> int:
    """Count the seeds without listing them, so that an absurd count is refused before it fills the memory."""
    if isinstance(seeds, jax.Array) and (
        seeds.dtype == np.uint32 or jax.dtypes.issubdtype(seeds.dtype, jax.dtypes.prng_key)
    ):
        raise ValueError("seeds looks like a JAX random key. Pass a count, or seed numbers such as range(1000, 2000).")
    return _checks.length(seeds) if isinstance(seeds, range) or np.ndim(seeds) else _checks.integer("seeds", seeds)


def list_seeds(seeds: Any) -> np.ndarray:
    if not isinstance(seeds, range) and np.ndim(seeds) == 0:
        return np.arange(_checks.integer("seeds", seeds))
    numbers = _checks.whole_numbers("seeds", seeds, 0, 2**63 - 1)
    if not numbers.size or len(np.unique(numbers)) < len(numbers):
        raise ValueError("seeds must list at least one seed, and none twice: a repeated run is no new sample.")
    return numbers


def shape_of(point: Point) -> Hashable:
    """Points with equal shapes can share a batch."""
    plant, learner = point
    leaves, structure = jax.tree.flatten(learner)
    shapes = tuple((np.shape(a), np.asarray(a).dtype.kind == "b") for a in leaves)
    return plant.noise, None if plants_in(point) else shape_of_plant(plant), structure, shapes
