"""Finds a log's states, inputs and time among its column or variable names."""

import contextlib
import re
import types
import unicodedata
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxlqr import _checks

_LETTERS = {"states": "x", "outputs": "y", "inputs": "u"}  # of the columns that each option picks by default
_TIMES = ("t", "time", "times", "timestamp", "datetime", "timesec", "timems", "seconds", "elapsed", "elapsedtime")
_TIMES_WITH_UNITS = ("timeus", "timeusec", "timens", "timebootms")  # as flight controllers call them
_COUNTS = ("step", "steps", "timestep", "sample", "k", "index")
_CLOCKS = (*_TIMES, *_TIMES_WITH_UNITS, "zeit", "temps", "tiempo", *_COUNTS, "date")
Pick = str | int  # a name, or a place counted from 1


@contextlib.contextmanager
def finding_columns(where: str, words: str = "") -> Iterator[None]:
    """Turn an error in finding columns into a ValueError whose message begins with the file and these words."""
    try:
        yield
    except (LookupError, ValueError) as error:
        raise ValueError(f"{where}: {words}{error}") from None


def position(pick: Pick | None) -> int | None:
    """The place, counted from 1, that a pick may stand for; None for a name."""
    return pick if isinstance(pick, int) else int(pick) if pick and pick.strip().isdecimal() else None


class Wanted(NamedTuple):
    """The columns that the user picked, if any. `time` may be "none"."""

    states: Sequence[Pick] | None = None  # or outputs
    inputs: Sequence[Pick] | None = None
    time: Pick | None = None
    select: Mapping[Pick, Any] = types.MappingProxyType({})  # the value that a column has in the rows to keep
    option: str | None = None  # "states" or "outputs", once it is known which are meant

    @classmethod
    def of(cls, states: Any, outputs: Any, inputs: Any, time: Any, select: Any) -> "Wanted":
        def one(name: str, pick: Any) -> Pick:
            return pick if isinstance(pick, str) else _checks.integer(f"A column of {name}, if not a name,", pick)

        def several(name: str, picks: Any) -> list[Pick] | None:
            listed = [picks] if isinstance(picks, str) or not isinstance(picks, Iterable) else picks
            return None if picks is None else [one(name, pick) for pick in listed]

        if states is not None and outputs is not None:
            raise ValueError("states and outputs are two names for the measured columns. Give only one of them.")
        if select is not None and not isinstance(select, Mapping):
            raise ValueError(f"select must give a value for each column, as in {{'unit': 0}}, but is {select!r}.")
        values = {one("select", pick): value for pick, value in (select or {}).items()}
        clock = None if time is None else one("time", time)
        option, measured = ("states", states) if outputs is None else ("outputs", outputs)
        picks = several(option, measured)
        return cls(picks, several("inputs", inputs), clock, values, None if picks is None else option)

    def settled(self, names: Sequence[str]) -> "Wanted":
        """Decide by these names whether states or outputs are meant. If neither was picked, states go first."""
        present = (option for option in ("states", "outputs") if any(_is_default(name, option) for name in names))
        return self._replace(option=self.option or next(present, None))

    @property
    def no_time(self) -> bool:
        return isinstance(self.time, str) and self.time.lower() == "none"

    def may_mean(self, name: str) -> bool:
        """Whether the variable or field of this name might be needed."""
        picks = [*self.signals, *self.select, *([] if self.time is None else [self.time])]
        if any(position(pick) is not None for pick in picks):
            return True
        last_names = (re.sub(r"\(.*?\)|\{.*?\}", "", str(pick)).rpartition(".")[2] for pick in picks)
        if {bare(name), _squeezed(name)} & {_squeezed(str(each)) for each in (*picks, *last_names)}:
            return True
        options = ((self.option or "states", self.states), ("inputs", self.inputs))
        is_default = any(_is_default(name, option) for option, given in options if not given)
        return is_default or (self.time is None and (is_clock_name(name) or speaks_of_time(name)))

    @property
    def signals(self) -> list[Pick]:
        return [*(self.states or ()), *(self.inputs or ())]


class Columns(NamedTuple):
    """The columns that were found, by their places from 0."""

    states: list[int]
    inputs: list[int]
    time: int | None

    def others(self, count: int) -> list[int]:
        return sorted(set(range(count)) - {*self.states, *self.inputs, self.time})


def folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _squeezed(name: str) -> str:
    return re.sub(r"[\s_.\-\[\](){}]", "", folded(name).lstrip("%"))


