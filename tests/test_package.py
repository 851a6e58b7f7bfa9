"""The public interface, which every later release must keep, and the wheel."""

import argparse
import dataclasses
import enum
import inspect
import subprocess
import sys
import zipfile
from pathlib import Path

import jaxlqr as jl
from jaxlqr.cli.arguments import parser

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
    elif inspect.isclass(thing):
        yield name + ("" if dataclasses.is_dataclass(thing) else signature(thing))
        members = {*dir(thing), *getattr(thing, "__annotations__", ())} - set(dir(tuple))
        for member in sorted(m for m in members if not m.startswith("_")):
            value = getattr(thing, member, None)
            yield f"{name}.{member}{signature(value) if callable(value) else ''}"
    else:
        yield name + (signature(thing) if callable(thing) else "")


def interface():
    for name in sorted(jl.__all__):
        yield from describe(name, getattr(jl, name))
    (commands,) = (action for action in parser()._actions if isinstance(action, argparse._SubParsersAction))
    for name, command in commands.choices.items():
        yield from (f"jaxlqr {name} {(a.option_strings or [a.dest])[-1]}" for a in command._actions)


def test_public_names_and_signatures_are_pinned():
    """A line may be added, or gain an optional argument. None may go or change otherwise."""
    assert list(interface()) == (ROOT / "tests" / "data" / "interface.txt").read_text().splitlines()


def test_the_wheel_runs_away_from_the_checkout(tmp_path, python):
    subprocess.run([sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path], cwd=ROOT, check=True)
    with zipfile.ZipFile(next(tmp_path.glob("*.whl"))) as wheel:
        assert "jaxlqr/py.typed" in wheel.namelist()
        wheel.extractall(tmp_path)
    code = """
import sys, jaxlqr as jl
assert "jax" not in sys.modules
plant = jl.plants.cartpole()
result = jl.simulate(plant, jl.FixedGain(plant.K), 512, epochs=1)
assert not {"pandas", "xarray", "matplotlib", "optax"} & set(sys.modules)
print(jl.__file__)
"""
    assert Path(python(code, cwd=tmp_path).strip()).is_relative_to(tmp_path)
