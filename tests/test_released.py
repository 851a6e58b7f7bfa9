"""Every learner gives the numbers that the releases gave, stepped and leapt, with aborts."""

import contextlib
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from released_cases import FIELDS, LATER, SEEDS, cases
from released_in_0_3 import RUNS, stored

import jaxlqr as jl

CASES, DATA = cases(), Path(__file__).parent / "data"


@pytest.mark.parametrize("name", CASES)
def test_a_released_seed_keeps_its_numbers(name):
    plant, learner, options = CASES[name]
    result = jl.simulate(plant, learner, SEEDS, **options)
    with np.load(DATA / "results-0.1.0.npz") as file:
        saved = {field: file[f"{name}: {field}"] for field in FIELDS}
    # A fit to states that have exploded is mostly round-off: the release itself changes it with block_size.
    at_ends = (saved["regret"] / result.times)[:, np.isin(result.times, result.epoch_ends[:-1])]
    sound = ~(np.isfinite(at_ends) & (at_ends > 1e5)).any(1)
    assert sound.all() or (name.startswith("overflowing") and jl.Status.OVERFLOW in saved["status"][sound])
    np.testing.assert_array_equal(result.status, saved["status"])
    for field in FIELDS:
        ours, released = getattr(result, field)[sound], saved[field][sound]
        assert ours.dtype == released.dtype
        if released.dtype == float:
            # The normals are float32, and another processor or compiler may round their last digit otherwise.
            np.testing.assert_allclose(ours, released, rtol=1e-4, atol=1e-3 * ("regret" in field), err_msg=field)
        else:
            np.testing.assert_array_equal(ours, released, err_msg=field)


def assert_as_released(found, release, name):
    with np.load(DATA / f"results-{release}.npz") as file:
        saved = {key.removeprefix(f"{name}: "): file[key] for key in file if key.startswith(f"{name}: ")}
    assert found.keys() == saved.keys()
    for field, released in saved.items():
        assert found[field].dtype == released.dtype
        if released.dtype == float:  # to the precision of the float32 normals, as above
            np.testing.assert_allclose(
                found[field], released, rtol=1e-4, atol=1e-3 * ("regret" in field), err_msg=field
            )
        else:
            np.testing.assert_array_equal(found[field], released, err_msg=field)


@pytest.mark.parametrize("name", LATER)
def test_triggers_fleets_and_gradients_keep_the_numbers_of_7371cf9(name):
    assert_as_released(LATER[name](), "7371cf9", name)


@pytest.mark.parametrize("name", RUNS)
def test_harder_plants_and_their_learners_keep_the_numbers_of_d1f66d3(name):
    assert_as_released(RUNS[name](), "d1f66d3", name)


@pytest.mark.parametrize("name", ["own", "restarting", "self-tuning", "cancelling"])
def test_a_store_of_d1f66d3_resumes_and_extends(name, tmp_path):
    store = shutil.copytree(DATA / "stores-d1f66d3" / name, tmp_path / "old")
    released = jl.load(store).drop_vars("abort_regret")
    assert released["done"].all()
    with pytest.warns(UserWarning, match="cannot be compared") if name == "own" else contextlib.nullcontext():
        extended = stored(name, store, 6)
    xr.testing.assert_identical(extended.isel(seed=slice(4)).drop_vars("abort_regret"), released)
    xr.testing.assert_allclose(extended, stored(name, None, 6), rtol=1e-4)


def test_the_jax_bodies_give_the_released_numbers_too():
    """End to end, with aborts: stepped, leapt, and with a trigger."""
    chosen = ["[near the bound, stepped]", "[near the bound, leapt]"]
    names = [f"test_a_released_seed_keeps_its_numbers{case}" for case in chosen]
    names.append("test_triggers_fleets_and_gradients_keep_the_numbers_of_7371cf9[own trigger]")
    command = [
        sys.executable,
        "-m",
        "pytest",
        "-q",
        "-p",
        "no:cacheprovider",
        *(f"{__file__}::{name}" for name in names),
    ]
    done = subprocess.run(command, capture_output=True, text=True, env=os.environ | {"JAXLQR_KERNELS": "jax"})
    assert done.returncode == 0 and "3 passed" in done.stdout, done.stdout
