"""The reference loops: C++ that is written for one job and its sizes, and does only that job's arithmetic.

Each plays a learner's first policy on jaxlqr's noise, and sums its data. It never fits a model, halts a run or reports
regret. Before it is timed, its sums for a fit must agree with those of jaxlqr's trajectories.
"""

import ctypes
import subprocess
import tempfile
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import jaxlqr as jl
from jaxlqr._machine import cores
from jaxlqr.compiling import compiler

SOURCES = Path(__file__).with_name("cpp")
TOGETHER = 16  # runs that fill two of the widest vectors
_BLOCK = 32  # steps, as in sums.h
_CHECKED_STEPS = 2 * _BLOCK

Loop = Callable[[int, int], np.ndarray]  # from the numbers of seeds and of steps to a row of sums for each seed


def _built(source: str, given: Sequence[Any], results: int, **macros: object) -> Loop:
    """The loop shares its seeds among all cores."""
    with tempfile.TemporaryDirectory() as folder:
        defined = (f"-D{name}={value}" for name, value in ({"REAL": "double", "WIDE": 0} | macros).items())
        flags = *compiler.NATIVE, *compiler.FLAGS, "-O3", *defined, "-I", compiler.SOURCES
        library = Path(folder, "loop.so")
        subprocess.run([*compiler.compilers()[0], *flags, SOURCES / f"{source}.cpp", "-o", library], check=True)
        run = ctypes.CDLL(str(library)).run
    numbers = np.concatenate([np.ravel(each) for each in given], dtype=float)

    def loop(seeds: int, steps: int) -> np.ndarray:
        if seeds % TOGETHER or steps % _BLOCK:
            raise ValueError(f"The seeds must be a multiple of {TOGETHER}, and the steps of {_BLOCK}.")
        out, share = np.zeros((seeds, results)), 1 if macros.get("WIDE") else TOGETHER

        def task(first: int) -> None:
            run(first, first + share, steps, numbers.ctypes, out.ctypes)

        with ThreadPoolExecutor(cores()) as pool:
            list(pool.map(task, range(0, seeds, share)))
        return out

    return loop


def _check(loop: Loop, plant: Any, learner: jl.Learner, row_of: Callable[..., list], columns: int) -> Loop:
    """`row_of` gives the parts of each step's row, from x, u and the next x."""
    run = jl.simulate(plant, learner, TOGETHER, _CHECKED_STEPS, 1, trajectory=True, progress=False)
    rows = np.concatenate(row_of(run.states[:, :-1], run.inputs, run.states[:, 1:]), axis=2)
    expected, found = np.tril(rows.mT @ rows[..., :columns]), loop(TOGETHER, _CHECKED_STEPS)
    # The noise is drawn in float32, whose last digit depends on the compiler.
    sums = found[:, : expected[0].size].reshape(expected.shape)
    np.testing.assert_allclose(sums, expected, atol=1e-5 * abs(expected).max())
    np.testing.assert_allclose(found[:, -1], np.sum(run.states**2, axis=2).max(1), 1e-5)
    return loop


def _scales(plant: Any) -> np.ndarray:
    """The loops take the process noise to be independent for each state."""
    return np.sqrt(np.diag(plant.noise_cov))


def linear(plant: jl.Plant, K: np.ndarray, wide: bool = False) -> Loop:
    """For u = K x + g. It has a run in each lane; or, if `wide`, one run's states across the lanes."""
    dx, dz, scales = plant.dx, plant.dx + plant.du, _scales(plant)
    given = (plant.A + plant.B @ K).T, plant.B.T, scales
    loop = _built("linear", given, (dz + dx) * dz + 1, DX=dx, DU=plant.du, WIDE=int(wide))

    def row_of(x: np.ndarray, u: np.ndarray, following: np.ndarray) -> list[np.ndarray]:
        return [x, u - x @ K.T, (following - x @ plant.A.T - u @ plant.B.T) / scales]

    return _check(loop, plant, jl.CertaintyEquivalent(jl.Basis.full(dx, plant.du), K, 1.0), row_of, dz)


def single_steps(name: str, plant: Any, learner: Any) -> Loop:
    """For the point of this name in stepwise.py."""
    features, sums_for_a_fit = getattr(learner, "features", None), name != "recursive"
    dx, dz = plant.dx, plant.dx + 1 + (features.prior[0].size if features else 0)
    given = _scales(plant), *_numbers_of(name, plant, learner)
    loop = _built("single_steps", given, (dz + dx * sums_for_a_fit) * dz + dx * dx + 1, JOB=name.title())

    def row_of(x: np.ndarray, u: np.ndarray, following: np.ndarray) -> list[np.ndarray]:
        with jl.enable_x64():
            return [x, u, *([np.apply_along_axis(features, 2, x)] if features else []), *[following] * sums_for_a_fit]

    return _check(loop, plant, learner, row_of, dz)


def _numbers_of(name: str, plant: Any, learner: Any) -> list[Any]:
    """The members of the job's struct in single_steps.cpp, after the noise's scales."""
    if name == "recursive":
        return [learner.deviation, plant.model, learner.V, learner.model.T, learner.P, learner.K0]
    policy = [np.sqrt(learner.exploration.table[0]), learner.K0]
    if name == "cartpole":
        return [*policy, *(plant.params[each] for each in ("cart_mass", "pole_mass", "length"))]
    if name == "network":
        params = learner.features.params
        (weights, biases), *later = params["layers"]
        first = weights / params["scale"], biases - weights @ (params["centre"] / params["scale"])
        return [*policy, plant.params, learner.features.prior[0], *(a for layer in (first, *later) for a in layer)]
    return policy
