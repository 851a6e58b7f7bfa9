"""Confidence intervals of a share, a median, and a mean that rare aborts may carry.

A `Design` says which runs are independent of which. Arrays have the runs first and the times second.
docs/mathematics/intervals.md has the method.
"""

import dataclasses
import math
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
import scipy


def mean_of(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The mean over the chosen entries of the first axis; NaN if there are none."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(chosen, values / chosen.sum(0), 0).sum(0) / chosen.any(0)


def share_of(marked: np.ndarray, counted: np.ndarray) -> np.ndarray:
    """The share of the counted runs that are marked; NaN if none is counted."""
    with np.errstate(invalid="ignore"):
        return (marked & counted).sum(0) / counted.sum(0)


def on_common_seeds(done: np.ndarray, seed_axis: int) -> np.ndarray:
    """Keep, of the runs that are done, only the seeds that every point with any run has.

    The axes before `seed_axis` are those of the pooled points. Under a `precision` the noisiest points get most seeds,
    and would otherwise count most in a pooled mean.
    """
    runs = done.reshape(math.prod(done.shape[:seed_axis]), done.shape[seed_axis], -1)  # points, seeds, a fleet's plants
    has_seed = runs.max(2)
    is_common = has_seed[has_seed.max(1)].all(0)
    return (runs & is_common[:, None]).reshape(done.shape)


@dataclasses.dataclass(frozen=True)
class Design:
    """Which runs share a random draw, such as a plant.

    Each factor labels every run with one of its draws. Without any, runs are independent.
    Runs that share a draw are correlated, so variances come from the sums over such clusters. For crossed
    factors that is the multiway estimate of Cameron, Gelbach and Miller (2011).
    """

    confidence: float = 0.95
    factors: tuple[np.ndarray, ...] = ()

    @classmethod
    def pooling(
        cls,
        sizes: Mapping[str, int],
        independent: Collection[str],
        done: np.ndarray,
        confidence: float,
        fleet: bool = False,
    ) -> Self:
        """The design of the runs that are `done`, among all those over axes of these `sizes`.

        Each pooled axis is a random draw. So is the seed, where points share its noise since none of those axes is
        `independent`. A `fleet`'s axis "plant" is no draw, but its plants share their seed's.
        """
        places = dict(zip(sizes, np.unravel_index(np.flatnonzero(done), tuple(sizes.values())), strict=True))
        drawn = [axis for axis in sizes if sizes[axis] > 1 and axis != "seed" and not (fleet and axis == "plant")]
        if drawn and not set(drawn) & set(independent):
            if sizes["seed"] == 1:
                raise ValueError(
                    f"All values of {drawn[0]!r} saw the same noise, from one seed, so their mean has no interval. "
                    f"Sweep with independent={drawn!r}."
                )
            drawn.append("seed")
        return cls(confidence, tuple(places[axis] for axis in drawn or ["seed"] * fleet))

    def margins(self, residuals: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """How far the true mean may lie below and above the sample's, from residuals that are 0 where not counted.

        This is Student's interval, lengthened on the side of the long tail by the first Cornish-Fisher term.
        """
        variance, freedom, skew = self._spread(residuals, counted)
        t = scipy.special.stdtrit(freedom, (1 + self.confidence) / 2)
        lean = skew * (2 * scipy.special.ndtri((1 + self.confidence) / 2) ** 2 + 1) / 6
        return (t + np.maximum(-lean, 0)) * np.sqrt(variance), (t + np.maximum(lean, 0)) * np.sqrt(variance)

    def effective_runs(self, marked: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """The number of independent runs that would tell the share of marked ones as well as these do."""
        runs = counted.sum(0)
        if not self.factors:
            return runs
        share = share_of(marked, counted)
        variance, freedom, _ = self._spread(np.where(counted, marked - share, 0), counted)
        z, t = (scipy.special.stdtrit(n, (1 + self.confidence) / 2) for n in (np.inf, freedom))
        with np.errstate(invalid="ignore", divide="ignore"):
            found = np.minimum(share * (1 - share) / variance * (z / t) ** 2, runs)
        return np.where((share > 0) & (share < 1), found, self.fewest_draws(counted))

    def fewest_draws(self, counted: np.ndarray) -> np.ndarray:
        """The fewest draws of any factor. An event that no run showed may strike all runs of a draw at once."""
        return np.min(
            [counted.sum(0), *((_cluster_sums(counted, labels) > 0).sum(0) for labels in self.factors)], axis=0
        )

    def _spread(self, residuals: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The variance of the mean, its degrees of freedom, and its skewness."""

        def by(labels: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            sums, count = _cluster_sums(residuals, labels), (_cluster_sums(counted, labels) > 0).sum(0)
            squares = (sums * sums).sum(0)
            shares = sums / np.sqrt(np.where(squares > 0, squares, 1))
            return squares * count / (count - 1) / counted.sum(0) ** 2, count - 1, (shares * shares * shares).sum(0)

        with np.errstate(invalid="ignore", divide="ignore"):
            if len(self.factors) < 2:
                return by(self.factors[0] if self.factors else None)
            variances, freedoms, skews = np.stack([by(labels) for labels in self.factors], axis=1)
            cells = np.unique(np.stack(self.factors), axis=1, return_inverse=True)[1].ravel()
            variance = np.maximum(variances.sum(0) - (len(variances) - 1) * by(cells)[0], variances.max(0))
            shares = np.where(variance > 0, variances / variances.sum(0), 1)
            return variance, 1 / (shares**2 / freedoms).sum(0), (shares**1.5 * skews).sum(0)  # Satterthwaite's


def _cluster_sums(values: np.ndarray, labels: np.ndarray | None) -> np.ndarray:
    """The sum over the runs of each label. Without labels, each run is a cluster of its own."""
    if labels is None:
        return values
    sums = np.zeros((labels.max(initial=0) + 1, *values.shape[1:]))
    np.add.at(sums, labels, values)
    return sums


class Interval(NamedTuple):
    value: np.ndarray
    low: np.ndarray
    high: np.ndarray


class Hazard(NamedTuple):
    """A kind of abort. No run suffers two kinds."""

    struck: np.ndarray  # the runs that have suffered it, by each time
    unseen: np.ndarray | float  # what one that the sample missed would add to a run; NaN if none is to be feared


def share_interval(marked: np.ndarray, counted: np.ndarray, design: Design) -> Interval:
    """Clopper and Pearson's interval for the share of marked runs."""
    share, runs, tail = share_of(marked, counted), design.effective_runs(marked, counted), (1 - design.confidence) / 2
    hits, misses = share * runs, (1 - share) * runs
    low = np.where(share == 0, 0, scipy.special.betaincinv(hits, misses + 1, tail))
    return Interval(share, low, np.where(share == 1, 1, scipy.special.betaincinv(hits + 1, misses, 1 - tail)))


def median_limits(ordered: np.ndarray, values: np.ndarray, design: Design) -> tuple[np.ndarray, np.ndarray]:
    """The median's interval: two of the `ordered` values, by the binomial law of ranks. Infinite with too few runs."""
    counted, tail = ~np.isnan(values), (1 - design.confidence) / 2
    known = counted.sum(0)
    if not len(values):
        return np.nan * known, np.nan * known

    def ranked(rank: np.ndarray) -> np.ndarray:
        return np.take_along_axis(ordered, np.clip(rank, 0, len(ordered) - 1).astype(int)[None], axis=0)[0]

    runs = np.floor(np.nan_to_num(design.effective_runs(values <= ranked((known - 1) // 2), counted)))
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
    never_seen = 1 - ((1 - design.confidence) / 2) ** (1 / np.maximum(design.fewest_draws(counted), 1))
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
