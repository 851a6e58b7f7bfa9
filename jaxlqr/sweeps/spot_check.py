"""Sets some of a store's runs beside the same runs done now, since no record holds all that they depend on."""

from collections import defaultdict
from collections.abc import Callable, Iterator

import numpy as np

from jaxlqr.core.report import played_unstable
from jaxlqr.results.fields import RECORD, ROUND_OFF, Outcome, records_in
from jaxlqr.sweeps.plan import SomeRuns
from jaxlqr.sweeps.store import Store

MOST_POINTS = 1024  # beyond which a sample is checked
_RUNS = 8  # of each group, and of a point that is in doubt; or one fleet. Round-off may have tipped one of so many
_STRAYS = 128  # likewise for points that have fewer runs
_BLOCK = 2**26  # bytes of runs that are done again at once

Redo = Callable[[list[SomeRuns]], list[Outcome]]
Differences = Callable[[Store, float, Outcome, Outcome], Iterator[str]]
Verdicts = dict[int, list[str | None]]  # for each run of a point, and in a fleet each plant: how it differs, if it does


def check(store: Store, redo: Redo, same_code: bool) -> None:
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
    """Whether any of about so many runs of these points does."""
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
    """So many stored runs of each point, in blocks of a bounded size."""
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
    """The runs of each seed set and group can be done together."""
    joined = {
        key: {name: np.concatenate([part[name] for part in own]) for name in own[0]} for key, own in parts.items()
    }
    return [(SomeRuns(*key, own.pop("members"), own.pop("seeds")), own) for key, own in joined.items()]


def _verdicts(store: Store, redo: Redo, wanted: np.ndarray, differences: Differences) -> Verdicts:
    plan = store.plan
    verdicts: Verdicts = defaultdict(list)
    for block in _first_runs(store, wanted):
        for (runs, then), now in zip(block, redo([runs for runs, _ in block]), strict=True):
            for run in np.ndindex(now["status"].shape):
                point = int(plan.groups[runs.group].points[runs.members[run[0]]])
                optimal_cost = plan.abort_rule_of(point, sum(run[1:])).plant.optimal_cost
                difference = next(differences(store, optimal_cost, _own(then, run), _own(now, run)), None)
                where = ", ".join(filter(None, (plan.labels_of(point), f"seed {runs.seeds[run[0]]}")))
                verdicts[point].append(difference and f"At {where}, {difference}")
    return verdicts


def _own(outcome: Outcome, run: tuple[int, ...]) -> Outcome:
    """A fleet's records belong to no one plant."""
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
