"""What the engine needs of any kind of plant."""

from typing import Any, NamedTuple

import jax
import numpy as np

from jaxlqr._tracing import namespace
from jaxlqr.model.changing import ChangingPlant, Fixed
from jaxlqr.model.functions import Applied
from jaxlqr.model.nonlinear import Nonlinearity
from jaxlqr.model.plant import Plant, SolvedPlant, solved

AnyPlant = Fixed | ChangingPlant
NEVER = 2**60  # a time that no run reaches


class Changes(NamedTuple):
    """The first axis runs over the plants that follow each other."""

    plants: SolvedPlant
    nonlinearities: Nonlinearity | None
    ends: Any  # the time at which each gives way


class PlantArrays(NamedTuple):
    """The arrays of a plant of any kind. The first two are those that it starts with."""

    plant: SolvedPlant  # linearised, if it is nonlinear
    nonlinearity: Nonlinearity | None = None
    changes: Changes | None = None


def check_plant(plant: Any) -> None:
    if not isinstance(plant, AnyPlant):
        raise ValueError(f"plant must be a jaxlqr.Plant, but is of type {type(plant).__name__}.")


def parts_of(plant: AnyPlant) -> tuple[Fixed, ...]:
    return plant.plants if isinstance(plant, ChangingPlant) else (plant,)


def switches_of(plant: AnyPlant) -> tuple[int, ...]:
    return plant.times if isinstance(plant, ChangingPlant) else ()


def linearised(plant: Fixed) -> Plant:
    return plant if isinstance(plant, Plant) else plant.linearised()


def first_linear(plant: AnyPlant) -> Plant:
    """The plant that a run starts on, linearised if need be."""
    return linearised(parts_of(plant)[0])


def is_nonlinear(plant: AnyPlant) -> bool:
    return not isinstance(parts_of(plant)[0], Plant)


def function_of(plant: Fixed) -> Applied | None:
    """The dynamics or the force, if the plant has any."""
    return None if isinstance(plant, Plant) else (own := plant._nonlinearity()).dynamics or own.force


def arrays_of(plant: AnyPlant) -> PlantArrays:
    if not isinstance(plant, ChangingPlant):
        return PlantArrays(solved(linearised(plant)), None if isinstance(plant, Plant) else plant._nonlinearity())
    each = [arrays_of(part)[:2] for part in plant.plants]
    plants, nonlinearities = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *each)
    return PlantArrays(each[0][0], each[0][1], Changes(plants, nonlinearities, np.array([*plant.times, NEVER])))


def shape_of_plant(plant: AnyPlant) -> Any:
    """Plants of one size whose shapes are equal too can share a compiled program."""
    first = parts_of(plant)[0]
    leaves, structure = jax.tree.flatten(None if isinstance(first, Plant) else first._nonlinearity())
    return isinstance(plant, ChangingPlant) and len(plant.plants), structure, tuple(map(np.shape, leaves))
