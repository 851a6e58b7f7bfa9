"""What all plots share: colours, labels, legends, and axes that stay readable when a few runs all but overflow."""

import contextlib
import textwrap
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
MOST_ENTRIES = 14
ON_BAR = "_jaxlqr_on_bar"  # marks a line that a colour bar names, so that the legend leaves it out
_LABEL_ROOM = 0.55  # inches below the axes, for the ticks and the label
LARGEST = 1e100  # Matplotlib's own arithmetic on an axis overflows long before the numbers do


def literal(text: Any) -> str:
    """Text that Matplotlib shows as typed, and does not read as mathematics."""
    return str(text).replace("$", r"\$")


def entry(text: Any) -> str:
    """A legend's label. Matplotlib leaves out one that starts with an underscore, unless a space of no width leads."""
    return "\u200b" * str(text).startswith("_") + literal(text)


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 5), layout="constrained")[1]
    return ax


def panels(count: int = 1, shared: bool = False) -> tuple[Figure, list[Axes]]:
    """A figure outside pyplot, which needs no screen. Panels that are to be compared have a `shared` vertical axis."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(6.2 * columns, 5.4 * rows), layout="constrained")
    first = figure.add_subplot(rows, columns, 1)
    others = [figure.add_subplot(rows, columns, i + 1, sharey=first if shared else None) for i in range(1, count)]
    return figure, [first, *others]


def tidy(ax: Axes, xlabel: str, ylabel: str) -> None:
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: Axes, title: str | None = None, beside: bool = False) -> None:
    """Put the legend below the axes or beside them, where it covers no curve."""
    handles, labels = ax.get_legend_handles_labels()
    listed = [i for i, handle in enumerate(handles) if not getattr(handle, ON_BAR, False)]
    handles, labels = [handles[i] for i in listed], [labels[i] for i in listed]
    if not handles:  # Matplotlib would leave out the title too
        handles, labels = [Line2D([], [], linestyle="")], [""]
    labels = [label.removeprefix("\u200b") for label in labels]
    if len(handles) > MOST_ENTRIES:
        shown = MOST_ENTRIES - 1
        handles, labels = (
            [*handles[:shown], Line2D([], [], linestyle="")],
            [*labels[:shown], f"and {len(labels) - shown} more"],
        )
    if title is None and (old := ax.get_legend()) is not None:
        title = old.get_title().get_text()
    figure, cell = ax.get_figure(root=True), ax.get_subplotspec()
    assert figure is not None
    letters = max(30, int(14.5 * ax.bbox.width / figure.dpi))
    title, *labels = (textwrap.fill(text, letters, break_long_words=False) for text in (title or "", *labels))
    upright = [text.get_window_extent().height / figure.dpi for text in ax.get_xticklabels() if text.get_rotation()]
    below = ax.transAxes + ScaledTranslation(0, -_LABEL_ROOM - max(upright, default=0), figure.dpi_scale_trans)
    place: dict[str, Any] = (
        {"bbox_to_anchor": (1, 1)} if beside else {"bbox_to_anchor": (0, 0), "bbox_transform": below}
    )
    look: dict[str, Any] = {"fontsize": 8, "title_fontsize": 8, "alignment": "left", "frameon": False}
    drawn = ax.legend(handles, labels, title=title, loc="upper left", borderaxespad=0.5 * beside, **place, **look)
    if figure.get_layout_engine() is None and cell is not None and not beside:  # then nothing else will make room
        box, whole = ax.get_position(), cell.get_position(figure)
        needed = (drawn.get_window_extent().height + 0.15 * figure.dpi) / ax.figure.bbox.height
        bottom = whole.y0 + min(needed, 0.6 * whole.height)
        ax.set_position((box.x0, bottom, box.width, box.y1 - bottom))
        ax.set_in_layout(True)


def drawable(values: np.ndarray) -> np.ndarray:
    """Clip values to what Matplotlib can draw as running off the axes."""
    return np.clip(values, -(LARGEST**2), LARGEST**2)


def axis_ceiling(typical: np.ndarray, log: bool) -> float:
    """The largest size that an axis should make room for, beside these typical values."""
    largest = abs(typical[abs(typical) < LARGEST]).max(initial=0)
    return min(largest * (1e6 if log else 30), LARGEST) or LARGEST


@contextlib.contextmanager
def making_room_for(ax: Axes, times: np.ndarray, curves: list[np.ndarray], most: float) -> Iterator[None]:
    """What is drawn inside widens the axes only by these curves, and only up to `most`."""
    before = ax.dataLim.get_points().copy()
    yield
    ax.dataLim.set_points(before)
    ax.update_datalim(np.c_[times, np.ones(len(times))], updatey=False)
    for curve in curves:
        ax.update_datalim(np.c_[times, np.where(abs(curve) < LARGEST, np.clip(curve, -most, most), np.nan)])


def set_log_scale(ax: Axes) -> None:
    """Make the vertical axis logarithmic, and linear around zero if it, or one that it is shared with, reaches that."""
    shared = ax.get_shared_y_axes().get_siblings(ax)
    if 0 < min(each.dataLim.y0 for each in shared) < np.inf:  # on empty axes y0 is inf, while ymin is -inf
        ax.set_yscale("log")
    else:
        sizes = abs(np.concatenate([np.asarray(line.get_ydata(), float) for each in shared for line in each.lines]))
        typical = sizes[(sizes < LARGEST) & (sizes > 0)]
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(typical, 0.1))) if typical.size else 1)


def save(figure: Figure, stem: Path, maker: str) -> None:
    """Write the figure as PNG and PDF, with `maker` in the metadata."""
    figure.savefig(stem.with_name(stem.name + ".png"), dpi=150, metadata={"Software": maker})
    figure.set_layout_engine("none")  # laying it out again would take as long as drawing it
    figure.savefig(stem.with_name(stem.name + ".pdf"), metadata={"Creator": maker})
