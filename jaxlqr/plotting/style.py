"""What all plots share."""

from pathlib import Path
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure

# Okabe and Ito's palette, which stays distinct under the common kinds of colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
DASHES = ("-", "--", "-.", ":")


def literal(text: Any) -> str:
    """Text that Matplotlib shows as typed, and does not read as mathematics."""
    return str(text).replace("$", r"\$")


def axes_or_new(ax: Axes | None) -> Axes:
    if ax is None:
        import matplotlib.pyplot as plt

        ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")[1]
    return ax


def panels(count: int = 1) -> tuple[Figure, list[Axes]]:
    """A figure outside pyplot, which needs no screen."""
    columns = 2 if count == 4 else min(count, 3)
    rows = -(-count // columns)
    figure = Figure(figsize=(6.2 * columns, 4.4 * rows), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def tidy(ax: Axes, xlabel: str, ylabel: str) -> None:
    ax.set(xlabel=literal(xlabel), ylabel=literal(ylabel))
    ax.grid(alpha=0.25, linewidth=0.6)
    ax.spines[["top", "right"]].set_visible(False)


def legend(ax: Axes, title: str | None = None, beside: bool = False) -> None:
    """Handles are passed by hand, or Matplotlib would drop a label that starts with an underscore."""
    lines = [line for line in ax.lines if not str(line.get_label()).startswith(("_child", "_nolegend_"))]
    if title is None and (old := ax.get_legend()) is not None:
        title = old.get_title().get_text()
    labels = [str(line.get_label()) for line in lines]
    place: dict[str, Any] = {"loc": "upper left", "bbox_to_anchor": (1, 1)} if beside else {}
    ax.legend(lines, labels, title=title, fontsize=8, title_fontsize=8, alignment="left", framealpha=0.85, **place)


def save(figure: Figure, stem: Path) -> None:
    figure.savefig(stem.with_name(stem.name + ".png"), dpi=150)
    figure.set_layout_engine("none")  # laying it out again would take as long as drawing it
    figure.savefig(stem.with_name(stem.name + ".pdf"))
