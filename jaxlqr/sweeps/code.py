"""Keeps the runs of an edited learner or plant out of a store, by the fingerprints of the users' own code."""

import json
import sys
import warnings
from pathlib import Path

from jaxlqr._files import is_there
from jaxlqr._fingerprint import fingerprint
from jaxlqr.model.kinds import is_nonlinear, parts_of
from jaxlqr.runner.points import Point, plants_in
from jaxlqr.sweeps.grid import Grid
from jaxlqr.sweeps.store import Store, write_once

VERSION = 1  # raise it whenever the same code gets another fingerprint; the file's name holds it


def _path(store: Store) -> Path:
    """Bytecode differs between versions of Python, so each has a file of its own."""
    return store.folder / "code" / f"{VERSION}-{sys.implementation.cache_tag}.json"


def _fingerprint_of(point: Point) -> str | None:
    """The learner's, and after a plus sign that of the plant's function."""
    own = None if plants_in(point) else fingerprint(parts_of(point[0])[0]) if is_nonlinear(point[0]) else None
    return f"{fingerprint(point[1]) or ''}+{own}" if own else fingerprint(point[1])


def check_code(store: Store, grid: Grid) -> None:
    """Refuse if a learner's or a plant's code is not what the store recorded. If it has no record yet, make one."""
    points, path = [grid.points[group[0]] for group in grid.groups], _path(store)
    wanted = [_fingerprint_of(point) for point in points]
    if not is_there(path):
        if not any(wanted):
            return
        if store.plan.seed_sets:
            warnings.warn(
                f"{store.folder} was begun by an earlier jaxlqr or under another version of Python, so your "
                "learner's code cannot be compared with what ran then. It is taken to be the same.",
                stacklevel=2,
            )
        try:
            write_once(path, {"version": VERSION, "groups": wanted})
        except OSError:
            if not store.plan.seed_sets:
                raise
            return  # a finished store may be read-only
    try:
        pairs = list(zip(points, wanted, json.loads(path.read_bytes())["groups"], strict=True))
    except (ValueError, LookupError, TypeError):
        raise ValueError(f"{path} is damaged. If your learner's code has not changed, delete that file.") from None
    for (_, learner), now, then in pairs:
        if now != then:
            same_learner = (now or "").partition("+")[0] == str(then or "").partition("+")[0]
            owner = "the plant's function" if same_learner else type(learner).__name__
            raise ValueError(
                f"{store.folder} holds another experiment: the code of {owner}, or a value that it "
                "refers to, has changed. Nothing was changed; choose another folder. Or, if the edit leaves the "
                f"numbers as they were, delete {path.parent}."
            )
