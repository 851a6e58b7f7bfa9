"""What all plots share."""

import textwrap
from pathlib import Path
from typing import Any

import xarray as xr
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.transforms import ScaledTranslation

from jaxlqr.results.comparisons import within_a_seed

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")
MOST_ENTRIES = 14
ON_BAR = "_jaxlqr_on_bar"  # marks a line that a colour bar names, so that the legend leaves it out
_LABEL_ROOM = 0.55  # inches below the axes, for the ticks and the label


def literal(text: Any) -> str:
    """Text that Matplotlib shows as typed, and does not read as mathematics."""
    return str(text).replace("$", r"\$")


def entry(text: Any) -> str:
    """A legend's label. Matplotlib leaves out one that starts with an underscore, unless a space of no width leads."""
    return "\u200b" * str(text).startswith("_") + literal(text)


def one_point(data: xr.Dataset) -> xr.Dataset:
    axes = [dim for dim in data["status"].dims if dim not in within_a_seed(data)]
    if others := [axis for axis in axes if data.sizes[axis] > 1]:
        raise ValueError(f"The sweep also varies {others[0]!r}. Pick one value first, as in data.sel({others[0]}=...).")
    return data.squeeze(axes)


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


def save(figure: Figure, stem: Path, maker: str) -> None:
    figure.savefig(stem.with_name(stem.name + ".png"), dpi=150, metadata={"Software": maker})
    figure.set_layout_engine("none")  # laying it out again would take as long as drawing it
    figure.savefig(stem.with_name(stem.name + ".pdf"), metadata={"Creator": maker})
