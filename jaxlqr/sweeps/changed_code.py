"""Keeps a store from being extended by code that would not give the runs that it holds.

There are two checks. The code record has a digest of what the user's code traces to. No record holds all that runs
depend on, so the spot check also does some stored runs again, and compares them.
"""

import json
import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from jaxlqr._files import is_there
from jaxlqr.core.report import played_unstable
from jaxlqr.results.fields import RECORD, ROUND_OFF, Outcome, records_in
from jaxlqr.runner.code import UsersCode, conditions
from jaxlqr.sweeps.plan import SomeRuns
from jaxlqr.sweeps.store import Store, write_once

_RECORD_VERSION = 2  # the file's name holds it too
MOST_POINTS = 1024  # that the spot check visits; of more it takes a sample
# Runs that are redone of each group, and of a point that is in doubt; a fleet's plants count as runs. One in so many
# may differ, since round-off can tip a run.
_RUNS = 8
_STRAYS = 128  # one in so many points may differ, among those with too few runs to tell
_BLOCK = 2**26  # bytes of runs that are done again at once

Redo = Callable[[list[SomeRuns]], list[Outcome]]  # does these runs again
Differences = Callable[[Store, float, Outcome, Outcome], Iterator[str]]  # such as `in_any_way`
Verdicts = dict[int, list[str | None]]  # for each run of a point, and in a fleet each plant: how it differs, if it does


def refuse_changed_code(store: Store, groups: list[UsersCode], redo: Redo) -> None:
    """Raise if this code, one for each group of points, would not give the store's runs. Otherwise record it."""
    same_code = _compare_with_record(store, groups)
    _spot_check(store, redo, same_code)
    if not same_code:
        _write_record(store, groups)


def _record_path(store: Store) -> Path | None:
    """The record's file. Traces differ between versions of JAX and of jaxlqr, so each has its own."""
    return store.folder / "code" / f"{_RECORD_VERSION}-{digest}.json" if (digest := conditions()) else None


def _compare_with_record(store: Store, groups: list[UsersCode]) -> bool:
    """Refuse if some group's code is not what the store recorded. Say whether all is known to be the same."""
    if not ((path := _record_path(store)) and is_there(path)):
        return not any(code.record for code in groups)
    try:
        recorded = json.loads(path.read_bytes())["groups"]
        changes = [code.changed_since(then) for code, then in zip(groups, recorded, strict=True)]
    except (ValueError, LookupError, TypeError, AttributeError):
        raise ValueError(f"{path} is damaged. If your code has not changed, delete that file.") from None
    if owner := next(filter(None, changes), None):
        raise ValueError(
            f"{store.folder} holds another experiment: the code of {owner}, or a value that it refers to, has "
            "changed. Nothing was changed; choose another folder. Or, if the edit leaves the numbers as they were, "
            f"delete {path.parent}."
        )
    return not any(code.calls_python for code in groups)


def _write_record(store: Store, groups: list[UsersCode]) -> None:
    """Keep a record of code that the store could not compare, once its runs have passed the spot check."""
    path, has_runs = _record_path(store), bool(store.stored_chunks())
    if path:
        try:
            write_once(path, {"version": _RECORD_VERSION, "groups": [code.record for code in groups]})
        except OSError:
            if not has_runs:  # a finished store may be read-only
                raise
        _compare_with_record(store, groups)  # another writer may have come first
    if has_runs:
        cause = "it calls back into Python"
        if not any(code.calls_python for code in groups):
            cause = "that was under other versions or settings of jaxlqr or JAX"
        warnings.warn(
            f"Your code cannot be compared with what filled {store.folder}, since {cause}. The runs that were done "
            "again agree, so it is taken to be the same.",
            stacklevel=6,
        )


