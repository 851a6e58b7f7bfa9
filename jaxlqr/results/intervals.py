"""Confidence intervals of a share, a median, and a mean that rare aborts may carry.

Arrays have the runs first and the times second. docs/mathematics/intervals.md has the method.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy

from jaxlqr.results.design import Design, mean_of, share_of


class Interval(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Hazard(NamedTuple):
    """A kind of abort. No run suffers two."""

    struck: np.ndarray  # the runs that have suffered it, by each time
    unseen: np.ndarray | float  # what one that the sample missed would add to a run; NaN if none is to be feared


def share_interval(marked: np.ndarray, counted: np.ndarray, design: Design) -> Interval:
    """Clopper and Pearson's interval for the share of marked runs."""
    share, runs, tail = share_of(marked, counted), design.worth(marked, counted), (1 - design.confidence) / 2
    hits, misses = share * runs, (1 - share) * runs
    low = np.where(share == 0, 0, scipy.special.betaincinv(hits, misses + 1, tail))
    return Interval(share, low, np.where(share == 1, 1, scipy.special.betaincinv(hits + 1, misses, 1 - tail)))


def median_limits(ordered: np.ndarray, values: np.ndarray, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """Two of the `ordered` values, by the binomial law of their ranks. Infinite if there are too few."""
    counted, tail = ~np.isnan(values), (1 - design.confidence) / 2
    known = counted.sum(0)
    if not len(values):
        return np.nan * known, np.nan * known

    def ranked(rank: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, np.clip(rank, 0, len(ordered) - 1).astype(int)[None], axis=0)[0]

    runs = np.floor(np.nan_to_num(design.worth(values <= ranked((known - 1) // 2), counted)))
    enough, runs = 0.5**runs <= tail, np.maximum(runs, 1)
    outside = np.floor(np.floor(np.nan_to_num(scipy.special.bdtrik(tail, runs, 0.5))) * known / runs)
    unbounded = np.where(known > 0, np.inf, np.nan)
    return np.where(enough, ranked(outside), -unbounded), np.where(enough, ranked(known - 1 - outside), unbounded)


def mean_interval(values: np.ndarray, counted: np.ndarray, design: Design, hazards: Sequence[Hazard] = ()) -> Interval:
    """The mean of the counted values that are finite, with its interval.

    An infinite one leaves that side of the interval open.
    A sample that happens to hold too few aborts has a small spread, and Student's interval then misses. So
    the spread within each kind of run and the doubt about each hazard's rate are taken apart, and are
    combined in quadrature, each side on its own.
    """
    open_below, open_above = ((counted & (values == side)).any(0) for side in (-np.inf, np.inf))
    counted = counted & np.isfinite(values)
    values = np.where(counted, values, 0)
    scale = 2.0 ** (np.frexp(abs(values).max(0, initial=0))[1] - 1)  # so that any value can be squared
    values = values / scale
    mean = mean_of(values, counted)
    plain = design.margins(np.where(counted, values - mean, 0), counted)

    spared = counted & ~np.any([hazard.struck for hazard in hazards], axis=0)
    usual = np.where(spared.any(0), mean_of(values, spared), mean)
    residuals, changes = np.where(counted, values - usual, 0), []
    never_seen = 1 - ((1 - design.confidence) / 2) ** (1 / np.maximum(design.draws(counted), 1))
    with np.errstate(over="ignore"):
        for struck, unseen in hazards:
            gap = np.nan_to_num(mean_of(values, struck & counted) - usual)
            residuals = residuals - gap * (struck & counted)
            rate, low, high = share_interval(struck, counted, design)
            changes.append(
                [
                    (low - rate) * gap,
                    (high - rate) * gap,
                    np.nan_to_num(never_seen * unseen / scale, posinf=np.inf, neginf=-np.inf),
                ]
            )
        down, up = design.margins(residuals, counted) if (counted & ~spared).any() else plain
        for change in changes:
            down, up = np.hypot(down, np.min(change, axis=0)), np.hypot(up, np.max(change, axis=0))
        if design.factors:  # a plant that often aborts may also be costly when it does not
            down, up = np.maximum(down, plain[0]), np.maximum(up, plain[1])
        low, high = (mean - down) * scale, (mean + up) * scale
    return Interval(mean * scale, np.where(open_below, -np.inf, low), np.where(open_above, np.inf, high))
