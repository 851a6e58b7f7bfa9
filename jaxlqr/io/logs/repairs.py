"""The options of `read_log` that correct a log's values: angles that wrap, and inputs that act late."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlqr import _checks
from jaxlqr.io.logs.columns import Pick, Wanted, find_column
from jaxlqr.io.logs.samples import Samples

_TURNS = {"rad": 2 * math.pi, "deg": 360.0}
_LONGEST_DELAY = 10**6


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
        try:
            index = by_pick[str(pick)] if str(pick) in by_pick else find_column(_name(pick), samples.names)
        except (LookupError, ValueError) as error:
            raise ValueError(f"{where}: unwrap takes a state or an input, and among those {error}") from None
        known = np.isfinite(values[:, index])
        values[known, index] = np.unwrap(values[known, index], period=turn)
    states, inputs = np.split(values, [samples.states.shape[1]], axis=1)
    return samples._replace(states=states, inputs=inputs)


def _name(pick: Pick) -> str:
    """A number is a place in the file, so it must not be taken for one among the signals."""
    return f"column {pick}" if str(pick).isdecimal() else str(pick)


def checked_delays(delay: Any) -> list[int]:
    listed = delay if np.ndim(delay) == 1 else [delay]
    return [_checks.integer("delay", rows, -_LONGEST_DELAY, _LONGEST_DELAY) for rows in listed]


def source_rows(samples: Samples, delays: list[int], where: str) -> np.ndarray:
    """For each row and input, the row whose input acts in it. That may lie outside the log."""
    rows, count = samples.inputs.shape
    if len(delays) not in (1, count):
        raise ValueError(f"{where}: delay has {len(delays)} entries, but there are {count} inputs.")
    return np.arange(rows)[:, None] - np.broadcast_to(delays, count)
