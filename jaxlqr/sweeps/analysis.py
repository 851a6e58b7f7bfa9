"""Summaries and comparisons over the seeds of a sweep, from its Dataset or from its store."""

from __future__ import annotations

import dataclasses
import itertools
import math
import os
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr

from jaxlqr.results.comparisons import (
    AxisNames,
    Gap,
    Label,
    axes_named,
    combine,
    crossing_of,
    difference_of,
    gap_between,
    pooled_attrs,
    summary_of,
)
from jaxlqr.results.intervals import Design, on_common_seeds
from jaxlqr.results.result import Result
from jaxlqr.results.summary import QUANTILES, ByTime, Runs, check_confidence, columns_of, regret_name, summary_columns
from jaxlqr.results.wording import at_end
from jaxlqr.sweeps.dataset import MISSING, ChunkSource, SweepArrays, load
from jaxlqr.sweeps.plan import seeds_of
from jaxlqr.sweeps.store import Store

SweepData = Result | xr.Dataset | str | os.PathLike[str]
_AT_ONCE = 2**20  # regret values of a store that are in memory together


def summarise(
    data: SweepData,
    *,
    denoised: bool = False,
    confidence: float = 0.95,
    quantiles: Sequence[float] = QUANTILES,
    pool: AxisNames | None = None,
) -> xr.Dataset:
    """Summarise regret over the seeds: its mean and quantiles, the share of aborts, and their intervals.

    Args:
        data: a `Result`, a sweep's Dataset, or the folder of its store. A store is read a part at a time, so it may be
            larger than memory.
        denoised: summarise denoised regret, which has the same mean and a far narrower interval.
        confidence: of the intervals.
        quantiles: those to give, as the variables q20, q50 and so on.
        pool: axes to summarise over together with the seeds. Their values count as random draws, such as of plants, and
            the intervals are for the population that they came from. Those are narrowest if the sweep was `independent`
            along these axes. After a sweep with a `precision`, only the seeds that all pooled points have count.

    Returns:
        A Dataset over the grid's axes and "time", with the columns of `Result.summary`. Its `runs` counts the runs that
        are done.

    Example:
        >>> data = jl.sweep(lambda K: (jl.Plant(1, 1), jl.FixedGain(K)), {"K": [-0.5, -1.0]}, seeds=10, epochs=3)
        >>> jl.summarise(data, denoised=True)["mean"].sel(time=4096).round().values.tolist()
        [197.0, 1563.0]
    """
    name = regret_name(denoised)
    if isinstance(data := data.to_xarray() if isinstance(data, Result) else data, xr.Dataset):
        return summary_of(data, name, pool, confidence, quantiles)
    if not isinstance(data, str | os.PathLike):
        raise ValueError(
            f"data must be a Result, a sweep's Dataset or a store's folder, not of type {type(data).__name__}."
        )
    return _summarise_store(Store(data), name, pool, check_confidence(confidence), quantiles)


def _started_seeds(store: Store) -> np.ndarray:
    """The seeds with a stored run, since others change no summary. Two of each set stay, in case none has one."""
    pairs = zip(store.plan.seed_sets, store.started(), strict=True)
    return seeds_of(
        dataclasses.replace(seed_set, kept=min(seed_set.kept, max(begun.kept, 2))) for seed_set, begun in pairs
    )


