"""A log's rows as numbers, whatever the format that they came in."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from jaxlqr.io.logs.clocks import TimeColumn

GLANCE = 1000  # rows that show what kind of column one is
MOST_ROWS = 2**25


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
    def unbroken(
        cls,
        states: np.ndarray,
        inputs: np.ndarray,
        names: list[str],
        clock: TimeColumn | None,
        others: Callable[[], Iterable[tuple[str, Any]]],
        kept: np.ndarray | None = None,
    ) -> "Samples":
        """Samples with no blank, comment or header between rows.

        `kept` says which of the file's rows these are, if not all.
        """
        never, rows = np.zeros(len(states), bool), np.arange(len(states)) if kept is None else np.flatnonzero(kept)
        return cls(states, inputs, names, clock, others, rows + 1, never, never, "row")


def check_rows(count: int, where: str) -> None:
    if count > MOST_ROWS:
        raise ValueError(f"{where} has {count:,} rows, and the limit is {MOST_ROWS:,}.")
