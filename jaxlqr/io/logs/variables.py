"""A log's samples from the variables of an NPY, NPZ or MAT file."""

import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from jaxlqr.io.arrays import Variable, by_name, read_variables
from jaxlqr.io.logs.clocks import Clock, as_seconds, choose_clock
from jaxlqr.io.logs.columns import Pick, Wanted, find_columns, position
from jaxlqr.io.logs.gaps import Samples

_ELEMENT = re.compile(r"\{(\d+)\}|\((\d+)\)")  # of a cell array or a struct array
_PART = re.compile(r"(.+)\(([^(),]+),([^()]+)\)")  # such as y(:, 1:2)


def read_experiments(path: Path, wanted: Wanted) -> dict[str, Samples]:
    """The file as one experiment; or, if that lacks the names, each element of its cell and struct arrays."""
    variables = read_variables(path)
    elements: dict[int, list[Variable]] = {}
    for variable in variables:
        match = _ELEMENT.search(variable.path)
        number, short = int(match[1] or match[2]) if match else 0, _ELEMENT.sub("", variable.path, 1)
        elements.setdefault(number, []).append(variable._replace(path=short))
    shared, where = elements.pop(0, []), str(path)
    one_element = any(_ELEMENT.search(str(pick)) for pick in (*(wanted.states or ()), *(wanted.inputs or ())))
    try:
        try:
            return {where: _samples(variables if one_element else shared, wanted)}
        except (LookupError, ValueError):
            if one_element or not elements:
                raise
        experiments = {}
        for number, own in sorted(elements.items()):
            where = f"{path}, experiment {number}"
            experiments[where] = _samples(shared + own, wanted)
        return experiments
    except (LookupError, ValueError) as error:
        raise ValueError(f"{where}: {error}") from None


def _series(variable: Variable) -> np.ndarray:
    """Time down the rows. MATLAB users often keep it along them, so it is taken to be the longer axis."""
    a = variable.values
    if a.ndim not in (1, 2) or a.dtype.kind == "c" or not a.size:
        raise ValueError(f"{variable.path!r} must be a real vector or matrix; it is {a.dtype} of shape {a.shape}.")
    a = (as_seconds(a) if a.dtype.kind in "Mm" else a).astype(float).reshape(len(a), -1)
    return a.T if a.shape[1] > len(a) and variable.time is None else a


def _indices(text: str, size: int, whole: str) -> np.ndarray:
    """From MATLAB's 2, 1:3, [1 4], end or :."""
    chosen: list[int] = []
    for item in re.sub(r"\s*:\s*", ":", text).strip("[] ").replace(",", " ").split() or [""]:
        ends = ["1", "end"] if item == ":" else item.split(":")
        ends = [str(size) if end == "end" else end for end in ends]
        if len(ends) > 2 or not all(end.isdecimal() and 1 <= int(end) <= size for end in ends):
            raise ValueError(f"in {whole!r}, {item!r} must be a number or a range such as 1:2, from 1 to {size}.")
        chosen += range(int(ends[0]) - 1, int(ends[-1]))
    return np.array(chosen, int)


class _Names:
    """The variables that can be picked. A part of a matrix becomes one when it is asked for."""

    def __init__(self, variables: list[Variable]) -> None:
        self.known = by_name(variables)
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
        part = a[np.ix_(_indices(rows, len(a), text), _indices(columns, a.shape[1], text))]
        self.known[text] = Variable(text, part, whole.time)
        return text

    def spare(self, taken: Sequence[Variable], rows: int) -> list[Clock]:
        """What could be a clock: the vectors that were not picked, and the rest of a matrix that was cut."""
        vectors = {n: v.values.ravel() for n, v in self.known.items() if v.values.size in (rows, rows - 1)}
        for name, whole in self.cut.items():
            for i, column in enumerate(_series(whole).T, 1):
                vectors[f"{name}(:,{i})" if len(whole.values) == len(column) else f"{name}({i},:)"] = column
        signals = [column for variable in taken for column in _series(variable).T]
        return [
            _clock(name, values, rows)
            for name, values in vectors.items()
            if values.size > 1 and values.dtype.kind != "c" and not any(np.array_equal(values, s) for s in signals)
        ]


def _clock(name: str, values: np.ndarray, rows: int) -> Clock:
    times = as_seconds(values.ravel())
    if values.dtype.kind == "c" or len(times) not in (rows, rows - 1):
        raise ValueError(f"the clock {name!r} must be {rows} real numbers, but is {values.dtype} {values.shape}.")
    if len(times) < rows:  # it was kept with the inputs
        times = np.append(times, times[-1] + (np.median(ticks) if (ticks := np.diff(times)).size else 1))
    return Clock(name, times, values.dtype.kind in "Mm")


def _own_clock(taken: Sequence[Variable], rows: int) -> Clock | None:
    """Simulink's, which must be the same for all signals."""
    clocks = [_clock(f"{v.path}.time", v.time, rows) for v in taken if v.time is not None]
    for clock in clocks[1:]:
        if abs(clock.times - clocks[0].times).max() > 0.1 * abs(np.median(np.diff(clock.times))):
            raise ValueError(f"{clocks[0].name!r} and {clock.name!r} differ. Log all signals at the same times.")
    return clocks[0] if clocks else None


def _samples(variables: list[Variable], wanted: Wanted) -> Samples:
    names = _Names(variables)
    states, inputs = ([names.resolve(pick) for pick in picks or ()] for picks in (wanted.states, wanted.inputs))
    time = wanted.time if wanted.time is None or wanted.no_time else names.resolve(wanted.time)
    columns = find_columns(list(names.known), Wanted(states, inputs, time), "variable")
    listed = list(names.known.values())
    taken = [listed[i] for i in columns.states + columns.inputs]
    rows = len(_series(taken[0]))

    def gather(indices: list[int], may_be_short: bool) -> np.ndarray:
        parts = [_series(listed[index]) for index in indices]
        for index, part in zip(indices, parts, strict=True):
            if not rows - may_be_short <= len(part) <= rows:
                raise ValueError(f"{listed[index].path!r} has {len(part)} samples, but {taken[0].path!r} has {rows}.")
        return np.hstack([np.pad(part, ((0, rows - len(part)), (0, 0)), constant_values=np.nan) for part in parts])

    signals, clock = (gather(columns.states, False), gather(columns.inputs, True)), None
    if columns.time is not None and (time or np.squeeze(listed[columns.time].values).shape in ((rows,), (rows - 1,))):
        clock = _clock(listed[columns.time].path, listed[columns.time].values, rows)
    if time is None and rows > 1:
        clock = _own_clock(taken, rows) or choose_clock(clock, names.spare(taken, rows))
    return Samples.unbroken(*signals, clock)
