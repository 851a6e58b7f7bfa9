"""Gathers chunks into a labelled xarray Dataset."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxlqr import _checks
from jaxlqr.results.fields import Outcome
from jaxlqr.sweeps.plan import Chunk, Plan
from jaxlqr.sweeps.store import Store

MISSING = -1  # the status of a run that has not been done


class Table:
    """Arrays over (points, seeds, ...) for some of a plan's points, seeds, variables and times."""

    def __init__(
        self,
        plan: Plan,
        seeds: np.ndarray,
        variables: Sequence[str] | None = None,
        points: range | None = None,
        times: slice = slice(None),
    ) -> None:
        self.plan, self.seeds, self.points, self.times = plan, seeds, points or range(plan.points), times
        self._order = np.argsort(seeds)
        layout = {}
        for name, (shape, dims, dtype, none) in plan.widest.items():
            if variables is None or name in variables or name == "status":
                shape = plan.timeline.times[times].shape if dims == ("time",) else shape
                shape = (plan.timeline.horizon + 1, *shape[1:]) if "step" in dims else shape  # the last has no input
                layout[name] = ((len(self.points), len(seeds), *shape), MISSING if name == "status" else none, dtype)
        size = sum(np.prod(shape, dtype=float) * np.dtype(dtype).itemsize for shape, _, dtype in layout.values())
        _checks.fits_in_memory("These results", size, "Load fewer variables, or pass the folder to jaxlqr.summarise.")
        self.arrays = {name: np.full(*given) for name, given in layout.items()}

    def put(self, chunk: Chunk, outcome: Outcome) -> None:
        member, seeds = self.plan.runs(chunk)
        row = self.plan.groups[chunk.group].points[member] - self.points.start
        column = self._order[np.searchsorted(self.seeds, seeds, sorter=self._order) % len(self.seeds)]
        wanted = (self.seeds[column] == seeds) & (row >= 0) & (row < len(self.points))
        for name in self.arrays.keys() & outcome.keys():
            array, over_time = self.arrays[name], self.plan.widest[name].dims == ("time",)
            values = outcome[name][wanted, self.times] if over_time else outcome[name][wanted]
            # A smaller plant's gains fill a corner, and the rest stays NaN.
            array[row[wanted], column[wanted], *map(slice, values.shape[1:])] = values

    def fill(self, store: Store) -> "Table":
        for chunk in self.plan.chunks():
            first, last = self.plan.point_range(chunk)
            if first < self.points.stop and last >= self.points.start and (outcome := store.read(chunk)):
                self.put(chunk, outcome)
        return self

    def dataset(self, experiment: dict[str, Any]) -> xr.Dataset:
        plan, dims = self.plan, (*self.plan.axes, "seed")
        arrays = {name: a.reshape(*plan.shape, *a.shape[1:]) for name, a in self.arrays.items()}
        variables = {name: ((*dims, *plan.widest[name].dims), a) for name, a in arrays.items()}
        variables |= {"aborted": (dims, arrays["status"] > 0), "done": (dims, arrays["status"] != MISSING)}
        epochs = {"epoch": np.arange(1, plan.timeline.epochs + 1), "epoch_end": ("epoch", plan.timeline.ends)}
        coords = plan.axes | {"seed": self.seeds, "time": plan.timeline.times} | epochs
        if {"states", "inputs"} & set(arrays):
            coords["step"] = np.arange(1, plan.timeline.horizon + 2)
        return xr.Dataset(variables, coords, {name: experiment[name] for name in ("method", "dtype", "noise_version")})


def load(path: str | os.PathLike[str], *, variables: Sequence[str] | None = None) -> xr.Dataset:
    """The Dataset that `sweep` returns, from a store, finished or not.

    Where a run is missing, `done` is false, `status` is -1 and the numbers are NaN. `variables` loads
    only some, such as ["regret", "abort_time"].
    """
    store = Store(path)
    stored = list(store.plan.widest)
    names = [variables] if isinstance(variables, str) else stored if variables is None else variables
    chosen = [_checks.choice("A variable", name, [*stored, "aborted", "done"]) for name in names]
    return Table(store.plan, store.plan.seeds, chosen).fill(store).dataset(store.experiment)
