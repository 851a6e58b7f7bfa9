"""Keeps today's runs out of a store whose runs an earlier release got wrong. Such a store still opens."""

from typing import Any

import jax
import numpy as np

from jaxlqr._fingerprint import fingerprint
from jaxlqr.core.status import Status
from jaxlqr.learners.fleet import Alone
from jaxlqr.learners.schedules import Schedule
from jaxlqr.learners.self_tuning import SelfTuning
from jaxlqr.learners.traits import early_update_shares, start_of
from jaxlqr.sweeps.grid import Grid
from jaxlqr.sweeps.store import Store


def check_corrections(store: Store, grid: Grid) -> None:
    if store.version >= 5:
        return
    if any(start_of(learner).steps and _may_count_epochs(learner) for _, learner in grid.points):
        reason = "counted a warm-up as an epoch, so that each later epoch got the next one's index and exploration"
    elif any(_is_self_tuning(learner) for _, learner in grid.points):
        reason = "let SelfTuning explore far too much on some plants, and leave a good gain on too little evidence"
    elif _aborted_at_first_look(store, grid):
        reason = "aborted runs for the gain of a fleet's first look, which is never played"
    else:
        return
    raise ValueError(
        f"{store.folder} was begun by an earlier jaxlqr, which {reason}. Its runs cannot be mixed with today's. "
        "Nothing was changed, and jaxlqr.load still opens it; choose another folder."
    )


def _is_self_tuning(learner: Any) -> bool:
    return isinstance(learner.learners if isinstance(learner, Alone) else learner, SelfTuning)


def _may_count_epochs(learner: Any) -> bool:
    parts = jax.tree.leaves(learner, is_leaf=lambda part: isinstance(part, Schedule))
    schedules = [part for part in parts if isinstance(part, Schedule)]
    return bool(fingerprint(learner)) or any((each.table != each.table[:1] * each.ratio).any() for each in schedules)


def _aborted_at_first_look(store: Store, grid: Grid) -> bool:
    for chunk in store.plan.chunks():
        _, learner = grid.points[store.plan.groups[chunk.group].points[0]]
        early_updates = store.plan.timeline.with_early_updates(early_update_shares(learner)).early_updates
        if early_updates and (runs := store.read(chunk, warn=False)):
            refused = np.isin(runs["status"], [Status.GAIN_BOUND, Status.NO_SOLUTION])
            if (refused & (runs["abort_time"] == early_updates[0] + 1)).any():
                return True
    return False
