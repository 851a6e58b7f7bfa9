"""The whole experiment as JSON, and the comparison that tells one experiment from another."""

import dataclasses
import enum
import functools
import importlib.metadata
import itertools
import json
import math
import platform
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from jaxlqr._pytree import Node
from jaxlqr._version import __version__
from jaxlqr.core.timeline import Timeline
from jaxlqr.loop.noise import NOISE_VERSION
from jaxlqr.model import output_plant
from jaxlqr.model.changing import ChangingPlant
from jaxlqr.model.costs import best_gain
from jaxlqr.model.disturbed import DisturbedPlant
from jaxlqr.model.driven import DrivenPlant
from jaxlqr.model.history import History
from jaxlqr.model.kinds import Fleet, Linear
from jaxlqr.model.nonlinear import NonlinearPlant
from jaxlqr.model.on_history import OnHistory
from jaxlqr.model.plant import ARGUMENTS, Plant
from jaxlqr.results.risk import AbortRule
from jaxlqr.runner.arguments import Options
from jaxlqr.sweeps.grid import Grid
from jaxlqr.sweeps.plan import Group, Plan, SeedSet

FORMAT, VERSION = "jaxlqr store", 9
_SAME = 1e-10  # another machine's linear algebra builds the same basis to about this


def _plain(value: Any) -> Any:
    """Describe a value as JSON. Of a function or an unknown object, only its name is kept."""
    if isinstance(value, Plant):
        return {name: _plain(getattr(value, name)) for name in ARGUMENTS}
    if isinstance(value, OnHistory):
        return {name: _plain(getattr(value.plant, name)) for name in output_plant.ARGUMENTS} | {"lags": value.lags}
    if isinstance(value, ChangingPlant):
        return {"plants": _plain(value.plants), "times": _plain(value.times)}
    if isinstance(value, NonlinearPlant):
        own = {name: _plain(getattr(value, name)) for name in ("dynamics", "params", "input_limit", "sensor_cov")}
        return {"linearised": _plain(value.linearised()), **own}
    if isinstance(value, DisturbedPlant):
        return {"linearised": _plain(value.plant), "force": _plain(value.force), "params": _plain(value.params)}
    if isinstance(value, DrivenPlant):
        return {"driven": _plain(value.plant), "signal": _plain(value.signal), "params": _plain(value.params)}
    if isinstance(value, enum.Enum):
        return str(value)
    if isinstance(value, functools.partial):
        return _plain([value.func, value.args, value.keywords])
    if dataclasses.is_dataclass(value) and not isinstance(value, type | Node):
        return {field.name: _plain(getattr(value, field.name)) for field in dataclasses.fields(value)}
    if isinstance(value, Node):
        return {"class": type(value).__name__} | _plain(value._stored_settings())
    if isinstance(value, Mapping):
        return {str(key): _plain(v) for key, v in value.items()}
    if isinstance(value, list | tuple):
        return [_plain(v) for v in value]
    if hasattr(value, "shape"):
        return np.asarray(value).tolist()
    if value is None or isinstance(value, str | int | float):
        return value
    return getattr(value, "__qualname__", type(value).__qualname__)


def _linear_parts(plant: dict[str, Any]) -> list[dict[str, Any]]:
    """The arguments of each `Plant` that a described plant goes through. Its function is not needed to read a store."""
    if "driven" in plant:
        return _linear_parts(plant["driven"])
    return [part.get("linearised", part) for part in plant.get("plants", [plant])]


def _rebuilt(part: dict[str, Any]) -> Linear:
    """The linear plant that one of `_linear_parts` describes."""
    if "lags" not in part:
        return Plant(**part)
    return OnHistory(output_plant.OutputPlant(**{name: part[name] for name in output_plant.ARGUMENTS}), part["lags"])


def settings(options: Options) -> dict[str, Any]:
    """The part of the description that a Dataset carries as its attributes."""
    return {"noise_version": NOISE_VERSION, "method": options.method, "dtype": options.dtype}


def describe(grid: Grid, plan: Plan, options: Options) -> dict[str, Any]:
    """All that determines a run's numbers, besides its seed."""
    plants: dict[str, int] = {}
    text_of = functools.cache(lambda plant: json.dumps(_plain(plant)))

    def index_of(plant: Plant | Fleet) -> Any:
        return (
            list(map(index_of, plant)) if isinstance(plant, Fleet) else plants.setdefault(text_of(plant), len(plants))
        )

    plant_of = [index_of(plant) for plant, _ in grid.points]
    return {
        **settings(options),
        "step_budget": options.step_budget if options.method == "leap" else None,
        "epoch_ends": plan.timeline.ends.tolist(),
        "times": plan.timeline.times.tolist(),
        "axes": [{"name": name, "labels": labels} for name, labels in grid.axes.items()],
        "plants": [json.loads(text) for text in plants],
        "points": [
            {"plant": i, "learner": _plain(learner)} for i, (_, learner) in zip(plant_of, grid.points, strict=True)
        ],
        "groups": grid.groups,
        "trajectory": plan.trajectory,
        "independent": plan.independent,
        "records": [{name: list(shape) for name, shape in group.records} for group in plan.groups],
    }


