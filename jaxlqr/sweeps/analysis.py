"""Summaries and comparisons over the seeds of a sweep, from its Dataset or from its store."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxlqr.results.comparisons import crossing_of, difference_of, summary_of
from jaxlqr.results.summary import QUANTILES, regret_name, summary_columns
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
        return summary_of(data, name, confidence, quantiles)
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
    return difference_of(data, name, axis, first, second, confidence, quantiles)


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
    return crossing_of(as_summary(data, denoised), axis, first, second, statistic)
