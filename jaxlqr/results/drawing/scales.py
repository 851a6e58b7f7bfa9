"""Keeps an axis readable when a few runs have all but overflowed."""

import contextlib
from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes

LARGEST = 1e100  # Matplotlib's own arithmetic on an axis overflows long before the numbers do


def drawable(values: np.ndarray) -> np.ndarray:
    return np.clip(values, -(LARGEST**2), LARGEST**2)


def ceiling(typical: np.ndarray, log: bool) -> float:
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


def logarithmic(ax: Axes) -> None:
    """Make the vertical axis logarithmic, and linear around zero if it, or one that it is shared with, reaches that."""
    shared = ax.get_shared_y_axes().get_siblings(ax)
    if 0 < min(each.dataLim.y0 for each in shared) < np.inf:  # on empty axes y0 is inf, while ymin is -inf
        ax.set_yscale("log")
    else:
        sizes = abs(np.concatenate([np.asarray(line.get_ydata(), float) for each in shared for line in each.lines]))
        typical = sizes[(sizes < LARGEST) & (sizes > 0)]
        ax.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(np.quantile(typical, 0.1))) if typical.size else 1)
