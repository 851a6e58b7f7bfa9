"""A log's rows as numbers, whatever their format; and the corrections of angles that wrap and inputs that act late."""

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlqr import _checks
from jaxlqr.io.logs.clocks import TimeColumn
from jaxlqr.io.logs.columns import Pick, Wanted, find_column, located

GLANCE = 1000  # rows that show what kind of column one is
_TURNS = {"rad": 2 * math.pi, "deg": 360.0}
_LONGEST_DELAY = 10**6


class Samples(NamedTuple):
    """One row for each sample, with NaN where a value is missing."""

    states: np.ndarray
    inputs: np.ndarray
    names: list[str]  # of the states, and then of the inputs
    clock: TimeColumn | None
    others: Callable[[], Iterable[tuple[str, Any]]]  # the name and the first rows of each other column
    place: np.ndarray  # the line or row, for messages
    interrupted: np.ndarray  # a blank or comment row comes before this one
    restarted: np.ndarray  # the header comes again before this one
    unit: str  # "line" or "row"

    def moved(self, states: np.ndarray, inputs: np.ndarray, clock: TimeColumn, rows: np.ndarray) -> "Samples":
        """Other samples of these signals, which stand near these rows."""
        return unbroken(states, inputs, self.names, clock, self.others, self.place[rows], self.unit)


def unbroken(states: Any, inputs: Any, names: list[str], clock: Any, others: Any, place: Any, unit: str) -> Samples:
    """Samples with no blank, comment or header between rows. Without `place` they are counted from 1."""
    never, place = np.zeros(len(states), bool), np.arange(1, len(states) + 1) if place is None else place
    return Samples(states, inputs, names, clock, others, place, never, never, unit)


def checked_turns(unwrap: Any) -> dict[Pick, float]:
    if unwrap is not None and not isinstance(unwrap, Mapping):
        raise ValueError(
            f"unwrap must give each column's full turn, as in {{'angle': 'rad'}}, 'deg' or 4096, but is {unwrap!r}."
        )

    def turn(name: str, value: Any) -> float:
        if isinstance(value, str):
            return _TURNS[_checks.choice(name, value, _TURNS)]
        return _checks.number(name, value, positive=True)

    return {pick: turn(f"The turn of {pick!r}", value) for pick, value in (unwrap or {}).items()}


def unwrapped(samples: Samples, turns: Mapping[Pick, float], wanted: Wanted, where: str) -> Samples:
    """Undo the wrapping of angles. Across a gap an angle is taken to have moved by under half a turn."""
    if not turns:
        return samples
    values, picks = np.hstack([samples.states, samples.inputs]), wanted.signals
    by_pick = {str(pick): i for i, pick in enumerate(picks)} if len(picks) == len(samples.names) else {}
    for pick, turn in turns.items():
        name = f"column {pick}" if str(pick).isdecimal() else str(pick)  # a place in the file, not among the signals
        with located(where, "unwrap takes a state or an input, and among those "):
            index = by_pick[str(pick)] if str(pick) in by_pick else find_column(name, samples.names)
        known = np.isfinite(values[:, index])
        values[known, index] = np.unwrap(values[known, index], period=turn)
    states, inputs = np.split(values, [samples.states.shape[1]], axis=1)
    return samples._replace(states=states, inputs=inputs)


def checked_delays(delay: Any) -> list[int]:
    listed = delay if np.ndim(delay) == 1 else [delay]
    return [_checks.integer("delay", rows, -_LONGEST_DELAY, _LONGEST_DELAY) for rows in listed]
