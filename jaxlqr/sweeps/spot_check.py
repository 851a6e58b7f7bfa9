"""Sets a few of a store's runs beside the same runs done now, since no fingerprint sees all that they depend on."""

from collections.abc import Iterator

import numpy as np

from jaxlqr.core.report import played_unstable
from jaxlqr.results.fields import RECORD, ROUND_OFF, Outcome, records_in
from jaxlqr.sweeps.plan import Chunk
from jaxlqr.sweeps.store import Store

_RUNS = 8  # of each group; or one fleet


def samples(store: Store) -> dict[Chunk, Outcome]:
    """The first few stored runs of each group."""
    found, wanted = {}, [-(-_RUNS // (group.plants or 1)) for group in store.plan.groups]
    for chunk in store.stored_chunks():
        if wanted[chunk.group] and (outcome := store.read(chunk, warn=False)):
            count = min(chunk.stop - chunk.start, wanted[chunk.group])
            wanted[chunk.group] -= count
            first = chunk._replace(stop=chunk.start + count)
            found[first] = store.completed(first, {name: a[:count] for name, a in outcome.items()})
    return found


def compare(store: Store, then: dict[Chunk, Outcome], now: dict[Chunk, Outcome]) -> None:
    """Refuse the store if over an eighth of a group's runs differ. One alone may have been tipped by round-off."""
    verdicts: dict[int, list[str | None]] = {}
    for chunk in then:
        verdicts.setdefault(chunk.group, []).extend(_verdicts(store, chunk, then[chunk], now[chunk]))
    for own in verdicts.values():
        if len(found := list(filter(None, own))) > len(own) // _RUNS:
            raise ValueError(
                f"{store.folder} holds another experiment: {len(found)} of {len(own)} runs that were done again came "
                f"out otherwise. {found[0]}. A setting inside one of the learner's objects, a library, or jaxlqr "
                "itself has changed. Nothing was changed, and jaxlqr.load still opens it; choose another folder."
            )


def _verdicts(store: Store, chunk: Chunk, then: Outcome, now: Outcome) -> Iterator[str | None]:
    """For each run, and in a fleet each plant: how it differs, if it does."""
    plan, (members, seeds) = store.plan, store.plan.runs(chunk)
    for run in np.ndindex(now["status"].shape):
        point = plan.groups[chunk.group].points[members[run[0]]]
        optimal_cost = plan.abort_rule_of(point, sum(run[1:])).plant.optimal_cost
        difference = next(_differences(store, optimal_cost, _own(then, run), _own(now, run)), None)
        where = ", ".join(filter(None, (plan.labels_of(point), f"seed {seeds[run[0]]}")))
        yield difference and f"At {where}, {difference}"


def _own(outcome: Outcome, run: tuple[int, ...]) -> Outcome:
    """A fleet's records belong to no one plant."""
    return {name: a[run] for name, a in outcome.items() if len(run) == 1 or not name.startswith(RECORD)}


def _differences(store: Store, optimal_cost: float, then: Outcome, now: Outcome) -> Iterator[str]:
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
