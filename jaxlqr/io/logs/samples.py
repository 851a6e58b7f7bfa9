"""A log's rows as numbers, whatever their format was, and the unwrapping of its angles."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlqr import _checks
from jaxlqr.io.logs.clocks import TimeColumn
from jaxlqr.io.logs.columns import Pick, Wanted, find_column, finding_columns

GLANCE = 1000  # rows that show what kind of column one is
_TURNS = {"rad": 2 * math.pi, "deg": 360.0}


class Samples(NamedTuple):
    """One row for each sample, with NaN where a value is missing."""

    states: np.ndarray
    inputs: np.ndarray
    names: list[str]  # of the states, and then of the inputs
    clock: TimeColumn | None
    place: np.ndarray  # the line or row, for messages
    unit: str  # "line" or "row"
    interrupted: np.ndarray = np.zeros(0, int)  # the rows before which a blank or comment row comes
    restarted: np.ndarray = np.zeros(0, int)  # the rows before which the header comes again

    def whole_steps(self) -> np.ndarray:
        """For each row but the last, whether it has all its values, and the next row all its states."""
        measured = np.isfinite(self.states).all(1)
        return measured[:-1] & np.isfinite(self.inputs[:-1]).all(1) & measured[1:]


def checked_turns(unwrap: Any) -> dict[Pick, float]:
    if unwrap is not None and not isinstance(unwrap, Mapping):
        raise ValueError(
            f"unwrap must give each column's full turn, as in {{'angle': 'rad'}}, 'deg' or 4096, but is {unwrap!r}."
        )
    turns = {}
    for pick, turn in (unwrap or {}).items():
        name = f"The turn of {pick!r}"
        number = _TURNS[_checks.choice(name, turn, _TURNS)] if isinstance(turn, str) else turn
        turns[pick] = _checks.number(name, number, positive=True)
    return turns


def unwrapped(samples: Samples, turns: Mapping[Pick, float], wanted: Wanted, where: str) -> Samples:
    """Undo the wrapping of angles. Across a gap an angle is taken to have moved by under half a turn."""
    if not turns:
        return samples
    values, picks = np.hstack([samples.states, samples.inputs]), wanted.signals
    by_pick = {str(pick): i for i, pick in enumerate(picks)} if len(picks) == len(samples.names) else {}
    for pick, turn in turns.items():
        name = f"column {pick}" if str(pick).isdecimal() else str(pick)  # a place in the file, not among the signals
        with finding_columns(where, "unwrap takes a state or an input, and among those "):
            index = by_pick[str(pick)] if str(pick) in by_pick else find_column(name, samples.names)
        known = np.isfinite(values[:, index])
        values[known, index] = np.unwrap(values[known, index], period=turn)
    states, inputs = np.split(values, [samples.states.shape[1]], axis=1)
    return samples._replace(states=states, inputs=inputs)
