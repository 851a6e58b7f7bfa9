"""A sweep's results on disk; docs/reference/formats.md gives the format.

Files are written whole or not at all, and the manifest and the seed sets never change. A chunk's
content follows from its name. So any number of writers can share a store without locks.
"""

from __future__ import annotations

import contextlib
import dataclasses
import json
import os
import re
import uuid
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np

from jaxlqr import _checks
from jaxlqr._archives import pack_arrays, read_arrays
from jaxlqr._files import is_there, user_path, write_atomically
from jaxlqr.core.report import UNSTABLE_STEPS, UPDATES, nan_unless
from jaxlqr.model.costs import excess_cost
from jaxlqr.results.fields import RECORD, Fields, Outcome, bytes_per_run
from jaxlqr.results.precision import checked_precision
from jaxlqr.sweeps import manifest
from jaxlqr.sweeps.plan import Chunk, SeedSet, absent, ranges_of

_OWN_NAMES = {"chunks", "seeds", "precision.json", "summary.csv", "plots"}
_PRECISION_VERSION = 1
_RESTARTING_REMEDY = (
    ". The earlier jaxlqr that began it gave Restarting a first epoch of 1024 whatever the run's; to extend it, pass "
    "first_epoch=1024 to Restarting"
)


@contextlib.contextmanager
def _reading(path: Path) -> Iterator[None]:
    """Report any failure to make sense of this file as damage to it."""
    try:
        yield
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError) as error:
        cause = f"it has no {error}" if isinstance(error, KeyError) else str(error).rstrip(".")
        raise ValueError(f"{path} is damaged: {cause}.") from None


