"""What the engine needs of any kind of plant."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlqr._tracing import namespace
from jaxlqr.model.changing import ChangingPlant, Fixed
from jaxlqr.model.plant import Plant, SolvedPlant, solved
from jaxlqr.model.responses import Response

AnyPlant = Fixed | ChangingPlant
NEVER = 2**60  # a time that no run reaches


class PlantArrays(NamedTuple):
    """What a run needs of a plant that does not change."""

    linear: SolvedPlant  # its linearisation, if it is nonlinear
    response: Response = Response()

    @property
    def changes(self) -> bool:
        return False

    @property
    def first(self) -> "PlantArrays":
        return self

    @property
    def optimal_costs(self) -> Any:
        return self.linear.optimal_cost

    @property
    def is_linear(self) -> bool:
        return self.response.function is None

    def at(self, time: Any) -> tuple["PlantArrays", Any]:
        """The plant that takes the step from this time, and when it gives way."""
        return self, NEVER

    def with_linear(self, change: Callable[[SolvedPlant], SolvedPlant]) -> "PlantArrays":
        return self._replace(linear=change(self.linear))


class ChangingArrays(NamedTuple):
    """The same of one that does."""

    first: PlantArrays
    parts: PlantArrays  # with a first axis over the plants that follow each other
    ends: Any  # the time at which each gives way

    @property
    def changes(self) -> bool:
        return True

    @property
    def optimal_costs(self) -> Any:
        return self.parts.optimal_costs

    def at(self, time: Any) -> tuple[PlantArrays, Any]:
        index = jnp.searchsorted(self.ends, time, "right")
        return jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, 0, False), (self.parts, self.ends))

    def with_linear(self, change: Callable[[SolvedPlant], SolvedPlant]) -> "ChangingArrays":
        return ChangingArrays(self.first.with_linear(change), self.parts.with_linear(change), self.ends)


AnyArrays = PlantArrays | ChangingArrays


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


def response_of(plant: Fixed) -> Response:
    return Response() if isinstance(plant, Plant) else plant._response()


def arrays_of(plant: AnyPlant) -> AnyArrays:
    each = [PlantArrays(solved(linearised(part)), response_of(part)) for part in parts_of(plant)]
    if not isinstance(plant, ChangingPlant):
        return each[0]
    parts = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *each)
    return ChangingArrays(each[0], parts, np.array([*plant.times, NEVER]))


def shape_of_plant(plant: AnyPlant) -> Any:
    """Plants of one size whose shapes are equal too can share a compiled program."""
    leaves, structure = jax.tree.flatten(response_of(parts_of(plant)[0]))
    return isinstance(plant, ChangingPlant) and len(plant.plants), structure, tuple(map(np.shape, leaves))