def migrated(experiment: dict[str, Any], version: int) -> dict[str, Any]:
    """A description of an earlier format, in the present one."""
    if version < 2:
        experiment = experiment | {"trajectory": False, "records": [{} for _ in experiment["groups"]]}
    return experiment | {"independent": []} if version < 3 else experiment


def as_begun(wanted: dict[str, Any], stored: dict[str, Any], version: int) -> dict[str, Any]:
    """The wanted description, less what the store's format never kept: before 7, the records within `Alone`."""
    if version >= 7 or len(wanted["groups"]) != len(stored["groups"]):
        return wanted
    points = (wanted["points"][group[0]] for group in wanted["groups"])
    alone = (isinstance(point["plant"], list) and "learners" in point["learner"] for point in points)
    each = zip(alone, stored["records"], wanted["records"], strict=True)
    return wanted | {"records": [{} if is_alone and not then else now for is_alone, then, now in each]}


def libraries() -> dict[str, str]:
    others = {name: importlib.metadata.version(name) for name in ("jax", "jaxlib", "numpy", "scipy")}
    return {"jaxlqr": __version__, "python": platform.python_version(), **others}


def plan_of(experiment: dict[str, Any], seed_sets: list[SeedSet]) -> Plan:
    """The plan that a description implies, so that a store can be read without the code that made it."""

    def group(points: list[int], records: dict[str, list[int]]) -> Group:
        indices = experiment["points"][points[0]]["plant"]
        dx, du = np.shape((first := _linear_parts(experiment["plants"][np.ravel(indices)[0]])[0])["B"])
        dx = History(len(first["C"]), du, first["lags"]).size if "lags" in first else dx
        shapes = tuple((name, tuple(shape)) for name, shape in records.items())
        return Group(np.array(points), dx, du, shapes, len(indices) if isinstance(indices, list) else 0)

    @functools.lru_cache(maxsize=1024)
    def plants(index: int) -> list[Linear]:
        return [_rebuilt(part) for part in _linear_parts(experiment["plants"][index])]

    def abort_rule_of(index: int, member: int) -> AbortRule:
        point = experiment["points"][index]
        if isinstance(point["plant"], list):
            K0, *bounds = (point["learner"][name][member] for name in ("K0s", "state_bound", "gain_bound"))
            return AbortRule(plants(point["plant"][member])[0], np.array(K0, float), *bounds)
        state_bound, gain_bound = (point["learner"].get(name, math.inf) for name in ("state_bound", "gain_bound"))
        cold = point["learner"].get("protocol_start", {}).get("cold", False)
        own = plants(point["plant"])
        return AbortRule.on_worst(
            own, np.array(point["learner"].get("K0", best_gain(own[0])), float), state_bound, gain_bound, cold
        )

    timeline = Timeline(np.array(experiment["epoch_ends"], np.int64), np.array(experiment["times"], np.int64))
    axes = {axis["name"]: axis["labels"] for axis in experiment["axes"]}
    groups = [group(*given) for given in zip(experiment["groups"], experiment["records"], strict=True)]
    return Plan(axes, timeline, groups, seed_sets, experiment["trajectory"], experiment["independent"], abort_rule_of)


def encode(content: Any) -> bytes:
    """Strict JSON, in which infinity is a number too large to hold."""
    text = json.dumps(content, separators=(",", ":"))
    return re.sub(r'"(?:[^"\\]|\\.)*"|Infinity', lambda m: m[0] if m[0][0] == '"' else "1e999", text).encode()


def difference(stored: Any, wanted: Any, path: str = "", scale: float = 0.0) -> str | None:
    """Where two descriptions first differ by more than round-off, if anywhere."""
    if stored == wanted:
        return None
    if isinstance(stored, dict) and isinstance(wanted, dict):  # a setting that is left out is None
        parts = [(stored.get(key), wanted.get(key), f"{path}.{key}".lstrip("."), 0.0) for key in stored | wanted]
    elif isinstance(stored, list) and isinstance(wanted, list) and len(stored) == len(wanted):
        scale = scale or _largest(stored)
        parts = [(a, b, f"{path}[{i}]", scale) for i, (a, b) in enumerate(zip(stored, wanted, strict=True))]
    else:
        floats = isinstance(stored, float) and isinstance(wanted, float)
        if floats and (math.isclose(stored, wanted, rel_tol=_SAME, abs_tol=1e-14 * scale) or stored != stored):
            return None
        there, here = str(stored), str(wanted)
        shared = next((i for i, (a, b) in enumerate(itertools.zip_longest(there, here)) if a != b), 0)
        if shared > 40:  # or both would be cut before they differ
            there, here = (f"...{text[shared - 20 :]}" for text in (there, here))
        return f"{path} is {there[:60]} there, and {here[:60]} here"
    return next(filter(None, (difference(*part) for part in parts)), None)


def _largest(value: Any) -> float:
    if isinstance(value, list):
        return max(map(_largest, value), default=0.0)
    return abs(value) if isinstance(value, float) and math.isfinite(value) else 0.0
