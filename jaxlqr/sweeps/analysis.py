"""Summaries and comparisons over the seeds of a sweep."""

import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxlqr import _checks
from jaxlqr.engine.summary import QUANTILES, centre_of, regret_name, summary_columns
from jaxlqr.sweeps.dataset import MISSING, Table, load
from jaxlqr.sweeps.store import Store

Source = xr.Dataset | str | os.PathLike[str]
_AT_ONCE = 2**20  # regret values of a store that are in memory together


def summarise(
    data: Source, *, denoised: bool = False, confidence: float = 0.95, quantiles: Sequence[float] = QUANTILES
) -> xr.Dataset:
    """The columns of `Result.summary`, over the grid's axes and time. `runs` counts the runs that are done.

    `data` is a sweep's Dataset or the folder of its store, which is then read a part at a time.
    """
    name = regret_name(denoised)
    if isinstance(data, xr.Dataset):
        _require(data, name)
        return _over_seeds(data[name], data["abort_time"], data["done"], confidence, quantiles).assign_attrs(of=name)
    if not isinstance(data, str | os.PathLike):
        raise ValueError(f"data must be a sweep's Dataset or its store's folder, but is of type {type(data).__name__}.")
    return _summarise_store(Store(data), name, confidence, quantiles)


def _summarise_store(store: Store, name: str, confidence: float, quantiles: Sequence[float]) -> xr.Dataset:
    plan, times = store.plan, store.plan.timeline.times
    width = max(1, _AT_ONCE // max(len(plan.seeds), 1))
    height = max(1, width // len(times))
    columns: dict[str, np.ndarray] = {}
    for points in (range(plan.points)[i : i + height] for i in range(0, plan.points, height)):
        for window in (slice(i, i + width) for i in range(0, len(times), width)):
            part = Table(plan, plan.seeds, [name, "abort_time"], points, window).fill(store).arrays
            for row, point in enumerate(points):
                done = part["status"][row] != MISSING
                regret, abort_time = part[name][row, done], part["abort_time"][row, done]
                for key, values in summary_columns(regret, abort_time, times[window], confidence, quantiles).items():
                    if key not in columns:
                        columns[key] = np.empty((plan.points, len(times)), values.dtype)
                    columns[key][point, window] = values
    variables = {key: ((*plan.axes, "time"), values.reshape(*plan.shape, -1)) for key, values in columns.items()}
    return xr.Dataset(variables, plan.axes | {"time": times}, {"of": name})


def _require(data: xr.Dataset, name: str) -> None:
    if not isinstance(data, xr.Dataset) or {name, "abort_time", "done"} - set(data) or "seed" not in data.dims:
        raise ValueError(f"data must be a sweep's Dataset over seeds, with {name}, abort_time and done.")


def _over_seeds(
    regret: xr.DataArray, abort_time: xr.DataArray, done: xr.DataArray, confidence: float, quantiles: Sequence[float]
) -> xr.Dataset:
    if "time" not in regret.dims:
        return _over_seeds(regret.expand_dims("time"), abort_time, done, confidence, quantiles).squeeze("time")
    regret = regret.transpose(..., "seed", "time")
    like, times = regret.isel(seed=0, drop=True), regret["time"].values
    values, aborts, present = (a.transpose(*like.dims[:-1], "seed", ...).values for a in (regret, abort_time, done))
    rows = [
        summary_columns(values[i][present[i]], aborts[i][present[i]], times, confidence, quantiles)
        for i in np.ndindex(like.shape[:-1])
    ]
    return xr.Dataset(
        {key: (like.dims, np.reshape([row[key] for row in rows], like.shape)) for key in rows[0]}, like.coords
    )


def position(data: xr.Dataset, axis: str, label: Any) -> int:
    """Of a label, or of a number within round-off of it: np.linspace gives 0.15000000000000002 for 0.15."""
    labels = data[_checks.choice("The axis", axis, map(str, data.dims))].values.tolist()
    if label in labels:
        return labels.index(label)
    for i, each in enumerate(labels):
        if isinstance(label, float) and isinstance(each, float) and math.isclose(each, label, rel_tol=1e-12):
            return i
    raise ValueError(f"The axis {axis!r} has no {label!r}. {_checks.suggestion(label, map(str, labels))}")


def select(data: xr.Dataset, axis: str, label: Any) -> xr.Dataset:
    return data.isel({axis: position(data, axis, label)}, drop=True)


def paired_difference(
    data: Source,
    axis: str,
    first: Any,
    second: Any,
    *,
    denoised: bool = False,
    confidence: float = 0.95,
    quantiles: Sequence[float] = QUANTILES,
) -> xr.Dataset:
    """The summary of regret at label `first` less that at `second`, seed by seed.

    Both saw the same noise, so the interval is narrower than the two means' own would suggest.
    `abort_rate` is the share of pairs in which either run aborted.
    """
    name = regret_name(denoised)
    if isinstance(data, str | os.PathLike):
        data = load(data, variables=[name, "abort_time"])
    _require(data, name)
    a, b = (select(data, axis, label) for label in (first, second))
    both = (a["abort_time"] > 0) & (b["abort_time"] > 0)
    earlier = xr.where(both, np.minimum(a["abort_time"], b["abort_time"]), np.maximum(a["abort_time"], b["abort_time"]))
    summary = _over_seeds(a[name] - b[name], earlier, a["done"] & b["done"], confidence, quantiles)
    return summary.assign_attrs(of=f"{name}, {first} less {second}")


def as_summary(data: Source, denoised: bool) -> xr.Dataset:
    if not isinstance(data, xr.Dataset) or "mean" not in data:
        return summarise(data, denoised=denoised)
    if denoised and data.attrs.get("of", "").startswith("regret"):
        raise ValueError("denoised is true, but data summarises realised regret. Summarise it with denoised=True.")
    return data


def crossing_time(
    data: Source, axis: str, first: Any, second: Any, *, denoised: bool = False, statistic: str = "mean"
) -> xr.DataArray:
    """When the curves at two labels last change order, interpolated linearly; NaN if they never do."""
    summary, key = as_summary(data, denoised), centre_of(statistic)
    gap = select(summary, axis, first)[key] - select(summary, axis, second)[key]

    def last_crossing(values: np.ndarray) -> float:
        # Ties are skipped: learners that share their first epoch have not crossed when they part.
        apart = np.isfinite(values) & (abs(values) > 1e-9 * abs(values[np.isfinite(values)]).max(initial=0))
        times, values = gap["time"].values[apart], values[apart]
        if not (changes := np.flatnonzero(np.diff(np.sign(values)))).size:
            return np.nan
        i = changes[-1]
        return times[i] + (times[i + 1] - times[i]) * values[i] / (values[i] - values[i + 1])

    found = xr.apply_ufunc(last_crossing, gap, input_core_dims=[["time"]], vectorize=True, output_dtypes=[float])
    return found.rename("crossing_time")
