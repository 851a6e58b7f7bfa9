"""Runs a protocol's learners on the same noise, and says which of them the data can tell apart."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike

from jaxlqr import _checks
from jaxlqr._files import user_path
from jaxlqr.core.report import LAST_COST
from jaxlqr.field.protocols import Protocol
from jaxlqr.learners.base import Learner
from jaxlqr.learners.protocols import recording_last_cost
from jaxlqr.results.fields import RECORD
from jaxlqr.results.summary import STATISTICS, few_carry, quantiles_of, regret_name
from jaxlqr.results.wording import percent, with_intervals
from jaxlqr.sweeps.analysis import paired_difference, summarise
from jaxlqr.sweeps.store import Store
from jaxlqr.sweeps.sweep import sweep

_EPOCH = 10  # steps between two records, and between the updates of a learner that has no trigger
_DOUBT = 0.05  # the chance of any false claim of a difference in one column
_NEWER = {"robust", "Stabilising"}  # entries that an older store may lack, and whose names an older program may use


def run(
    protocol: Protocol,
    learners: Mapping[str, Learner] | None = None,
    seeds: ArrayLike = 2000,
    *,
    rivals: Sequence[str] | None = None,
    **options: Any,
) -> xr.Dataset:
    """Run a protocol's usual learners, and yours, on the same noise.

    Args:
        protocol: from `field.protocol`.
        learners: yours, as a dict from names to learners. One without a trigger updates every 10 steps.
        seeds: as for `simulate`.
        rivals: the names of the protocol's own learners to run; all by default.
        options: those of `sweep`, such as `out`.

    Returns:
        A sweep's Dataset over the axis "learner".

    Example:
        >>> jl.field.run(jl.field.protocol(1), seeds=20, rivals=["plain CE"])["regret"].shape
        (1, 20, 20)
    """
    _checks.instance("protocol", protocol, Protocol)
    if learners is not None and not isinstance(learners, Mapping):
        raise ValueError('learners must give each a name, as in {"mine": learner}.')
    stored, own = _experiment_in(options.get("out")), dict(learners or {})
    if rivals is None:
        may_enter = (set(stored["axes"][0]["labels"]) if stored and stored["axes"] else _NEWER) - set(own)
        rivals = [name for name in protocol.learners if name not in _NEWER or name in may_enter]
    names = [rivals] if isinstance(rivals, str) else rivals
    if taken := set(own) & ((set(protocol.learners) - _NEWER) | set(names)):
        raise ValueError(f"The protocol has a learner called {taken.pop()!r}. Give yours another name.")
    usual = {name: protocol.learners[_checks.choice("A rival", name, protocol.learners)] for name in names}
    entered = {name: protocol.entered(each) for name, each in (usual | own).items()}
    if not stored or "protocol_last_cost" in stored["points"][0]["learner"]:  # a store goes on as it was begun
        entered = {name: recording_last_cost(each) for name, each in entered.items()}
    options.setdefault("epoch_ends", np.arange(_EPOCH, protocol.horizon + _EPOCH, _EPOCH))
    options.setdefault("horizon", protocol.horizon)
    return sweep(lambda learner: (protocol.plant, learner), {"learner": entered}, seeds, **options)


def _experiment_in(out: Any) -> dict[str, Any] | None:
    """The description in this folder's manifest; None if no store has been begun there."""
    return Store(out).experiment if out is not None and (user_path(out) / "manifest.json").exists() else None


