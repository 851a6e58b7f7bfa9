"""Shows the values of a sweep's axis: as text, along an axis of a plot, or as colours."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.cm import ScalarMappable
from matplotlib.colors import ListedColormap, LogNorm, Normalize, SymLogNorm
from matplotlib.textpath import text_to_path
from matplotlib.ticker import LogLocator, MaxNLocator

from jaxlqr.results.drawing.style import literal

_WIDE = 10  # the ratio of values from which an axis may be logarithmic
_EACH_CELL = 8  # so many cells of a numeric axis get a tick each


def label_text(label: Any) -> str:
    return f"{label:.6g}" if isinstance(label, float) else str(label)


def short_texts(labels: list[Any]) -> list[str]:
    """The labels, with numbers to three digits, or to as many as tell them apart."""
    for digits in range(3, 18):
        texts = [_short(label, digits) if isinstance(label, float) else str(label) for label in labels]
        if len(set(texts)) == len(texts):
            break
    return texts


def _short(number: float, digits: int) -> str:
    return f"{float(f'{number:.{digits}g}'):.{max(digits, 6)}g}"  # so that 1000 is not 1e+03


def is_numeric(values: np.ndarray) -> bool:
    return values.dtype.kind in "iuf" and bool(np.isfinite(values).all())


def _is_logarithmic(values: np.ndarray) -> bool:
    """Whether a logarithmic scale spaces these values more evenly. It has a linear part if 0 is among them."""
    if not is_numeric(values) or (values < 0).any() or len(positive := np.unique(values[values > 0])) < 2:
        return False
    linear, logarithmic = (np.diff(a).max() / np.ptp(a) for a in (positive, np.log(positive)))
    return bool(positive[-1] >= _WIDE * positive[0] and logarithmic <= linear)


def scale_for(ax: Axes, values: np.ndarray) -> None:
    """Give the horizontal axis the scale that suits these values."""
    if _is_logarithmic(values):
        least = values[values > 0].min()
        ax.set_xscale("log") if values.all() else ax.set_xscale("symlog", linthresh=least, linscale=0.5)


def colours_for(values: np.ndarray) -> ScalarMappable:
    """A colour for each number, without the palest of viridis, in which a line is lost on white."""
    low, high = values.min(), values.max()
    norm = Normalize(low, high)
    if _is_logarithmic(values):
        norm = LogNorm(low, high) if low else SymLogNorm(values[values > 0].min(), 0.5, low, high)
    return ScalarMappable(norm, ListedColormap(colormaps["viridis"](np.linspace(0, 0.9, 256))))


def tick_cells(axis: Axis, values: np.ndarray) -> None:
    """Label an axis on which these values lie at 0, 1, 2 and so on, so that no two labels touch."""
    places, texts = np.arange(len(values)), short_texts(values.tolist())
    if is_numeric(values) and len(values) > _EACH_CELL and abs(np.sign(np.diff(values)).sum()) == len(values) - 1:
        places, texts = _round_ticks(values.astype(float), whole=values.dtype.kind != "f")
    is_across, box = axis.axis_name == "x", axis.axes.bbox  # type: ignore[attr-defined]
    font, length = axis.get_major_ticks(1)[0].label1.get_fontproperties(), box.width if is_across else box.height
    cells = len(values) * axis.figure.dpi / 72 / (0.85 * length)  # in a point. The layout may yet narrow the axes
    needed = height = 1.15 * font.get_size_in_points() * cells
    if is_across:
        needed = max(text_to_path.get_text_width_height_descent(f"{text}  ", font, False)[0] for text in texts) * cells
        if needed > 1 and not is_numeric(values):  # a name cannot be guessed from its neighbours
            axis.set_tick_params(labelrotation=90)
            needed = height
    shown: list[int] = []
    for i in np.argsort(places).tolist():
        if not shown or places[i] - places[shown[-1]] >= needed:
            shown.append(i)
    axis.set_ticks(places[shown], [literal(texts[i]) for i in shown])


def _round_ticks(values: np.ndarray, whole: bool) -> tuple[np.ndarray, list[str]]:
    """Round numbers within the values' range, and where they lie among the cells."""
    order = np.argsort(values)
    values, logarithmic = values[order], _is_logarithmic(values)
    if logarithmic:
        least = values[values > 0][0]
        locator = LogLocator(subs=(1,) if values[-1] > 500 * least else (1, 3), numticks=99)
        ticks = np.asarray(locator.tick_values(least, values[-1]))
        ticks = np.append(values[values == 0], ticks[ticks >= least * (1 - 1e-9)])
    else:
        ticks = np.asarray(MaxNLocator(7, steps=[1, 2, 5, 10], integer=whole).tick_values(values[0], values[-1]))
    ticks = ticks[(ticks >= values[0] - 1e-9 * abs(values[0])) & (ticks <= values[-1] + 1e-9 * abs(values[-1]))]
    along, at = (np.log(np.maximum(a, least / 2)) if logarithmic else a for a in (values, ticks))
    return np.interp(at, along, order), short_texts(ticks.tolist())
