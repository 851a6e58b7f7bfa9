"""A CUDA kernel is trusted on a device only once it has given there what its JAX body gives.

A body is chosen before any number is known, so the trial is on made-up ones.
"""

import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxlqr._compat import enable_x64
from jaxlqr.compiling.compiler import BuildError
from jaxlqr.compiling.nvrtc import Source
from jaxlqr.kernels.threads import THREADS

RUNS = THREADS + 3  # so that a second block is not full
_RANGES = (0.2, 0.8), (-0.5, 0.5), (0.01, 0.1), (0.8, 1.2)  # of real numbers, in turn. A user's step may suit only one
_TAME = 1e3  # a run with a larger result has magnified its round-off too
_TOLERANCE = 1e-4  # the noise is float32, whose last digit may differ

_verdicts: dict[tuple[Source, jax.Device], str | None] = {}
_warned: set[str] = set()
_lock = threading.Lock()


class Trial(NamedTuple):
    """The two bodies, as functions of a list of arrays whose first axes run over the runs, or have length 1."""

    in_cuda: Callable[[list[Array]], list[Array]]
    in_jax: Callable[[list[Array]], list[Array]]
    shapes: Sequence[Any]  # of the real call's arrays
    sensible: Callable[[list[np.ndarray]], list[Any]]  # makes a valid call of random arrays


def is_proven(source: Source, gpus: Sequence[jax.Device], trial: Trial) -> bool:
    """Whether it has passed on all of them. Each is tried once, and each cause of failure is warned of once."""
    for device in gpus:
        if (source, device) not in _verdicts:
            # A new thread is outside the caller's traces and mesh.
            with ThreadPoolExecutor(1) as pool:
                _verdicts[source, device] = pool.submit(fault_of, trial, device).result()
        if fault := _verdicts[source, device]:
            with _lock:
                is_new = fault not in _warned
                _warned.add(fault)
            if is_new:
                warnings.warn(
                    f"jaxlqr runs plain JAX in place of a CUDA kernel on {device}, since {fault}.", stacklevel=1
                )
            return False
    return True


def bodies_in_use() -> str:
    """Say in words what has become of the CUDA kernels that this process has asked for."""
    faults = [fault for fault in list(_verdicts.values()) if fault]
    if faults:
        return f"{'partly ' * (len(faults) < len(_verdicts))}plain JAX, since {faults[0]}"
    return "CUDA" if _verdicts else "plain JAX"


def fault_of(trial: Trial, device: jax.Device) -> str | None:
    """Why the kernel cannot be used on this device, in words that can follow "since"."""
    rng, compared = np.random.default_rng(0), 0
    with enable_x64(), jax.default_device(device), jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        in_cuda, in_jax = jax.jit(trial.in_cuda), jax.jit(trial.in_jax)
        for low, high in _RANGES:
            given = jax.device_put(trial.sensible([_made_up(rng, low, high, a) for a in trial.shapes]), device)
            try:
                found = jax.device_get(in_cuda(given))
            except BuildError as error:
                return str(error)
            except (RuntimeError, ValueError) as error:  # JAX raises either
                return f"it could not be launched ({str(error).strip().partition(chr(10))[0][:200]})"
            tame, differs = _compare(found, jax.device_get(in_jax(given)))
            if differs > tame // 50:  # a last digit may tip one run's branch
                return f"it gave other numbers than plain JAX in {differs} of {tame} trial runs"
            compared += tame
    return None if compared else "no trial run on made-up numbers stayed finite, so it could not be checked"


def _made_up(rng: np.random.Generator, low: float, high: float, like: Any) -> np.ndarray:
    shape = 1 if like.shape[0] == 1 else RUNS, *like.shape[1:]
    if like.dtype == bool:
        return rng.random(shape) < 0.9
    if like.dtype.kind == "f":
        return rng.uniform(low, high, shape).astype(like.dtype)
    return rng.integers(2**32 if like.dtype == np.uint32 else 3, size=shape).astype(like.dtype)


def _compare(found: list[np.ndarray], expected: list[np.ndarray]) -> tuple[int, int]:
    """The number of runs whose expected results are tame, and of those among them that differ."""
    tame, differs = np.ones(len(expected[0]), bool), np.zeros(len(expected[0]), bool)
    for ours, theirs in zip(found, expected, strict=True):
        ours, theirs = (a.reshape(len(tame), a.size // len(tame)) for a in (ours, theirs))
        if theirs.dtype.kind != "f":
            differs |= (ours != theirs).any(1)
            continue
        with np.errstate(all="ignore"):
            scale = np.where(np.isfinite(theirs), abs(theirs), 0).max(1, initial=1, keepdims=True)
            tame &= (scale[:, 0] < _TAME) & ~np.isnan(theirs).any(1)
            differs |= ~((ours == theirs) | (abs(ours - theirs) <= _TOLERANCE * scale)).all(1)
    return int(tame.sum()), int((tame & differs).sum())
