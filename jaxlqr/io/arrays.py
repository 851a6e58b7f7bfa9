"""Named numeric arrays from NPY, NPZ and MAT files."""

import collections
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from jaxlqr._archives import check_size, read_arrays
from jaxlqr.io.mat import read_mat
from jaxlqr.io.memory_budget import MemoryBudget, StoredVariable


class Variable(NamedTuple):
    path: str  # as MATLAB would write it, such as runs{2}.angle
    values: np.ndarray
    time: np.ndarray | None = None  # the clock that Simulink keeps with a signal


def holds_arrays(path: Path) -> bool:
    return path.suffix.lower() in (".npy", ".npz", ".mat")


def read_variables(path: Path, budget: MemoryBudget) -> list[Variable]:
    """Every array of numbers or dates, however deep in structs, cells or a record array."""

    def choose(sizes: dict[str, int]) -> list[str]:
        """A lone array is wanted by any name, since its fields may have the right ones."""
        if len(sizes) == 1:
            check_size(*sizes.values())
            return list(sizes)
        return budget.choose(StoredVariable(*member) for member in sizes.items())

    found = read_mat(path, budget) if path.suffix.lower() == ".mat" else read_arrays(path, choose=choose)
    if not (variables := [variable for name, value in found.items() for variable in _within(name, value)]):
        raise ValueError(
            f"{path} holds no arrays of numbers. Pickled objects are not read, nor are MATLAB's objects, such as a "
            f"table or a timeseries: save their numbers as arrays or structs.{budget.remark()}"
        )
    return variables


def _within(path: str, value: Any) -> Iterator[Variable]:
    if isinstance(value, np.ndarray) and value.dtype.names:
        value = {field: value[field] for field in value.dtype.names}
    if isinstance(value, np.ndarray):
        if value.dtype.kind in "biufcMm":
            yield Variable(path, value)
    elif isinstance(value, dict):
        if signals := _signals(path, value):
            yield from signals
            value = {key: part for key, part in value.items() if key != "signals"}
        for key, part in value.items():
            yield from _within(f"{path}.{key}", part)
    elif isinstance(value, list | tuple):
        for i, part in enumerate(value, 1):
            yield from _within(f"{path}{{{i}}}" if isinstance(value, list) else f"{path}({i})", part)


def _signals(path: str, struct: dict[str, Any]) -> list[Variable]:
    """The signals of Simulink's Structure With Time: all side by side, and each by its label or else its number."""
    signals = struct.get("signals")
    signals = signals if isinstance(signals, tuple) else (signals,)
    if not signals or not all(isinstance(s, dict) and isinstance(s.get("values"), np.ndarray) for s in signals):
        return []
    time = struct.get("time")
    time = time.ravel() if isinstance(time, np.ndarray) and time.size else None
    # Time runs down the rows of a vector signal, but along the last axis of a matrix signal.
    parts = [s["values"] for s in signals]
    parts = [a.T.reshape(a.shape[-1], math.prod(a.shape[:-1])) if a.ndim == 3 else a for a in parts]
    parts = [a.T if time is not None and len(a) != len(time) else a for a in parts]
    named = {f"{path}.signals{i}.values": part for i, part in enumerate(parts, 1)}
    for signal, part in zip(signals, parts, strict=True):
        if isinstance(label := signal.get("label"), str) and label:
            named[f"{path}.{label.strip('<>')}"] = part
    if all(part.ndim == 2 and len(part) == len(parts[0]) for part in parts):
        named[path] = np.hstack(parts)
    if len(parts) == 1:
        named[f"{path}.signals.values"] = parts[0]
    return [Variable(name, values, time) for name, values in named.items()]


def by_name(variables: list[Variable]) -> dict[str, Variable]:
    """Name each variable by its path, or by as little of that path's end as tells it from the others."""

    def endings(path: str) -> list[str]:
        parts = path.split(".")
        return [".".join(parts[-count:]) for count in range(1, len(parts) + 1)]

    uses = collections.Counter(ending for variable in variables for ending in endings(variable.path))
    return {next((e for e in endings(v.path) if uses[e] == 1), v.path): v for v in variables}
