"""One result against time: its regret, with what theory predicts of that; its excess cost; and a fleet's basis."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from jaxlqr import _checks
from jaxlqr.diagnostics.diagnosis import Diagnosis
from jaxlqr.model.basis import Basis
from jaxlqr.model.subspaces import subspace_distance
from jaxlqr.results.drawing.curve import curves_on, draw_curve
from jaxlqr.results.drawing.style import legend
from jaxlqr.results.intervals import Design
from jaxlqr.results.labelled import one_point, run_axes
from jaxlqr.results.result import FleetResult, Result, design_of, runs_of
from jaxlqr.results.summary import Runs, summary_columns


def regret(
    result: Result,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    denoised: bool = False,
    statistic: str = "mean",
    band: str | None = "quantiles",
    log: bool = True,
    median: bool | None = None,
    **style: Any,
) -> Axes:
    """Draw a result's regret against time, with any shares of aborted and unstable runs in the legend.

    A mean that is a million times the median, or 30 times on a linear axis, runs off the top.

    Args:
        result: a `Result`.
        ax: the Matplotlib axes to draw on; new ones by default.
        label: the curve's name in the legend.
        denoised: draw denoised regret.
        statistic: "mean", "median" or "kept_mean", which is the mean of the runs that did not abort.
        band: "quantiles" shades 20% to 80% of the runs, "ci" the statistic's 95% interval, and None nothing.
        log: make both axes logarithmic. The regret's has a linear part around zero if a curve or a band reaches that.
        median: add the median beside a mean. By default it is added if the mean strays far outside the quantiles.
        style: keywords for Matplotlib's line, such as `color`.

    Returns:
        The axes.

    Example:
        >>> result = jl.simulate(jl.Plant(1, 1), jl.FixedGain(-1), seeds=10, epochs=3)
        >>> ax = jl.plotting.regret(result, label="K = -1", denoised=True, band="ci")
    """
    _checks.instance("result", result, Result)
    style |= {"statistic": statistic, "band": band, "log": log, "median": median}
    return result.plot(ax, label=label, denoised=denoised, **style)


def excess_cost(
    result: Result | xr.Dataset,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    statistic: str = "median",
    band: str | None = "quantiles",
    log: bool = True,
    **style: Any,
) -> Axes:
    """Draw J(K) - J* of each epoch's gain, as a step through that epoch.

    An unstable gain's cost is infinite, and a mean leaves it out. With a trigger, a step shows the gain that its epoch
    began with.

    Args:
        result: a `Result`, or one point of a sweep.
        ax, label, statistic, band, log, style: as for `plotting.regret`.

    Returns:
        The axes.

    Example:
        >>> learner = jl.CertaintyEquivalent(jl.Basis.full(1, 1), K0=-1, exploration=0.1)
        >>> ax = jl.plotting.excess_cost(jl.simulate(jl.Plant(1, 1), learner, seeds=10, epochs=3))
    """
    if isinstance(result, xr.Dataset):
        point = one_point(result)
        axes, ends = run_axes(point), point["epoch_end"].values
        done = point["done"].transpose(*axes).values
        found = (
            point[name].transpose(*axes, ...).values[done] for name in ("excess_cost", "abort_time", "unstable_time")
        )
        runs = Runs._make([*found, None])
        design = Design.pooling({axis: point.sizes[axis] for axis in axes}, (), done, 0.95, len(axes) > 1)
    else:
        _checks.instance("result", result, Result)
        ends, design = result.epoch_ends, design_of(result)
        runs = runs_of(result, False)._replace(regret=result.excess_cost.reshape(-1, len(ends)))
    starts = np.append(0, ends[:-1]) + 1
    columns = summary_columns(runs._replace(abort_regret=np.full(len(ends), np.nan)), starts, design)
    style |= {"ylabel": "excess cost J(K) - J*", "statistic": statistic, "band": band, "log": log}
    return draw_curve(ax, starts, columns, label, until=ends[-1] + 1, **style)


def basis_distance(
    fleet: FleetResult, basis: Basis, ax: Axes | None = None, *, label: str | None = None, **style: Any
) -> Axes:
    """Draw how far a fleet's basis is from a given one after each epoch, as the median over the seeds.

    Args:
        fleet: the `FleetResult` of a `SharedBasis`.
        basis: the one to measure from, such as the true one.
        ax, label, style: as for `plotting.regret`.

    Returns:
        The axes.

    Example:
        >>> plants = [jl.Plant(0.3 * size, 0.4 * size) for size in (1, 2, 3)]
        >>> fleet = jl.simulate_fleet(plants, jl.SharedBasis(1, np.zeros((3, 1, 1))), seeds=1, epochs=2)
        >>> ax = jl.plotting.basis_distance(fleet, jl.Basis.from_plants(plants))
    """
    _checks.instance("fleet", fleet, FleetResult)
    sizes = abs(fleet.basis_history).sum((3, 4))
    known = np.all((sizes > 0) & (sizes < np.inf), axis=2)
    distances = np.full(known.shape, np.nan)
    for run, epoch in np.argwhere(known):
        distances[run, epoch] = subspace_distance(fleet.basis(run, epoch), basis)
    never = np.full(len(distances), -1)
    columns = summary_columns(Runs(distances, never, never, np.full(known.shape[1], np.nan)), fleet.epoch_ends)
    columns["abort_rate"] = np.full(known.shape[1], fleet.aborted.mean())
    usual: dict[str, Any] = {"ylabel": "subspace distance", "statistic": "median"}
    return draw_curve(ax, fleet.epoch_ends, columns, label, **usual | style)


def prediction(diagnosis: Diagnosis, ax: Axes, **style: Any) -> Axes:
    """Add what `diagnose` predicts to the curve that was drawn last: a rate of growth, or the sqrt T yardstick.

    A rate says nothing of the early epochs, so its line is made to end where the curve does.

    Args:
        diagnosis: from `diagnose`.
        ax: axes that hold a regret curve.
        style: keywords for Matplotlib's line.

    Returns:
        The axes.

    Example:
        >>> plant, learner = jl.Plant(1, 1), jl.FixedGain(-1)
        >>> ax = jl.plotting.prediction(jl.diagnose(plant, learner), jl.simulate(plant, learner, 10, epochs=3).plot())
        >>> ax.lines[-1].get_label()
        'predicted: 0.382 at each step'
    """
    _checks.instance("diagnosis", diagnosis, Diagnosis)
    if not (curves := curves_on(ax)):
        raise ValueError("Draw a regret curve on these axes first: the prediction takes its times from that.")
    times, values = (np.asarray(a, float) for a in curves[-1].get_data())
    times = np.geomspace(times[0], times[-1], 200)
    if diagnosis.per_doubling is not None:
        label = f"predicted: {diagnosis.per_doubling:.4g} for each doubling"
        line = values[-1] + diagnosis.per_doubling * np.log2(times / times[-1])
    elif 0 < diagnosis.excess_cost < np.inf:
        label = f"predicted: {diagnosis.excess_cost:.4g} at each step"
        line = values[-1] + diagnosis.excess_cost * (times - times[-1])
    elif diagnosis.yardstick is not None:
        label, line = f"yardstick: {diagnosis.yardstick:.4g} sqrt(T)", diagnosis.yardstick * np.sqrt(times)
    else:
        raise ValueError(f"This diagnosis predicts no rate. {diagnosis.reason}")
    label += f", for {diagnosis.plant_used}" * bool(diagnosis.plant_used)
    look: dict[str, Any] = {"color": curves[-1].get_color(), "linestyle": (0, (1, 3)), "linewidth": 2.5}
    look |= {"label": label} | normalize_kwargs(style, Line2D)
    ax.plot(times, np.where(line > 0, line, np.nan), **look)
    legend(ax)
    return ax
