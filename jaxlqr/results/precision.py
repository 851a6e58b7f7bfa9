"""How many seeds an interval needs, for a `precision` and for advice."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlqr import _checks
from jaxlqr.results.wording import percent

SummaryRow = Mapping[str, Any]  # a summary of denoised regret at one time
# The seeds of the first round. With fewer, a round that has seen no sign of a rare abort would too often be the last.
FIRST_ROUND = 128


def checked_precision(precision: Any) -> float | None:
    if precision is not None and _checks.number("precision", precision, positive=True) >= 1:
        raise ValueError(f"precision is a share of the mean, such as 0.01 for 1%, but is {precision!r}.")
    return None if precision is None else float(precision)


def rounds(most: int) -> list[int]:
    """The number of seeds after each round. It doubles, since each look at the data is a chance to stop wrongly."""
    counts = [min(FIRST_ROUND, most)]
    while counts[-1] < most:
        counts.append(min(2 * counts[-1], most))
    return counts


def width_of(row: SummaryRow) -> float:
    """The whole width of the mean's interval, over the mean."""
    if not _is_bounded(row):
        return np.inf
    width, size = float(row["ci_high"] - row["ci_low"]), abs(float(row["mean"]))
    return width / size if size else np.inf if width else 0.0


def _is_bounded(row: SummaryRow) -> bool:
    return bool(np.isfinite([row["ci_low"], row["ci_high"]]).all())


def needs_more(row: SummaryRow, precision: float) -> bool:
    """Whether to add a round. No number of seeds closes an interval that an overflow has opened."""
    return _is_bounded(row) and width_of(row) > precision


def seeds_for(row: SummaryRow, seeds: int, precision: float) -> int:
    """About how many seeds reach this precision.

    The plain interval shrinks as one over the root of the seeds, and the allowance for aborts as one over the seeds.
    """
    ends = np.array([[row["ci_low"], row["ci_high"]], [row["plain_low"], row["plain_high"]]])
    whole, plain = abs(ends / row["mean"] - 1)
    factors = np.geomspace(1, 1e15, 1500)[:, None]
    widths = np.sqrt(np.minimum(plain, whole) ** 2 / factors + np.maximum(whole**2 - plain**2, 0) / factors**2).sum(1)
    return int(float(f"{seeds * factors[min(np.sum(widths > precision), len(factors) - 1), 0]:.2g}"))


def shortfall(row: SummaryRow, seeds: int, precision: float, remedy: str = "raise seeds") -> str:
    """Say why this row is not precise enough, and what would help."""
    if seeds == 1:
        return "one seed gives no interval, so raise seeds."
    if width_of(row) == np.inf:
        return (
            f"after {seeds:,} seeds the mean has no finite interval, as when a run overflows, and more would not mend "
            "that. Set a state_bound, or read the median."
        )
    needed = max(seeds_for(row, seeds, precision), seeds + 1)
    return (
        f"after all {seeds:,} seeds the interval's width is {percent(width_of(row))} of the mean. It would take about "
        f"{needed:,}, so {remedy}."
    )


def is_mostly_allowance(row: SummaryRow) -> bool:
    """Whether the allowance for aborts makes the interval over twice as wide as the plain one."""
    return _is_bounded(row) and row["ci_high"] - row["ci_low"] > 2 * (row["plain_high"] - row["plain_low"])


def allowance_advice(row: SummaryRow, seeds: int) -> str:
    """How many seeds would settle an interval that is mostly an allowance for aborts; empty for any other."""
    if not is_mostly_allowance(row) or (width := width_of(row)) == np.inf:
        return ""
    aim = min(0.01, 10 ** np.floor(np.log10(width / 2)))
    return (
        f"The allowance for aborts is most of the interval. If they stay as rare, about {seeds_for(row, seeds, aim):,} "
        f"seeds narrow it to {percent(aim)} of the mean. With precision={aim:g}, seeds are added until it is so."
    )
