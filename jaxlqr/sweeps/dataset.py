"""Gathers chunks into a labelled xarray Dataset."""

from __future__ import annotations

import itertools
import os
import threading
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np
import xarray as xr
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr.core.report import played_unstable
from jaxlqr.results.fields import Outcome, records_in
from jaxlqr.results.labelled import fleet_coords
from jaxlqr.results.risk import AbortRisk, first_step
from jaxlqr.runner.arguments import count_seeds, list_seeds
from jaxlqr.sweeps.plan import TOO_WIDE, Chunk, Plan
from jaxlqr.sweeps.store import Store

MISSING = -1  # the status of a run that has not been done
_DERIVED = ("aborted", "done", "unstable", "unstable_time", "abort_regret", "noise_seed")


class ChunkSource(Protocol):
    """Where finished chunks are read from: a `Store`, or `rounds.InMemory`."""

    plan: Plan

    def read(self, chunk: Chunk, /) -> Outcome | None: ...

    def completed(self, chunk: Chunk, outcome: Outcome) -> Outcome: ...


class SweepArrays:
    """Arrays over (points, seeds, ...) for some of a plan's points, seeds, variables and times."""

    def __init__(
        self,
        plan: Plan,
        seeds: np.ndarray,
        variables: Sequence[str] | None = None,
        points: np.ndarray | None = None,
        times: slice = slice(None),
    ) -> None:
        self.plan, self.seeds, self.times = plan, seeds, times
        self.points = np.arange(plan.points) if points is None else points
        self._order, self._point_order = np.argsort(seeds), np.argsort(self.points)
        self._fields = plan.widest | {"unstable_time": plan.widest["abort_time"]}
        wanted = {"status", *(self._fields if variables is None else variables)}
        if wanted & {"abort_time", "unstable", "unstable_time", "abort_regret"}:
            wanted |= {"abort_time", "unstable_time"}
        layout = {}
        for name, (shape, dims, dtype, none) in self._fields.items():
            if name in wanted:
                shape = (*shape[:-1], len(plan.timeline.times[times])) if "time" in dims else shape
                shape = (plan.timeline.horizon + 1, *shape[1:]) if "step" in dims else shape  # the last has no input
                layout[name] = ((len(self.points), len(seeds), *shape), MISSING if name == "status" else none, dtype)
        size = sum(np.prod(shape, dtype=float) * np.dtype(dtype).itemsize for shape, _, dtype in layout.values())
        _checks.fits_in_memory("These results", size, TOO_WIDE)
        self.arrays = {name: np.full(*given) for name, given in layout.items()}
        self.risk = AbortRisk(
            lambda row, member: plan.abort_rule_of(self.points[row], member),
            len(self.points),
            plan.timeline,
            plan.plants,
        )
        self._risk_lock = threading.Lock()

    def put(self, chunk: Chunk, outcome: Outcome, counts: np.ndarray | None = None) -> None:
        """Copy in those of a chunk's runs that belong here. Threads may call it side by side."""
        member, seeds = self.plan.runs(chunk)
        points = self.plan.groups[chunk.group].points[member]
        row, column = _find(self.points, self._point_order, points), _find(self.seeds, self._order, seeds)
        wanted = (self.points[row] == points) & (self.seeds[column] == seeds)
        if counts is not None:
            wanted &= column < counts[row]
        row, column, outcome = row[wanted], column[wanted], {name: a[wanted] for name, a in outcome.items()}
        if "abort_time" in self.arrays:
            unstable = played_unstable(outcome["excess_cost"], records_in(outcome))
            outcome["unstable_time"] = first_step(unstable, self.plan.timeline.ends)
            starts = np.flatnonzero(np.diff(row, prepend=-1))
            with self._risk_lock:
                for start, stop in itertools.pairwise([*starts, len(row)]):
                    self.risk.see(row[start], {name: a[start:stop] for name, a in outcome.items()})
        for name in self.arrays.keys() & outcome.keys():
            values = outcome[name][..., self.times] if "time" in self._fields[name].dims else outcome[name]
            # A smaller plant or fleet fills a corner, and the rest stays NaN.
            self.arrays[name][row, column, *map(slice, values.shape[1:])] = values

    def fill(self, store: ChunkSource, counts: np.ndarray | None = None) -> SweepArrays:
        """Read all the store's runs that belong here. With `counts`, each point takes only so many of the seeds."""
        for chunk in self.plan.chunks(self.seeds, points=self.points):
            if outcome := store.read(chunk):
                self.put(chunk, store.completed(chunk, outcome), counts)
        return self

    def dataset(self, experiment: dict[str, Any], precision: float | None = None) -> xr.Dataset:
        """Label the arrays, which must be of all points and times."""
        plan, dims = self.plan, (*self.plan.axes, "seed")
        arrays = {name: a.reshape(*plan.shape, *a.shape[1:]) for name, a in self.arrays.items()}
        variables = {name: ((*dims, *self._fields[name].dims), a) for name, a in arrays.items()}
        dims = (*dims, *self._fields["status"].dims)
        variables |= {"aborted": (dims, arrays["status"] > 0), "done": (dims, arrays["status"] != MISSING)}
        if "abort_time" in arrays:
            variables["unstable"] = (dims, arrays["unstable_time"] > 0)
            variables["abort_regret"] = ((*plan.axes, "time"), self.risk.abort_regret().reshape(*plan.shape, -1))
        if plan.independent:
            firsts = self.points.reshape(plan.shape)[*(slice(None) if a in plan.independent else 0 for a in plan.axes)]
            variables["noise_seed"] = ((*plan.independent, "seed"), plan.noise_seeds(firsts[..., None], self.seeds))
        epochs = {"epoch": np.arange(1, plan.timeline.epochs + 1), "epoch_end": ("epoch", plan.timeline.recorded_ends)}
        coords = plan.axes | {"seed": self.seeds, "time": plan.timeline.times} | epochs
        coords |= fleet_coords(plan.plants)
        if {"states", "inputs"} & set(arrays):
            coords["step"] = np.arange(1, plan.timeline.horizon + 2)
        # An axis keeps its name, though a later release has a variable of that name.
        variables = {name: variable for name, variable in variables.items() if name not in plan.axes}
        notes = {name: experiment[name] for name in ("method", "dtype", "noise_version")}
        return xr.Dataset(variables, coords, notes | ({"precision": precision} if precision else {}))


