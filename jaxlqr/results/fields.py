"""The arrays that runs return: their shapes, their types, and what stands for "none"."""

import math
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from jaxlqr.core.status import Status
from jaxlqr.core.timeline import Timeline

Outcome = dict[str, np.ndarray]  # an array for each field, with the runs first
RECORD = "record_"  # comes before the name of each of a learner's records
# How far a run's numbers may differ on another processor, which may round the noise otherwise in its last digit.
ROUND_OFF = {"float64": 1e-4, "float32": 1e-3}


class Field(NamedTuple):
    shape: tuple[int, ...]  # for one run
    dims: tuple[str, ...]
    dtype: Any = np.float64
    none: Any = np.nan


Fields = dict[str, Field]


def fields_of(
    timeline: Timeline,
    dx: int,
    du: int,
    records: Iterable[tuple[str, Iterable[int]]] = (),
    trajectory: bool = False,
    plants: int = 0,
) -> Fields:
    """The fields of one run, whose learner has `records` of these names and shapes.

    A fleet of so many `plants` counts as one run.
    """
    times, epochs, steps = len(timeline.times), timeline.epochs, timeline.horizon
    fields = {
        "regret": Field((times,), ("time",)),
        "denoised_regret": Field((times,), ("time",)),
        "gains": Field((epochs, du, dx), ("epoch", "input", "state")),
        "excess_cost": Field((epochs,), ("epoch",)),
        "estimation_error": Field((epochs,), ("epoch",)),
        "leapt": Field((epochs,), ("epoch",), np.bool_, False),
        "status": Field((), (), np.int8, Status.OK),
        "abort_time": Field((), (), np.int64, -1),
    }
    if plants:
        fields = {name: Field((plants, *f.shape), ("plant", *f.dims), f.dtype, f.none) for name, f in fields.items()}
    for name, shape in records:
        axes = (f"{RECORD}{name}:{i}" for i, _ in enumerate(shape))
        fields[RECORD + name] = Field((epochs, *shape), ("epoch", *axes))
    if trajectory:
        fields |= {"states": Field((steps + 1, dx), ("step", "state")), "inputs": Field((steps, du), ("step", "input"))}
    return fields


def fields_in(result: Mapping[str, np.ndarray], du: int = 0, dx: int = 0) -> Fields:
    """The fields that a whole result's arrays should have, to judge by its times, its records and its status."""
    timeline, plants = Timeline(result["epoch_ends"], result["times"]), sum(result["status"].shape[1:])
    records = [(name, values.shape[2:]) for name, values in records_in(result).items()]
    return fields_of(timeline, dx, du, records, "states" in result, plants)


def records_in(outcome: Mapping[str, np.ndarray]) -> dict[str, np.ndarray]:
    """The learner's records among these arrays, under its own names for them."""
    return {name.removeprefix(RECORD): a for name, a in outcome.items() if name.startswith(RECORD)}


def blank_outcome(runs: int, fields: Fields) -> Outcome:
    return {name: np.full((runs, *field.shape), field.none, field.dtype) for name, field in fields.items()}


def bytes_per_run(fields: Fields) -> int:
    """The bytes of one run's results, with its seed."""
    return 8 + sum(math.prod(field.shape) * np.dtype(field.dtype).itemsize for field in fields.values())
