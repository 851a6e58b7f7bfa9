"""A grid's axes, and the plant and learner at each of its points."""

import copy
import dataclasses
import itertools
import math
import numbers
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import jax
import numpy as np

from jaxlqr import _checks
from jaxlqr.compiling.stamps import is_unchanged, users_turn
from jaxlqr.core.timeline import Timeline
from jaxlqr.core.tracing import trace_of_learner
from jaxlqr.model.basis import Basis
from jaxlqr.runner.arguments import Options, Point, checked_point, plants_in, refuse_traced, shape_of

GridAxes = dict[str, list[Any]]
MAX_POINTS = 10**6
# The names of the other dimensions, and of the variables of a sweep and of its summary. It must not grow, or a
# program that used a new name for an axis would break.
_TAKEN = (
    "seed time epoch epoch_end input state regret denoised_regret gains estimation_error leapt status abort_time "
    "aborted done mean ci_low ci_high q20 q50 q80 abort_rate not_finite runs"
)


def _scalar(value: Any) -> str | int | float | None:
    """Text or a number as Python's own, whichever library made it."""
    if getattr(value, "shape", None) == ():
        # By way of its shortest decimal, so that a float32 0.05 is found under 0.05.
        value = float(str(np.asarray(value))) if value.dtype.kind == "f" else value.item()
    if isinstance(value, str | int | float):
        return value
    return float(value) if isinstance(value, numbers.Real) else None


def _label(value: Any, position: int) -> Any:
    if (label := _scalar(value)) is not None:
        return label
    if value is None:
        return "None"
    if isinstance(value, tuple) and None not in (parts := tuple(map(_scalar, value))):
        return str(parts)
    return f"{getattr(value, '__name__', type(value).__name__)} {position}"


def _axis(name: Any, given: Any) -> tuple[list[Any], list[Any]]:
    """Labels and values. A mapping names its values; other objects are labelled by type and position."""
    if not isinstance(name, str) or name in _TAKEN.split():
        hint = ' For the seed of a perturbation, try "direction".' if name == "seed" else ""
        raise ValueError(f"A grid axis cannot be called {name!r}, since results use that name.{hint}")
    refuse_traced(list(given.values()) if isinstance(given, Mapping) else given)
    if isinstance(given, str) or not isinstance(given, Iterable):
        raise ValueError(f"The grid axis {name!r} must be a list of values, but is {given!r}.")
    too_long, each = _checks.length(given) > MAX_POINTS, given.values() if isinstance(given, Mapping) else given
    values = [] if too_long else list(itertools.islice(each, MAX_POINTS + 1))
    if too_long or len(values) > MAX_POINTS:
        raise ValueError(f"The grid axis {name!r} has more than {MAX_POINTS:,} values, the limit of a whole grid.")
    labels = [_label(value, i) for i, value in enumerate(given if isinstance(given, Mapping) else values)]
    if any(isinstance(label, str) for label in labels):
        labels = [str(label) for label in labels]
    if not labels or len(set(labels)) < len(labels) or any(label != label for label in labels):
        raise ValueError(f"The grid axis {name!r} needs at least one value, and none may be NaN or repeated.")
    return labels, values


def _as_it_stands(learner: Any) -> Any:
    """Copy a learner, since `build` may set the attributes of one, or fill one array, for each point in turn."""

    def copied(part: Any) -> Any:
        if isinstance(part, Basis):  # rebuilt from its leaves, it would forget that it was tilted
            part = copy.copy(part)
            vars(part).update({name: copied(value) for name, value in vars(part).items()})
        return part.copy() if isinstance(part, np.ndarray) and part.flags.writeable else part

    return jax.tree.map(copied, learner, is_leaf=lambda part: isinstance(part, Basis))


@dataclasses.dataclass(frozen=True)
class Grid:
    """A sweep's axes and its checked points."""

    axes: GridAxes  # of labels
    points: list[Point]  # the last axis varies fastest
    groups: list[list[int]]  # the points of each shape

    @classmethod
    def of(cls, build: Callable[..., Point], grid: Mapping[str, Any], timeline: Timeline, options: Options) -> "Grid":
        if not callable(build) or not isinstance(grid, Mapping):
            raise ValueError("sweep takes a function build, and a grid such as {'distance': [0, 0.1]}.")
        _checks.integer(
            "The number of grid points", math.prod(_checks.length(given) for given in grid.values()), 0, MAX_POINTS
        )
        axes = {name: _axis(name, given) for name, given in grid.items()}
        count = math.prod(len(labels) for labels, _ in axes.values())
        _checks.integer("The number of grid points", count, 1, MAX_POINTS)
        points: list[Point] = []
        groups: dict[Any, list[int]] = {}
        for place in itertools.product(*(zip(*axis, strict=True) for axis in axes.values())):
            try:
                with users_turn():
                    point = build(**{name: value for name, (_, value) in zip(axes, place, strict=True)})
                if not isinstance(point, tuple | list) or len(point) != 2:
                    raise ValueError("build must return a plant and a learner.")
                plant, learner = checked_point(point[0], point[1], timeline, options)
                point = plant, _as_it_stands(learner)
                if points and bool(plants_in(point)) != bool(plants_in(points[0])):
                    raise ValueError("A sweep cannot mix fleets and single plants. Use jaxlqr.Alone for lone learners.")
                if not (group := groups.setdefault(shape_of(point), [])):
                    trace_of_learner(point[1], timeline.epochs)  # now, so that a change by a later `build` shows
            except Exception as error:
                where = ", ".join(f"{name} = {label!r}" for name, (label, _) in zip(axes, place, strict=True))
                if type(error) is ValueError:
                    raise ValueError(f"{error} (At {where}.)" if where else str(error)) from error
                error.add_note(f"(At {where}.)")
                raise
            group.append(len(points))
            points.append(point)
        if len(points) > 1 and not is_unchanged():
            raise ValueError(
                "build changes a value that your learner or your plant's function reads, such as a global. All points "
                "run after the last is built, and would get its value. Make it an attribute, or pass it in params."
            )
        return cls({name: labels for name, (labels, _) in axes.items()}, points, list(groups.values()))
