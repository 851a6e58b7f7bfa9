"""Statistics of regret over seeds."""

from collections.abc import Sequence

import numpy as np
import scipy.special

from jaxlqr import _checks

QUANTILES = (0.2, 0.5, 0.8)


def regret_name(denoised: bool) -> str:
    return "denoised_regret" if denoised else "regret"


def mean_interval(values: np.ndarray, confidence: float = 0.95) -> tuple[np.ndarray, np.ndarray]:
    """The mean over the first axis of the finite values, and the half-width of its Student t interval."""
    confidence = _checks.number("confidence", confidence, positive=True, high=1)
    finite = np.isfinite(values)
    count, values = finite.sum(0), np.where(finite, values, 0)
    scale = np.maximum(abs(values).max(0, initial=0), 1)  # so that a nearly overflowed run can be squared
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        mean = (values / scale).sum(0) / count
        variance = (np.where(finite, values / scale - mean, 0) ** 2).sum(0) / (count - 1)
        half = scipy.special.stdtrit(count - 1, (1 + confidence) / 2) * np.sqrt(variance / count)
        return mean * scale, half * scale


def quantiles_of(values: np.ndarray, levels: Sequence[float]) -> np.ndarray:
    """Quantiles over the first axis. Infinite values count, and NaN is left out."""
    ordered, known = np.sort(values, axis=0), (~np.isnan(values)).sum(0)
    if not len(values):
        return np.full((len(levels), *values.shape[1:]), np.nan)
    position = np.multiply.outer([_checks.number("quantiles", q, high=1) for q in levels], np.maximum(known - 1, 0))
    low, high = (np.take_along_axis(ordered, f(position).astype(int), axis=0) for f in (np.floor, np.ceil))
    with np.errstate(invalid="ignore"):
        return np.where((low == high) | np.isinf(low), low, low + (high - low) * (position % 1))


def summary_columns(
    regret: np.ndarray,
    abort_time: np.ndarray,
    times: np.ndarray,
    confidence: float = 0.95,
    quantiles: Sequence[float] = QUANTILES,
) -> dict[str, np.ndarray]:
    """One entry for each time. `not_finite` counts the runs that the mean has to leave out."""
    quantiles = np.atleast_1d(quantiles).tolist()
    mean, half = mean_interval(regret, confidence)
    aborts = np.searchsorted(np.sort(abort_time[abort_time > 0]), times, side="right")
    return {
        "mean": mean,
        "ci_low": mean - half,
        "ci_high": mean + half,
        **{f"q{100 * q:g}": row for q, row in zip(quantiles, quantiles_of(regret, quantiles), strict=True)},
        "abort_rate": aborts / len(regret) if len(regret) else np.full(len(times), np.nan),
        "not_finite": (~np.isfinite(regret)).sum(0),
        "runs": np.full(len(times), len(regret)),
    }


def centre_of(statistic: str) -> str:
    return {"mean": "mean", "median": "q50"}[_checks.choice("statistic", statistic, ("mean", "median"))]
