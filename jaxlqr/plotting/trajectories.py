"""One run's states or inputs against time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from jaxlqr import _checks
from jaxlqr.core.rollout import Rollout
from jaxlqr.core.status import Status
from jaxlqr.results.drawing.style import COLOURS, DASHES, LARGEST, axes_or_new, entry, legend, tidy
from jaxlqr.results.labelled import one_point
from jaxlqr.results.result import Result

_MOST_NAMED = 12  # lines in the legend
_MOST_EPOCHS = 40  # whose ends are drawn


def trajectory(
    result: Result | Rollout | xr.Dataset,
    seed: int | None = None,
    ax: Axes | None = None,
    *,
    of: str = "states",
    labels: Sequence[str] | None = None,
    steps: tuple[int, int] | None = None,
) -> Axes:
    """Draw one run's states or inputs, with the ends of its epochs and the step at which it aborted.

    Leapt steps are gaps. If sizes differ widely, the scale is logarithmic.

    Args:
        result: a `Result`, a `Rollout` or one point of a sweep, made with `trajectory=True`.
        seed: the run's seed number; by default the first that aborted, or else the first.
        ax: the Matplotlib axes to draw on; new ones by default.
        of: "states" or "inputs".
        labels: a name for each of those.
        steps: the first and the last step to show, counted from 1.

    Returns:
        The axes.

    Example:
        >>> result = jl.simulate(jl.Plant(1, 1), jl.FixedGain(-1), seeds=1, horizon=100, trajectory=True)
        >>> jl.plotting.trajectory(result, labels=["level"]).get_title("left")
        'seed 0: no abort'
    """
    values, ends, seed, status, abort_time = _one_run(result, seed, _checks.choice("of", of, ("states", "inputs")))
    names = [f"{'x' if of == 'states' else 'u'}{i + 1}" for i in range(values.shape[1])] if labels is None else labels
    if isinstance(names, str) or len(names) != values.shape[1]:
        raise ValueError(f"labels must list {values.shape[1]} names, one for each of the {of}.")
    if steps is not None and np.shape(steps) != (2,):
        raise ValueError(f"steps must be the first and the last step to show, but is {steps!r}.")
    first = 1 if steps is None else _checks.integer("The first of steps", steps[0], 1, len(values))
    last = len(values) if steps is None else min(_checks.integer("The last of steps", steps[1], first), len(values))
    shown = np.where(abs(values[first - 1 : last]) < LARGEST**2, values[first - 1 : last], np.nan)

    ax = axes_or_new(ax)
    _choose_scale(ax, shown)
    for i, (name, line) in enumerate(zip(names, shown.T, strict=True)):
        look: dict[str, Any] = {
            "color": COLOURS[i % len(COLOURS)],
            "linestyle": DASHES[i // len(COLOURS) % len(DASHES)],
        }
        label = entry(name) if len(names) <= _MOST_NAMED else "_nolegend_"
        ax.plot(np.arange(first, last + 1), line, linewidth=0.7, label=label, **look)
    if len(ends := ends[(first <= ends) & (ends < last - 1)]) <= _MOST_EPOCHS:
        for i, end in enumerate(ends):
            ax.axvline(
                end + 0.5, color="0.5", linestyle=":", linewidth=0.9, label="_nolegend_" if i else "end of an epoch"
            )
    if first <= abort_time <= last:
        ax.axvline(abort_time, color="black", linestyle="--", linewidth=1, label="abort")
    fate = "no abort" if status == Status.OK else f"{Status(status).name} at step {abort_time}"
    ax.set_title(f"seed {seed}: {fate}", loc="left", fontsize=10)
    ax.set_xlim(first - 0.5, last + 0.5)
    tidy(ax, "time step", of)
    legend(ax, beside=True)
    return ax


def _one_run(result: Any, seed: int | None, of: str) -> tuple[np.ndarray, np.ndarray, int, int, int]:
    """One run's states or inputs, the ends of its epochs, its seed, its status and its abort time."""
    if not isinstance(result, Result | Rollout | xr.Dataset):
        raise ValueError(f"result must be a Result, a rollout or a sweep's Dataset, not a {type(result).__name__}.")
    if getattr(result, of, None) is None:
        raise ValueError(f"This result has no {of}. Make it with trajectory=True.")
    seeds: Any
    ends: Any
    if isinstance(result, xr.Dataset):
        result = one_point(result)
        seeds, ends = result["seed"], result["epoch_end"]
    else:
        seeds, ends = result.seeds, result.epoch_ends
    seeds, status, abort_time = (np.ravel(a) for a in (seeds, result.status, result.abort_time))
    if seed is not None and seed not in seeds:
        raise ValueError(f"This result has no seed {seed!r}.")
    row = np.argmax(status > 0 if seed is None else seeds == seed)
    if status[row] < 0:
        raise ValueError(f"The run of seed {seeds[row]} is not done yet.")
    values = np.asarray(getattr(result, of))
    return values.reshape(-1, *values.shape[-2:])[row], np.unique(ends), seeds[row], status[row], abort_time[row]


def _choose_scale(ax: Axes, values: np.ndarray) -> None:
    """Linear, unless that would flatten a state in small units, or all that comes before a blow-up."""
    sizes = [abs(line[np.isfinite(line) & (line != 0)]) for line in values.T]
    typical = [np.median(each[:256]) for each in sizes if each.size]
    if typical and max(each.max(initial=0) for each in sizes) > 300 * min(typical):
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(min(typical))))
