"""Summaries and comparisons over the seeds of a sweep's Dataset, and over any axes that are pooled.

`combine` makes such a Dataset of several results. Two curves are compared by their difference, and by when they cross.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxlqr import _checks
from jaxlqr.results.intervals import Design, on_common_seeds
from jaxlqr.results.labelled import run_axes
from jaxlqr.results.result import Result
from jaxlqr.results.summary import Runs, check_confidence, columns_of, summary_columns

AxisNames = str | Sequence[str]
Label = str | float  # of a value on a grid's axis
_UNEVEN = "uneven_seeds"  # marks results combined with unequal seeds, which are pooled as a sweep with a precision is
Gap = tuple[xr.DataArray, xr.DataArray, xr.DataArray]  # one curve less another, and the ends of its interval


def _starts_with(result: Result, other: Result) -> bool:
    """Whether the other's seeds are the first so many of this result's, in any order."""
    return set(other.seeds) == set(result.seeds[: len(other.seeds)])


def _on_seeds(data: xr.Dataset, seeds: np.ndarray) -> xr.Dataset:
    """A result's Dataset over these seeds. One that it lacks is marked as not done, as in a sweep."""
    lacking = {name: {"b": False, "i": -1}.get(values.dtype.kind, np.nan) for name, values in data.items()}
    return data.reindex(seed=seeds, fill_value=lacking | {"unstable_time": -1})


def combine(results: Mapping[str, Result], axis: str = "learner") -> xr.Dataset:
    """Join results of the same seeds into one sweep, for comparisons and plots.

    Args:
        results: a dict from names to `Result`. Some may have only the first so many seeds, as under a `precision`.
        axis: what to call the axis of those names.

    Returns:
        A Dataset as from `sweep`. It keeps the times that the results share, and those other variables that all have in
        the same shape.

    Example:
        >>> timid, bold = (jl.simulate(jl.Plant(1, 1), jl.FixedGain(K), seeds=10, epochs=3) for K in (-0.5, -1))
        >>> jl.combine({"timid": timid, "bold": bold})["regret"].dims
        ('learner', 'seed', 'time')
    """
    if not isinstance(results, Mapping) or not results:
        raise ValueError('results must give each a name, as in {"mine": result, "theirs": other}.')
    for result in results.values():
        _checks.instance("Each of results", result, Result)
    first, *others = sorted(results.values(), key=lambda result: -len(result.seeds))
    if any(not _starts_with(first, other) or other.status.shape[1:] != first.status.shape[1:] for other in others):
        raise ValueError(
            "Results are compared seed by seed, so they need the same seeds, or the first so many of the same. Fleets "
            "need the same size."
        )
    parts = [_on_seeds(result.to_xarray(), first.seeds) for result in results.values()]
    if not isinstance(axis, str) or any(axis in (*part.variables, *part.dims) for part in parts):
        raise ValueError(f"axis cannot be {axis!r}, since results use that name.")
    if any(not np.array_equal(other.epoch_ends, first.epoch_ends) for other in others):
        parts = [part.drop_dims("epoch") for part in parts]
    if not (times := sorted(set(first.times).intersection(*(other.times for other in others)))):
        raise ValueError("These results share no time at which regret was recorded. Give them a common checkpoint.")
    parts = [part.sel(time=times) for part in parts]
    names = [n for n in parts[0] if all(n in part and part[n].shape == parts[0][n].shape for part in parts)]
    is_uneven = any(len(other.seeds) < len(first.seeds) for other in others)
    joined = xr.concat(
        [part[names] for part in parts], axis, data_vars="all", coords="minimal", compat="override", join="exact"
    ).assign_coords({axis: list(results)})
    return joined.assign_attrs({_UNEVEN: 1}) if is_uneven else joined


def axes_named(option: str, given: AxisNames | None, axes: Collection[str]) -> list[str]:
    """The axes that an option names, checked, in the grid's own order."""
    names = [] if given is None else list(given) if isinstance(given, list | tuple | set) else [given]
    if names and not axes:
        raise ValueError(f"{option} names {names[0]!r}, but there are no grid axes.")
    chosen = {_checks.choice(f"An axis in {option}", name, axes) for name in names}
    return [axis for axis in axes if axis in chosen]


def _require(data: xr.Dataset, name: str) -> None:
    if not isinstance(data, xr.Dataset) or {name, "abort_time", "done"} - set(data) or "seed" not in data.dims:
        raise ValueError(f"data must be a sweep's Dataset over seeds, with {name}, abort_time and done.")


