"""Keeps today's runs out of a store whose runs an earlier release got wrong. Such a store still opens."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxlqr._compat import enable_x64
from jaxlqr._tracing import strongly_typed
from jaxlqr.compiling.source import is_own
from jaxlqr.core.status import Status
from jaxlqr.core.tracing import trace_updates
from jaxlqr.learners.cancelling.learner import Cancelling
from jaxlqr.learners.exploration import Schedule
from jaxlqr.learners.fleets.base import Alone
from jaxlqr.learners.restarting.learner import Restarting
from jaxlqr.learners.self_tuning.learner import SelfTuning
from jaxlqr.learners.traits import early_update_shares, features_of, innermost, start_of
from jaxlqr.results.fields import Outcome
from jaxlqr.sweeps.changed_code import Redo, in_any_way, some_differ
from jaxlqr.sweeps.grid import Grid
from jaxlqr.sweeps.store import Store

_MANY_RUNS = 256


def check_corrections(store: Store, grid: Grid, redo: Redo) -> None:
    """Raise if the store's format is from before a correction that changes this grid's runs."""
    reason = (store.version < 5 and _before_5(store, grid)) or (store.version < 7 and _before_7(store, grid, redo))
    if reason:
        raise ValueError(
            f"{store.folder} was begun by an earlier jaxlqr, which {reason}. Its runs cannot be mixed with today's. "
            "Nothing was changed, and jaxlqr.load still opens it; choose another folder."
        )


def _before_5(store: Store, grid: Grid) -> str | None:
    """What stores before format 5 got wrong of this grid, if anything."""
    if any(start_of(learner).steps and _may_count_epochs(learner) for _, learner in grid.points):
        return "counted a warm-up as an epoch, so that each later epoch got the next one's index and exploration"
    if any(_is_self_tuning(learner) for _, learner in grid.points):
        return "let SelfTuning explore far too much on some plants, and leave a good gain on too little evidence"
    if _aborted_at_first_look(store, grid):
        return "aborted runs for the gain of a fleet's first look, which is never played"
    return None


def _before_7(store: Store, grid: Grid, redo: Redo) -> str | None:
    """The same before format 7. Where only some runs were wrong, many are redone to find out."""
    one_of_each = (grid.points[group[0]][1] for group in grid.groups)
    restarted = [each.learner for each in one_of_each if isinstance(each, Restarting)]
    if any(map(_probes, restarted)):
        return "let one run of SelfTuning under Restarting send the others of its chunk back to K0"
    if any(map(_draws, restarted)):
        return "gave a learner under Restarting other random draws than it has alone"
    lone = (each.learners if isinstance(each, Alone) else each for _, each in grid.points)
    doubtful = [point for point, each in enumerate(lone) if _probes(each) and not each.K0.any(-1).all()]
    if doubtful and some_differ(store, redo, doubtful, _MANY_RUNS, in_any_way):
        return (
            "let round-off decide the size of SelfTuning's probes, or began too high, for an input that K0 does not use"
        )
    doubtful = [point for point, (_, each) in enumerate(grid.points) if features_of(each)]
    if doubtful and some_differ(store, redo, doubtful, _MANY_RUNS, _only_in_the_gain):
        return "judged a policy by its gain on the state alone, where its features did the regulating"
    doubtful = [point for point, (_, each) in enumerate(grid.points) if isinstance(innermost(each), Cancelling)]
    if doubtful and some_differ(store, redo, doubtful, _MANY_RUNS, in_any_way):  # for most features no run was wrong
        return "let Cancelling trust weights whose error could make the state run away"
    return None


def _only_in_the_gain(store: Store, optimal_cost: float, then: Outcome, now: Outcome) -> Iterator[str]:
    """How a run differs, if it took the same steps and only another gain is reported of them."""
    if np.allclose(then["regret"], now["regret"], rtol=1e-6, atol=1e-6 * optimal_cost, equal_nan=True):
        yield from in_any_way(store, optimal_cost, then, now)


def _probes(learner: Any) -> bool:
    """Whether it is a `SelfTuning` that probes within its first epoch."""
    return isinstance(learner, SelfTuning) and bool(early_update_shares(learner))


def _draws(learner: Any) -> bool:
    """Whether its update draws random numbers."""
    with enable_x64():
        *_, (update,) = trace_updates(strongly_typed(learner), 1, afresh=True)
    return "random_bits" in str(update.jaxpr)


def _is_self_tuning(learner: Any) -> bool:
    return isinstance(learner.learners if isinstance(learner, Alone) else learner, SelfTuning)


def _may_count_epochs(learner: Any) -> bool:
    """Whether an epoch's index may matter to it: it is a user's, or its exploration changes by epoch."""
    parts = jax.tree.leaves(learner, is_leaf=lambda part: isinstance(part, Schedule))
    schedules = [part for part in parts if isinstance(part, Schedule)]
    return not is_own(learner) or any((each.table != each.table[:1] * each.ratio).any() for each in schedules)


def _aborted_at_first_look(store: Store, grid: Grid) -> bool:
    """Whether some stored run aborted for the gain of its first early update."""
    for chunk in store.plan.chunks():
        _, learner = grid.points[store.plan.groups[chunk.group].points[0]]
        early_updates = store.plan.timeline.with_early_updates(early_update_shares(learner)).early_updates
        if early_updates and (runs := store.read(chunk, warn=False)):
            refused = np.isin(runs["status"], [Status.GAIN_BOUND, Status.NO_SOLUTION])
            if (refused & (runs["abort_time"] == early_updates[0] + 1)).any():
                return True
    return False
