"""When two curves change order, and how sure that is."""

from typing import Any

import numpy as np
import xarray as xr

from jaxlqr.results.comparisons import select
from jaxlqr.results.summary import columns_of

Gap = tuple[xr.DataArray, xr.DataArray, xr.DataArray]  # one curve less another, and the ends of its interval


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