def bare(name: str) -> str:
    """A name without case, separators or a unit: "X_1 [m/s]" is "x1"."""
    return _squeezed(re.sub(r"\s*[\[(](?!\d+[\])])[^\])]*[\])]$", "", folded(name)))


def _is_default(name: str, option: str) -> bool:
    """Whether a name is like x1, x, state or states."""
    return bool(re.match(rf"{_LETTERS[option]}(\d|$)|{option}?$", bare(name)))


def is_clock_name(name: str) -> bool:
    return bare(name) in _CLOCKS


def speaks_of_time(name: str) -> bool:
    return bool(re.search("time|stamp|clock|^tout$", folded(name)))


def counts_rows(name: str) -> bool:
    return not name or bare(name.rpartition(".")[2]) in _COUNTS


def _named(name: str, names: Sequence[str], noun: str) -> int:
    """The column of this name, by the closest match. The request may lack a column's unit, but not the reverse."""
    for ours, theirs in ((str.strip, str.strip), (folded, folded), (_squeezed, _squeezed), (_squeezed, bare)):
        hits = [i for i, candidate in enumerate(names) if theirs(candidate) == ours(name)]
        if len(hits) > 1:
            alike = " and ".join(repr(names[i]) for i in hits[:4])
            raise ValueError(f"{len(hits)} {noun}s are called {name!r}: {alike}. Name one in full, or by its number.")
        if hits:
            return hits[0]
    hint = "" if "".join([name, *names]).isascii() else " If the names look garbled, pass --encoding."
    raise LookupError(f"no {noun} is called {name!r}. {_checks.suggestion(name, names)}{hint}")


def find_column(pick: Pick, names: Sequence[str], noun: str = "column", by_name: bool = True) -> int:
    if (place := position(pick)) is None or (by_name and pick in names):
        return _named(str(pick), names, noun)
    if not 1 <= place <= len(names):
        raise LookupError(f"it has no {noun} {place}: they are counted from 1 to {len(names)}.")
    return place - 1


def _numbered(option: str | None, names: Sequence[str], noun: str) -> list[int]:
    """The columns that this option picks by default, such as x1, x2, ... for the states."""
    if option is None:
        among = list(names)[:12]
        raise LookupError(
            f"no {noun}s x1, x2, ... or y1, y2, ... among {among}. "
            "Name them with outputs= or states=, or with --outputs or --states."
        )
    letter, short = _LETTERS[option], [bare(name) for name in names]
    found = sorted((int(m[1]), i) for i, name in enumerate(short) if (m := re.fullmatch(letter + r"(\d{1,6})", name)))
    if not found:
        whole = [i for i, name in enumerate(short) if name in (letter, option[:-1], option)]
        if len(whole) == 1:
            return whole
        raise LookupError(f"no {noun}s {letter}1, {letter}2, ... among {list(names)[:12]}. Name them with --{option}.")
    numbers = [number for number, _ in found]
    first = min(numbers[0], 1)
    if numbers != list(range(first, first + len(numbers))):
        raise ValueError(f"the {noun}s {', '.join(names[i] for _, i in found)} skip or repeat a number.")
    # Dropping "x3_cart" because it does not follow the convention would silently fit another system.
    taken = {i for _, i in found}
    for i, name in enumerate(short):
        if i not in taken and re.match(rf"{letter}{numbers[-1] + 1}(?!\d)", name):
            raise ValueError(f"{names[i]!r} may continue {names[found[-1][1]]!r}. Name the {noun}s with --{option}.")
    return [i for _, i in found]


def find_columns(names: Sequence[str], wanted: Wanted, noun: str = "column") -> Columns:
    """Find the wanted columns. It raises LookupError if the names lack one, and ValueError if they are ambiguous.

    Numbers given as text are names if the columns have all those names, and are places otherwise.
    """
    by_name = all(pick in names for pick in wanted.signals if position(pick) is not None)
    states, inputs = (
        [find_column(pick, names, noun, by_name) for pick in given] if given else _numbered(option, names, noun)
        for option, given in ((wanted.settled(names).option, wanted.states), ("inputs", wanted.inputs))
    )
    if len({*states, *inputs}) < len(states) + len(inputs):
        raise ValueError(f"a {noun} is picked twice.")
    if wanted.time is not None:
        return Columns(states, inputs, None if wanted.no_time else find_column(wanted.time, names, noun, by_name))
    rest = {bare(name): i for i, name in enumerate(names) if i not in states + inputs}
    return Columns(states, inputs, next((rest[name] for name in _CLOCKS if name in rest), None))
