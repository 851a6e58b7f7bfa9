"""Statistics of regret over runs."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxlqr import _checks
from jaxlqr.results.intervals import Design, Hazard, mean_interval, mean_of, median_limits, share_interval

QUANTILES = (0.2, 0.5, 0.8)
_NEAR_MISS = 0.3  # of an abort's price: what a run may cost that comes close to one, which samples miss as easily
# The columns of each statistic: its value, and the two ends of its interval.
STATISTICS = {
    "mean": ("mean", "ci_low", "ci_high"),
    "median": ("q50", "median_low", "median_high"),
    "kept_mean": ("kept_mean", "kept_low", "kept_high"),
}
ByTime = dict[str, np.ndarray]  # an entry for each time


class Runs(NamedTuple):
    """What a summary needs of each run. A step is counted from 1, and is -1 for never."""

    regret: np.ndarray  # (runs, times)
    abort_time: np.ndarray
    unstable_time: np.ndarray  # NaN if it is not known
    abort_regret: np.ndarray  # (runs, times), or (times,) for all: see risk.py


def regret_name(denoised: bool) -> str:
    return "denoised_regret" if denoised else "regret"


def columns_of(statistic: str) -> tuple[str, str, str]:
    """The names of a statistic's value and of its interval's two ends."""
    return STATISTICS[_checks.choice("statistic", statistic, STATISTICS)]


def check_confidence(confidence: float) -> float:
    return _checks.number("confidence", confidence, positive=True, high=1)


def summary_columns(
    runs: Runs,
    times: np.ndarray,
    design: Design | None = None,
    quantiles: Sequence[float] = QUANTILES,
    less: Runs | None = None,
) -> ByTime:
    """Summarise these runs' regret, or its difference from that of the runs `less`, pair by pair."""
    design, sides = design or Design(), [runs] if less is None else [runs, less]
    values, hazards = (runs.regret, [_hazard(runs, times)]) if less is None else _paired(runs, less, times)
    aborted, everyone = np.any([hazard.struck for hazard in hazards], axis=0), np.ones(values.shape, bool)
    unstable = np.any([_since(side.unstable_time, times) for side in sides], axis=0)
    unknown = not len(values) or any(np.isnan(side.unstable_time).any() for side in sides)
    ordered, levels = np.sort(values, axis=0), np.atleast_1d(quantiles).tolist()
    near_misses = [Hazard(~everyone, _NEAR_MISS * hazard.unseen) for hazard in hazards]
    aborts = share_interval(aborted, everyone, design)
    return {
        **dict(zip(STATISTICS["mean"], mean_interval(values, everyone, design, hazards), strict=True)),
        **{f"q{100 * q:g}": row for q, row in zip(levels, _quantiles(ordered, levels), strict=True)},
        "abort_rate": aborts.value,
        "not_finite": (~np.isfinite(values)).sum(0),
        "runs": np.full(len(times), len(values)),
        **dict(zip(STATISTICS["median"][1:], median_limits(ordered, values, design), strict=True)),
        "abort_low": aborts.low,
        "abort_high": aborts.high,
        **dict(zip(STATISTICS["kept_mean"], mean_interval(values, ~aborted, design, near_misses), strict=True)),
        "unstable_rate": np.full(len(times), np.nan) if unknown else unstable.mean(0),
        "carried_by": _carried_by(values),
        **dict(zip(("plain_low", "plain_high"), mean_interval(values, everyone, design)[1:], strict=True)),
    }


def _since(step: np.ndarray, times: np.ndarray) -> np.ndarray:
    """Whether each run's step has come by each time, as (runs, times)."""
    return (step[:, None] > 0) & (step[:, None] <= times)


def _hazard(runs: Runs, times: np.ndarray) -> Hazard:
    """The aborts among these runs, and what one that they missed would add to the usual regret."""
    aborted, feared = _since(runs.abort_time, times), np.atleast_2d(runs.abort_regret)
    usual = mean_of(runs.regret, np.isfinite(runs.regret) & ~aborted)
    return Hazard(aborted, mean_of(feared, ~np.isnan(feared)) - usual)


def _paired(first: Runs, second: Runs, times: np.ndarray) -> tuple[np.ndarray, list[Hazard]]:
    """The differences in regret, and their hazards: that only the first run aborts, only the second, or both."""
    with np.errstate(invalid="ignore"):
        values = first.regret - second.regret
    a, b = _hazard(first, times), _hazard(second, times)
    differ = values.any(0)  # learners that have done the same so far would have aborted together too
    return values, [
        Hazard(a.struck & ~b.struck, np.where(differ, a.unseen, np.nan)),
        Hazard(b.struck & ~a.struck, np.where(differ, -b.unseen, np.nan)),
        Hazard(a.struck & b.struck, np.nan),
    ]


def quantiles_of(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Quantiles over the first axis. Infinite values count, and NaN is left out."""
    return _quantiles(np.sort(values, axis=0), levels)


def _quantiles(ordered: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    if not len(ordered):
        return np.full((len(levels), *ordered.shape[1:]), np.nan)
    last = np.maximum((~np.isnan(ordered)).sum(0) - 1, 0)
    position = np.multiply.outer([_checks.number("quantiles", q, high=1) for q in levels], last)
    low, high = (np.take_along_axis(ordered, f(position).astype(int), axis=0) for f in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        return np.where((low == high) | np.isinf(low), low, low + (high - low) * (position % 1))


def _carried_by(values: np.ndarray) -> np.ndarray:
    """The fewest runs that make more than half of the sum of all sizes; 0 if that sum is."""
    sizes = np.sort(np.where(np.isfinite(values), abs(values), 0), axis=0)[::-1] / max(len(values), 1)
    total = sizes.sum(0)
    return ((sizes.cumsum(0) <= total / 2).sum(0) + 1) * (total > 0)


def few_carry(carried_by: Any, runs: Any) -> Any:
    """Whether a twentieth of the runs, or one among ten or more, make most of the mean."""
    return (carried_by > 0) & (carried_by <= np.maximum(runs / 20, runs >= 10))


def in_released_order(columns: list[str]) -> list[str]:
    """Put the columns that earlier versions wrote first, since programs may read a CSV file by position."""
    later = ("median_", "abort_low", "abort_high", "kept_", "unstable_rate", "carried_by")
    return sorted(columns, key=lambda name: ("plain_" in name, name.removeprefix("denoised_").startswith(later)))
