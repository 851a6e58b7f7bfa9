"""Makes a plant from the table [plant] of an experiment file."""

from collections.abc import Callable
from typing import Any, NamedTuple, cast

from jaxlqr import _checks, plants, signals
from jaxlqr.io.experiments import schema
from jaxlqr.io.experiments.files import Files
from jaxlqr.io.experiments.schema import keys_of, located, made
from jaxlqr.model.changing import ChangingPlant, Fixed
from jaxlqr.model.driven import DrivenPlant
from jaxlqr.model.kinds import AnyPlant, linearised
from jaxlqr.model.output_plant import OutputPlant
from jaxlqr.model.plant import Plant

_NAMED = plants.NAMED | plants.NONLINEAR | plants.WITH_OUTPUTS
_OWN_KEYS = {name: keys_of(make) for name, make in _NAMED.items()}
_OF_THE_WHOLE = {"delay", "changes", "name", "x0", "signal"}  # keys that no change may have
_SQUARE = ("Q", "R", "noise_cov", "noise_density", "sensor_cov")


class BuiltPlant(NamedTuple):
    """A plant, with what its learners' tables need to know of it."""

    plant: AnyPlant
    design: Any  # that bases and gains refer to: the first one, linearised, and without the delay; or an OutputPlant
    delay: int  # of which the learners are told
    table: dict[str, Any]

    def default_gain(self) -> Any:
        """The K0 of a named plant."""
        name = self.table["name"].removeprefix("true_")
        sizes = {key: self.table[key] for key in _OWN_KEYS["integrator_chain"] if key in self.table}
        return plants.initial_gain(name, **sizes)


def build_plant(table: dict[str, Any], files: Files) -> BuiltPlant:
    """The plant of this table. Points with the same table share one."""
    return files.once(["plant", table], lambda: _built(table, files))


def _built(table: dict[str, Any], files: Files) -> BuiltPlant:
    given = schema.parse(schema.PlantSection, table).model_dump(exclude_none=True)
    delay, changes = _checks.integer("delay", given.pop("delay", 0), 0), given.pop("changes", [])
    signal = given.pop("signal", [])

    def delayed(plant: Fixed) -> Fixed:
        if delay and not isinstance(plant, Plant | OutputPlant):
            raise ValueError("delay needs a linear plant.")
        return plant.delayed(delay) if isinstance(plant, Plant | OutputPlant) and delay else plant

    first = _fixed(given, files)
    parts: list[Fixed] = [delayed(first)]
    times: list[int] = []
    for number, change in enumerate(changes, 1):
        with located(f"change {number}"):
            timing = schema.parse(
                schema.Change, {key: change[key] for key in change.keys() & schema.Change.model_fields}
            )
            others = {key: value for key, value in change.items() if key not in schema.Change.model_fields}
            schema.check_keys(others, [*schema.PlantSection.model_fields.keys() - _OF_THE_WHOLE])
            given |= others
            following, at = delayed(_fixed(given, files)), _checks.integer("at", timing.at, 0)
            if timing.over is None:
                parts, times = [*parts, following], [*times, at]
            else:
                if times and at < times[-1]:
                    raise ValueError(f"it begins at {at}, before the one before it has ended at {times[-1]}.")
                drift = ChangingPlant.drift(parts[-1], following, timing.over, start=at, pieces=timing.pieces)
                parts, times = [*parts, *drift.plants[1:]], [*times, *drift.times]
    with located("changes"):
        plant: AnyPlant = ChangingPlant(parts, times) if times else parts[0]
    with located("signal"):
        for each in signal if isinstance(signal, list) else [signal]:
            own = DrivenPlant(first, _signal(each, ChangingPlant([first], []) if times else first, files))
            plant = DrivenPlant(plant, (own.delayed(delay) if delay else own).signal)
    if isinstance(first, OutputPlant):
        return BuiltPlant(plant, parts[0], 0, table)
    return BuiltPlant(plant, linearised(first), delay, table)


def _signal(table: Any, plant: AnyPlant, files: Files) -> Any:
    """A signal, or the path of a reference, from a table with its `kind` and its arguments."""
    if not isinstance(table, dict):
        raise ValueError('a signal or a path must be a table, such as { kind = "recording", values = "d.csv" }.')
    makers: dict[str, Callable[..., Any]] = {
        "sinusoid": signals.sinusoid,
        "step": signals.step,
        "recording": lambda values: files.matrix("values", values),
        "reference": lambda path: signals.reference(cast(Plant, plant), _signal(path, plant, files)),
    }
    arguments = dict(table)
    return made(makers[_checks.choice("kind", arguments.pop("kind", None), makers)], arguments)


def _fixed(table: dict[str, Any], files: Files) -> Fixed:
    """A plant that does not change, without a delay or a signal."""
    if "coloured" in table:
        if not isinstance(plant := _fixed({key: table[key] for key in table if key != "coloured"}, files), OutputPlant):
            raise ValueError("coloured adds a hidden state, so it needs a plant with outputs. Give it a C.")
        with located("coloured"):
            return made(plant.coloured, table["coloured"])
    given = dict(table)
    name = given.pop("name", None)
    own = {key: given.pop(key) for keys in _OWN_KEYS.values() for key in keys & given.keys()}
    given = {key: value if key == "noise" else files.matrix(key, value) for key, value in given.items()}
    for key in _SQUARE:
        if getattr(given.get(key), "size", 0) == 1:  # a file cannot hold a bare scalar
            given[key] = given[key].item()
    if name is not None:
        _checks.choice("name", name, _NAMED)
    for key in sorted(own.keys() - _OWN_KEYS.get(name, {}).keys()):
        owners = " or ".join(f'"{owner}"' for owner, keys in _OWN_KEYS.items() if key in keys)
        raise ValueError(f"{key} belongs to name = {owners} only.")
    has_outputs = name in plants.WITH_OUTPUTS or "C" in given
    if "C" in given and name in plants.NONLINEAR:
        raise ValueError("C needs a linear plant.")
    if name not in plants.NONLINEAR and (strays := given.keys() & {"input_limit", *["sensor_cov"] * (not has_outputs)}):
        also = " Or give the plant a C." * (min(strays) == "sensor_cov")
        raise ValueError(f"{min(strays)} needs a nonlinear plant: {', '.join(plants.NONLINEAR)}.{also}")
    if "noise_density" in given and "period" not in given:
        raise ValueError("noise_density is for a continuous plant, which needs a period.")
    if "period" in given and (name is not None or "noise_cov" in given):
        raise ValueError("period samples your own continuous A and B, whose noise is given by noise_density.")
    if name in plants.NAMED and has_outputs:  # Q then weighs the outputs
        named = plants.NAMED[name](**own)
        return OutputPlant(**{key: getattr(named, key) for key in ("A", "B", "R", "noise_cov")} | given)
    if name is not None:
        return _NAMED[name](**own).replace(**given)
    if not {"A", "B"} <= set(given):
        raise ValueError(f"give A and B, or the name of a benchmark: {', '.join(_NAMED)}.")
    kind = OutputPlant if has_outputs else Plant
    return kind.from_continuous(**given) if "period" in given else kind(**given)
