"""Turns an experiment file into a sweep; docs/reference/experiment-files.md describes the keys."""

import re
import tomllib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from jaxlqr import _checks
from jaxlqr.core.timeline import Timeline
from jaxlqr.io.experiments import schema
from jaxlqr.io.experiments.files import Files
from jaxlqr.io.experiments.fleets import plant_tables
from jaxlqr.io.experiments.kinds import LEARNER_KEYS
from jaxlqr.io.experiments.learner_tables import LearnerTables
from jaxlqr.io.experiments.plant_tables import build_plant
from jaxlqr.io.experiments.schema import located
from jaxlqr.io.text import read_text
from jaxlqr.results.comparisons import axes_named
from jaxlqr.runner.arguments import Options, Point
from jaxlqr.sweeps.grid import MAX_POINTS
from jaxlqr.sweeps.job import Job

_FILE_LIMIT = 2**24
_QUOTED_OR_SPACE = r"""'[^'\n]*'|"(?:[^"\\\n]|\\.)*"|(\u00a0)"""


def _filled(value: Any, look_up: Callable[[str], Any]) -> Any:
    """A copy in which each "$name" is replaced by what that name stands for."""
    if isinstance(value, dict):
        return {key: _filled(part, look_up) for key, part in value.items()}
    if isinstance(value, list):
        return [_filled(part, look_up) for part in value]
    return look_up(value[1:]) if isinstance(value, str) and value.startswith("$") else value


def _syntax_error(error: Exception, text: str) -> ValueError:
    """A TOML error with the line itself, and a remedy for the slips that a word processor or a Windows path brings."""
    place = re.search(r"at line (\d+)", str(error))
    line = text.split("\n")[int(place[1]) - 1] if place else text.rstrip().rpartition("\n")[2]
    hint = " Write paths with / and not a backslash." if "\\" in line else ""
    if re.search("[\u201c\u201d\u2018\u2019]", line):
        hint = " Use straight quotes."
    return ValueError(f"not valid TOML: {error}, in {line[:60]!r}.{hint}")


def _parse(text: str) -> schema.File:
    # Text pasted from a web page has no-break spaces, which TOML allows only within quotes.
    text = re.sub(_QUOTED_OR_SPACE, lambda found: " " if found[1] else found[0], text)
    try:
        content = tomllib.loads(text)
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise _syntax_error(error, text) from None
    if isinstance(version := content.get("version"), int) and version != schema.VERSION:
        raise ValueError(f"version is {version}, and this jaxlqr reads version {schema.VERSION}.")
    return schema.parse(schema.File, content)


def _values(name: str, given: Any) -> list[Any]:
    """An axis's values: a list, or a table that gives their range."""
    if isinstance(given, list):
        return given
    with located(f"'grid.{name}'"):
        if not isinstance(given, dict):
            raise ValueError(f"it must be a list, or a table such as {{ count = 20 }}, but is {given!r}.")
        span = schema.parse(schema.Range, given)
        count = _checks.integer("count", span.count, 1, MAX_POINTS)
        if span.between is None and not span.log:
            return list(range(count))
        ends = _checks.vector("between", span.between, 2)
        if span.log and (ends <= 0).any():
            raise ValueError("with log = true, both ends must be positive.")
        return (np.geomspace if span.log else np.linspace)(ends[0], ends[1], count).tolist()


def _check_axes(file: schema.File) -> None:
    if not file.learners or "learner" in file.grid:
        raise ValueError("learners: give each a table, such as [learners.mine]. They form an axis of their own.")
    used: set[str] = set()
    _filled([file.plant, file.learners, file.all_learners], used.add)
    if unknown := sorted(used - set(file.grid)):
        hint = f" {_checks.suggestion(unknown[0], file.grid)}" if file.grid else ""
        raise ValueError(f'"${unknown[0]}" names no axis of [grid].{hint}')
    if unused := sorted(set(file.grid) - used):
        raise ValueError(f'grid.{unused[0]} is not used. Write "${unused[0]}" where its values belong.')


class Experiment:
    """A value "$name" anywhere in the plant or a learner stands for the grid axis of that name."""

    def __init__(self, path: Path) -> None:
        self.path, self.text = path, read_text(path, limit=_FILE_LIMIT, warn=True)
        with located(path):
            self.file = _parse(self.text)
            with located("run"):
                self.run = schema.parse(schema.RunSection, self.file.run)
            with located("all_learners"):
                schema.check_keys(self.file.all_learners, LEARNER_KEYS)
            _check_axes(self.file)
            self.axes = {name: _values(name, given) for name, given in self.file.grid.items()}
            for axis in axes_named("independent", self.run.independent, ["learner", *self.axes]):
                if schema.WORST in self.axes.get(axis, ()):
                    raise ValueError(
                        f'grid.{axis} is independent, and so is pooled as a random sample, but "worst" is no random '
                        "draw. Give the worst direction a learner of its own."
                    )

    def job(self, seeds: int | None = None) -> Job:
        run = self.run
        with located(self.path):
            with located("run"):
                timeline = Timeline.of(run.first_epoch, run.epochs, run.epoch_ends, run.checkpoints, run.horizon)
                options = Options(
                    run.method, run.dtype, run.step_budget, run.chunk_size, run.block_size, None, run.trajectory
                )
            grid = {"learner": list(self.file.learners), **self.axes}
            files = Files(self.path.parent)
            learners, how = LearnerTables(files, timeline), (run.task_size, run.independent, run.precision)
            return Job(lambda **at: self._point(files, learners, at), grid, seeds or run.seeds, timeline, options, *how)

    def _point(self, files: Files, learners: LearnerTables, at: dict[str, Any]) -> Point:
        tables = [self.file.plant, self.file.learners[at["learner"]], self.file.all_learners]
        table, own, shared = _filled(tables, at.__getitem__)
        if "fleet" in table:
            with located("plant"):
                fleet = [build_plant(each, files) for each in plant_tables(table)]
            with located(f"learners.{at['learner']}"):
                return [each.plant for each in fleet], learners.fleet_learner(own, shared, fleet)
        with located("plant"):
            built = build_plant(table, files)
        with located(f"learners.{at['learner']}"):
            return built.plant, learners.learner(own, shared, built)
