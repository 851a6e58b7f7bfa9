"""A summary's numbers in words, for printed results, legends and tables."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlqr.core.report import UNSTABLE_STEPS, played_unstable
from jaxlqr.core.status import Status
from jaxlqr.results.summary import columns_of, few_carry

UNSTABLE_REMEDY = (
    "A state_bound limits what such runs cost. More exploration, or a longer first epoch, makes them rarer."
)
COUNTS_THE_SEARCH = "That counts any search for a first stabilising gain, as on a cold start."
STATISTIC_NAMES = {"mean": "mean", "median": "median", "kept_mean": "mean of the runs that did not abort"}


def at_end(columns: Mapping[Any, Any]) -> dict[str, Any]:
    """A summary's row at its last time."""
    return {str(key): np.asarray(values)[-1] for key, values in columns.items()}


def percent(share: float, decimals: int | None = None) -> str:
    """A share to three digits, or to so many decimals. It gets more where it would look like none, or like all."""
    value = 100 * float(share)
    text = f"{value:.{decimals}f}" if decimals is not None else _digits(value, 3)
    if float(text) == 0 != value:
        text = _digits(value, 2)
    elif float(text) == 100 > value:
        text = f"{value:.{int(np.ceil(-np.log10(100 - value)))}f}"
    return f"{text}%"


def _digits(value: float, count: int) -> str:
    return np.format_float_positional(value, count, fractional=False, trim="-")


def _estimate(row: Mapping[str, Any], statistic: str) -> str:
    value, low, high = (row[key] for key in columns_of(statistic))
    return f"{value:.6g}{_interval(low, high)}"


def _interval(low: float, high: float) -> str:
    return f" ({low:.6g} to {high:.6g})" if np.isfinite([low, high]).any() else ""


def _carriers(row: Mapping[str, Any]) -> str:
    """Say so if few runs make most of the mean. Otherwise the text is empty."""
    if not few_carry(count := row.get("carried_by", 0), row["runs"]):
        return ""
    return f"{'1 run makes' if count == 1 else f'{count} runs make'} most of the mean"


def about_regret(row: Mapping[str, Any], aborts_feared: bool) -> str:
    """The lines that a printed result has for one kind of regret."""
    lines = [f"mean {_estimate(row, 'mean')}", _carriers(row)]
    if (plain := _interval(row["plain_low"], row["plain_high"])) not in lines[0]:
        lines[0] += f", or{plain} with no allowance for aborts"
    if row["abort_rate"] < 1 and (row["abort_rate"] or aborts_feared):
        lines.append(f"mean of the runs that did not abort {_estimate(row, 'kept_mean')}")
    spread = f"20% to 80% of runs: {row['q20']:.6g} to {row['q80']:.6g}"
    return "\n".join([*filter(None, lines), f"median {_estimate(row, 'median')}; {spread}"])


def about_unstable(excess_cost: np.ndarray, records: Mapping[str, np.ndarray], abort_regret: float) -> str:
    """What to make of the runs that played an unstable gain.

    The usual remedy is for a learner that loses a stable gain. One that has yet to find it must try unstable ones,
    and a state_bound would only end its runs.
    """
    has_no_safe_gain = abort_regret == np.inf or (excess_cost[..., 0] == np.inf).all() or "certified_at" in records
    if not has_no_safe_gain:
        return UNSTABLE_REMEDY
    if UNSTABLE_STEPS in records:  # it counts from the start of the run
        records = {**records, UNSTABLE_STEPS: np.diff(records[UNSTABLE_STEPS], prepend=0)}
    by_epoch = played_unstable(excess_cost, records)
    if by_epoch.shape[-1] > 1 and not by_epoch[..., 1:].any():
        return f"{COUNTS_THE_SEARCH} None did so after the first epoch."
    return f"{COUNTS_THE_SEARCH} {_runs(by_epoch[..., -1].sum())} did so in the last epoch."


def about_not_finite(regret: np.ndarray, status: np.ndarray) -> str:
    """Why some runs' last regret is not finite."""
    lost = ~np.isfinite(regret)
    stranded = (regret == np.inf) & np.isin(status, [Status.STATE_BOUND, Status.GAIN_BOUND, Status.NO_SOLUTION])
    undefined = lost & (status == Status.UNDEFINED)
    causes = {
        "aborted with no safe gain to fall back on": stranded,
        "met a NaN": undefined,
        "overflowed or ran out of steps": lost & ~stranded & ~undefined,
    }
    counts = ", and ".join(f"{_runs(runs.sum())} {cause}" for cause, runs in causes.items() if runs.any())
    return f"{counts}; the means omit {'it' if lost.sum() == 1 else 'them'}"


def _runs(count: int) -> str:
    return "1 run" if count == 1 else f"{count} runs"


def caveats(row: Mapping[str, Any], statistic: str) -> str:
    """What a reader of this statistic must know beside it."""
    if not row["runs"]:
        return "not run"
    notes = [
        f"{percent(row['abort_rate'])} aborted" if row["abort_rate"] else "",
        f"{percent(row['unstable_rate'])} unstable" if row.get("unstable_rate", 0) > 0 else "",
        f"{row['not_finite']} not finite" if row["not_finite"] else "",
        _carriers(row) if statistic == "mean" else "",
    ]
    return ", ".join(filter(None, notes))


def worst_caveats(columns: Mapping[str, Any], statistic: str) -> str:
    """The worst `caveats` among several points of a sweep."""
    keys = ("runs", "abort_rate", "unstable_rate", "not_finite")
    row = {key: np.max(np.nan_to_num(columns.get(key, 0))) for key in keys}
    notes = [f"up to {text}" if (text := caveats(row, statistic)) and row["runs"] else text]
    if statistic == "mean" and np.any(few_carry(columns.get("carried_by", 0), columns["runs"])):
        notes.append("a few runs make most of some means")
    return ", ".join(filter(None, notes))


def with_intervals(rows: np.ndarray, spec: str) -> list[str]:
    """Each row's value and the two ends of its interval, with the numbers in this format."""
    return [f"{value:{spec}} ({low:{spec}} to {high:{spec}})" for value, low, high in rows]
