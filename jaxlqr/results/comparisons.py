"""Summaries and comparisons over the seeds of a sweep's Dataset, and over any axes that are pooled."""

import math
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxlqr import _checks
from jaxlqr.results.design import Design, on_common_seeds
from jaxlqr.results.summary import Runs, check_confidence, summary_columns

Names = str | Sequence[str]
Label = str | float  # of a value on a grid's axis


def axes_named(option: str, given: Names | None, axes: Collection[str]) -> list[str]:
    """The axes that an option names, checked, in the grid's own order."""
    names = [] if given is None else list(given) if isinstance(given, list | tuple | set) else [given]
    if names and not axes:
        raise ValueError(f"{option} names {names[0]!r}, but there are no grid axes.")
    chosen = {_checks.choice(f"An axis in {option}", name, axes) for name in names}
    return [axis for axis in axes if axis in chosen]


def _require(data: xr.Dataset, name: str) -> None:
    if not isinstance(data, xr.Dataset) or {name, "abort_time", "done"} - set(data) or "seed" not in data.dims:
        raise ValueError(f"data must be a sweep's Dataset over seeds, with {name}, abort_time and done.")


def within_a_seed(data: xr.Dataset) -> list[str]:
    """The axes of one point's runs. A fleet's axis "plant" has a mark, since a grid's axis may have that name too."""
    return ["seed", "plant"] if "in_fleet" in data.coords and data["in_fleet"].dims == ("plant",) else ["seed"]


def _over_runs(
    sides: Sequence[xr.Dataset], name: str, pool: Names | None, confidence: float, quantiles: Sequence[float]
) -> xr.Dataset:
    """Summarise the runs of one Dataset, or of the difference of two."""
    regret = sides[0][name]
    if "time" not in regret.dims:
        timed = [side.assign({name: side[name].expand_dims("time")}) for side in sides]
        return _over_runs(timed, name, pool, confidence, quantiles).squeeze("time")
    within = within_a_seed(sides[0])
    chosen = axes_named("pool", pool, [str(dim) for dim in regret.dims if dim not in (*within, "time")])
    pooled = [*chosen, *within]
    regret = regret.transpose(..., *pooled, "time")
    like, times = regret.isel(dict.fromkeys(pooled, 0), drop=True), regret["time"].values
    sizes, confidence = {axis: regret.sizes[axis] for axis in pooled}, check_confidence(confidence)
    independent = sides[0]["noise_seed"].dims if "noise_seed" in sides[0].data_vars else ()

    def spread(side: xr.Dataset, key: str, over_time: bool) -> np.ndarray:
        found = side.data_vars[key].variable if key in side.data_vars else xr.Variable((), np.nan)
        return found.set_dims({dim: n for dim, n in regret.sizes.items() if over_time or dim != "time"}).values

    done = np.all([spread(side, "done", False) for side in sides], axis=0)
    keys = {name: True, "abort_time": False, "unstable_time": False, "abort_regret": True}
    arrays = [[spread(side, *key) for key in keys.items()] for side in sides]
    rows = []
    for i in np.ndindex(like.shape[:-1]):
        used = on_common_seeds(done[i], len(chosen)) if "precision" in sides[0].attrs else done[i]
        runs, *less = (Runs(*(a[i][used] for a in side)) for side in arrays)
        design = Design.pooling(sizes, [str(axis) for axis in independent], used, confidence, len(within) > 1)
        rows.append(summary_columns(runs, times, design, quantiles, *less))
    columns = {key: np.reshape([row[key] for row in rows], like.shape) for key in rows[0] if key not in like.coords}
    return xr.Dataset({key: (like.dims, a) for key, a in columns.items()}, like.coords, pooled_note(chosen))


def pooled_note(pooled: Sequence[str]) -> dict[str, str]:
    return {"pooled": ", ".join(pooled)} if pooled else {}


def summary_of(
    data: xr.Dataset, name: str, pool: Names | None, confidence: float, quantiles: Sequence[float]
) -> xr.Dataset:
    _require(data, name)
    return _over_runs([data], name, pool, confidence, quantiles).assign_attrs(of=name)


def position(data: xr.Dataset, axis: str, label: Any) -> int:
    """The position of a label, or of a number within round-off of it, such as np.linspace gives."""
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
    data: xr.Dataset,
    name: str,
    axis: str,
    first: Any,
    second: Any,
    pool: Names | None,
    confidence: float,
    quantiles: Sequence[float],
) -> xr.Dataset:
    _require(data, name)
    summary = _over_runs([select(data, axis, label) for label in (first, second)], name, pool, confidence, quantiles)
    return summary.assign_attrs(of=f"{name}, {first} less {second}")
