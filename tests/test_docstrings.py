"""Every public name says what it takes and gives, and its example runs with nothing but the public interface."""

import doctest
import inspect
import pydoc
import re

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxlqr as jl
from scripts.tools import build_site


def exported():
    for name in sorted(set(jl.__all__) - {"__version__"}):
        thing = getattr(jl, name)
        yield from (f"{name}.{member}" for member in thing.__all__) if inspect.ismodule(thing) else [name]


def with_methods():
    for name in exported():
        yield name
        if inspect.isclass(kind := build_site.look_up(name)):
            members = build_site.own_members(kind)
            yield from (f"{name}.{each}" for each in members if inspect.isroutine(getattr(kind, each)))


# Users get these from jaxlqr and never build them, so they describe their attributes in place of arguments.
RETURNED = {"Diagnosis", "Epoch", "Estimate", "FeatureFit", "Fit", "FitWarning", "FleetResult", "Result", "Rollout"}
RETURNED |= {"Comparison", "Sensitivity", "StateSpaceFit", "Validation", "field.Protocol"}
# Users write these methods and never call them. The example of their class shows how.
HOOKS = re.compile(r"(Learner|StepLearner|FleetLearner|RidgeLearner|triggers\.Trigger)\.\w+")


def section(thing, title):
    found = re.search(rf"^{title}:\n((?:    .*\n|\n)*)", inspect.getdoc(thing) + "\n", re.M)
    return found[1] if found else ""


def test_the_reference_lists_every_export_once():
    assert sorted(name for names in build_site.public_names().values() for name in names) == sorted(exported())


@pytest.mark.parametrize("name", sorted(set(with_methods()) - RETURNED))
def test_docstring(name, tmp_path, monkeypatch):
    thing = build_site.look_up(name)
    if name not in ("Basis", "Status", "SolverStatus"):  # which are not built by a call
        signature = inspect.signature(thing)
        described = re.findall(r"\w+", " ".join(re.findall(r"^    (\w[\w, ]*):", section(thing, "Args"), re.M)))
        assert sorted(described) == sorted(set(signature.parameters) - {"self"})
        if not inspect.isclass(thing):
            assert bool(section(thing, "Returns")) == (signature.return_annotation not in (None, "None", "NoReturn"))
    if HOOKS.fullmatch(name):
        return

    monkeypatch.chdir(tmp_path)
    names = {"jl": jl, "np": np, "jax": jax, "jnp": jax.numpy, "__name__": "example"}
    example = doctest.DocTestParser().get_doctest(section(thing, "Example"), names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    plt.close("all")
    if name == "cache_compilations":  # or all later tests would write to JAX's cache
        jax.config.update("jax_compilation_cache_dir", None)
        compilation_cache.reset_cache()
    assert attempted and not failed and "SKIP" not in example.docstring


def test_help_opens_with_a_signature_that_can_be_read():
    assert len(pydoc.plain(pydoc.render_doc(jl.simulate)).splitlines()[2]) < 600
    for name in set(with_methods()) - {"FitWarning"}:
        assert "numpy._typing" not in str(inspect.signature(build_site.look_up(name))), name
