"""A summary's last time in words, for printed results and legends."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlqr.results.summary import columns_of, few_carry

UNSTABLE_REMEDY = (
    "A state_bound limits what such runs cost. More exploration, or a longer first epoch, makes them rarer."
)


def at_end(columns: Mapping[Any, Any]) -> dict[str, Any]:
    return {str(key): np.asarray(values)[-1] for key, values in columns.items()}


def percent(share: float) -> str:
    return f"{100 * share:.3g}%"


def estimate(row: Mapping[str, Any], statistic: str) -> str:
    value, low, high = (row[key] for key in columns_of(statistic))
    return f"{value:.6g}{interval(low, high)}"


def interval(low: float, high: float) -> str:
    return f" ({low:.6g} to {high:.6g})" if np.isfinite([low, high]).any() else ""


def carriers(row: Mapping[str, Any]) -> str:
    """Say so if few runs make most of the mean. Otherwise the text is empty."""
    if not few_carry(count := row.get("carried_by", 0), row["runs"]):
        return ""
    return f"{'1 run makes' if count == 1 else f'{count} runs make'} most of the mean"


def caveats(row: Mapping[str, Any], statistic: str) -> str:
    """What a reader of this statistic must know beside it."""
    if not row["runs"]:
        return "not run"
    notes = [
        f"{percent(row['abort_rate'])} aborted" if row["abort_rate"] else "",
        f"{percent(row['unstable_rate'])} unstable" if row.get("unstable_rate", 0) > 0 else "",
        f"{row['not_finite']} not finite" if row["not_finite"] else "",
        carriers(row) if statistic == "mean" else "",
    ]
    return ", ".join(filter(None, notes))
