"""Keeps the runs of an edited learner out of a store, by the fingerprints of the users' own code."""

import json
import sys
import warnings
from pathlib import Path

from jaxlqr._files import is_there
from jaxlqr._fingerprint import fingerprint
from jaxlqr.sweeps.grid import Grid
from jaxlqr.sweeps.store import Store, write_once

VERSION = 1  # raise it whenever the same code gets another fingerprint; the file's name holds it


def _path(store: Store) -> Path:
    """Bytecode differs between versions of Python, so each has a file of its own."""
    return store.folder / "code" / f"{VERSION}-{sys.implementation.cache_tag}.json"


def check_code(store: Store, grid: Grid) -> None:
    """Refuse if a learner's code is not what the store recorded. If it has no record yet, make one."""
    learners, path = [grid.points[group[0]][1] for group in grid.groups], _path(store)
    wanted = [fingerprint(learner) for learner in learners]
    if not is_there(path):
        if not any(wanted):
            return
        if store.plan.lots:
            warnings.warn(
                f"{store.folder} was begun by an earlier jaxlqr or under another version of Python, so your "
                "learner's code cannot be compared with what ran then. It is taken to be the same.",
                stacklevel=2,
            )
        try:
            write_once(path, {"version": VERSION, "groups": wanted})
        except OSError:
            if not store.plan.lots:
                raise
            return  # a finished store may be read-only
    try:
        pairs = list(zip(learners, wanted, json.loads(path.read_bytes())["groups"], strict=True))
    except (ValueError, LookupError, TypeError):
        raise ValueError(f"{path} is damaged. If your learner's code has not changed, delete that file.") from None
    for learner, now, then in pairs:
        if now != then:
            raise ValueError(
                f"{store.folder} holds another experiment: the code of {type(learner).__name__}, or a value that it "
                "refers to, has changed. Nothing was changed; choose another folder. Or, if the edit leaves the "
                f"numbers as they were, delete {path.parent}."
            )
