"""The last regret against one of a sweep's axes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import ArrayLike

from jaxlqr.diagnostics.sensitivity import Sensitivity
from jaxlqr.plotting.grid_axes import is_numeric, scale_for, tick_cells
from jaxlqr.plotting.grids import each_curve, pooled_text, quantity_name, room_for_many, summary_over
from jaxlqr.results.comparisons import AxisNames, Label, position
from jaxlqr.results.drawing.curve import curves_on, draw_curve
from jaxlqr.results.drawing.style import (
    axes_or_new,
    drawable,
    entry,
    legend,
    making_room_for,
)
from jaxlqr.results.labelled import columns_in
from jaxlqr.results.summary import columns_of
from jaxlqr.sweeps.analysis import SweepData

Prediction = Sensitivity | ArrayLike
_CROSS = "some runs aborted"
_DOTTED, _THIN = {"linestyle": (0, (1, 1.5)), "linewidth": 1.5}, {"linestyle": (0, (12, 3)), "linewidth": 0.7}
_SEARCHED = 20  # the number of distances at which the worst basis is found


def against(
    data: SweepData,
    x: str,
    by: str | None = None,
    ax: Axes | None = None,
    *,
    label: str | None = None,
    denoised: bool = False,
    statistic: str = "mean",
    band: str | None = "quantiles",
    log: bool = True,
    pool: AxisNames | None = None,
    prediction: Prediction | Mapping[Label, Prediction] | None = None,
    **style: Any,
) -> Axes:
    """Draw the last regret against a parameter, such as the basis's distance. A cross marks where some runs aborted.

    Args:
        data: as for `plotting.curves`. For an earlier time, select that first.
        x: the parameter's axis. Its scale is logarithmic if that suits its values.
        by: an axis, such as of learners, whose values each get a curve.
        ax, label, denoised, statistic, band, log, style: as for `plotting.regret`. A label comes before those of `by`.
        pool: axes, such as of directions, over which the statistic and the band are taken together with the seeds.
        prediction: a `Sensitivity`, if x is its distance; or a regret for each value of x. With `by`, a dict from some
            of its labels to those. A `Sensitivity` gives a line for random directions, to leading order, which begins
            where the curve does; and one for the worst basis, up to the margin.

    Returns:
        The axes.

    Example:
        >>> grid = {"A": [0.9, 1.0, 1.1], "K": [-0.5, -1.0]}
        >>> data = jl.sweep(lambda A, K: (jl.Plant(A, 1), jl.FixedGain(K)), grid, seeds=10, epochs=3)
        >>> jl.plotting.against(data, "A", by="K", denoised=True).get_ylabel()
        'denoised regret at T = 4096'
    """
    if x == by:
        raise ValueError(f"x and by must be two axes, but both are {x!r}.")
    summary = summary_over(data, denoised, pool, x, *([] if by is None else [by]))
    last, values = summary.isel(time=-1), summary[x].values
    order = np.argsort(values) if is_numeric(values) else np.arange(len(values))
    places, horizon = values[order] if is_numeric(values) else order, last["time"].item()
    predictions = _by_curve(prediction, last, by, values)

    options: dict[str, Any] = {"statistic": statistic, "band": band, "log": log, "parameter": x}
    options |= {"room": room_for_many(last, log), "pooled": pooled_text(last)}
    ax, options["ylabel"] = axes_or_new(ax), f"{quantity_name(last)} at T = {horizon}"
    scale_for(ax, values)
    for i, (name, one, look) in enumerate(each_curve(ax, last.isel({x: order}), by, style)):
        name = ", ".join(filter(None, [label, name])) or None
        columns = columns_in(one)
        draw_curve(ax, places, columns, name, **options | look)
        colour = curves_on(ax)[-1].get_color()
        centre, aborted = columns[columns_of(statistic)[0]], columns["abort_rate"] > 0
        with making_room_for(ax, places, [], np.inf):
            if aborted.any():
                ax.plot(places[aborted], drawable(centre[aborted]), "x", color=colour, gid="aborted")
            for what, at, line, dashes in _predicted_lines(
                predictions.get(i), places, order, centre[0], horizon, statistic
            ):
                text = entry(f"predicted{f' for {name}' * bool(name)}{what}")
                ax.plot(at, line, color=colour, label=text, gid="predicted", **dashes)
    if any(line.get_gid() == "aborted" for line in ax.lines) and _CROSS not in ax.get_legend_handles_labels()[1]:
        ax.plot([], [], "x", color="0.3", label=_CROSS)
    if not is_numeric(values):
        tick_cells(ax.xaxis, values)
    ax.autoscale_view()
    legend(ax)
    return ax


def _by_curve(given: Any, summary: Any, by: str | None, values: np.ndarray) -> dict[int, Any]:
    """The checked predictions, by the position of their curves."""
    if given is None:
        return {}
    if isinstance(given, Mapping) != (by is not None):
        raise ValueError("With by, prediction must be a dict from its labels; and without by, it must be no dict.")
    found = {0: given} if by is None else {position(summary, by, label): each for label, each in given.items()}
    for i, each in found.items():
        if not isinstance(each, Sensitivity):
            found[i] = np.asarray(each, float)
            if found[i].shape != values.shape:
                raise ValueError(f"A prediction must be a Sensitivity, or {len(values)} regrets: one for each x.")
        elif not is_numeric(values) or (values < 0).any() or values.dtype.kind != "f":
            raise ValueError("A Sensitivity predicts regret against a distance, but the values of x are none.")
    return found


def _predicted_lines(
    prediction: Any, places: np.ndarray, order: np.ndarray, first: float, horizon: int, statistic: str
) -> list[tuple[str, np.ndarray, np.ndarray, dict[str, Any]]]:
    """For each line: its name, its two coordinates, and its look. `first` is the curve's own first value."""
    if not isinstance(prediction, Sensitivity):
        return [] if prediction is None else [("", places, prediction[order], _DOTTED)]
    if not np.isfinite(first):
        return []
    kind, factor = ("median", prediction.typical) if statistic == "median" else ("mean", prediction.mean)
    start = first - horizon * factor * places[0] ** 2
    at = places[0] + np.ptp(places) * np.linspace(0, 1, 400) ** 4  # which is smooth on any scale
    lines = [(f": the {kind} over directions of Basis.{prediction.by}", at, start + horizon * factor * at**2, _DOTTED)]
    if (low := places[places > 0].min(initial=np.inf)) < (high := min(0.95 * prediction.margin, places[-1], 1)):
        safe = np.geomspace(low, high, _SEARCHED)
        losses = np.array([prediction.loss(distance) for distance in safe])
        lines.append((": the worst basis", safe, start + horizon * losses, _THIN))
    return lines
