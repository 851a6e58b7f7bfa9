"""Summaries and comparisons over the seeds of a sweep's Dataset."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxlqr import _checks
from jaxlqr.results.summary import centre_of, summary_columns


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


def summary_of(data: xr.Dataset, name: str, confidence: float, quantiles: Sequence[float]) -> xr.Dataset:
    _require(data, name)
    return _over_seeds(data[name], data["abort_time"], data["done"], confidence, quantiles).assign_attrs(of=name)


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


def difference_of(
    data: xr.Dataset, name: str, axis: str, first: Any, second: Any, confidence: float, quantiles: Sequence[float]
) -> xr.Dataset:
    _require(data, name)
    a, b = (select(data, axis, label) for label in (first, second))
    both = (a["abort_time"] > 0) & (b["abort_time"] > 0)
    earlier = xr.where(both, np.minimum(a["abort_time"], b["abort_time"]), np.maximum(a["abort_time"], b["abort_time"]))
    summary = _over_seeds(a[name] - b[name], earlier, a["done"] & b["done"], confidence, quantiles)
    return summary.assign_attrs(of=f"{name}, {first} less {second}")


def crossing_of(summary: xr.Dataset, axis: str, first: Any, second: Any, statistic: str) -> xr.DataArray:
    key = centre_of(statistic)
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
