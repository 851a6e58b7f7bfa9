"""A log's samples from the variables of an NPY, NPZ or MAT file."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from jaxlqr._archives import check_size
from jaxlqr.io.arrays import Variable, by_name, read_variables
from jaxlqr.io.logs.clocks import TimeColumn, as_seconds, choose_clock
from jaxlqr.io.logs.columns import Pick, Wanted, find_columns, is_clock_name, position
from jaxlqr.io.logs.gaps import check_not_interleaved
from jaxlqr.io.logs.samples import GLANCE, Samples
from jaxlqr.io.logs.table import selected_rows
from jaxlqr.io.memory_budget import MemoryBudget

_ELEMENT = re.compile(r"\{(\d+)\}|\((\d+)\)")  # of a cell array or a struct array
_PART = re.compile(r"(.+)\(([^(),]+),([^()]+)\)")  # such as y(:, 1:2)


def read_experiments(path: Path, wanted: Wanted) -> dict[str, Samples]:
    """The file as one experiment; or, if that lacks the names, each element of its cell and struct arrays."""
    variables = read_variables(path, budget := MemoryBudget(wanted.may_mean))
    stems = [_ELEMENT.sub("", variable.path).rpartition(".")[2] for variable in variables]
    stems += budget.skipped_names()
    if (wanted := wanted.settled(stems)).option and any(map(wanted.may_mean, budget.skipped_names())):
        variables = read_variables(path, budget := MemoryBudget(wanted.may_mean))
    elements: dict[int, list[Variable]] = {}
    for variable in variables:
        short = _ELEMENT.sub("", variable.path, 1)
        elements.setdefault(_element_of(variable.path), []).append(variable._replace(path=short))
    shared, where = elements.pop(0, []), str(path)
    picked = {_element_of(str(pick)) for pick in wanted.signals} - {0}
    try:
        if picked:
            return {where: _samples(_beside(picked, variables, wanted), wanted)}
        try:
            return {where: _samples(shared, wanted)}
        except (LookupError, ValueError):
            if not elements:
                raise
        experiments = {}
        for number, own in sorted(elements.items()):
            where = f"{path}, experiment {number}"
            experiments[where] = _samples(shared + own, wanted)
        return experiments
    except (LookupError, ValueError) as error:
        raise ValueError(f"{where}: {error}{budget.remark() * isinstance(error, LookupError)}") from None


def _beside(picked: set[int], variables: list[Variable], wanted: Wanted) -> list[Variable]:
    """The variables without those of other experiments, whose clocks are not this one's.

    The other cells of an array that is picked from stay, since they may hold further signals and the clock.
    """
    numbers = {0, *picked, *(_element_of(str(pick)) for pick in (wanted.time, *wanted.select))}
    arrays = {_array_of(str(pick)) for pick in wanted.signals}

    def stays(path: str) -> bool:
        return _element_of(path) in numbers or (path.endswith("}") and _array_of(path) in arrays)

    return [variable for variable in variables if stays(variable.path)]


def _element_of(path: str) -> int:
    """A variable's number in the first cell or struct array of its path; 0 if there is none."""
    return int(match[1] or match[2]) if (match := _ELEMENT.search(path)) else 0


def _array_of(path: str) -> str:
    return _ELEMENT.split(path)[0].rpartition(".")[2]


def _series(variable: Variable) -> np.ndarray:
    """A matrix with a row for each sample. MATLAB users often keep time along the rows, so it is the longer axis."""
    a = variable.values
    if a.ndim not in (1, 2) or a.dtype.kind == "c" or not a.size:
        raise ValueError(f"{variable.path!r} must be a real vector or matrix; it is {a.dtype} of shape {a.shape}.")
    check_size(8 * a.size)
    a = (as_seconds(a) if a.dtype.kind in "Mm" else a).astype(float, copy=False).reshape(len(a), -1)
    return a.T if a.shape[1] > len(a) and variable.time is None else a


