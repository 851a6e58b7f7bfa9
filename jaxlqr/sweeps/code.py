"""Keeps the runs of an edited learner or plant out of a store, by a record of what the user's code traces to."""

import json
import warnings
from pathlib import Path

from jaxlqr._files import is_there
from jaxlqr.runner.code import UsersCode, conditions
from jaxlqr.sweeps.store import Store, write_once

VERSION = 2  # of the record. The file's name holds it


def _path(store: Store) -> Path | None:
    """Traces differ between versions of JAX and of jaxlqr, so each has a file of its own."""
    return store.folder / "code" / f"{VERSION}-{digest}.json" if (digest := conditions()) else None


def compare(store: Store, groups: list[UsersCode]) -> bool:
    """Refuse if some group's code is not what the store recorded. Say whether all is known to be the same."""
    if not ((path := _path(store)) and is_there(path)):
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


def record(store: Store, groups: list[UsersCode]) -> None:
    """Keep a record of code that the store could not compare, once its runs have passed the spot check."""
    path, has_runs = _path(store), bool(store.stored_chunks())
    if path:
        try:
            write_once(path, {"version": VERSION, "groups": [code.record for code in groups]})
        except OSError:
            if not has_runs:  # a finished store may be read-only
                raise
        compare(store, groups)  # another writer may have come first
    if has_runs:
        cause = "it calls back into Python"
        if not any(code.calls_python for code in groups):
            cause = "that was under other versions or settings of jaxlqr or JAX"
        warnings.warn(
            f"Your code cannot be compared with what filled {store.folder}, since {cause}. The runs that were done "
            "again agree, so it is taken to be the same.",
            stacklevel=5,
        )
