"""The plants on a straight line between two. There may be thousands, so they are checked and solved in blocks."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np

from jaxlqr import _checks
from jaxlqr._tracing import is_traced
from jaxlqr.model.disturbed import DisturbedPlant
from jaxlqr.model.nonlinear import NonlinearPlant, linearise_together
from jaxlqr.model.output_plant import OutputPlant
from jaxlqr.model.plant import solve_together

_BLOCK = 2**12  # entries of the A of all plants in a block


def plants_between(first: Any, last: Any, pieces: int) -> Iterator[Any]:
    """Those at 1 / pieces of the way, at 2 / pieces, and so on, without the two ends."""
    (starts, kind), ends, size = jax.tree.flatten(first), jax.tree.leaves(last), max(1, _BLOCK // first.dx**2)
    stays = [not is_traced(a, b) and np.array_equal(a, b) for a, b in zip(starts, ends, strict=True)]

    def unchecked(share: float) -> Any:
        each = zip(starts, ends, stays, strict=True)
        mixed = (a if same else _checks.frozen((1 - share) * a + share * b) for a, b, same in each)
        return jax.tree.unflatten(kind, mixed)

    for begun in range(1, pieces, size):
        shares = [i / pieces for i in range(begun, min(begun + size, pieces))]
        block = list(map(unchecked, shares))
        solved = not is_traced(first, last) and _solve(block)
        for share, plant in zip(shares, block, strict=True):
            try:
                yield _checked(plant) if solved else plant.replace()
            except ValueError as error:
                raise ValueError(f"At {share:.0%} of the drift: {error}") from None


def _solve(plants: Sequence[Any]) -> bool:
    if isinstance(plants[0], OutputPlant):
        return False
    if isinstance(plants[0], NonlinearPlant):
        return linearise_together(plants)
    return solve_together([each.plant if isinstance(each, DisturbedPlant) else each for each in plants])


def _checked(plant: Any) -> Any:
    """A mixture of valid covariances and limits is valid, so once the plant is solved only a force can be at fault."""
    return DisturbedPlant(plant.plant, plant.force, plant.params) if isinstance(plant, DisturbedPlant) else plant
