"""How often the mean's 95% interval holds the truth, if the seeds stop at a precision.

The cases and their pools are those of interval_coverage.

python -m scripts.studies.precision_coverage [POOL]
"""

import sys
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jaxlqr.core.timeline import Timeline
from jaxlqr.results.precision import needs_more, rounds
from jaxlqr.results.risk import AbortRisk
from jaxlqr.results.summary import Runs, summary_columns
from jaxlqr.results.wording import at_end
from scripts.studies.interval_coverage import PAIRS, TRIALS, Pool, cases

PRECISIONS = (0.1, 0.03, 0.01)
MOST = 2**17


class Stop(NamedTuple):
    seeds: int
    abort_regret: np.ndarray
    row: dict[str, Any]


def draws(pool: Pool, trial: int) -> np.ndarray:
    """The same in every pool, so that two cases stay paired."""
    return np.random.default_rng(trial).integers(len(pool.result.seeds), size=MOST)


def at_horizon(pool: Pool, rows: Any, abort_regret: np.ndarray) -> Runs:
    regret, aborts, unstable, _ = pool.runs
    return Runs(regret[rows, -1:], aborts[rows], unstable[rows], abort_regret[-1:])


def last_row(pool: Pool, runs: Runs, less: Runs | None = None) -> dict[str, Any]:
    return at_end(summary_columns(runs, pool.result.times[-1:], quantiles=(0.5,), less=less))


def stops(pool: Pool, trial: int) -> Iterator[Stop]:
    """Where one sequence of seeds stops, for each precision."""
    result, rows, counts, stop = pool.result, draws(pool, trial), iter(rounds(MOST)), None
    risk = AbortRisk(lambda *_: pool.rule, 1, Timeline(result.epoch_ends, result.times))
    for precision in PRECISIONS:
        while stop is None or (stop.seeds < MOST and needs_more(stop.row, precision)):
            new = rows[stop.seeds if stop else 0 : (count := next(counts))]
            risk.see(0, {key: getattr(result, key)[new] for key in ("regret", "gains", "excess_cost", "abort_time")})
            feared = risk.abort_regret()[0]
            stop = Stop(count, feared, last_row(pool, at_horizon(pool, rows[:count], feared)))
        yield stop


def paired(pools: list[Pool], ends: list[Stop], trial: int) -> Stop:
    """The difference of two cases, on the seeds that both used."""
    rows = draws(pools[0], trial)[: min(end.seeds for end in ends)]
    sides = [at_horizon(pool, rows, end.abort_regret) for pool, end in zip(pools, ends, strict=True)]
    return Stop(len(rows), np.array([]), last_row(pools[0], *sides))


def report(name: str, trials: list[list[Stop]], truth: float) -> None:
    held = np.mean([[stop.row["ci_low"] <= truth <= stop.row["ci_high"] for stop in each] for each in trials], axis=0)
    seeds = np.median([[stop.seeds for stop in each] for each in trials], axis=0)
    print(name, *(f"{100 * a:.1f} ({n:,.0f})" for a, n in zip(held, seeds, strict=True)), sep=" | ", flush=True)


if __name__ == "__main__":
    pools = {name: Pool(*point, int(sys.argv[1]) if len(sys.argv) > 1 else 40_000) for name, point in cases().items()}
    truths, found = {name: pool.runs.regret[:, -1].mean() for name, pool in pools.items()}, {}
    print(f"case | coverage in per cent (and the median number of seeds) at the precisions {PRECISIONS}")
    for name, pool in pools.items():
        found[name] = [list(stops(pool, trial)) for trial in range(TRIALS)]
        report(name, found[name], truths[name])
    for a, b in PAIRS:
        both = enumerate(zip(found[a], found[b], strict=True))
        trials = [[paired([pools[a], pools[b]], list(ends), i) for ends in zip(*two, strict=True)] for i, two in both]
        report(f"{a} less {b}", trials, truths[a] - truths[b])