def _summarise_store(
    store: Store, name: str, pool: AxisNames | None, confidence: float, quantiles: Sequence[float]
) -> xr.Dataset:
    """Summarise a store in tiles of some points and some times, so that little of it is in memory at once."""
    plan, times = store.plan, store.plan.timeline.times
    pooled, seeds = axes_named("pool", pool, plan.axes), _started_seeds(store)
    kept = {axis: labels for axis, labels in plan.axes.items() if axis not in pooled}
    sizes = {axis: len(plan.axes[axis]) for axis in pooled} | {"seed": len(seeds)}
    sizes |= {"plant": plan.plants} if plan.plants else {}
    # A row for each point of the summary, which lists the points that it pools.
    cells = np.arange(plan.points).reshape(plan.shape).transpose([list(plan.axes).index(a) for a in (*kept, *pooled)])
    shape, cells = cells.shape[: len(kept)], cells.reshape(-1, math.prod(cells.shape[len(kept) :]))

    width = max(1, _AT_ONCE // max(math.prod(sizes.values()), 1))
    height = max(1, width // len(times))
    columns: dict[str, np.ndarray] = {}
    evenly = store.precision is not None
    for first, start in itertools.product(range(0, len(cells), height), range(0, len(times), width)):
        points, window = cells[first : first + height], slice(start, start + width)
        found = _of_cells(store, seeds, points, window, name, sizes, confidence, quantiles, evenly)
        for i, cell in enumerate(found):
            for key, values in cell.items():
                if key not in columns:
                    columns[key] = np.empty((len(cells), len(times)), values.dtype)
                columns[key][first + i, window] = values
    variables = {key: ((*kept, "time"), a.reshape(*shape, -1)) for key, a in columns.items() if key not in kept}
    return xr.Dataset(variables, kept | {"time": times}, pooled_attrs(pooled) | {"of": name})


def _of_cells(
    store: ChunkSource,
    seeds: np.ndarray,
    cells: np.ndarray,
    window: slice,
    name: str,
    sizes: dict[str, int],
    confidence: float = 0.95,
    quantiles: Sequence[float] = QUANTILES,
    evenly: bool = False,
) -> Iterator[ByTime]:
    """Summarise each cell, which is a row of the points that are pooled, over a window of the times.

    A cell's runs lie along axes of these `sizes`. With `evenly`, only the seeds that all its points have count.
    """
    plan = store.plan
    read = SweepArrays(plan, seeds, [name, "abort_time"], cells.ravel(), window).fill(store)
    part, feared = read.arrays, read.risk.abort_regret()[:, window]
    for rows in np.arange(cells.size).reshape(cells.shape):
        done = part["status"][rows] != MISSING
        done = on_common_seeds(done, 1) if evenly else done
        regret, aborts, unstable = (part[key][rows][done] for key in (name, "abort_time", "unstable_time"))
        design = Design.pooling(sizes, plan.independent, done, confidence, plan.plants > 0)
        yield summary_columns(
            Runs(regret, aborts, unstable, feared[rows]), plan.timeline.times[window], design, quantiles
        )


def _in_parts(points: np.ndarray, runs: int) -> list[np.ndarray]:
    """Cut points of so many runs each into parts that fit in memory."""
    together = max(1, _AT_ONCE // runs)
    return np.split(points, range(together, len(points), together))


def last_rows(store: ChunkSource, seeds: np.ndarray, points: np.ndarray) -> Iterator[dict[str, Any]]:
    """Each point's summary of denoised regret at the horizon."""
    sizes = {"seed": len(seeds)} | ({"plant": store.plan.plants} if store.plan.plants else {})
    for some in _in_parts(points, math.prod(sizes.values())):
        yield from map(at_end, _of_cells(store, seeds, some[:, None], slice(-1, None), "denoised_regret", sizes))


def warning_sign(store: Store) -> str:
    """The warning sign of the first point that has one, as in a `Result`, after that point's labels."""
    plan, seeds = store.plan, _started_seeds(store)
    for points in _in_parts(np.arange(plan.points), len(seeds) * (plan.plants or 1)):
        risk = SweepArrays(plan, seeds, ["abort_time"], points).fill(store).risk
        for row, point in enumerate(points):
            if sign := risk.warning_sign(row):
                return f"At {plan.labels_of(point)}: {sign}" if plan.axes else sign
    return ""


def paired_difference(
    data: SweepData,
    axis: str | Result,
    first: Label | None = None,
    second: Label | None = None,
    *,
    denoised: bool = False,
    confidence: float = 0.95,
    quantiles: Sequence[float] = QUANTILES,
    pool: AxisNames | None = None,
) -> xr.Dataset:
    """Summarise one learner's regret less another's, seed by seed.

    Both saw the same noise, so the interval is narrower than the two means' own would suggest.

    Args:
        data: a sweep's Dataset or its store's folder; or the first of two results.
        axis: the grid's axis along which to compare; or the second `Result`, on the same seeds.
        first, second: two labels of that axis. The difference is the first less the second.
        denoised, confidence, quantiles, pool: as for `summarise`.

    Returns:
        A summary as from `summarise`. Its `abort_rate` is the share of pairs in which either run aborted.

    Example:
        >>> timid, bold = (jl.simulate(jl.Plant(1, 1), jl.FixedGain(K), seeds=10, epochs=3) for K in (-0.5, -1))
        >>> bool(jl.paired_difference(timid, bold)["ci_high"].sel(time=4096) < 0)
        True
    """
    name = regret_name(denoised)
    if isinstance(data, Result) or isinstance(axis, Result):
        if not (isinstance(data, Result) and isinstance(axis, Result)):
            raise ValueError("A Result has no axes. Compare it with another, as paired_difference(result, other).")
        data, axis, first, second = combine({"first": data, "second": axis}), "learner", "first", "second"
    if isinstance(data, str | os.PathLike):
        data = load(data, variables=[name, "abort_time"], seeds=_started_seeds(Store(data)))
    return difference_of(data, name, axis, first, second, pool, confidence, quantiles)


def _is_summary(data: SweepData) -> bool:
    return isinstance(data, xr.Dataset) and "mean" in data


def as_summary(data: SweepData, denoised: bool, pool: AxisNames | None = None) -> xr.Dataset:
    """Summarise the data, unless it is a summary already."""
    if not isinstance(data, xr.Dataset) or not _is_summary(data):
        return summarise(data, denoised=denoised, pool=pool)
    if denoised and data.attrs.get("of", "").startswith("regret"):
        raise ValueError("denoised is true, but data summarises realised regret. Summarise it with denoised=True.")
    if pool:
        raise ValueError("data is a summary already, and pooling needs the runs. Pass pool to summarise instead.")
    return data


def gap_of(
    data: SweepData, axis: str, first: Any, second: Any, denoised: bool, statistic: str, pool: AxisNames | None
) -> Gap:
    """One curve less another, with its interval. Means are compared pair by pair, if the runs are at hand."""
    if statistic != "mean" or not isinstance(data, xr.Dataset) or _is_summary(data):
        return gap_between(as_summary(data, denoised, pool), axis, first, second, statistic)
    apart = gap_between(summarise(data, denoised=denoised, pool=pool), axis, first, second, statistic)
    paired = paired_difference(data, axis, first, second, denoised=denoised, pool=pool)
    all_paired = (paired["not_finite"] == 0) & np.isclose(paired["mean"], apart[0], rtol=1e-6, atol=0)
    low, high = (
        paired[key].where(all_paired, other) for key, other in zip(columns_of(statistic)[1:], apart[1:], strict=True)
    )
    return apart[0], low, high


def crossing_time(
    data: SweepData,
    axis: str,
    first: Label,
    second: Label,
    *,
    denoised: bool = False,
    statistic: str = "mean",
    pool: AxisNames | None = None,
) -> xr.DataArray:
    """Find when two regret curves last change order, and how sure that is.

    Args:
        data: a sweep's Dataset, its summary, or its store's folder.
        axis: the grid's axis along which to compare.
        first, second: two labels of that axis.
        denoised, pool: as for `summarise`.
        statistic: the curves to compare: "mean", "median" or "kept_mean".

    Returns:
        A DataArray of the time, interpolated linearly; NaN if the curves never cross. Its coordinates come from the 95%
        interval of the curves' difference. `earliest` and `latest` enclose the crossing: the one is 0 if the earlier
        order is in doubt, and the other infinite if the final order is. `ahead` is 1 or 2 if the first or the second
        curve surely ends lower, and otherwise 0.

    Example:
        >>> learning = jl.CertaintyEquivalent(jl.Basis.full(1, 1), K0=-1, exploration=jl.exploration.geometric(1, 0.25))
        >>> learners = {"fixed": jl.FixedGain(-1), "learning": learning}
        >>> data = jl.sweep(lambda learner: (jl.Plant(1, 1), learner), {"learner": learners}, 100, 100, epochs=6)
        >>> when = jl.crossing_time(data, "learner", "fixed", "learning", statistic="median", denoised=True)
        >>> round(when.item(), -2), when["ahead"].item()
        (1300.0, 2)
    """
    return crossing_of(gap_of(data, axis, first, second, denoised, statistic, pool))