def _spot_check(store: Store, redo: Redo, same_code: bool) -> None:
    """Redo a run at each point, and more where that one differs. Refuse the store if over an eighth of those do.

    If the user's code is known to be the same, a rare point with too few runs to tell may differ in one.
    """
    plan, sample = store.plan, _sample(store)
    enough, first = np.zeros((2, plan.points), int)
    for group in plan.groups:
        enough[group.points] = -(-_RUNS // (group.plants or 1))
        own = group.points[sample[group.points]]
        first[own] = -(-enough[own] // max(len(own), 1))
    doubtful = [point for point, found in _verdicts(store, redo, first, in_any_way).items() if any(found)]
    strays = np.count_nonzero(sample) // _STRAYS if same_code else 0
    for start in range(0, len(doubtful), _RUNS):  # a few at a time, since the first most likely settles it
        more = enough * np.isin(np.arange(plan.points), doubtful[start : start + _RUNS])
        for verdicts in _verdicts(store, redo, more, in_any_way).values():
            if len(found := list(filter(None, verdicts))) <= len(verdicts) // _RUNS:
                continue
            if len(found) > 1 or (strays := strays - 1) < 0:
                raise ValueError(
                    f"{store.folder} holds another experiment: {len(found)} of {len(verdicts)} runs that were done "
                    f"again at one point came out otherwise. {found[0]}. Your code, a library, or jaxlqr itself has "
                    "changed. Nothing was changed, and jaxlqr.load still opens it; choose another folder."
                )


def some_differ(store: Store, redo: Redo, points: list[int], runs: int, differences: Differences) -> bool:
    """Whether any differs, among about so many `runs` that are redone at these points."""
    wanted = np.zeros(store.plan.points, int)
    wanted[points[:: -(-len(points) // runs)]] = -(-runs // len(points))
    return any(any(verdicts) for verdicts in _verdicts(store, redo, wanted, differences).values())


def _sample(store: Store) -> np.ndarray:
    """Whether each point is checked: all that have runs; or of many, some at random that cover each axis and group."""
    plan = store.plan
    group_of, chosen = np.full(plan.points, -1), np.zeros(plan.points, bool)
    for chunk in store.stored_chunks():
        group_of[plan.groups[chunk.group].points[plan.runs(chunk)[0]]] = chunk.group
    stored = np.random.default_rng(0).permutation(np.flatnonzero(group_of >= 0))
    chosen[stored[:MOST_POINTS]] = True
    for places in (group_of[stored], *np.unravel_index(stored, plan.shape or (1,))):
        chosen[stored[np.unique(places, return_index=True)[1]]] = True
    return chosen


def _first_runs(store: Store, wanted: np.ndarray) -> Iterator[list[tuple[SomeRuns, Outcome]]]:
    """The first `wanted[point]` stored runs of each point, in blocks of a bounded size."""
    parts, size, wanted = defaultdict(list), 0, wanted.copy()
    for chunk in store.stored_chunks():
        members, seeds = store.plan.runs(chunk)
        points = store.plan.groups[chunk.group].points[members]
        rows = np.flatnonzero(np.arange(len(points)) - np.searchsorted(points, points) < wanted[points])
        if rows.size and (outcome := store.read(chunk, warn=False)):
            np.subtract.at(wanted, points[rows], 1)
            found = store.completed(chunk, outcome) | {"members": members, "seeds": seeds}
            parts[chunk.seed_set, chunk.group].append(part := {name: a[rows] for name, a in found.items()})
            size += sum(a.nbytes for a in part.values())
        if size > _BLOCK:
            yield _joined(parts)
            parts, size = defaultdict(list), 0
    if parts:
        yield _joined(parts)


def _joined(parts: dict[tuple[int, int], list[Outcome]]) -> list[tuple[SomeRuns, Outcome]]:
    """Join the parts of each seed set and group, whose runs can be redone together."""
    joined = {
        key: {name: np.concatenate([part[name] for part in own]) for name in own[0]} for key, own in parts.items()
    }
    return [(SomeRuns(*key, own.pop("members"), own.pop("seeds")), own) for key, own in joined.items()]


def _verdicts(store: Store, redo: Redo, wanted: np.ndarray, differences: Differences) -> Verdicts:
    """Redo the first `wanted[point]` runs of each point, and say how each differs from what is stored."""
    plan = store.plan
    verdicts: Verdicts = defaultdict(list)
    for block in _first_runs(store, wanted):
        for (runs, then), now in zip(block, redo([runs for runs, _ in block]), strict=True):
            for run in np.ndindex(now["status"].shape):
                point = int(plan.groups[runs.group].points[runs.members[run[0]]])
                optimal_cost = plan.abort_rule_of(point, sum(run[1:])).plant.optimal_cost
                difference = next(differences(store, optimal_cost, _one_run(then, run), _one_run(now, run)), None)
                where = ", ".join(filter(None, (plan.labels_of(point), f"seed {runs.seeds[run[0]]}")))
                verdicts[point].append(difference and f"At {where}, {difference}")
    return verdicts


def _one_run(outcome: Outcome, run: tuple[int, ...]) -> Outcome:
    """The arrays of one run, or of one plant of a fleet. The fleet's records belong to no plant, and are left out."""
    return {name: a[run] for name, a in outcome.items() if len(run) == 1 or not name.startswith(RECORD)}


def in_any_way(store: Store, optimal_cost: float, then: Outcome, now: Outcome) -> Iterator[str]:
    """How one run differs from its stored self, in words.

    An unstable loop magnifies round-off without limit, so nothing after one counts.
    """
    timeline, tolerance = store.plan.timeline, ROUND_OFF[store.experiment["dtype"]]
    unstable = played_unstable(then["excess_cost"], records_in(then))
    sound = int(unstable.argmax()) if unstable.any() else len(unstable)  # epochs
    with np.errstate(invalid="ignore"):
        for epoch, (a, b) in enumerate(zip(then["gains"][: sound + 1], now["gains"], strict=False)):
            if not np.allclose(a, b, rtol=0, atol=tolerance * np.nan_to_num(abs(a)).max(), equal_nan=True):
                yield f"the gain of epoch {epoch + 1} differs by {abs(a - b).max():.3g}"
        times = timeline.times[timeline.times <= np.append(0, timeline.ends)[sound]]
        a, b = then["regret"][: len(times)], now["regret"][: len(times)]
        scale = np.maximum.accumulate(np.nan_to_num(abs(a), posinf=0)) + np.sqrt(times) * optimal_cost
        for i in np.flatnonzero(~((abs(a - b) <= tolerance * scale) | (a == b) | (np.isnan(a) & np.isnan(b)))):
            yield f"regret at T = {times[i]} was {a[i]:.6g}, and is now {b[i]:.6g}"
