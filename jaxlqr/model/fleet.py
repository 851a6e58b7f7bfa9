"""Plants of one size that run side by side."""

from collections.abc import Iterable
from typing import Self

from jaxlqr import _checks
from jaxlqr.model.output_plant import OutputPlant
from jaxlqr.model.plant import Plant

MOST_PLANTS = 2**14
NO_OUTPUTS = "A fleet's learners pool models of a measured state, so it takes no OutputPlant. Use pretrain, with lags."


class Fleet(tuple[Plant, ...]):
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
