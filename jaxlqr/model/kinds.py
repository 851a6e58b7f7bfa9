"""What the engine needs of any kind of plant, and of a fleet of them."""

import copy
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from jaxlqr import _checks
from jaxlqr._tracing import namespace
from jaxlqr.model.changing import ChangingPlant, Fixed
from jaxlqr.model.driven import DrivenPlant, signals_of, undriven
from jaxlqr.model.functions import TIME, Applied
from jaxlqr.model.history import History
from jaxlqr.model.on_history import OnHistory
from jaxlqr.model.output_plant import OutputPlant, on_history
from jaxlqr.model.plant import Plant, SolvedPlant, solved
from jaxlqr.model.responses import Response

AnyPlant = Fixed | ChangingPlant | DrivenPlant
Linear = Plant | OnHistory
NEVER = 2**60  # a time that no run reaches
MOST_PLANTS = 2**14  # in a fleet
NO_OUTPUTS = "A fleet's learners pool models of a measured state, so it takes no OutputPlant. Use pretrain, with lags."


class PlantArrays(NamedTuple):
    """What a run needs of a plant that does not change."""

    linear: SolvedPlant  # its linearisation, if it is nonlinear
    response: Response = Response()
    signals: tuple[Applied, ...] = ()  # functions of the time, which are added to the next state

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
        return self.response.function is None and not self.signals

    @property
    def modelled(self) -> SolvedPlant:
        return self.response.modelled(self.linear)

    @property
    def for_learner(self) -> "PlantArrays":
        """The plant without any function of the user's. A learner's update needs only `modelled`, which calls none."""
        return PlantArrays(self.linear, Response() if self.response.function else self.response)

    def at(self, time: Any) -> tuple["PlantArrays", Any]:
        """The plant that takes the step from this time, and when it gives way."""
        return self, NEVER

    def with_linear(self, change: Callable[[SolvedPlant], SolvedPlant]) -> "PlantArrays":
        return self._replace(linear=change(self.linear))


class ChangingArrays(NamedTuple):
    """What a run needs of a `ChangingPlant`."""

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
        part, end = jax.tree.map(lambda a: lax.dynamic_index_in_dim(a, index, 0, False), (self.parts, self.ends))
        return part._replace(signals=self.first.signals), end

    def with_linear(self, change: Callable[[SolvedPlant], SolvedPlant]) -> "ChangingArrays":
        return ChangingArrays(self.first.with_linear(change), self.parts.with_linear(change), self.ends)


AnyArrays = PlantArrays | ChangingArrays


class Fleet(tuple[Plant, ...]):
    """Plants of one size that run side by side."""

    dx = property(lambda self: self[0].dx)
    du = property(lambda self: self[0].du)
    noise = property(lambda self: self[0].noise)

    @classmethod
    def of(cls, plants: Iterable[Plant]) -> Self:
        if not isinstance(plants, list | tuple) or not 1 <= len(plants) <= MOST_PLANTS:
            raise ValueError(f"A fleet's plants must be a list of 1 to {MOST_PLANTS} of jaxlqr.Plant.")
        for i, plant in enumerate(fleet := cls(plants)):
            if isinstance(plant, OutputPlant):
                raise ValueError(NO_OUTPUTS)
            _checks.instance(f"plants[{i}]", plant, Plant)
            if (own := (plant.dx, plant.du, plant.noise)) != (first := (fleet.dx, fleet.du, fleet.noise)):
                raise ValueError(
                    f"A fleet's plants must agree in (dx, du, noise), but plants[{i}] has {own}, not {first}."
                )
        return fleet


def check_plant(plant: Any) -> None:
    if not isinstance(plant, AnyPlant):
        raise ValueError(f"plant must be a jaxlqr.Plant, but is of type {type(plant).__name__}.")


def parts_of(plant: AnyPlant) -> tuple[Fixed, ...]:
    """The plants that a run goes through in turn, without any signals."""
    return own.plants if isinstance(own := undriven(plant), ChangingPlant) else (own,)


def switches_of(plant: AnyPlant) -> tuple[int, ...]:
    """The times at which one of those plants gives way to the next."""
    return own.times if isinstance(own := undriven(plant), ChangingPlant) else ()


def has_outputs(plant: AnyPlant) -> bool:
    return isinstance(parts_of(plant)[0], OutputPlant | OnHistory)


def for_gain(plant: AnyPlant, shape: tuple[int, ...], name: str = "K0") -> AnyPlant:
    """The plant as the engine takes it. Any `OutputPlant` in it gets the history on which a gain of this shape acts."""
    if not isinstance(first := parts_of(plant)[0], OutputPlant):
        return plant
    lags = History.of_gain(name, shape, first.dy, first.du).lags
    if isinstance(plant, OutputPlant):
        return on_history(plant, lags)
    whole = copy.copy(plant)
    if isinstance(plant, DrivenPlant):
        vars(whole)["plant"] = for_gain(plant.plant, shape)
    else:
        vars(whole)["plants"] = tuple(for_gain(each, shape) for each in parts_of(plant))
    return whole


def linearised(plant: Any) -> Linear:
    return plant if isinstance(plant, Plant) else plant.linearised()


def first_linear(plant: AnyPlant) -> Linear:
    """The plant that a run starts on, linearised if need be."""
    return linearised(parts_of(plant)[0])


def first_modelled(plant: AnyPlant, shape: tuple[int, ...], name: str = "K0") -> Plant:
    """The plant that a run starts on, as a learner with a gain of this shape would model it."""
    linear = first_linear(for_gain(plant, shape, name))
    return linear if isinstance(linear, Plant) else linear.modelled


def is_nonlinear(plant: AnyPlant) -> bool:
    return not (isinstance(parts_of(plant)[0], Plant) or has_outputs(plant))


def solved_linear(plant: Linear) -> SolvedPlant:
    return solved(plant) if isinstance(plant, Plant) else plant.solved


def response_of(plant: Any) -> Response:
    return Response() if isinstance(plant, Plant) else plant._response()


def stamped_signals(plant: AnyPlant) -> tuple[Applied, ...]:
    return tuple(signal.as_now(TIME) for signal in signals_of(plant))


def arrays_of(plant: AnyPlant) -> AnyArrays:
    each = [PlantArrays(solved_linear(linearised(part)), response_of(part)) for part in parts_of(plant)]
    first = each[0]._replace(signals=stamped_signals(plant))
    if not isinstance(undriven(plant), ChangingPlant):
        return first
    parts = jax.tree.map(lambda *leaves: namespace(leaves).stack(leaves), *each)
    return ChangingArrays(first, parts, np.array([*switches_of(plant), NEVER]))


def shape_of_plant(plant: AnyPlant) -> Any:
    """What must be equal, besides dx and du, for two plants to share a compiled program."""
    leaves, structure = jax.tree.flatten((response_of(parts_of(plant)[0]), stamped_signals(plant)))
    return isinstance(undriven(plant), ChangingPlant) and len(parts_of(plant)), structure, tuple(map(np.shape, leaves))