def _find(known: np.ndarray, order: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The position of each wanted value among the known ones, or any position if it is not there."""
    return order[np.searchsorted(known, wanted, sorter=order) % len(known)]


def load(
    path: str | os.PathLike[str], *, variables: Sequence[str] | None = None, seeds: ArrayLike | None = None
) -> xr.Dataset:
    """Open a sweep's store, finished or not.

    Args:
        path: the folder that was given to `sweep` as `out`.
        variables: load only these, such as ["regret", "abort_time"].
        seeds: load only these seed numbers, or so many from 0 on.

    Returns:
        The Dataset that `sweep` returns. Where a run is missing, `done` is false, `status` is -1 and the numbers are
        NaN.

    Example:
        >>> data = jl.sweep(lambda K: (jl.Plant(1, 1), jl.FixedGain(K)), {"K": [-0.5]}, 10, epochs=3, out="store")
        >>> jl.load("store").identical(data)
        True
    """
    store = Store(path)
    stored = list(store.plan.widest)
    names = [variables] if isinstance(variables, str) else stored if variables is None else variables
    chosen = [_checks.choice("A variable", name, [*stored, *_DERIVED]) for name in names]
    if seeds is not None:
        _checks.fits_in_memory("The list of seeds", 64 * count_seeds(seeds), "Use fewer seeds.")
    return (
        SweepArrays(store.plan, store.plan.seeds if seeds is None else list_seeds(seeds), chosen)
        .fill(store)
        .dataset(store.experiment, store.precision)
    )