class Store:
    """A store's folder, with its manifest and its plan read."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        """Open an existing store."""
        self.folder = user_path(folder)
        path = self.folder / "manifest.json"
        if not is_there(path):
            hint = " For a saved Result, use jaxlqr.load_result." * self.folder.is_file()
            raise ValueError(f"{self.folder} is not a jaxlqr store: it has no manifest.json.{hint}")
        with _reading(path):
            self.manifest = json.loads(path.read_bytes())
            kind, version = self.manifest["format"], self.manifest["version"]
        if kind != manifest.FORMAT or version not in range(1, manifest.VERSION + 1):
            raise ValueError(
                f"{path} is format {version} of {kind!r}; this jaxlqr reads up to {manifest.VERSION}. Upgrade it."
            )
        with _reading(path):
            self.id, self.version = self.manifest["id"], version  # a store keeps the version that it began with
            self.experiment = manifest.migrated(self.manifest["experiment"], version)
            self.plan = manifest.plan_of(self.experiment, [])
        self._read_seed_sets()

    @classmethod
    def existing(cls, folder: str | os.PathLike[str], experiment: dict[str, Any]) -> Store | None:
        """This experiment's store, or None if the folder is free for one. Nothing is written."""
        folder = user_path(folder)
        names = {path.name for path in folder.iterdir()} if folder.exists() else set()
        if not is_there(folder / "manifest.json"):
            if taken := names & _OWN_NAMES:
                raise ValueError(f"{folder} is no store, but already holds {min(taken)}. Choose another folder.")
            return None
        store = cls(folder)
        wanted = manifest.as_begun(experiment, store.experiment, store.version)
        if found := manifest.difference(store.experiment, wanted):
            if store.version < 7 and re.search(r"trigger(\.first_epoch is 1024 | is .*'Alarm')", found):
                found += _RESTARTING_REMEDY
            raise ValueError(f"{folder} holds another experiment: {found}. Nothing was changed; choose another folder.")
        return store

    @classmethod
    def create(cls, folder: str | os.PathLike[str], experiment: dict[str, Any], source: str | None) -> Store:
        """Create this experiment's store; or open it, if it exists or another writer gets there first."""
        while (store := cls.existing(folder, experiment)) is None:
            header = {"format": manifest.FORMAT, "version": manifest.VERSION, "id": uuid.uuid4().hex}
            content = header | {"libraries": manifest.libraries(), "source": source, "experiment": experiment}
            write_once(user_path(folder) / "manifest.json", content)
        return store

    def _seeds_path(self, index: int, kind: str = "") -> Path:
        return self.folder / "seeds" / f"{index}{kind}.json"

    def _read_seed_sets(self) -> None:
        seed_sets: list[SeedSet] = []
        while is_there(path := self._seeds_path(len(seed_sets))):
            with _reading(path):
                content = json.loads(path.read_bytes())
                seed_set = SeedSet.checked(content["ranges"], content["chunk_runs"], len(self.plan.groups))
            if is_there(path := self._seeds_path(len(seed_sets), ".kept")):
                with _reading(path):
                    kept = _checks.integer("kept", json.loads(path.read_bytes())["kept"], 0)
                seed_set = dataclasses.replace(seed_set, kept=min(seed_set.kept, kept))
            seed_sets.append(seed_set)
        self.plan = dataclasses.replace(self.plan, seed_sets=seed_sets)

    def add_seeds(self, seeds: np.ndarray, chunk_runs: Callable[[int], list[int]]) -> None:
        while (new := absent(seeds, self.plan.seed_sets)).size:
            content = {"ranges": ranges_of(new).tolist(), "chunk_runs": chunk_runs(len(new))}
            write_once(self._seeds_path(len(self.plan.seed_sets)), content | {"libraries": manifest.libraries()})
            self._read_seed_sets()

    @property
    def precision(self) -> float | None:
        """The latest that a sweep into this store was given. Its points may then have unequal numbers of seeds."""
        if not is_there(path := self.folder / "precision.json"):
            return None
        with _reading(path):
            content = json.loads(path.read_bytes())
            if (version := content["version"]) == _PRECISION_VERSION:
                return checked_precision(content["precision"])
        raise ValueError(f"{path} is format {version}; this jaxlqr reads up to {_PRECISION_VERSION}. Upgrade it.")

    def note_precision(self, precision: float) -> None:
        if self.precision != precision:
            content = {"version": _PRECISION_VERSION, "precision": precision}
            write_atomically(self.folder / "precision.json", manifest.encode(content))

    def stored_chunks(self) -> list[Chunk]:
        """The chunks that have a file, whole or not."""
        found = []
        for path in (self.folder / "chunks").glob("*.npz"):
            with contextlib.suppress(ValueError, IndexError):  # it is not one of ours
                index, group, start = map(int, path.stem.split("-"))
                seed_set = self.plan.seed_sets[index]
                runs = seed_set.size * len(self.plan.groups[group].points)
                if start < runs:
                    found.append(Chunk(index, group, start, min(start + seed_set.chunk_runs[group], runs)))
        return sorted(found)

    def started(self) -> list[SeedSet]:
        """Each seed set, kept only up to the last seed that some chunk's file holds."""
        seed_sets, reached = self.plan.seed_sets, [0] * len(self.plan.seed_sets)
        for index, group, start, _ in self.stored_chunks():
            reached[index] = max(reached[index], start % seed_sets[index].size + seed_sets[index].chunk_runs[group])
        return [
            dataclasses.replace(seed_set, kept=min(seed_set.kept, end))
            for seed_set, end in zip(seed_sets, reached, strict=True)
        ]

    def trim(self) -> int:
        removed = 0
        for i, (seed_set, started) in enumerate(zip(self.plan.seed_sets, self.started(), strict=True)):
            if started.kept < seed_set.kept:
                content = {"version": manifest.VERSION, "kept": started.kept}
                write_atomically(self._seeds_path(i, ".kept"), manifest.encode(content))
                removed += seed_set.kept - started.kept
        self._read_seed_sets()
        return removed

    def path(self, chunk: Chunk) -> Path:
        return self.folder / "chunks" / f"{chunk.seed_set}-{chunk.group}-{chunk.start}.npz"

    def _labels(self, chunk: Chunk) -> dict[str, np.ndarray]:
        """What a chunk's file holds beside its runs, so that a misplaced file is noticed."""
        member, seeds = self.plan.runs(chunk)
        point = self.plan.groups[chunk.group].points[member]
        return {"version": np.array(self.version), "store": np.array(self.id), "point": point, "seed": seeds}

    def _stored(self, chunk: Chunk) -> Fields:
        """The fields in a chunk's file."""
        fields = self.plan.fields(self.plan.groups[chunk.group])
        return {name: field for name, field in fields.items() if name != "excess_cost" or self.version >= 3}

    def completed(self, chunk: Chunk, outcome: Outcome) -> Outcome:
        """Bring a chunk's runs from an earlier format to the present one.

        Before format 5, a cold start with a trigger kept its last error and records after an abort. Before
        format 3, the excess costs were not stored. They follow from the gains.
        """
        counts, aborted_at = {RECORD + UPDATES, RECORD + UNSTABLE_STEPS}, outcome["abort_time"][:, None]
        if self.version < 5 and counts <= outcome.keys() and not self.plan.groups[chunk.group].plants:
            lived = (aborted_at < 0) | (aborted_at > self.plan.timeline.recorded_ends)
            stale = {"estimation_error", *(name for name in outcome if name.startswith(RECORD))} - counts
            outcome = outcome | {name: nan_unless(lived, outcome[name]) for name in stale}
        if "excess_cost" in outcome:
            return outcome
        points, gains = self._labels(chunk)["point"], outcome["gains"]
        excess = np.empty(gains.shape[:2])
        for point in np.unique(points):
            excess[points == point] = excess_cost(self.plan.abort_rule_of(point, 0).plant, gains[points == point])
        return outcome | {"excess_cost": excess}

    def write(self, chunk: Chunk, outcome: Outcome) -> None:
        self.path(chunk).parent.mkdir(exist_ok=True)
        outcome = {name: outcome[name] for name in self._stored(chunk)}
        try:
            write_atomically(self.path(chunk), pack_arrays(self._labels(chunk) | outcome))
        except OSError as error:
            error.add_note("The finished chunks are safe: make room and run again to resume.")
            raise

    def holds(self, chunk: Chunk) -> bool:
        """Whether this chunk is there, and whole."""
        return self.read(chunk, warn=False) is not None

    def read(self, chunk: Chunk, warn: bool = True) -> Outcome | None:
        """A chunk's runs; None if it is missing, fails its checksums, or is not the one that its name says."""
        path, fields, runs = self.path(chunk), self._stored(chunk), chunk.stop - chunk.start
        if not path.exists():
            return None
        shapes = {name: (runs, *field.shape) for name, field in fields.items()}
        labels = self._labels(chunk)
        with contextlib.suppress(ValueError):
            found = read_arrays(path, limit=2 * runs * bytes_per_run(fields) + 2**16)
            arrays = {name: np.asarray(found.get(name)) for name in (*labels, *shapes)}
            labelled = all(np.array_equal(arrays[name], value) for name, value in labels.items())
            if labelled and all(arrays[name].shape == shape for name, shape in shapes.items()):
                return {name: arrays[name] for name in shapes}
        if warn:
            warnings.warn(f"{path} is damaged, so its runs count as missing.", stacklevel=2)
        return None


def trim(path: str | os.PathLike[str]) -> int:
    """Remove a store's seeds that were asked for and never started, as after a mistyped count.

    No stored run is lost, and asking for those seeds again adds them anew. Stop the store's writers first.

    Args:
        path: the store's folder.

    Returns:
        The number of seeds that were removed.

    Example:
        >>> build, grid = lambda K: (jl.Plant(1, 1), jl.FixedGain(K)), {"K": [-0.5]}
        >>> _ = jl.sweep(build, grid, 40, epochs=3, out="store", task_size=10, shard=(0, 4))  # a quarter of the work
        >>> jl.trim("store")
        30
    """
    return Store(path).trim()


def write_once(path: Path, content: Any) -> None:
    """Write JSON, unless another writer has made the file first."""
    path.parent.mkdir(parents=True, exist_ok=True)
    with contextlib.suppress(FileExistsError):
        write_atomically(path, manifest.encode(content), replace=False)
