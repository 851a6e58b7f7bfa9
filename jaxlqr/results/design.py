"""Which runs are independent of which, and so how precise their mean is."""

import dataclasses
import math
from collections.abc import Collection, Mapping
from typing import Self

import numpy as np
import scipy


def mean_of(values: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The mean over the chosen entries of the first axis; NaN if there are none."""
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.where(chosen, values / chosen.sum(0), 0).sum(0) / chosen.any(0)


def share_of(marked: np.ndarray, counted: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return (marked & counted).sum(0) / counted.sum(0)


def on_common_seeds(done: np.ndarray, seed_axis: int) -> np.ndarray:
    """Of the runs that are done, those whose seeds all begun points have. The axes before the seeds' are pooled.

    Under a `precision` the noisiest points get most seeds, and would otherwise count most in a pooled mean.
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
        """The design of the runs that are `done`, among all those over these axes.

        A `fleet`'s axis "plant" is no random draw.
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

    def worth(self, marked: np.ndarray, counted: np.ndarray) -> np.ndarray:
        """The number of independent runs that would tell the share of marked ones as well as these do."""
        runs = counted.sum(0)
        if not self.factors:
            return runs
        share = share_of(marked, counted)
        variance, freedom, _ = self._spread(np.where(counted, marked - share, 0), counted)
        z, t = (scipy.special.stdtrit(n, (1 + self.confidence) / 2) for n in (np.inf, freedom))
        with np.errstate(invalid="ignore", divide="ignore"):
            found = np.minimum(share * (1 - share) / variance * (z / t) ** 2, runs)
        return np.where((share > 0) & (share < 1), found, self.draws(counted))

    def draws(self, counted: np.ndarray) -> np.ndarray:
        """The fewest that any factor has: an event that none of them showed may come with a draw as a whole."""
        return np.min([counted.sum(0), *((_sums(counted, labels) > 0).sum(0) for labels in self.factors)], axis=0)

    def _spread(self, residuals: np.ndarray, counted: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The variance of the mean, its degrees of freedom, and its skewness."""

        def by(labels: np.ndarray | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            sums, count = _sums(residuals, labels), (_sums(counted, labels) > 0).sum(0)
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


def _sums(values: np.ndarray, labels: np.ndarray | None) -> np.ndarray:
    if labels is None:
        return values
    sums = np.zeros((labels.max(initial=0) + 1, *values.shape[1:]))
    np.add.at(sums, labels, values)
    return sums