def _indices(text: str, size: int, whole: str) -> np.ndarray:
    """Indices from 0, for MATLAB's 2, 1:3, [1 4], end or :."""
    chosen: list[int] = []
    for item in re.sub(r"\s*:\s*", ":", text).strip("[] ").replace(",", " ").split() or [""]:
        ends = ["1", "end"] if item == ":" else item.split(":")
        ends = [str(size) if end == "end" else end for end in ends]
        if len(ends) > 2 or not all(end.isdecimal() and 1 <= int(end) <= size for end in ends):
            raise ValueError(f"in {whole!r}, {item!r} must be a number or a range such as 1:2, from 1 to {size}.")
        chosen += range(int(ends[0]) - 1, int(ends[-1]))
    return np.array(chosen, int)


def _signal(matrix: str, index: int, down: bool) -> str:
    return f"{matrix}(:,{index + 1})" if down else f"{matrix}({index + 1},:)"


class _Names:
    """The variables that can be picked. A part of a matrix becomes one when it is asked for."""

    def __init__(self, variables: list[Variable]) -> None:
        self.known = by_name(variables)
        self.labels: dict[str, list[str]] = {}  # of the signals in each part
        self.cut: dict[str, Variable] = {}  # the matrices of which parts were taken

    def resolve(self, pick: Pick) -> str:
        text = re.sub(r"\.signals\((\d+)\)", r".signals\1", str(pick).strip())
        if position(pick) is not None and not (isinstance(pick, str) and text in self.known):
            return self._add_columns(text)
        if text not in self.known and (part := _PART.fullmatch(text)):
            return self._add_part(text, *part.groups())
        return self._shortest(text)

    def _shortest(self, text: str) -> str:
        if text in self.known:
            return text
        hits = [name for name, v in self.known.items() if f".{v.path}".casefold().endswith(f".{text}".casefold())]
        if len(hits) > 1:
            raise ValueError(f"{text!r} could be {' or '.join(self.known[name].path for name in hits[:4])}. Say which.")
        return hits[0] if hits else text

    def _add_columns(self, text: str) -> str:
        matrices = self.cut or {name: v for name, v in self.known.items() if min(np.atleast_2d(v.values).shape) > 1}
        if len(matrices) != 1:
            raise ValueError(f"the file holds {len(matrices)} matrices, so {text} is not enough. Write NAME(:,{text}).")
        ((name, whole),) = matrices.items()
        down = len(whole.values) >= whole.values.shape[1]
        return self._add_part(f"{name}({text})", name, *((":", text) if down else (text, ":")))

    def _add_part(self, text: str, name: str, rows: str, columns: str) -> str:
        if (name := self._shortest(name.strip())) not in self.known:
            raise LookupError(f"no variable is called {name!r}, among {list(self.known)[:12]}.")
        whole = self.cut[name] = self.known[name]
        a = whole.values.reshape(-1, 1) if whole.values.ndim < 2 else whole.values
        if a.ndim > 2 or (rows.strip() == ":") == (columns.strip() == ":"):
            raise ValueError(f"{text!r} must be whole columns of a matrix, as in y(:,1:2), or whole rows.")
        down = rows.strip() == ":"
        chosen = _indices(columns, a.shape[1], text) if down else _indices(rows, len(a), text)
        self.known[text] = Variable(text, a.take(chosen, axis=int(down)), whole.time)
        self.labels[text] = [_signal(name, i, down) for i in chosen]
        return text

    def signals_of(self, name: str) -> list[str]:
        """A name for each signal in this variable, by which that one could be picked."""
        rows, width = _series(variable := self.known[name]).shape
        each = [_signal(name, i, len(variable.values) == rows) for i in range(width)]
        return self.labels.get(name) or (each if width > 1 else [name])

    def spare(self, taken: Sequence[Variable], rows: int) -> Iterator[tuple[str, np.ndarray]]:
        """What could be a clock or a label: the vectors that were not picked, and the rest of a matrix that was cut."""
        vectors = {n: v.values.ravel() for n, v in self.known.items() if v.values.size in (rows, rows - 1)}
        for name, whole in self.cut.items():
            vectors.update(zip(self.signals_of(name), _series(whole).T, strict=False))
        signals = [column for variable in taken for column in _series(variable).T]
        for name, values in vectors.items():
            if values.size > 1 and values.dtype.kind != "c" and not any(np.array_equal(values, s) for s in signals):
                yield name, values


