"""A log's rows as numbers, whatever the format that they came in."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxlqr.io.logs.clocks import TimeColumn

GLANCE = 1000  # rows that show what kind of column one is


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
    unit: str = "line"

    @classmethod
    def unbroken(cls, states: Any, inputs: Any, names: list[str], clock: Any, others: Any, place: Any) -> "Samples":
        """Samples with no blank, comment or header between rows. Without `place` they are counted from 1."""
        never, place = np.zeros(len(states), bool), np.arange(1, len(states) + 1) if place is None else place
        return cls(states, inputs, names, clock, others, place, never, never, "row")
