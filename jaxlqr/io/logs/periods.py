"""The period of a clock's ticks, though rows be lost, and the places where it changes."""

from typing import NamedTuple

import numpy as np

from jaxlqr.pretraining.logs import SAME_PERIOD

STEADY = 0.75  # the share of a clock's ticks that last about one period, unless many rows are lost
LONGEST_TICK = 1.6  # periods, beyond which a row counts as lost
_SHORTEST = 30  # ticks, that a period must last
_CERTAIN = 6  # standard errors
_MOST_HALVINGS = 4


def usual_tick(ticks: np.ndarray) -> float:
    """Lost rows only lengthen ticks, so this is the lower quartile."""
    return float(np.quantile(rising, 0.25, overwrite_input=True)) if (rising := ticks[ticks > 0]).size else np.nan


def are_regular(ticks: np.ndarray) -> np.ndarray:
    """Whether each tick lasts about one period."""
    period = usual_tick(ticks)
    return (ticks > 0.4 * period) & (ticks < LONGEST_TICK * period)


class _Period(NamedTuple):
    mean: float
    error: float
    steady: bool

    @classmethod
    def of(cls, ticks: np.ndarray) -> "_Period":
        if not (regular := ticks[are_regular(ticks)]).size:
            return cls(np.nan, np.nan, False)
        # Where most rows are lost, ticks of two and of three periods would pass for regular ones.
        steady = len(regular) > len(ticks) / 2 and np.mean((ticks > 0) & (ticks < 0.6 * regular.mean())) < 0.1
        return cls(regular.mean(), regular.std() / len(regular) ** 0.5, bool(steady))

    def differs_from(self, other: "_Period") -> bool:
        least = max(SAME_PERIOD * min(self.mean, other.mean), _CERTAIN * np.hypot(self.error, other.error))
        return self.steady and other.steady and abs(self.mean - other.mean) > least


def changes_of_period(ticks: np.ndarray) -> list[int]:
    """The first tick of each new period."""
    if (lengths := ticks[ticks > 0]).size < 2 * _SHORTEST or np.ptp(lengths) < SAME_PERIOD / 8 * lengths.min():
        return []
    lengths = np.log(lengths / np.median(lengths)).clip(-1, 1)  # a long pause counts as one lost row
    changes: list[int] = []
    shifts = _shifts(lengths, _MOST_HALVINGS)
    cuts = np.flatnonzero(ticks > 0)[shifts].tolist()
    for cut, end in zip(cuts, [*cuts[1:], len(ticks)], strict=False):
        if _Period.of(ticks[cut:end]).differs_from(_Period.of(ticks[max(changes, default=0) : cut])):
            changes.append(cut)
    return changes


def _shifts(values: np.ndarray, halvings: int) -> list[int]:
    """Where the mean shifts, by binary segmentation. A change in the share of lost rows is found too."""
    if not halvings or len(values) < 2 * _SHORTEST:
        return []
    sums = np.cumsum(values - values.mean())[_SHORTEST - 1 : -_SHORTEST]
    roots = np.arange(_SHORTEST, len(values) - _SHORTEST + 1.0)  # the root of each place's weight, made in place
    roots *= 1 - roots / len(values)
    scores = np.divide(np.abs(sums, out=sums), np.sqrt(roots, out=roots), out=sums)
    score, root, cut = scores[best := scores.argmax()], roots[best], _SHORTEST + int(best)
    del sums, scores, roots
    if score / root < SAME_PERIOD / 4 or score < 4 * values.std():
        return []
    return [*_shifts(values[:cut], halvings - 1), cut, *(cut + later for later in _shifts(values[cut:], halvings - 1))]