def _over_runs(
    sides: Sequence[xr.Dataset], name: str, pool: AxisNames | None, confidence: float, quantiles: Sequence[float]
) -> xr.Dataset:
    """Summarise the runs of one Dataset, or of the difference of two."""
    regret = sides[0][name]
    if "time" not in regret.dims:
        timed = [side.assign({name: side[name].expand_dims("time")}) for side in sides]
        return _over_runs(timed, name, pool, confidence, quantiles).squeeze("time")
    within = run_axes(sides[0])
    chosen = axes_named("pool", pool, [str(dim) for dim in regret.dims if dim not in (*within, "time")])
    pooled = [*chosen, *within]
    regret = regret.transpose(..., *pooled, "time")
    like, times = regret.isel(dict.fromkeys(pooled, 0), drop=True), regret["time"].values
    sizes, confidence = {axis: regret.sizes[axis] for axis in pooled}, check_confidence(confidence)
    independent = sides[0]["noise_seed"].dims if "noise_seed" in sides[0].data_vars else ()

    def broadcast(side: xr.Dataset, key: str, over_time: bool) -> np.ndarray:
        """A variable, broadcast to the axes of the regret; NaN if the Dataset lacks it."""
        found = side.data_vars[key].variable if key in side.data_vars else xr.Variable((), np.nan)
        return found.set_dims({dim: n for dim, n in regret.sizes.items() if over_time or dim != "time"}).values

    done = np.all([broadcast(side, "done", False) for side in sides], axis=0)
    keys = {name: True, "abort_time": False, "unstable_time": False, "abort_regret": True}
    arrays = [[broadcast(side, *key) for key in keys.items()] for side in sides]
    is_uneven, rows = "precision" in sides[0].attrs or _UNEVEN in sides[0].attrs, []
    for i in np.ndindex(like.shape[:-1]):
        used = on_common_seeds(done[i], len(chosen)) if is_uneven else done[i]
        runs, *less = (Runs(*(a[i][used] for a in side)) for side in arrays)
        design = Design.pooling(sizes, [str(axis) for axis in independent], used, confidence, len(within) > 1)
        rows.append(summary_columns(runs, times, design, quantiles, *less))
    columns = {key: np.reshape([row[key] for row in rows], like.shape) for key in rows[0] if key not in like.coords}
    return xr.Dataset({key: (like.dims, a) for key, a in columns.items()}, like.coords, pooled_attrs(chosen))


def pooled_attrs(pooled: Sequence[str]) -> dict[str, str]:
    """The attribute by which a summary names the axes that it pooled."""
    return {"pooled": ", ".join(pooled)} if pooled else {}


def summary_of(
    data: xr.Dataset, name: str, pool: AxisNames | None, confidence: float, quantiles: Sequence[float]
) -> xr.Dataset:
    """Summarise the variable `name` over the seeds and the pooled axes."""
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
    pool: AxisNames | None,
    confidence: float,
    quantiles: Sequence[float],
) -> xr.Dataset:
    """Summarise the variable `name` at one label of an axis less that at another, seed by seed."""
    _require(data, name)
    summary = _over_runs([select(data, axis, label) for label in (first, second)], name, pool, confidence, quantiles)
    return summary.assign_attrs(of=f"{name}, {first} less {second}")


def gap_between(summary: xr.Dataset, axis: str, first: Any, second: Any, statistic: str) -> Gap:
    """One curve less another, with an interval from their own as if they were independent.

    On shared noise that is on the safe side.
    """
    keys = columns_of(statistic)
    (a, a_low, a_high), (b, b_low, b_high) = (
        [side.get(key, np.nan * side[keys[0]]) for key in keys]
        for side in (select(summary, axis, label) for label in (first, second))
    )
    gap: Any = a - b
    return gap, gap - np.hypot(a - a_low, b_high - b), gap + np.hypot(a_high - a, b - b_low)


def crossing_of(gap: Gap) -> xr.DataArray:
    """The time of the last change of order, with the coordinates `earliest`, `latest` and `ahead`."""
    when, *about = xr.apply_ufunc(
        lambda *curves: _crossing(gap[0]["time"].values, *curves),
        *gap,
        input_core_dims=3 * [["time"]],
        output_core_dims=4 * [[]],
        vectorize=True,
        output_dtypes=[float, float, float, int],
    )
    named = zip(("earliest", "latest", "ahead"), about, strict=True)
    return when.rename("crossing_time").assign_coords({key: a.variable for key, a in named if key not in when.coords})


def _crossing(times: np.ndarray, gap: np.ndarray, low: np.ndarray, high: np.ndarray) -> tuple[float, float, float, int]:
    """The time, `earliest`, `latest` and `ahead` for one gap, as `crossing_time` describes them."""
    ahead = 1 if high[-1] < 0 else 2 if low[-1] > 0 else 0
    # Ties are skipped: learners that share their first epoch have not crossed when they part.
    apart = np.isfinite(gap) & (abs(gap) > 1e-9 * abs(gap[np.isfinite(gap)]).max(initial=0))
    times, gap, low, high = (a[apart] for a in (times, gap, low, high))
    if not (changes := np.flatnonzero(np.diff(np.sign(gap)))).size:
        return np.nan, np.nan, np.nan, ahead
    if gap[-1] < 0:
        gap, low, high = -gap, -high, -low

    def zero(curve: np.ndarray, i: int, otherwise: float) -> float:
        """Where the curve crosses zero, between this time and the next."""
        if not np.isfinite(curve[i : i + 2]).all():
            return otherwise
        return times[i] + (times[i + 1] - times[i]) * curve[i] / (curve[i] - curve[i + 1])

    # The last time at which the old order was certain, and the last at which the new one was not.
    old, doubt = np.flatnonzero(high < 0), np.flatnonzero(~(low > 0))[-1]
    earliest = zero(high, old[-1], times[old[-1]]) if old.size else 0.0
    latest = zero(low, doubt, times[doubt + 1]) if doubt + 1 < len(times) else np.inf
    return zero(gap, changes[-1], np.nan), earliest, latest, ahead
