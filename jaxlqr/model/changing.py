"""A plant that is replaced by others at given steps."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any, Self

import jax
import numpy as np
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._display import Described, Rows
from jaxlqr._pytree import Node
from jaxlqr._tracing import is_traced
from jaxlqr.compiling.stamps import one_call
from jaxlqr.model.disturbed import DisturbedPlant
from jaxlqr.model.nonlinear import NonlinearPlant, linearise_together
from jaxlqr.model.on_history import OnHistory
from jaxlqr.model.output_plant import OutputPlant
from jaxlqr.model.plant import Plant, solve_together

Fixed = Plant | NonlinearPlant | DisturbedPlant | OutputPlant | OnHistory  # the kinds that do not change
MOST_PLANTS = 2**14
_BLOCK = 2**12  # entries of A, over all the plants of a drift that are solved together


class ChangingPlant(Node, Described):
    """A payload that is dropped, a fault, or a drift: plants[i + 1] takes over after times[i] steps.

    The state carries on, and the learner is not told. Regret and excess cost are against the plant of the moment.

    Args:
        plants: of one kind and size, with the same Q and R. Nonlinear ones must share their function, and may differ
            in its `params`. The run starts at the first one's `x0`, and K0 need stabilise only that one.
        times: one fewer than the plants. They need not be the ends of epochs.

    Example:
        >>> fault = jl.ChangingPlant([jl.Plant(0.9, 1), jl.Plant(0.9, 0.5)], [1000])
        >>> fault.at(999).B.item(), fault.at(1000).B.item()
        (1.0, 0.5)
    """

    plants: tuple[Any, ...]
    times: tuple[int, ...]

    def __init__(self, plants: Sequence[Fixed], times: ArrayLike) -> None:
        if not isinstance(plants, list | tuple) or not 1 <= len(plants) <= MOST_PLANTS:
            raise ValueError(f"plants must be a list of 1 to {MOST_PLANTS:,} of jaxlqr.Plant.")
        _checks.concrete("times", times)
        steps = _checks.array("times", times).ravel()
        if len(steps) != len(plants) - 1:
            raise ValueError(f"{len(plants)} plants need {len(plants) - 1} times, but times has {len(steps)}.")
        if (steps % 1).any() or (np.diff(steps, prepend=0) <= 0).any() or (steps > 2**53).any():
            raise ValueError("times must be whole numbers of steps, from 1 on, that increase strictly.")
        for i, plant in enumerate(plants):
            _check_follows(plants[0], plant, f"plants[{i}]")
        vars(self).update(plants=tuple(plants), times=tuple(map(int, steps)))

    @classmethod
    def drift(cls, first: Fixed, last: Fixed, steps: int, *, start: int = 0, pieces: int = 100) -> Self:
        """Move from one plant to another along a straight line, in many small switches.

        Args:
            first, last: the plants at both ends. Their matrices, or their `params`, are interpolated.
            steps: how long that takes.
            start: the steps for which the first plant stays as it is.
            pieces: the number of switches; at most one for each step.

        Returns:
            The `ChangingPlant`.

        Example:
            >>> wear = jl.ChangingPlant.drift(jl.Plant(0.9, 1), jl.Plant(0.9, 0.5), 1000, pieces=4)
            >>> wear.times, wear.at(500).B.item()
            ((250, 500, 750, 1000), 0.75)
        """
        steps, start = _checks.integer("steps", steps), _checks.integer("start", start, 0)
        pieces = min(_checks.integer("pieces", pieces, 1, MOST_PLANTS - 1), steps)
        _check_follows(first, first, "first")
        _check_follows(first, last, "last")
        with one_call():
            plants = [first, *_plants_between(first, last, pieces), last]
        return cls(plants, [start + i * steps // pieces for i in range(1, pieces + 1)])

    def at(self, time: int) -> Fixed:
        """Look up the plant of the moment.

        Args:
            time: the steps that have been taken.

        Returns:
            The plant that takes the next step.

        Example:
            >>> jl.ChangingPlant([jl.Plant(0.9, 1), jl.Plant(0.9, 0.5)], [1000]).at(2000).B.item()
            0.5
        """
        return self.plants[np.searchsorted(self.times, _checks.integer("time", time, 0), "right")]

    def delayed(self, steps: int) -> Self:
        """Make the input act some steps late, as `Plant.delayed` does.

        Args:
            steps: the delay.

        Returns:
            A `ChangingPlant` of the delayed plants. An input acts through the plant of the step at which it arrives.

        Example:
            >>> jl.ChangingPlant([jl.Plant(0.9, 1), jl.Plant(0.9, 2)], [100]).delayed(1).at(100).A.tolist()
            [[0.9, 2.0], [0.0, 0.0]]
        """
        with one_call():
            return type(self)([plant.delayed(steps) for plant in self.plants], self.times)

    dx = property(lambda self: self.plants[0].dx)
    du = property(lambda self: self.plants[0].du)
    noise = property(lambda self: self.plants[0].noise)

    def _static(self) -> tuple[str, ...]:
        return ("times",)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError("A ChangingPlant cannot be changed. Build another.")

    @one_call()
    def _describe(self) -> tuple[str, Rows]:
        starts = zip((0, *self.times), self.plants, strict=True)
        rows = [(f"after {time} steps", f"optimal_cost {plant.optimal_cost:.6g}") for time, plant in starts]
        shown = rows if len(rows) <= 8 else [*rows[:4], ("...", ""), *rows[-3:]]
        return f"ChangingPlant: {len(rows)} plants with dx = {self.dx}, du = {self.du}", shown


def _check_follows(first: Any, plant: Any, name: str) -> None:
    if not isinstance(plant, Fixed):
        raise ValueError(
            f"{name} must be a Plant, OutputPlant, NonlinearPlant or DisturbedPlant, but is of type "
            f"{type(plant).__name__}."
            " For a signal, drive the ChangingPlant as a whole."
        )
    own, theirs = ((type(each).__name__, each.dx, each.du, each.noise) for each in (plant, first))
    if own != theirs:
        raise ValueError(f"The plants must agree in (kind, dx, du, noise), but {name} has {own}, not {theirs}.")
    if isinstance(plant, OutputPlant) and plant.dy != first.dy:
        raise ValueError(f"The plants must have the same outputs, but {name} has {plant.dy}, not {first.dy}.")
    shapes = [(kind, *map(np.shape, leaves)) for leaves, kind in map(jax.tree.flatten, (first, plant))]
    if shapes[0] != shapes[1]:
        raise ValueError(
            f"{name} has another function, other shapes of params, or alone has sensor noise. Make it from the first "
            "plant, with replace(params=...)."
        )
    costs = (first.Q, first.R), (plant.Q, plant.R)
    if not is_traced(costs) and not all(map(np.array_equal, *costs)):
        raise ValueError(f"{name} has another Q or R. The learner is told the cost once, so that cannot change.")


def _plants_between(first: Any, last: Any, pieces: int) -> Iterator[Any]:
    """The plants at 1 / pieces of the way from `first` to `last`, at 2 / pieces, and so on, without the two ends.

    There may be thousands, so they are checked and solved in blocks.
    """
    (starts, kind), ends, size = jax.tree.flatten(first), jax.tree.leaves(last), max(1, _BLOCK // first.dx**2)
    stays = [not is_traced(a, b) and np.array_equal(a, b) for a, b in zip(starts, ends, strict=True)]

    def unchecked(share: float) -> Any:
        each = zip(starts, ends, stays, strict=True)
        mixed = (a if same else _checks.frozen((1 - share) * a + share * b) for a, b, same in each)
        return jax.tree.unflatten(kind, mixed)

    for begun in range(1, pieces, size):
        shares = [i / pieces for i in range(begun, min(begun + size, pieces))]
        block = list(map(unchecked, shares))
        solved = not is_traced(first, last) and _solve_block(block)
        for share, plant in zip(shares, block, strict=True):
            try:
                yield _with_force_checked(plant) if solved else plant.replace()
            except ValueError as error:
                raise ValueError(f"At {share:.0%} of the drift: {error}") from None


def _solve_block(plants: Sequence[Any]) -> bool:
    """Solve unchecked plants together. False if they must be built and checked one by one."""
    if isinstance(plants[0], OutputPlant):
        return False
    if isinstance(plants[0], NonlinearPlant):
        return linearise_together(plants)
    return solve_together([each.plant if isinstance(each, DisturbedPlant) else each for each in plants])


def _with_force_checked(plant: Any) -> Any:
    """A mixture of valid covariances and limits is valid, so once the plant is solved only a force can be at fault."""
    return DisturbedPlant(plant.plant, plant.force, plant.params) if isinstance(plant, DisturbedPlant) else plant
