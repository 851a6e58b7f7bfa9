"""The keys of an experiment file, and plain messages for mistakes in them."""

import contextlib
import inspect
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import Any, TypeVar

import pydantic

from jaxlqr import _checks

VERSION = 1
WORST = "worst"  # as a direction
Keys = dict[str, bool]  # a table's keys, and whether each is required


class Section(pydantic.BaseModel):
    """Values typed Any are checked by the constructor that they are passed to."""

    model_config = pydantic.ConfigDict(extra="forbid", strict=True)


class File(Section):
    version: int = VERSION
    plant: dict[str, Any]
    learners: dict[str, dict[str, Any]]
    all_learners: dict[str, Any] = {}
    grid: dict[str, Any] = {}
    run: dict[str, Any] = {}


class RunSection(Section):
    seeds: Any = 1000
    first_epoch: Any = 1024
    epochs: Any = 8
    epoch_ends: Any = None
    checkpoints: Any = None
    method: str = "step"
    dtype: str = "float64"
    step_budget: Any = 2**20
    chunk_size: Any = None
    block_size: Any = None
    task_size: Any = None
    trajectory: Any = False
    independent: Any = None
    horizon: Any = None
    precision: Any = None


class PlantSection(Section):
    name: str | None = None
    cart_mass: Any = None
    pole_mass: Any = None
    length: Any = None
    stiffness: Any = None
    mass: Any = None
    damping: Any = None
    states: Any = None
    inputs: Any = None
    A: Any = None
    B: Any = None
    C: Any = None
    Q: Any = None
    R: Any = None
    noise_cov: Any = None
    noise: Any = None
    x0: Any = None
    period: Any = None
    noise_density: Any = None
    delay: Any = None
    changes: list[dict[str, Any]] | None = None
    substeps: Any = None
    input_limit: Any = None
    sensor_cov: Any = None
    signal: Any = None
    coloured: dict[str, Any] | None = None


class Change(Section):
    """When the plant changes. The table's other keys are those of the plant that change."""

    at: Any
    over: Any = None
    pieces: Any = 100


class BasisSection(Section):
    name: str | None = None
    file: str | None = None
    matrices: Any = None
    mask: Any = None
    offset: Any = None
    distance: Any = None
    missing: Any = None
    direction: Any = 0
    keep: Any = 0
    weighting: Any = None


class Range(Section):
    """Evenly spaced values of a grid's axis; without `between`, the whole numbers from 0."""

    count: Any
    between: Any = None
    log: bool = False


class MatrixFile(Section):
    file: str
    variable: str | None = None


S = TypeVar("S", bound=Section)
_KINDS = {"dict_type": "a table", "list_type": "a list", "string_type": "text in quotes", "int_type": "a whole number"}
_KINDS["bool_type"] = "true or false"


@contextlib.contextmanager
def located(place: object) -> Iterator[None]:
    """Put the file or key at which an error arose before its message."""
    try:
        yield
    except ValueError as error:
        raise ValueError(f"{place}: {error}") from None
    except OSError as error:
        raise ValueError(f"{place}: {error.filename}: {error.strerror}.") from None


def check_keys(given: Iterable[str], valid: Collection[str]) -> None:
    for key in given:
        if key not in valid:
            raise ValueError(f"unknown key {key!r}. {_checks.suggestion(key, valid)}")


def parse(section: type[S], content: dict[str, Any]) -> S:
    check_keys(content, section.model_fields)  # first, since a misspelt key also makes the right one missing
    try:
        return section.model_validate(content)
    except pydantic.ValidationError as error:
        first = error.errors()[0]
    key = ".".join(map(str, first["loc"]))
    if first["type"] == "missing":
        raise ValueError(f"{key!r} is missing.")
    raise ValueError(f"{key!r} must be {_KINDS.get(first['type'], first['msg'])}, but is {first['input']!r}.")


def keys_of(function: Callable[..., Any]) -> Keys:
    """A function's arguments, as the keys of a table."""
    named = inspect.signature(function).parameters.values()
    return {p.name: p.default is p.empty for p in named if p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)}


def require(keys: Keys, given: dict[str, Any]) -> None:
    if missing := [key for key, required in keys.items() if required and key not in given]:
        raise ValueError(f"{missing[0]!r} is missing.")


def made(make: Callable[..., Any], table: Any) -> Any:
    """Call `make` with a table's keys as its arguments."""
    if not isinstance(table, dict):
        raise ValueError(f"it must be a number, or a table with the keys {', '.join(keys_of(make))}.")
    check_keys(table, keys_of(make))
    require(keys_of(make), table)
    return make(**table)
