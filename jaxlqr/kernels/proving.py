"""A CUDA kernel is trusted on a device only once it has given there what its JAX body gives.

A body is chosen before any number is known, so the trial is on made-up ones. The cache remembers a pass.
"""

import collections
import threading
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxlqr._compat import enable_x64
from jaxlqr.compiling import cache, nvrtc
from jaxlqr.compiling.compiler import BuildError
from jaxlqr.compiling.nvrtc import CudaSource
from jaxlqr.kernels import cuda

RUNS = cuda.THREADS + 3  # so that a second block is not full
LONGEST = 9  # steps of a backward pass, which then has three spans
# Those of the real numbers, in turn. A user's step may be defined for only one.
_RANGES = (0.2, 0.8), (-0.5, 0.5), (0.01, 0.1), (0.8, 1.2), (1e-5, 1e-4), (300, 1000)
_TOLERANCE = 1e-4  # the noise is float32, whose last digit may differ
_NUDGE = 1e-6  # a run that so small a change moves by the tolerance would magnify round-off too, and is not compared
_FEWEST_COMPARED = 8
_SERVES = {"walking": "a job's steps", "walking_back": "a gradient's backward pass", "solvers": "a small solver"}

_turns: dict[object, threading.Lock] = collections.defaultdict(threading.Lock)  # a trial may start other kernels'
_warned: set[str] = set()
_lock = threading.Lock()


class Trial(NamedTuple):
    """The two bodies, as functions of a list of arrays whose first axes run over the runs, or have length 1."""

    in_cuda: Callable[[list[Array]], list[Array]]
    in_jax: Callable[[list[Array]], list[Array]]
    shapes: Sequence[Any]  # of those arrays
    sensible: Callable[[list[np.ndarray]], list[Any]]  # makes a valid call of random arrays, in which every run works


def is_proven(source: CudaSource, gpus: Sequence[jax.Device], trial: Trial) -> bool:
    """Whether it has passed on all of them. Each is tried once, and each cause of failure is warned of once."""
    for device in gpus:
        with _lock:
            turn = _turns[source, device]
        with turn, ThreadPoolExecutor(1) as pool:  # a new thread is outside the caller's traces and mesh
            if (source, device) not in nvrtc.verdicts:
                nvrtc.verdicts[source, device] = pool.submit(_verdict, source, trial, device).result()
        if fault := nvrtc.verdicts[source, device]:
            with _lock:
                if fault not in _warned:
                    message = (
                        f"jaxlqr runs plain JAX for {_SERVES[source.frame]} on {device}, in place of its CUDA kernel"
                    )
                    warnings.warn(f"{message}, since {fault}. That costs only time.", stacklevel=1)
                    _warned.add(fault)
            return False
    return True


def bodies_in_use() -> str:
    if found := nvrtc.faults():
        return f"{'partly ' * (len(found) < len(nvrtc.verdicts))}plain JAX, since {found[0]}"
    return "CUDA" if nvrtc.verdicts else "plain JAX"


def _verdict(source: CudaSource, trial: Trial, device: jax.Device) -> str | None:
    try:
        ptx = cuda.ptx_for(source, [device])
    except BuildError as error:
        return str(error)
    setting = ptx, jax.__version__, device.client.platform_version, device.device_kind, device.id
    stem = f"{source.frame}-{cache.digest(repr(setting).encode())}"
    if any(cache.entries("kernels", stem, ".passed")):
        return None
    if not (fault := fault_of(trial, device)):
        cache.keep("kernels", stem, ".passed", b"")
    return fault


def fault_of(trial: Trial, device: jax.Device) -> str | None:
    """Why the kernel cannot be used on this device, in words that can follow "since"."""
    rng, compared = np.random.default_rng(0), 0
    in_cuda, in_jax = jax.jit(trial.in_cuda), jax.jit(trial.in_jax)

    def results(body: Callable[..., Any], arrays: list[np.ndarray]) -> list[np.ndarray]:
        found = jax.device_get(body(jax.device_put(trial.sensible(arrays), device)))
        return [a.reshape(len(a), a.size // len(a)) for a in found]

    with enable_x64(), jax.default_device(device), jax.disable_jit(False), jax.debug_nans(False), jax.debug_infs(False):
        for low, high in _RANGES:
            given = [_made_up(rng, low, high, like) for like in trial.shapes]
            try:
                found = results(in_cuda, given)
            except (RuntimeError, ValueError) as error:  # JAX raises either
                return f"it could not be launched ({str(error).strip().partition(chr(10))[0][:200]})"
            nudged = [a * _made_up(rng, 1 - _NUDGE, 1 + _NUDGE, a) if a.dtype.kind == "f" else a for a in given]
            steady = _agrees(results(in_jax, nudged), expected := results(in_jax, given))
            if wrong := np.count_nonzero(steady & ~_agrees(found, expected)):
                return f"it gave other numbers than plain JAX in {wrong} of {steady.sum()} trial runs"
            compared += steady.sum()
    return None if compared >= _FEWEST_COMPARED else "it could not be checked: made-up numbers gave too few finite runs"


def trial_bound(x: Array, bound: Any) -> Any:
    """A bound that every run starts within, and that some soon reach."""
    return None if bound is None else jnp.linalg.norm(x, axis=1).max() + abs(bound)


def trial_stop(stop: Array, longest: int = LONGEST) -> Array:
    """A stop that is a few steps after any time. Made-up whole numbers are below 3."""
    return jnp.minimum(2 * stop + 3, longest)


def _made_up(rng: np.random.Generator, low: float, high: float, like: Any) -> np.ndarray:
    if like.dtype.kind == "f":
        return rng.uniform(low, high, like.shape).astype(like.dtype)
    return rng.integers(2**32 if like.dtype == np.uint32 else 3, size=like.shape).astype(like.dtype)


def _agrees(found: list[np.ndarray], expected: list[np.ndarray]) -> np.ndarray:
    """For each run, which has a row of each array. What is not finite agrees with nothing."""
    agrees = np.ones(len(expected[0]), bool)
    for ours, theirs in zip(found, expected, strict=True):
        if theirs.dtype.kind != "f":
            agrees &= (ours == theirs).all(1)
            continue
        with np.errstate(all="ignore"):
            agrees &= (abs(ours - theirs) / abs(theirs).max(1, initial=1, keepdims=True) <= _TOLERANCE).all(1)
    return agrees