def _clock(name: str, values: np.ndarray, rows: int, kept: Any = slice(None)) -> TimeColumn:
    times = as_seconds(values.ravel())
    if values.dtype.kind == "c" or len(times) not in (rows, rows - 1):
        raise ValueError(f"the clock {name!r} must be {rows} real numbers, but is {values.dtype} {values.shape}.")
    if len(times) < rows:  # it was kept with the inputs
        times = np.append(times, times[-1] + (np.median(ticks) if (ticks := np.diff(times)).size else 1))
    return TimeColumn(name, times[kept], values.dtype.kind in "Mm")


def _own_clock(taken: Sequence[Variable], rows: int, kept: Any) -> TimeColumn | None:
    """The clock that Simulink keeps with its signals, which must be the same for all."""
    clocks = [_clock(f"{v.path}.time", v.time, rows) for v in taken if v.time is not None]
    for clock in clocks[1:]:
        if abs(clock.times - clocks[0].times).max() > 0.1 * abs(np.median(np.diff(clock.times))):
            raise ValueError(f"{clocks[0].name!r} and {clock.name!r} differ. Log all signals at the same times.")
    return clocks[0]._replace(times=clocks[0].times[kept]) if clocks else None


def _samples(variables: list[Variable], wanted: Wanted) -> Samples:
    names = _Names(variables)
    states, inputs = ([names.resolve(pick) for pick in picks or ()] for picks in (wanted.states, wanted.inputs))
    time = wanted.time if wanted.time is None or wanted.no_time else names.resolve(wanted.time)
    select: dict[Pick, Any] = {names.resolve(pick): value for pick, value in wanted.select.items()}
    columns = find_columns(list(names.known), wanted._replace(states=states, inputs=inputs, time=time), "variable")
    known, listed = list(names.known), list(names.known.values())
    taken = [listed[i] for i in columns.states + columns.inputs]
    rows = len(_series(taken[0]))

    def gather(indices: list[int], may_be_short: bool) -> np.ndarray:
        parts = [_series(listed[index]) for index in indices]
        for index, part in zip(indices, parts, strict=True):
            if not rows - may_be_short <= len(part) <= rows:
                raise ValueError(f"{listed[index].path!r} has {len(part)} samples, but {taken[0].path!r} has {rows}.")
        return np.hstack([np.pad(part, ((0, rows - len(part)), (0, 0)), constant_values=np.nan) for part in parts])

    def column(index: int) -> np.ndarray:
        if (values := listed[index].values.ravel()).size != rows:
            raise ValueError(f"{listed[index].path!r} must have one value for each of the {rows} samples.")
        return values

    kept: Any = selected_rows(select, known, column, "in select") if select else slice(None)
    x, u, clock = gather(columns.states, False)[kept], gather(columns.inputs, True)[kept], None
    index = columns.time
    if index is None and time is None:  # such as t{2}
        index = next((i for i in columns.others(len(listed)) if is_clock_name(_array_of(listed[i].path))), None)
    if index is not None and (time or np.squeeze(listed[index].values).shape in ((rows,), (rows - 1,))):
        clock = _clock(listed[index].path, listed[index].values, rows, kept)
    if time is None and rows > 1:
        candidates = (_clock(name, values, rows, kept) for name, values in names.spare(taken, rows))
        clock = _own_clock(taken, rows, kept) or choose_clock(clock, candidates)
    others = ((name, values[kept][:GLANCE]) for name, values in names.spare(taken, rows) if len(values) == rows)
    check_not_interleaved(x, clock, others)
    labels = [label for i in columns.states + columns.inputs for label in names.signals_of(known[i])]
    return Samples(x, u, labels, clock, np.arange(1, rows + 1)[kept], "row")
