"""Finds a log's states, inputs and time among its column or variable names."""

import re
import unicodedata
from collections.abc import Sequence
from typing import NamedTuple

from jaxlqr import _checks

_WHOLE = {"x": ("x", "state", "states"), "u": ("u", "input", "inputs")}
_CLOCKS = (
    *("t", "time", "times", "timestamp", "datetime", "timesec", "timems", "seconds", "elapsed", "elapsedtime"),
    *("zeit", "temps", "tiempo", "step", "steps", "timestep", "sample", "k", "index", "date"),
)


class Wanted(NamedTuple):
    """The names that the user gave, if any. `time` may be "none"."""

    states: Sequence[str] | None = None
    inputs: Sequence[str] | None = None
    time: str | None = None


class Columns(NamedTuple):
    states: list[int]
    inputs: list[int]
    time: int | None


def _folded(name: str) -> str:
    return unicodedata.normalize("NFKC", name).strip().casefold()


def _bare(name: str) -> str:
    """Without case, separators or a unit: "X_1 [m/s]" is "x1"."""
    name = re.sub(r"\s*[\[(](?!\d+[\])])[^\])]*[\])]$", "", _folded(name))
    return re.sub(r"[\s_.\-\[\](){}]", "", name)


def _named(name: str, names: Sequence[str]) -> int:
    for simplify in (str.strip, _folded, _bare):
        hits = [i for i, candidate in enumerate(names) if simplify(candidate) == simplify(name)]
        if len(hits) > 1:
            raise ValueError(f"{len(hits)} columns are called {name!r}. Rename all but one.")
        if hits:
            return hits[0]
    hint = "" if "".join([name, *names]).isascii() else " If the names look garbled, pass --encoding."
    raise LookupError(f"no column is called {name!r}. {_checks.suggestion(name, names)}{hint}")


def _numbered(letter: str, names: Sequence[str]) -> list[int]:
    bare = [_bare(name) for name in names]
    found = sorted((int(m[1]), i) for i, name in enumerate(bare) if (m := re.fullmatch(letter + r"(\d{1,6})", name)))
    if not found:
        whole = [i for i, name in enumerate(bare) if name in _WHOLE[letter]]
        if len(whole) == 1:
            return whole
        kind = _WHOLE[letter][-1]
        raise LookupError(f"no columns {letter}1, {letter}2, ... among {list(names)[:12]}. Name them with --{kind}.")
    numbers = [number for number, _ in found]
    first = min(numbers[0], 1)
    if numbers != list(range(first, first + len(numbers))):
        raise ValueError(f"the columns {', '.join(names[i] for _, i in found)} skip or repeat a number.")
    # Dropping "x3_cart" because it does not follow the convention would silently fit another system.
    taken = {i for _, i in found}
    for i, name in enumerate(bare):
        if i not in taken and re.match(rf"{letter}{numbers[-1] + 1}(?!\d)", name):
            raise ValueError(
                f"{names[i]!r} may continue {names[found[-1][1]]!r}. Name the columns with --{_WHOLE[letter][-1]}."
            )
    return [i for _, i in found]


def find_columns(names: Sequence[str], wanted: Wanted) -> Columns:
    """LookupError if the names lack something, and ValueError if they are ambiguous."""
    states, inputs = (
        [_named(name, names) for name in given] if given else _numbered(letter, names)
        for letter, given in (("x", wanted.states), ("u", wanted.inputs))
    )
    if len({*states, *inputs}) < len(states) + len(inputs):
        raise ValueError("a column is picked twice.")
    if wanted.time is not None:
        return Columns(states, inputs, None if wanted.time.lower() == "none" else _named(wanted.time, names))
    rest = {_bare(name): i for i, name in enumerate(names) if i not in states + inputs}
    return Columns(states, inputs, next((rest[name] for name in _CLOCKS if name in rest), None))