def table(protocol: Protocol, data: xr.Dataset, *, denoised: bool = False) -> pd.DataFrame:
    """Rank the learners that `field.run` ran, and say which of them the data can tell apart.

    Args:
        protocol: the one that they ran on.
        data: what `field.run` returned.
        denoised: compare denoised regret.

    Returns:
        A DataFrame with a row for each learner, best first. docs/guides/field.md has the columns.

    Example:
        >>> protocol = jl.field.protocol(1)
        >>> mine = {"keeping K0": jl.FixedGain(protocol.K0)}
        >>> list(jl.field.table(protocol, jl.field.run(protocol, mine, seeds=20, rivals=["plain CE"])).index)
        ['plain CE', 'keeping K0']
    """
    _checks.instance("protocol", protocol, Protocol)
    last = data.isel(time=[-1])
    summary = summarise(last, denoised=denoised).isel(time=0, drop=True).to_dataframe()
    regrets = last[regret_name(denoised)].isel(time=0).to_series().unstack("learner")
    rows = regrets.rank(axis=1, na_option="bottom").mean().sort_values(kind="stable").to_frame("mean_rank")
    names, summary = list(rows.index), summary.loc[rows.index]
    for statistic in ("median", "mean"):
        rows[_interval_columns(statistic)] = summary[list(STATISTICS[statistic])]

    # Bonferroni's correction, so that the intervals hold for all pairs together.
    pairs = list(itertools.combinations(names, 2))
    confidence = 1 - _DOUBT / max(len(pairs), 1)
    gaps = {
        (a, b): paired_difference(last, "learner", b, a, denoised=denoised, confidence=confidence).isel(time=0)
        for a, b in pairs
    }
    for statistic in ("median", "mean"):
        found = {pair: [gap[key].item() for key in STATISTICS[statistic]] for pair, gap in gaps.items()}
        rows[_interval_columns(f"{statistic}_gap")] = [found.get((names[0], name), [0.0] * 3) for name in names]
        tied = {frozenset(pair) for pair, (_, low, high) in found.items() if not (low > 0 or high < 0)}
        rows[f"{statistic}_ties"] = [tuple(other for other in names if {name, other} in tied) for name in names]

    rows[["unstable_rate", "abort_rate", "not_finite"]] = summary[["unstable_rate", "abort_rate", "not_finite"]]
    rows["few_carry_mean"] = few_carry(summary["carried_by"], summary["runs"])
    # A learner without a trigger has no such record, and ends an epoch with the gain that it began with.
    latest = data.get(RECORD + LAST_COST, data["excess_cost"]).fillna(data["excess_cost"])
    excess = latest.sel(learner=names).isel(epoch=-1).transpose("seed", "learner").values
    rows["last_excess_cost"] = quantiles_of(excess, [0.5])[0] / protocol.plant.optimal_cost
    rows["published"] = [protocol.published.get(name, np.nan) for name in names]
    return rows


def _interval_columns(name: str) -> list[str]:
    return [name, f"{name}_low", f"{name}_high"]


def report(protocol: Protocol, rows: pd.DataFrame) -> str:
    """Lay a ranking out for reading.

    Args:
        protocol: the one that the learners ran on.
        rows: what `field.table` returned.

    Returns:
        The text.

    Example:
        >>> protocol = jl.field.protocol(1)
        >>> rows = jl.field.table(protocol, jl.field.run(protocol, seeds=20, rivals=["plain CE"]))
        >>> print(jl.field.report(protocol, rows).splitlines()[0])
        Protocol 1: a prior model, T = 200. The published figure is the median regret.
    """
    place = {name: i + 1 for i, name in enumerate(rows.index)}

    def shown(name: str) -> list[str]:
        return with_intervals(rows[_interval_columns(name)].to_numpy(), ".4g")

    def laid_out(columns: dict[str, Any]) -> str:
        return pd.DataFrame(columns, rows.index).rename_axis(None).rename(lambda n: f"{place[n]} {n}").to_string()

    alone = {
        "mean rank": rows["mean_rank"].map("{:.2f}".format),
        "median regret": shown("median"),
        "mean regret": [text + "*" * few for text, few in zip(shown("mean"), rows["few_carry_mean"], strict=True)],
        "last excess / J*": rows["last_excess_cost"].map("{:.3g}".format),
        "unstable": rows["unstable_rate"].map(lambda share: percent(share, 1)),
        "aborted": rows["abort_rate"].map(lambda share: percent(share, 1)),
        "published": rows["published"].map("{:.4g}".format).replace("nan", ""),
    }
    paired = {}
    for statistic in ("median", "mean"):
        paired[f"{statistic} difference from 1"] = ["", *shown(f"{statistic}_gap")[1:]]
        ties = rows[f"{statistic}_ties"]
        paired[f"{statistic} cannot tell it from"] = [" ".join(str(place[name]) for name in tied) for tied in ties]
    lines = [f"{protocol.title}, T = {protocol.horizon}. The published figure is the {protocol.measure}."]
    lines += [laid_out(alone), "* A few runs make most of this mean." * bool(rows["few_carry_mean"].any())]
    lines += ["A mean leaves out the runs whose regret is infinite." * bool(rows["not_finite"].any())]
    if len(rows) > 1:
        lines += ["Seed by seed, with 95% intervals that hold for all pairs together:", laid_out(paired)]
    return "\n".join(filter(None, lines))
