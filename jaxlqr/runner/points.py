"""Checks what a user asks to run: a point, which is a plant and its learner, and the seeds."""

import contextlib
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np

from jaxlqr import _checks
from jaxlqr._compat import refuse_after_fork, without_set_mesh
from jaxlqr._tracing import is_traced
from jaxlqr.compiling.stamps import one_call
from jaxlqr.core.checks import check_fleet, check_method, paired
from jaxlqr.learners.base import Learner
from jaxlqr.learners.stepwise import StepLearner
from jaxlqr.learners.traits import features_of
from jaxlqr.model.driven import signals_of
from jaxlqr.model.kinds import AnyPlant, Fleet, is_nonlinear, shape_of_plant
from jaxlqr.runner.options import Options

Point = tuple[Any, Any]  # a Plant and a Learner, or a Fleet and a FleetLearner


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


def check_options(plant: AnyPlant, learner: Learner, options: Options) -> None:
    check_method(plant, learner, options.method)
    walks = is_nonlinear(plant) or signals_of(plant) or features_of(learner) or isinstance(learner, StepLearner)
    if options.dtype != "float64" and walks:
        raise ValueError(
            "A nonlinear plant, a DrivenPlant, a learner with features or a StepLearner steps in float64 only."
        )


def checked_point(plant: Any, learner: Any, epochs: int, options: Options) -> Point:
    if not isinstance(plant, list | tuple):
        plant, learner = paired_on_host(plant, learner, epochs)
        check_options(plant, learner, options)
        return plant, learner
    refuse_traced(list(plant), learner)
    check_fleet(plants := Fleet.of(plant), learner, epochs, options.method)
    if options.trajectory:
        raise ValueError("A fleet keeps no trajectories.")
    return plants, learner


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
