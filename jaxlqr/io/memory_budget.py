"""Decides what of a file is unpacked, from its rows, or its variables' names and sizes alone."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

from jaxlqr._archives import ARRAY_LIMIT, check_size

ARRAY_OVERHEAD = 1024  # bytes that each array counts for beyond its numbers, so that empty ones count too
_SPARE = 2**26  # bytes
_MOST_ROWS = 2**25


def check_rows(count: int, where: str) -> None:
    if count > _MOST_ROWS:
        raise ValueError(f"{where} has {count:,} rows, and the limit is {_MOST_ROWS:,}.")


class StoredVariable(NamedTuple):
    """A variable that is still in its file."""

    name: str
    size: int  # in bytes, once unpacked
    fields: frozenset[str] = frozenset()  # of the structs in it, however deep


class MemoryBudget:
    """Chooses which of a file's variables to read. Those with a wanted name may fill the limit.

    Others are read while they take little room beside those, since one may be a clock, or a name to suggest.
    """

    def __init__(self, is_wanted: Callable[[str], bool]) -> None:
        self.is_wanted = is_wanted
        self.wanted = self.spare = 0
        self.skipped: list[StoredVariable] = []

    def wants(self, variable: StoredVariable) -> bool:
        """Simulink keeps the names of its signals as data, so any of those may be wanted."""
        return any(name == "signals" or self.is_wanted(name) for name in (variable.name, *variable.fields))

    def admits(self, variable: StoredVariable) -> bool:
        if self.wants(variable):
            self.wanted += variable.size
            check_size(self.wanted)
        elif self.spare + variable.size <= min(_SPARE + 2 * self.wanted, ARRAY_LIMIT):
            self.spare += variable.size
        else:
            self.skipped.append(variable)
            return False
        return True

    def choose(self, variables: Iterable[StoredVariable]) -> list[str]:
        """The names of those to read."""
        ordered = sorted(variables, key=lambda variable: (not self.wants(variable), variable.size))
        return [variable.name for variable in ordered if self.admits(variable)]

    def skipped_names(self) -> list[str]:
        return [name for variable in self.skipped for name in (variable.name, *variable.fields)]

    def remark(self) -> str:
        """A sentence on the variables that were skipped, for a message that says what the file lacks."""
        if not self.skipped:
            return ""
        largest = max(self.skipped, key=lambda variable: variable.size)
        names = ", ".join(repr(variable.name) for variable in self.skipped[:8])
        return (
            f" Large variables that were not asked for were not read: {names}. Of those, {largest.name!r} holds "
            f"{largest.size / 2**20:,.0f} MiB, and the limit is {ARRAY_LIMIT >> 20:,} MiB."
        )
