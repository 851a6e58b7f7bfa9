"""The public interface, which every later release must keep, and the wheel."""

import argparse
import dataclasses
import enum
import importlib
import inspect
import subprocess
import sys
import zipfile
from pathlib import Path

from reference import K0

import jaxlqr as jl
from jaxlqr.cli.arguments import parser
from jaxlqr.io.experiments import schema

ROOT = Path(__file__).parent.parent


def signature(function):
    given = inspect.signature(function).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in given if not p.name.startswith("_")]))


def describe(name, thing):
    if inspect.ismodule(thing):
        for member in thing.__all__:
            yield from describe(f"{name}.{member}", getattr(thing, member))
    elif isinstance(thing, enum.EnumType):
        yield from (f"{name}.{member.name} = {member.value}" for member in thing)
        yield from (f"{name}.{key}" for key, value in vars(thing).items() if isinstance(value, property))
    elif inspect.isclass(thing) and issubclass(thing, Warning):
        yield f"{name}, a {thing.__base__.__name__}"
    elif inspect.isclass(thing):
        yield name + ("" if dataclasses.is_dataclass(thing) else signature(thing))
        inherited = dir(tuple) if issubclass(thing, tuple) else ()
        for member in public({*dir(thing), *getattr(thing, "__annotations__", ())} - {*inherited}):
            value = getattr(thing, member, None)
            yield f"{name}.{member}{signature(value) if callable(value) else ''}"
    else:
        yield name + (signature(thing) if callable(thing) else "")


def public(names):
    return sorted(name for name in names if not name.startswith("_"))


def returned():
    """What is public in the things that users get back."""
    basis = jl.plants.cartpole_basis()
    for learner in (
        jl.FixedGain(K0),
        *(make(basis, K0) for make in (jl.CertaintyEquivalent, jl.ThompsonSampling, jl.Hedged, jl.SelfTuning)),
    ):
        yield f"{type(learner).__name__} has {', '.join(public(vars(learner)))}"
    for solver in (jl.dare, jl.dlyap):
        yield f"{solver.__name__} gives {', '.join(inspect.signature(solver, eval_str=True).return_annotation._fields)}"
    data = jl.load(ROOT / "tests" / "data" / "store-format-1")
    for name, dataset in (("sweep", data), ("summarise", jl.summarise(data))):
        yield from (f"{name} gives {key}({', '.join(dataset[key].dims)})" for key in public(dataset.variables))
        yield f"{name} notes {', '.join(public(dataset.attrs))}"


def command_line():
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        for action in command._actions[1:]:
            choices = f" of {' '.join(action.choices)}" if action.choices else ""
            yield f"jaxlqr {name} {(action.option_strings or [action.dest])[-1]} = {action.default}{choices}"
    for section in schema.Section.__subclasses__():
        name = section.__name__.replace("RunSection", "Run")
        yield f"experiment file, {name}: {', '.join(public(section.model_fields))}"


def interface():
    for name in sorted(jl.__all__):
        yield from describe(name, getattr(jl, name))
    yield from returned()
    yield from command_line()


def test_public_names_and_signatures_are_pinned():
    """A line may be added, or gain an optional argument. None may go or change otherwise."""
    assert list(interface()) == (ROOT / "tests" / "data" / "interface.txt").read_text().splitlines()


def test_public_modules_import_by_their_public_names():
    for name in ("exploration", "field", "plants", "plotting", "protocols", "signals", "triggers"):
        assert importlib.import_module(f"jaxlqr.{name}") is getattr(jl, name)


def test_the_wheel_runs_away_from_the_checkout(tmp_path, python):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "jaxlqr/py.typed" in wheel.namelist()
        assert wheel.filename.endswith("-py3-none-any.whl")
        wheel.extractall(tmp_path)
    code = """
import sys, jaxlqr as jl
assert "jax" not in sys.modules
plant = jl.plants.cartpole()
result = jl.simulate(plant, jl.FixedGain(plant.K), 512, epochs=1)
assert not {"pandas", "xarray", "matplotlib", "optax"} & set(sys.modules)
from jaxlqr.compiling.libraries import bodies_in_use
assert bodies_in_use() == "C++"
print(jl.__file__)
"""
    assert Path(python(code, cwd=tmp_path, JAXLQR_KERNELS="").strip()).is_relative_to(tmp_path)
